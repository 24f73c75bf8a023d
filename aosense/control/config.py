"""A bench as plain, checked data: what a bench file says. Lengths are metres and times are seconds."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from aosense.checks import integer_within, number_within, real_array
from aosense.control.devices import MirrorLimits, Region
from aosense.control.layouts import layout_positions
from aosense.errors import InputError, unknown_name
from aosense.estimation.detector import Detector
from aosense.estimation.focus import DITHER_COST, DITHER_COSTS
from aosense.estimation.limits import LIMITS
from aosense.estimation.setup import Setup
from aosense.optics.system import Optics

SIMULATED = "sim"
SAFE_STATES = ("flat", "zero", "hold")
DIVERSITY_SOURCES = ("stage", "mirror")
RESPONSES = ("linear", "squared")
MIRROR_KINDS = ("plate", "membrane", "bimorph")


def _check(config: object, name: str, check: Callable[..., Any], *bounds: Any) -> None:
    """Replace a frozen field by its checked value. None stays None."""
    if getattr(config, name) is not None:
        object.__setattr__(
            config, name, check(getattr(config, name), re.sub("(?<!per)_[ms]$", "", name), *bounds)
        )


def _one_of(value: Any, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(name, value, choices)
    return value


def _sign(value: Any, name: str) -> int:
    if isinstance(value, bool) or value not in (1, -1):
        raise InputError(f"{name} must be 1 or -1, not {value!r:.60}")
    return int(value)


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
        _check(self, "exposure_s", number_within, 1e-9, 3600.0, "s")
        _check(self, "discard_frames", integer_within, 0, 100)
        _check(self, "frames_per_plane", integer_within, 1, 1000)
        _check(self, "region", _region)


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
        _check(self, "polarity", _sign)
        _check(self, "safe_state", _one_of, SAFE_STATES)
        _check(self, "settle_s", number_within, 0.0, 60.0, "s")
        _check(self, "stroke_m", number_within, 1e-9, 1e-3, "m")
        _check(self, "pupil_pitches", number_within, 1.0, 200.0)
        _check(self, "response", _one_of, RESPONSES)
        _check(self, "bias_voltage", number_within, 0.05, 0.95)
        if self.response == "linear" and self.bias_voltage != 0.5:
            raise InputError('bias_voltage has no effect without response = "squared"')
        if not isinstance(self.relax, bool):
            raise InputError(f"relax must be true or false, not {self.relax!r:.60}")
        if self.layout is not None:
            layout_positions(self.layout)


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
        _check(self, "focus_m", number_within, -10.0, 10.0, "m")
        _check(self, "settle_s", number_within, 0.0, 60.0, "s")
        _check(self, "direction", _sign)


@dataclass(frozen=True, eq=False)
class Planes:
    """`defocus` or `z`, as for `Estimator`.

    source: "stage" or "mirror"; None means the stage if there is one (see `BenchConfig.diversity_source`).
    """

    defocus: Sequence[float] | None = None
    _: KW_ONLY
    z: Sequence[float] | None = None
    source: str | None = None

    def __post_init__(self) -> None:
        if (self.defocus is None) == (self.z is None):
            raise InputError("give the planes as either defocus or z")
        for name in ("defocus", "z"):
            _check(self, name, lambda value, name: tuple(real_array(value, name, 1, "m").tolist()))
        _check(self, "source", _one_of, DIVERSITY_SOURCES)

    def defocus_m(self, optics: Optics) -> np.ndarray:
        """The Z4 of each plane, however the planes were given."""
        return np.array(self.defocus) if self.z is None else np.array(self.z) * optics.defocus_per_z

    def z_m(self, optics: Optics) -> np.ndarray:
        """The stage travel to each plane, however the planes were given."""
        return np.array(self.defocus) / optics.defocus_per_z if self.z is None else np.array(self.z)


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatorConfig:
    """The `Estimator` arguments of the same names. A `max_noll` of None leaves the choice to the caller."""

    method: str = "auto"
    max_noll: int | None = None
    fit: Sequence[str] = ()
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopConfig:
    """gain: the share of the measured error that a step corrects.
    leak: the share of the correction that a step forgets.
    modes: Noll indices to correct; None means all that are seen well.
    regularisation: damping of the reconstructor, over the largest singular value.
    target_m: the wavefront to hold, as RMS OPD by Noll index.
    in_focus: a closed loop takes one frame a step, with a dither in place of the defocus.
    dither_cost: the largest share of the Strehl ratio that the dither may cost while the lock holds.
    never_leave_focus: take no stack when the lock is lost.
    """

    gain: float = 0.7
    leak: float = 0.0
    modes: Sequence[int] | None = None
    regularisation: float = 0.01
    target_m: Mapping[int, float] = field(default_factory=dict)
    in_focus: bool = False
    dither_cost: float = DITHER_COST
    never_leave_focus: bool = False

    def __post_init__(self) -> None:
        _check(self, "gain", number_within, 0.0, 1.5)
        _check(self, "leak", number_within, 0.0, 1.0)
        _check(self, "regularisation", number_within, 0.0, 1.0)
        _check(self, "modes", _modes)
        _check(self, "target_m", zernike_terms)
        _check(self, "dither_cost", number_within, *DITHER_COSTS)
        for name in ("in_focus", "never_leave_focus"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r:.60}")


def _modes(value: Any, name: str) -> tuple[int, ...]:
    if not isinstance(value, list | tuple | range) or not value:
        raise InputError(f"{name} must be a list of Noll indices")
    return tuple(sorted({integer_within(noll, f"each of {name}", 2, LIMITS["max_noll"]) for noll in value}))


def zernike_terms(value: Any, name: str) -> dict[int, float]:
    """Checked RMS OPD in metres, by Noll index."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must map Noll indices to lengths")
    return {
        integer_within(noll, f"a Noll index of {name}", 2, LIMITS["max_noll"]): number_within(
            size, name, -1e-4, 1e-4, "m"
        )
        for noll, size in value.items()
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulationConfig:
    """What only the simulated bench may read. The defaults are a bench without faults.

    See docs/bench-file.md for each field.
    """

    seed: int = 0
    aberration_rad: float = 2.0
    aberration_max_noll: int = 37
    aberration_slope: float = 1.0
    zernike_m: Mapping[int, float] = field(default_factory=dict)
    max_strehl: float = 1.0
    drift_rad: float = 0.0
    polish_rad: float = 0.0

    edge_amplitude: float = 1.0
    beam_offset: float = 0.0
    oval: float = 0.0
    incidence_deg: float = 0.0
    vanes: int = 0
    vane_width: float = 0.02

    vibration: float = 0.0
    vibration_ratio: float = 1.0
    jitter: float = 0.0
    air_rad: float = 0.0
    flicker: float = 0.0
    ghost: float = 0.0
    ghost_distance: float = 7.0

    sensor: Sequence[int] = (256, 256)
    spot_offset: Sequence[float] = (0.0, 0.0)
    photons_per_s: float = 1e8
    gain: float = 3.0
    read_noise: float = 3.0
    bias: float = 100.0
    bit_depth: int = 16
    full_well: float | None = None
    row_noise: float = 0.0
    column_noise: float = 0.0
    response_scatter: float = 0.0
    hot_pixels: int = 0
    stale_frames: int = 0

    mirror_kind: str = "plate"
    stroke_m: float = 1e-6
    coupling: float = 0.35
    actuator_power: float = 2.0
    skirt: float = 0.0
    beam_pitches: float | None = None
    anamorphism: float = 0.0
    flip: bool = False
    max_rotation_deg: float = 0.0
    shift: float = 0.0
    gain_scatter: float = 0.0
    dead_actuators: int = 0
    hysteresis: float = 0.0

    def __post_init__(self) -> None:
        for name, low, high in (
            ("aberration_rad", 0.0, 20.0),
            ("max_strehl", 0.01, 1.0),
            ("aberration_slope", 0.0, 4.0),
            ("drift_rad", 0.0, 1.0),
            ("polish_rad", 0.0, 2.0),
            ("edge_amplitude", 0.01, 1.0),
            ("beam_offset", 0.0, 1.0),
            ("oval", 0.0, 0.5),
            ("incidence_deg", 0.0, 60.0),
            ("vane_width", 0.002, 0.1),
            ("vibration", 0.0, 5.0),
            ("vibration_ratio", 0.0, 1.0),
            ("jitter", 0.0, 5.0),
            ("air_rad", 0.0, 5.0),
            ("flicker", 0.0, 0.3),
            ("ghost", 0.0, 0.5),
            ("ghost_distance", 0.0, 40.0),
            ("full_well", 10.0, 1e12),
            ("row_noise", 0.0, 1e4),
            ("column_noise", 0.0, 1e4),
            ("response_scatter", 0.0, 0.3),
            ("actuator_power", 1.0, 4.0),
            ("skirt", 0.0, 0.5),
            ("beam_pitches", 1.0, 200.0),
            ("anamorphism", 0.0, 0.5),
            ("photons_per_s", 0.0, 1e14),
            ("gain", 1e-3, 1e6),
            ("read_noise", 0.0, 1e4),
            ("bias", 0.0, 6e4),
            ("stroke_m", 1e-9, 1e-4),
            ("coupling", 0.01, 0.7),
            ("max_rotation_deg", 0.0, 180.0),
            ("shift", 0.0, 3.0),
            ("gain_scatter", 0.0, 0.3),
            ("hysteresis", 0.0, 0.25),
        ):
            _check(self, name, number_within, low, high)
        for name, fewest, most in (
            ("seed", 0, 2**63 - 1),
            ("aberration_max_noll", 4, LIMITS["max_noll"]),
            ("vanes", 0, 8),
            ("bit_depth", 8, 16),
            ("hot_pixels", 0, 100_000),
            ("stale_frames", 0, 10),
            ("dead_actuators", 0, 1000),
        ):
            _check(self, name, integer_within, fewest, most)
        _check(self, "zernike_m", zernike_terms)
        _check(self, "sensor", _pair, integer_within, 16, 8192)
        _check(self, "spot_offset", _pair, number_within, -8192, 8192)
        if not isinstance(self.flip, bool):
            raise InputError(f"flip must be true or false, not {self.flip!r:.60}")
        _check(self, "mirror_kind", _one_of, MIRROR_KINDS)
        if self.skirt > self.coupling:
            raise InputError(f"skirt is a part of coupling, so it must be at most {self.coupling:g}")

    @property
    def spoils_frames(self) -> bool:
        """Whether the beam, the table or the camera has a flaw, so that a perfect bench is no stand-in."""
        flaws = (
            *("polish_rad", "edge_amplitude", "oval", "incidence_deg", "vanes"),
            *("vibration", "jitter", "air_rad", "flicker", "ghost"),
            *("full_well", "row_noise", "column_noise", "response_scatter"),
        )
        return any(getattr(self, name) != getattr(SimulationConfig, name) for name in flaws)


def _pair(value: Any, name: str, check: Callable[..., Any], low: float, high: float) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{name} must be a pair of numbers, along x and y")
    return tuple(check(part, name, low, high) for part in value)


@dataclass(frozen=True, eq=False, kw_only=True)
class BenchConfig:
    """A whole bench. Only `optics` is required; change a copy with `dataclasses.replace`.

    folder: where calibrations, flats and logs go. calibration: the one to use; None means the newest.
    pupil_file: where `optics.pupil` was read from. path: the bench file, if there is one.
    """

    optics: Optics
    name: str = "bench"
    detector: Detector | None = None
    planes: Planes | None = None
    camera: CameraConfig | None = None
    mirror: MirrorConfig | None = None
    stage: StageConfig | None = None
    estimator: EstimatorConfig = field(default_factory=EstimatorConfig)
    loop: LoopConfig = field(default_factory=LoopConfig)
    simulation: SimulationConfig = field(default_factory=SimulationConfig)
    calibration: Path | None = None
    folder: Path | None = None
    pupil_file: Path | None = None
    path: Path | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError("name must be some text")
        stand_in: dict[str, Any] = {} if self.planes else {"defocus": [0.0]}
        Setup(**self.estimator_arguments() | stand_in)

    @property
    def simulated(self) -> bool:
        """Whether any device is the simulated bench's."""
        return any(device and device.driver == SIMULATED for device in (self.camera, self.mirror, self.stage))

    @property
    def diversity_source(self) -> str:
        """Which device makes the planes: "stage" or "mirror"."""
        if self.planes is not None and self.planes.source is not None:
            return self.planes.source
        return "mirror" if self.stage is None and self.mirror is not None else "stage"

    def estimator_arguments(self) -> dict[str, Any]:
        """Keyword arguments for `aosense.Estimator`."""
        planes = {"defocus": self.planes.defocus, "z": self.planes.z} if self.planes else {}
        given = {name: value for name, value in vars(self.estimator).items() if value is not None}
        return {"optics": self.optics, "detector": self.detector, **planes, **given}

    def with_simulation(self, **changes: Any) -> Self:
        """A copy with other `SimulationConfig` fields, such as `seed`."""
        return replace(self, simulation=replace(self.simulation, **changes))
