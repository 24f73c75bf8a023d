"""Basler cameras, through pypylon."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from aosense.errors import DeviceError, unknown_name
from aosense_drivers.features import FeatureCamera
from aosense_drivers.sdk import choose_serial, import_sdk, parse_timeout

_TRANSPORTS = {"usb": "BaslerUsb", "gige": "BaslerGigE", "emulator": "BaslerCamEmu"}


class BaslerCamera(FeatureCamera):
    """Only the named transport is searched, since a search for GigE cameras broadcasts on the network."""

    name = "the Basler camera"
    _camera: Any = None
    _layer: Any = None

    @staticmethod
    def load_sdk() -> Any:
        return import_sdk("pypylon.pylon", "pip install pypylon (the basler extra)")

    def __init__(
        self,
        serial: str | None = None,
        transport: str = "usb",
        pixel_format: str | None = None,
        saturation: int | None = None,
        features: Mapping[str, Any] | None = None,
        timeout: str = "3s",
    ) -> None:
        if not isinstance(transport, str) or transport not in _TRANSPORTS:
            raise unknown_name("transport", transport, _TRANSPORTS)
        if transport == "emulator":
            os.environ.setdefault("PYLON_CAMEMU", "1")
        self._pylon = self.load_sdk()
        self._genicam = import_sdk("pypylon.genicam", "reinstall pypylon")
        with self._opening():
            self._layer = self._pylon.TlFactory.GetInstance().CreateTl(_TRANSPORTS[transport])
            found = (
                {info.GetSerialNumber(): info for info in self._layer.EnumerateDevices()}
                if self._layer
                else {}
            )
            info = found[choose_serial(serial, found, f"Basler {transport} camera")]
            self.name = f"Basler {info.GetModelName().removeprefix('Basler ')} {info.GetSerialNumber()}"
            self._camera = self._pylon.InstantCamera(self._layer.CreateDevice(info))
            self._camera.Open()
            self._configure(pixel_format, saturation, features, parse_timeout(timeout))

    def _node(self, feature: str) -> Any:
        try:
            return self._camera.GetNodeMap().GetNode(feature)
        except self._genicam.LogicalErrorException:
            return None

    def _has(self, feature: str) -> bool:
        return (node := self._node(feature)) is not None and self._genicam.IsReadable(node)

    def _writable(self, feature: str) -> bool:
        return (node := self._node(feature)) is not None and self._genicam.IsWritable(node)

    def _get(self, feature: str) -> Any:
        return self._node(feature).GetValue()

    def _set(self, feature: str, value: Any) -> None:
        self._node(feature).SetValue(value)

    def _bounds(self, feature: str) -> tuple[Any, Any]:
        return self._node(feature).GetMin(), self._node(feature).GetMax()

    def _increment(self, feature: str) -> int:
        return self._node(feature).GetInc()

    def _choices(self, feature: str) -> list[str]:
        return list(self._node(feature).GetSymbolics())

    def _start(self) -> None:
        self._camera.StartGrabbing(self._pylon.GrabStrategy_OneByOne)

    def _stop(self) -> None:
        self._camera.StopGrabbing()

    def _next_frame(self, timeout_s: float) -> np.ndarray | None:
        # Buffers can still be delivered after the cable is pulled.
        if self._camera.IsCameraDeviceRemoved():
            raise DeviceError(f"{self.name} was unplugged")
        timeout_ms, or_raise = round(timeout_s * 1e3), self._pylon.TimeoutHandling_ThrowException
        if self._triggered:
            if self._camera.CanWaitForFrameTriggerReady():
                self._camera.WaitForFrameTriggerReady(timeout_ms, or_raise)
            self._camera.ExecuteSoftwareTrigger()
        result = self._camera.RetrieveResult(timeout_ms, or_raise)
        try:
            # The error code of a failed grab can be 0.
            return result.GetArray() if result.GrabSucceeded() else None
        finally:
            result.Release()

    def _close(self) -> None:
        if self._camera is not None:
            self._restore()
            self._camera.DestroyDevice()
        if self._layer is not None:
            self._pylon.TlFactory.GetInstance().ReleaseTl(self._layer)
