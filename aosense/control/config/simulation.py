"""What is hidden in a simulated bench."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from os import PathLike
from pathlib import Path
from typing import Any, Self

from aosense.checks import integer_within, number_within
from aosense.control.config.fields import check_field, one_of, pair, zernike_terms
from aosense.errors import InputError
from aosense.estimation.limits import LIMITS

MIRROR_KINDS = ("plate", "membrane", "bimorph")
SCENES = ("cells", "fibres", "beads", "stripes", "blank")


class SimulatedFault(StrEnum):
    """The ways in which a simulated device can fail. docs/simulator.md says what each does."""

    FROZEN_CAMERA = "frozen_camera"
    DEAD_CAMERA = "dead_camera"
    BLOCKED_BEAM = "blocked_beam"
    SATURATED_CAMERA = "saturated_camera"
    LATE_CAMERA = "late_camera"
    DEAF_CORRECTOR = "deaf_corrector"
    STUCK_ACTUATORS = "stuck_actuators"
    UNPOWERED_CORRECTOR = "unpowered_corrector"
    REVERSED_CORRECTOR = "reversed_corrector"
    DEAD_CORRECTOR = "dead_corrector"

    @classmethod
    def named(cls, name: object) -> Self:
        return cls(one_of(name, "kind of fault", [kind.value for kind in cls]))


@dataclass(frozen=True)
class ScheduledFault:
    """It begins once the camera has been asked for `at_frame` frames, and lasts for `frames` more.

    kind: the enum or its string. frames: None is for ever.
    """

    kind: SimulatedFault
    at_frame: int = 0
    frames: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", SimulatedFault.named(self.kind))
        object.__setattr__(self, "at_frame", integer_within(self.at_frame, "at_frame", 0, 10**9))
        check_field(self, "frames", integer_within, 1, 10**9)

    def covers(self, frame: int) -> bool:
        return self.at_frame <= frame and (self.frames is None or frame < self.at_frame + self.frames)


def _schedule(value: Any, name: str) -> tuple[ScheduledFault, ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(item, ScheduledFault) for item in value):
        raise InputError(f"{name} must be a list of ScheduledFault")
    return tuple(value)


def _path(value: Any, name: str) -> Path:
    if not isinstance(value, str | PathLike):
        raise InputError(f"{name} must be a path, not {value!r:.60}")
    return Path(value)


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulationConfig:
    """What only the simulated bench may read. The defaults are a bench without faults.

    examples/benches/simulation-keys.toml explains each field.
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

    scene: str = "cells"
    scene_brightness: float = 0.03
    scene_drift: float = 0.0
    bleaching_per_s: float = 0.0
    haze: float = 0.0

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
    influence_file: Path | None = None
    influence_wavelength_m: float | None = None

    panel: Sequence[int] = (640, 400)
    panel_pitch_m: float = 20e-6
    beam_radius: float = 0.45
    iris: float | None = None
    zero_order: float = 0.0
    phase_depth: float = 1.0
    phase_bow: float = 0.0
    backplane_waves: float = 0.0

    faults: Sequence[ScheduledFault] = ()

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
            ("scene_brightness", 0.0, 10.0),
            ("scene_drift", 0.0, 20.0),
            ("bleaching_per_s", 0.0, 1e4),
            ("haze", 0.0, 0.95),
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
            ("panel_pitch_m", 1e-6, 1e-3),
            ("beam_radius", 0.02, 100.0),
            ("iris", 0.02, 100.0),
            ("zero_order", 0.0, 1.0),
            ("phase_depth", 0.0, 3.0),
            ("phase_bow", -1.0, 1.0),
            ("backplane_waves", -50.0, 50.0),
        ):
            check_field(self, name, number_within, low, high)
        for name, fewest, most in (
            ("seed", 0, 2**63 - 1),
            ("aberration_max_noll", 4, LIMITS["max_noll"]),
            ("vanes", 0, 8),
            ("bit_depth", 8, 16),
            ("hot_pixels", 0, 100_000),
            ("stale_frames", 0, 10),
            ("dead_actuators", 0, 1000),
        ):
            check_field(self, name, integer_within, fewest, most)
        check_field(self, "zernike_m", zernike_terms)
        object.__setattr__(self, "faults", _schedule(self.faults, "faults"))
        check_field(self, "sensor", pair, integer_within, 16, 8192)
        check_field(self, "panel", pair, integer_within, 32, 4096)
        check_field(self, "spot_offset", pair, number_within, -8192, 8192)
        if not isinstance(self.flip, bool):
            raise InputError(f"flip must be true or false, not {self.flip!r:.60}")
        check_field(self, "scene", one_of, SCENES)
        check_field(self, "mirror_kind", one_of, MIRROR_KINDS)
        if self.skirt > self.coupling:
            raise InputError(f"skirt is a part of coupling, so it must be at most {self.coupling:g}")
        check_field(self, "influence_file", _path)
        check_field(self, "influence_wavelength_m", number_within, 1e-7, 2e-5, "m")
        if (self.influence_file is None) != (self.influence_wavelength_m is None):
            raise InputError(
                "give both influence_file and influence_wavelength: the table is radians at that wavelength"
            )
        if self.influence_file is not None and self.mirror_kind != "plate":
            raise InputError("give influence_file or mirror_kind, not both")

    @property
    def spoils_frames(self) -> bool:
        """Whether the beam, the table or the camera has a flaw, so that a perfect bench is no stand-in."""
        flaws = (
            *("polish_rad", "edge_amplitude", "oval", "incidence_deg", "vanes"),
            *("vibration", "jitter", "air_rad", "flicker", "ghost"),
            *("full_well", "row_noise", "column_noise", "response_scatter"),
        )
        return any(getattr(self, name) != getattr(SimulationConfig, name) for name in flaws)
