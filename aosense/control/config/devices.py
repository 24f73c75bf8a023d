"""The settings of each kind of device."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.control.config.fields import check_field, one_of, pair, sign
from aosense.control.devices import MirrorLimits, Region
from aosense.control.layouts import layout_positions
from aosense.errors import InputError

SIMULATED = "sim"
SAFE_STATES = ("flat", "zero", "hold")
RESPONSES = ("linear", "squared")


@dataclass(frozen=True, eq=False)
class DeviceConfig:
    """driver: an entry point's name, `module:Class`, or "sim". settings: the driver's keyword arguments."""

    driver: str
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.driver, str) or not self.driver:
            raise InputError("driver must be a driver's name or module:Class")
        if not isinstance(self.settings, Mapping):
            raise InputError("settings must map names to values")


@dataclass(frozen=True, eq=False, kw_only=True)
class CameraConfig(DeviceConfig):
    """An exposure or a region of None is found automatically. discard_frames: dropped after each move."""

    exposure_s: float | None = None
    region: Region | None = None
    discard_frames: int = 1
    frames_per_plane: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_field(self, "exposure_s", number_within, 1e-9, 3600.0, "s")
        check_field(self, "discard_frames", integer_within, 0, 100)
        check_field(self, "frames_per_plane", integer_within, 1, 1000)
        check_field(self, "region", _region)

    def discard_for(self, stale_frames: int) -> int:
        """The frames to drop where so many were measured to be stale. The default of one is a precaution."""
        return stale_frames if self.discard_frames == 1 else max(self.discard_frames, stale_frames)


def _region(value: Any, name: str) -> Region:
    if not isinstance(value, list | tuple) or len(value) != 4:
        raise InputError(f"{name} must be [x, y, width, height] in pixels")
    parts = zip(value, Region._fields, (0, 0, 1, 1), strict=True)
    return Region(*(integer_within(part, f"{name} {title}", low, 100_000) for part, title, low in parts))


@dataclass(frozen=True, eq=False, kw_only=True)
class MirrorConfig(DeviceConfig):
    """layout: a name, row lengths or positions; None leaves it to the driver.
    layout_file: where `layout` was read from.
    polarity: 1 if a rising command lengthens the optical path, -1 if it shortens it.
    safe_state: where the mirror is left: on its "flat", at "zero", or on "hold" at its correction.
    flat: the file of the flat to start from.
    stroke_m, pupil_pitches: roughly, one actuator's OPD at a command of 1, and the beam's diameter.
    response: "squared" if the driver sets a voltage, and the deflection goes as its square.
    bias_voltage: with that response, the share of full voltage at a command of 0.
    relax: shake out the hysteresis at each start, and before a flat is loaded.
    """

    layout: str | Sequence[int] | np.ndarray | None = None
    layout_file: Path | None = None
    limits: MirrorLimits = field(default_factory=MirrorLimits)
    polarity: int = 1
    safe_state: str = "flat"
    flat: Path | None = None
    stroke_m: float | None = None
    pupil_pitches: float | None = None
    settle_s: float = 0.0
    response: str = "linear"
    bias_voltage: float = 0.5
    relax: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_field(self, "polarity", sign)
        check_field(self, "safe_state", one_of, SAFE_STATES)
        check_field(self, "settle_s", number_within, 0.0, 60.0, "s")
        check_field(self, "stroke_m", number_within, 1e-9, 1e-3, "m")
        check_field(self, "pupil_pitches", number_within, 1.0, 200.0)
        check_field(self, "response", one_of, RESPONSES)
        check_field(self, "bias_voltage", number_within, 0.05, 0.95)
        if self.response == "linear" and self.bias_voltage != 0.5:
            raise InputError('bias_voltage has no effect without response = "squared"')
        if not isinstance(self.relax, bool):
            raise InputError(f"relax must be true or false, not {self.relax!r:.60}")
        if self.layout is not None:
            layout_positions(self.layout)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModulatorConfig(DeviceConfig):
    """focal_length_m: of the lens, or of all the lenses together, between the panel and the camera.
    safe_state: where the panel is left: on "hold" at its correction, on its "flat", or blank at "zero".
    flat: the file of the flat to start from. pattern_file: a phase to show with the correction added.
    carrier: the grating, in cycles per pixel along x and y. None leaves it to calibration.
    panel: its width and height in pixels, to check the driver's against.
    """

    focal_length_m: float
    safe_state: str = "hold"
    flat: Path | None = None
    pattern_file: Path | None = None
    carrier: Sequence[float] | None = None
    panel: Sequence[int] | None = None
    settle_s: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_field(self, "focal_length_m", number_within, 1e-3, 100.0, "m")
        check_field(self, "safe_state", one_of, SAFE_STATES)
        check_field(self, "carrier", pair, number_within, -0.4, 0.4)
        check_field(self, "panel", pair, integer_within, 16, 16384)
        check_field(self, "settle_s", number_within, 0.0, 60.0, "s")


@dataclass(frozen=True, eq=False, kw_only=True)
class StageConfig(DeviceConfig):
    """focus_m: the stage's reading at z = 0; None means wherever it stands when opened.
    direction: 1 if a rising reading takes the camera away from the lens, -1 if not.
    """

    focus_m: float | None = None
    direction: int = 1
    settle_s: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_field(self, "focus_m", number_within, -10.0, 10.0, "m")
        check_field(self, "settle_s", number_within, 0.0, 60.0, "s")
        check_field(self, "direction", sign)
