"""What a camera, a mirror and a stage must do. Drivers raise `DeviceError` when they fail."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np


class Region(NamedTuple):
    """A rectangle on the sensor, in pixels."""

    x: int
    y: int
    width: int
    height: int


@runtime_checkable
class Camera(Protocol):
    """Setters return the value read back from the device, which may differ from the one asked for."""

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
    """Commands run from -1 to 1, are linear in the deflection, and are neutral at 0."""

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
class Stage(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def position_m(self) -> float: ...

    def move_to(self, position_m: float) -> None:
        """Return once the stage has arrived."""

    def close(self) -> None: ...
