"""Any GenICam camera, through harvesters and the vendor's GenTL producer (a .cti file)."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aosense.errors import DeviceError
from aosense_drivers.features import FeatureCamera
from aosense_drivers.sdk import choose_serial, existing_file, import_sdk, parse_timeout

_ADVICE = "pip install harvesters (the genicam extra)"


class GenICamCamera(FeatureCamera):
    """Only the named producer is loaded."""

    name = "the GenICam camera"
    _harvester: Any = None
    _acquirer: Any = None

    @staticmethod
    def load_sdk() -> Any:
        return import_sdk("harvesters.core", _ADVICE)

    def __init__(
        self,
        producer_file: str | Path,
        serial: str | None = None,
        pixel_format: str | None = None,
        saturation: int | None = None,
        features: Mapping[str, Any] | None = None,
        timeout: str = "3s",
    ) -> None:
        core = self.load_sdk()
        self._genapi = import_sdk("genicam.genapi", _ADVICE)
        with self._opening():
            self._harvester = core.Harvester()
            self._harvester.add_file(str(existing_file(producer_file, "producer_file")), check_validity=True)
            self._harvester.update()
            found = {info.serial_number: info for info in self._harvester.device_info_list}
            serial = choose_serial(serial, found, f"camera of {Path(producer_file).name}")
            self.name = f"{found[serial].model} {serial}"
            self._acquirer = self._harvester.create(found[serial])
            self._nodes = self._acquirer.remote_device.node_map
            self._configure(pixel_format, saturation, features, parse_timeout(timeout))

    def _has(self, feature: str) -> bool:
        return hasattr(self._nodes, feature) and self._genapi.is_readable(getattr(self._nodes, feature))

    def _writable(self, feature: str) -> bool:
        return hasattr(self._nodes, feature) and self._genapi.is_writable(getattr(self._nodes, feature))

    def _get(self, feature: str) -> Any:
        return getattr(self._nodes, feature).value

    def _set(self, feature: str, value: Any) -> None:
        getattr(self._nodes, feature).value = value

    def _bounds(self, feature: str) -> tuple[Any, Any]:
        return getattr(self._nodes, feature).min, getattr(self._nodes, feature).max

    def _increment(self, feature: str) -> int:
        return getattr(self._nodes, feature).inc

    def _choices(self, feature: str) -> list[str]:
        return list(getattr(self._nodes, feature).symbolics)

    def _start(self) -> None:
        self._acquirer.start()

    def _stop(self) -> None:
        self._acquirer.stop()

    def _next_frame(self, timeout_s: float) -> np.ndarray | None:
        if self._triggered:
            self._nodes.TriggerSoftware.execute()
        # `fetch` never returns while incomplete frames keep coming. `try_fetch` gives None for one, early.
        deadline = time.monotonic() + 0.9 * timeout_s
        buffer = self._acquirer.try_fetch(timeout=timeout_s)
        if buffer is None:
            if time.monotonic() > deadline:
                raise DeviceError(f"{self.name} gave no frame within {timeout_s:g} s")
            return None
        with buffer:
            image = buffer.payload.components[0]
            # The data are flat, may have padding after each row, and belong to the producer.
            return image.data.reshape(image.height, -1)[:, : image.width].copy()

    def _close(self) -> None:
        try:
            if self._acquirer is not None:
                self._restore()
                self._acquirer.destroy()
        finally:
            if self._harvester is not None:
                self._harvester.reset()
