"""What Basler and other GenICam cameras share: their features, by the standard names (SFNC)."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from aosense.checks import integer_within
from aosense.control.devices import Region
from aosense.errors import DeviceError, InputError, unknown_name
from aosense_drivers.base import CameraDriver

# Mono16 comes late: most cameras fill it from a shallower converter, so its top value is in doubt.
_FORMATS = ("Mono14", "Mono12", "Mono16", "Mono10", "Mono8")
# Counts must be linear in the light, and the same from frame to frame.
_LINEAR = {
    "AcquisitionMode": "Continuous",
    "ExposureMode": "Timed",
    "ExposureAuto": "Off",
    "GainAuto": "Off",
    "Gamma": 1.0,
    "GammaEnable": False,
    "LUTEnable": False,
}
_ATTEMPTS = 3


class FeatureCamera(CameraDriver):
    """Frames are triggered by software. A camera with no trigger is started and stopped for each frame."""

    _streaming = False
    _triggered = False

    def _has(self, feature: str) -> bool:
        """Whether the feature can be read now."""
        raise NotImplementedError

    def _writable(self, feature: str) -> bool:
        raise NotImplementedError

    def _get(self, feature: str) -> Any:
        raise NotImplementedError

    def _set(self, feature: str, value: Any) -> None:
        raise NotImplementedError

    def _bounds(self, feature: str) -> tuple[Any, Any]:
        raise NotImplementedError

    def _increment(self, feature: str) -> int:
        raise NotImplementedError

    def _choices(self, feature: str) -> list[str]:
        raise NotImplementedError

    def _start(self) -> None:
        raise NotImplementedError

    def _stop(self) -> None:
        raise NotImplementedError

    def _next_frame(self, timeout_s: float) -> np.ndarray | None:
        """Trigger if `_triggered`, and wait. None for a frame that arrived damaged."""
        raise NotImplementedError

    def _configure(
        self,
        pixel_format: str | None,
        saturation: int | None,
        features: Mapping[str, Any] | None,
        timeout_s: float,
    ) -> None:
        self._timeout_s = timeout_s
        for feature, value in _LINEAR.items():
            self._offer(feature, value)
        self._choose_format(pixel_format)
        if not isinstance(features, Mapping | None):
            raise InputError("features must be a table, such as { Gain = 0.0 }")
        for feature, value in (features or {}).items():
            self._insist(feature, value)
        if (self._offer("TriggerSelector", "FrameStart") or not self._has("TriggerSelector")) and self._has(
            "TriggerMode"
        ):
            self._triggered = self._offer("TriggerSource", "Software") and self._offer("TriggerMode", "On")
            if not self._triggered:
                self._offer("TriggerMode", "Off")
        self.saturation = self._top_count()
        if saturation is not None:
            self.saturation = integer_within(saturation, "saturation", 1, self.saturation)
        self._exposure = next(filter(self._has, ("ExposureTime", "ExposureTimeAbs")), None)
        self.exposure_s = self._get(self._exposure) / 1e6 if self._exposure else 0.0
        for feature in ("OffsetX", "OffsetY"):
            self._offer(feature, 0)
        self.sensor_shape = (self._bounds("Height")[1], self._bounds("Width")[1])
        self._set_region(Region(0, 0, self.sensor_shape[1], self.sensor_shape[0]))

    def _offer(self, feature: str, value: Any) -> bool:
        """Set a feature if the camera has it, and say whether it now has that value."""
        if self._writable(feature) and (not isinstance(value, str) or value in self._choices(feature)):
            self._set(feature, value)
        return self._has(feature) and self._get(feature) == value

    def _insist(self, feature: str, value: Any) -> None:
        if not self._writable(feature):
            raise InputError(f"{self.name} has no feature {feature!r} that can be set")
        with self._doing(f"set {feature} to {value!r}"):
            is_float = isinstance(self._get(feature), float)
            self._set(feature, float(value) if is_float else value)
        kept = self._get(feature)
        if not (math.isclose(kept, float(value), rel_tol=0.02, abs_tol=0.02) if is_float else kept == value):
            raise DeviceError(f"{self.name} set {feature} to {kept!r}, not {value!r}")

    def _choose_format(self, wanted: str | None) -> None:
        offered = [name for name in _FORMATS if name in self._choices("PixelFormat")]
        if not offered:
            raise DeviceError(f"{self.name} offers no unpacked monochrome pixel format")
        if wanted is not None and wanted not in offered:
            raise unknown_name("pixel_format", wanted, offered)
        if not self._offer("PixelFormat", wanted or offered[0]):
            raise DeviceError(f"{self.name} did not take the pixel format {wanted or offered[0]}")

    def _top_count(self) -> int:
        if self._get("PixelFormat") not in _FORMATS:
            raise InputError(f"the pixel format must be one of {', '.join(_FORMATS)}")
        bits = converter_bits = int(self._get("PixelFormat").removeprefix("Mono"))
        for feature in filter(self._has, ("AdcBitDepth", "SensorBitDepth")):
            if digits := re.search(r"\d+", str(self._get(feature))):
                converter_bits = min(converter_bits, int(digits[0]))
        # A shallower converter fills the top bits.
        return 2**bits - 2 ** (bits - converter_bits)

    def _set_exposure(self, seconds: float) -> None:
        if self._exposure is None:
            raise DeviceError(f"{self.name} has no ExposureTime feature, so its exposure cannot be set")
        # Some sensors apply a new exposure one frame late while they stream.
        self._halt()
        self._set(self._exposure, float(np.clip(seconds * 1e6, *self._bounds(self._exposure))))
        self.exposure_s = self._get(self._exposure) / 1e6

    def _set_region(self, region: Region) -> None:
        self._halt()
        try:
            self._cover("OffsetX", "Width", region.x, region.width)
            self._cover("OffsetY", "Height", region.y, region.height)
        finally:
            names = ("OffsetX", "OffsetY", "Width", "Height")
            self.region = Region(*(self._get(name) if self._has(name) else 0 for name in names))

    def _cover(self, offset: str, size: str, start: int, length: int) -> None:
        """Along one axis, the smallest window that the camera allows round the one asked for."""
        self._offer(offset, 0)
        if not self._writable(size):
            return
        # With a full-size window the offset has no room, and some cameras then call it read-only.
        (least, most), step = self._bounds(size), self._increment(size)
        self._set(size, least)
        offset_step = self._increment(offset) if self._writable(offset) else most + 1
        first = start - start % offset_step
        while True:
            kept = least + math.ceil(max(start + length - first - least, 0) / step) * step
            if first + kept <= most or first == 0:
                break
            first -= offset_step
        self._set(size, min(kept, most - (most - least) % step))
        self._offer(offset, first)

    def _grab(self) -> np.ndarray:
        for _ in range(_ATTEMPTS):
            frame = None
            try:
                if not self._streaming:
                    self._streaming = True
                    self._start()
                frame = self._next_frame(self.exposure_s + self._timeout_s)
            finally:
                # A frame that comes after we gave up on it would be handed out as the next one.
                if frame is None or not self._triggered:
                    self._halt()
            if frame is not None:
                return frame
        raise DeviceError(
            f"{self.name} gave {_ATTEMPTS} incomplete frames in a row: check its cable and bandwidth"
        )

    def _halt(self) -> None:
        if self._streaming:
            self._streaming = False
            self._stop()

    def _restore(self) -> None:
        """Leave the camera free-running, or the vendor's viewer shows nothing. It may be unplugged by now."""
        with suppress(Exception):
            self._halt()
            if self._triggered:
                self._set("TriggerMode", "Off")
