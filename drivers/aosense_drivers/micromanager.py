"""The camera and the Z stage of a Micro-Manager configuration, through pymmcore."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from aosense.checks import integer_within
from aosense.control.devices import Region
from aosense.errors import DeviceError, InputError, unknown_name
from aosense_drivers.base import CameraDriver, Driver, StageDriver
from aosense_drivers.sdk import called, existing_file, import_sdk, parse_timeout

_REGION_STEP = 8  # a multiple of the steps in which most sensors take a region
_SHORTEST_UNSEEN_MS = 0.05  # for an exposure that cannot be read back: no common camera's minimum is longer


class _CoreDevice(Driver):
    _own_core: Any = None

    @staticmethod
    def load_sdk() -> Any:
        return import_sdk("pymmcore", "pip install pymmcore (the micromanager extra)")

    def _load(self, config_file: str | Path, adapter_folder: str | Path | None) -> Any:
        core = self._own_core = self.load_sdk().CMMCore()
        config = existing_file(config_file, "config_file")
        folder = str(adapter_folder or config.parent)
        if sys.platform == "win32" and folder not in os.environ["PATH"].split(os.pathsep):
            # Adapters find their vendors' DLLs through PATH.
            os.environ["PATH"] += os.pathsep + folder
        core.enableStderrLog(False)
        core.setDeviceAdapterSearchPaths([folder])
        try:
            core.loadSystemConfiguration(str(config))
        except (OSError, RuntimeError) as error:
            raise DeviceError(
                f"Micro-Manager did not load {config}: {' '.join(str(error).split())[:300]} Check that "
                f"{folder} (adapter_folder) holds adapters that match pymmcore: {core.getAPIVersionInfo()}"
            ) from error
        return core

    def _choose(self, core: Any, label: str | None, kind: str) -> str:
        labels = core.getLoadedDevicesOfType(getattr(self.load_sdk(), f"{kind}Device"))
        if not label:
            raise InputError(f"the Micro-Manager configuration has no default {kind.lower()}: give device")
        if label not in labels:
            raise unknown_name(f"Micro-Manager {kind.lower()}", label, labels)
        self.name = f"Micro-Manager {core.getDeviceLibrary(label)} {label}"
        for key in ("CameraID", "SerialNumber"):
            if core.hasProperty(label, key):
                self.name += f" {core.getProperty(label, key)}"
        return label

    def _close(self) -> None:
        if self._own_core is not None:
            self._own_core.unloadAllDevices()


class MicroManagerCamera(_CoreDevice, CameraDriver):
    """Each frame is a snap, which starts its own exposure.

    core: instead of `config_file`, an open pymmcore or pymmcore-plus core, or a `module:function` for one.
    Its owner may use it between our frames. So its region is never changed, and our camera, exposure and
    properties are in force only during a snap.
    """

    name = "the Micro-Manager camera"

    def __init__(
        self,
        config_file: str | Path | None = None,
        adapter_folder: str | Path | None = None,
        device: str | None = None,
        properties: Mapping[str, Any] | None = None,
        saturation: int | None = None,
        core: Any = None,
    ) -> None:
        if (config_file is None) == (core is None):
            raise InputError("the micromanager camera needs the setting 'config_file', or else an open core")
        if not isinstance(properties, Mapping | None):
            raise InputError("properties must be a table, such as { Binning = 1 }")
        self._properties = {
            k: str(int(v) if isinstance(v, bool) else v) for k, v in (properties or {}).items()
        }
        self.config_file, self._lent, self.exposure_s = config_file, core is not None, 0.0
        with self._opening():
            self.core = core = (
                _opened(core) if config_file is None else self._load(config_file, adapter_folder)
            )
            self._label = self._choose(core, device or core.getCameraDevice(), "Camera")
            with ExitStack() as restoring:
                self._take_over(restoring if self._lent else ExitStack())
                if core.getNumberOfComponents() != 1:
                    raise DeviceError(
                        f"{self.name} is set to colour: choose a monochrome PixelType in properties"
                    )
                if not self._lent:
                    core.clearROI()
                rows, columns = self.sensor_shape = self._snap().shape
                self.region, self._crop = Region(0, 0, columns, rows), (slice(None), slice(None))
                self._roi = tuple(core.getROI())
                self._expose_for(core.getExposure() / 1e3 or 1e-3)
                self.saturation = 2 ** core.getImageBitDepth() - 1
            if saturation is not None:
                self.saturation = integer_within(saturation, "saturation", 1, self.saturation)

    def _take_over(self, restoring: ExitStack) -> None:
        """Give the core our settings, and `restoring` the way back."""
        core, label = self.core, self._label
        if self._lent and core.isSequenceRunning():
            raise InputError(f"{self.name} is in a sequence or in live mode: stop that first")
        if (before := core.getCameraDevice()) != label:
            core.setCameraDevice(label)
            restoring.callback(core.setCameraDevice, before)
        for key, value in self._properties.items():
            if core.hasProperty(label, key):
                restoring.callback(core.setProperty, label, key, core.getProperty(label, key))
            self._set_property(label, key, value)
        restoring.callback(core.setExposure, core.getExposure())
        if self.exposure_s:
            core.setExposure(1e3 * self.exposure_s)

    @contextmanager
    def _ours(self) -> Iterator[None]:
        with ExitStack() as restoring:
            if self._lent:
                self._take_over(restoring)
            yield

    def _set_property(self, label: str, key: str, value: str) -> None:
        if not self.core.hasProperty(label, key):
            raise unknown_name("property", key, self.core.getDevicePropertyNames(label))
        self.core.setProperty(label, key, value)
        kept = self.core.getProperty(label, key)
        with suppress(ValueError):
            if np.isclose(float(kept), float(value), rtol=0.02):
                return
        if kept != value:
            raise DeviceError(f"{self.name} set {key} to {kept!r}, not {value!r}")

    def _set_exposure(self, seconds: float) -> None:
        with self._ours():
            self._expose_for(seconds)

    def _expose_for(self, seconds: float) -> None:
        milliseconds, label = round(seconds * 1e3, 6), self.core.getCameraDevice()
        # Out of range, some adapters keep the old exposure and say nothing.
        if self.core.hasProperty(label, "Exposure") and self.core.hasPropertyLimits(label, "Exposure"):
            milliseconds = max(milliseconds, self.core.getPropertyLowerLimit(label, "Exposure"))
            milliseconds = min(milliseconds, self.core.getPropertyUpperLimit(label, "Exposure"))
        self.core.setExposure(milliseconds)
        kept = self.core.getExposure()
        # ZWO's adapter exposes for what it is asked, but reads back whole milliseconds, rounded down.
        if kept == 0:
            self.core.setExposure(milliseconds := max(milliseconds, _SHORTEST_UNSEEN_MS))
            kept = self.core.getExposure() or milliseconds
        elif kept == int(milliseconds) != milliseconds:
            # It cannot be told from a camera that does round down, so ask for a value that is true of both.
            self.core.setExposure(kept)
        self.exposure_s = kept / 1e3

    def _set_region(self, region: Region) -> None:
        for wanted in () if self._lent else (region, _grown(region, self.sensor_shape)):
            if (taken := self._try_region(wanted)) and _covers(taken, region):
                self.region, self._crop = taken, (slice(None), slice(None))
                return
        # The adapter cannot take this region, or cannot say where it is. Whole frames are slow, but sure.
        if not self._lent:
            self.core.clearROI()
        x, y, width, height = self.region = region
        self._crop = (slice(y, y + height), slice(x, x + width))

    def _try_region(self, region: Region) -> Region | None:
        """The region that the adapter took, or None if it refuses or its word is not that of a frame."""
        # Some adapters take a region as relative to the one before.
        self.core.clearROI()
        try:
            self.core.setROI(*region)
        except RuntimeError:
            return None
        # ZWO's adapter reports the region of its last frame, and older Aravis ones a wrong y and no size.
        shape = self._snap().shape
        taken = Region(*self.core.getROI())
        return taken if (taken.height, taken.width) == shape else None

    def _snap(self) -> np.ndarray:
        self.core.snapImage()
        return self.core.getImage()

    def _grab(self) -> np.ndarray:
        with self._ours():
            if self._lent and tuple(self.core.getROI()) != self._roi:
                raise DeviceError(
                    f"the region or the binning of {self.name} has changed: open the bench again"
                )
            return self._snap()[self._crop]


def _opened(core: Any) -> Any:
    core = called(core, "core") if isinstance(core, str) else core
    if not hasattr(core, "snapImage"):
        raise InputError(f"core must be a Micro-Manager core, not {core!r:.60}")
    return core


def _grown(region: Region, sensor_shape: tuple[int, int]) -> Region:
    x, y = (start - start % _REGION_STEP for start in region[:2])
    right, bottom = (end + -end % _REGION_STEP for end in (region.x + region.width, region.y + region.height))
    return Region(x, y, min(right, sensor_shape[1]) - x, min(bottom, sensor_shape[0]) - y)


def _covers(outer: Region, inner: Region) -> bool:
    return (
        outer.x <= inner.x <= outer.x + outer.width - inner.width
        and outer.y <= inner.y <= outer.y + outer.height - inner.height
    )


class MicroManagerStage(_CoreDevice, StageDriver):
    """Beside a Micro-Manager camera it shares that camera's configuration, which cannot be loaded twice.

    core: as for the camera. The stage of such a core goes back to where it was when this closes.
    """

    name = "the Micro-Manager stage"
    _found_at_m: float | None = None

    def __init__(
        self,
        config_file: str | Path | None = None,
        adapter_folder: str | Path | None = None,
        device: str | None = None,
        timeout: str = "30s",
        camera: object = None,
        core: Any = None,
    ) -> None:
        with self._opening():
            lent = core is not None
            if lent:
                self._core = _opened(core)
            elif isinstance(camera, MicroManagerCamera) and config_file in (None, camera.config_file):
                self._core, lent = camera.core, camera.config_file is None
            elif config_file is not None:
                self._core = self._load(config_file, adapter_folder)
            else:
                raise InputError("the micromanager stage needs an open micromanager camera, or config_file")
            self._label = self._choose(self._core, device or self._core.getFocusDevice(), "Stage")
            self.position_m = self._core.getPosition(self._label) / 1e6
            if lent:
                self._found_at_m = self.position_m
            else:
                self._core.setTimeoutMs(round(parse_timeout(timeout) * 1e3))

    def _close(self) -> None:
        if self._found_at_m is not None and self.position_m != self._found_at_m:
            self._move_to(self._found_at_m)
        super()._close()

    def _move_to(self, position_m: float) -> None:
        try:
            self._core.setPosition(self._label, position_m * 1e6)
            self._core.waitForDevice(self._label)
        finally:
            self.position_m = self._core.getPosition(self._label) / 1e6
