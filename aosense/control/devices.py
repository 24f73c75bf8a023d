"""What a camera, a mirror, a modulator and a stage must do. Drivers raise `DeviceError` when they fail."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from aosense.checks import number_within


class Region(NamedTuple):
    """A rectangle on the sensor, in pixels."""

    x: int
    y: int
    width: int
    height: int


@dataclass(frozen=True)
class MirrorLimits:
    """Limits on a whole command, in command units. None means no limit.

    max_command: on each actuator's magnitude. max_step: on its change in one send.
    max_neighbour_difference: between adjacent actuators.
    max_sum, max_sum_squares: on the total drive, as the sum of magnitudes and of squares.
    """

    max_command: float = 1.0
    max_step: float | None = None
    max_neighbour_difference: float | None = None
    max_sum: float | None = None
    max_sum_squares: float | None = None

    def __post_init__(self) -> None:
        for name, high in zip(vars(self), (1.0, 2.0, 2.0, 1e5, 1e5), strict=True):
            if name == "max_command" or getattr(self, name) is not None:
                object.__setattr__(self, name, number_within(getattr(self, name), name, 1e-3, high))

    def within(self, other: "MirrorLimits | None") -> "MirrorLimits":
        """The stricter of each limit."""
        strictest = dict(vars(self))
        for name, limit in vars(other or self).items():
            if limit is not None and (strictest[name] is None or limit < strictest[name]):
                strictest[name] = limit
        return MirrorLimits(**strictest)


@runtime_checkable
class Camera(Protocol):
    """Setters return the value read back from the device, which may differ from the one asked for.

    A camera with a shutter also has `set_shutter(closed: bool)`, so that darks need no operator.
    One that plays a recording, whose frames may repeat, sets `plays_back` to True.
    """

    @property
    def name(self) -> str:
        """Model and serial number: what tells this camera from another."""

    @property
    def sensor_shape(self) -> tuple[int, int]:
        """Rows and columns of the whole sensor."""

    @property
    def saturation(self) -> int:
        """The highest count, from the sensor's bit depth and not from the array's type."""

    @property
    def exposure_s(self) -> float: ...

    @property
    def region(self) -> Region: ...

    def set_exposure(self, seconds: float) -> float: ...

    def set_region(self, region: Region) -> Region: ...

    def grab(self) -> np.ndarray:
        """A [y, x] frame of counts, owned by the caller, whose exposure began after this call did."""

    def close(self) -> None: ...


@runtime_checkable
class Mirror(Protocol):
    """Commands run from -1 to 1, are linear in the deflection, and are neutral at 0.

    A driver whose hardware has limits of its own also has an attribute `limits`, a `MirrorLimits`.
    One that lets the mirror go to zero as it closes or opens sets `keeps_shape_when_reopened` to False.
    """

    @property
    def name(self) -> str:
        """Model and serial number: what tells this mirror from another."""

    @property
    def positions(self) -> np.ndarray:
        """[actuator, (x, y)] in pitches from the centre, in the order of a command."""

    def send(self, command: np.ndarray) -> None: ...

    def close(self) -> None:
        """Release the device."""


@runtime_checkable
class Modulator(Protocol):
    """A phase-only spatial light modulator. A rising phase lengthens the optical path."""

    @property
    def name(self) -> str:
        """Model and serial number: what tells this panel from another."""

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""

    @property
    def pitch_m(self) -> float: ...

    def show(self, phase_rad: np.ndarray) -> None: ...

    def close(self) -> None: ...


@runtime_checkable
class Stage(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def position_m(self) -> float: ...

    def move_to(self, position_m: float) -> None:
        """Return once the stage has arrived."""

    def close(self) -> None: ...


class Truth(Protocol):
    """What a simulated bench knows and a real one does not. Wavefronts leave out the planes' defocus."""

    def opd_m(self) -> np.ndarray:
        """The pupil's OPD as a square map, NaN outside it, without piston, tip and tilt."""

    def zernike_nm(self, max_noll: int = 37) -> dict[int, float]:
        """Coefficients from Z2, by Noll index."""

    def strehl(self) -> float: ...

    def best_strehl(self) -> float:
        """The most that the mirror could reach, within its range and with its dead actuators.

        The faults that come and go are left out.
        """

    @property
    def faults(self) -> frozenset[str]:
        """The active ones, each a `SimulatedFault`."""

    def set_fault(self, kind: str, active: bool = True) -> None:
        """Begin or end a `SimulatedFault`, which may be given as its string."""

    def inject(self, zernike_m: Mapping[int, float]) -> None:
        """Add to the hidden aberration."""

    def inject_random(self, rms_rad: float) -> None:
        """Add a random aberration to the hidden one."""

    def set_drift(self, rad_per_frame: float) -> None:
        """Let the aberration wander by this RMS with each frame; 0 stops it."""
