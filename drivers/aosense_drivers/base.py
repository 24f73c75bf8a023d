"""What all drivers share. Public methods check their arguments, then call a hook that the driver fills in."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.control.devices import MirrorLimits, Region
from aosense.control.records import Stopped
from aosense.errors import DeviceError, InputError


class Driver:
    """Any exception from a hook reaches the caller as a `DeviceError` that names the device."""

    name = "the device"
    _closed = False

    @staticmethod
    def load_sdk() -> object:
        """Load the vendor's library but no device, or raise a `DeviceError` that says what to install."""
        return None

    def close(self) -> None:
        """Release the device. Closing twice is harmless."""
        if not self._closed:
            try:
                with self._doing("close"):
                    self._close()
            finally:
                self._closed = True

    def _close(self) -> None:
        """Release whatever is held. Also called when `_opening` fails part of the way."""

    @contextmanager
    def _doing(self, action: str) -> Iterator[None]:
        if self._closed:
            raise DeviceError(f"{self.name} is closed")
        try:
            yield
        except (DeviceError, InputError, Stopped):
            raise
        except Exception as error:
            cause = " ".join(str(error).split()) or type(error).__name__
            raise DeviceError(f"{self.name} failed to {action}: {cause}") from error

    @contextmanager
    def _opening(self) -> Iterator[None]:
        try:
            with self._doing("open"):
                yield
        except BaseException:
            # The first failure is the one to report.
            with suppress(DeviceError):
                self.close()
            raise


class CameraDriver(Driver):
    """Set the four attributes on opening. Each `_set_` hook stores the value that it reads back."""

    sensor_shape: tuple[int, int]
    saturation: int
    exposure_s: float
    region: Region

    def set_exposure(self, seconds: float) -> float:
        seconds = number_within(seconds, "exposure", 1e-9, 3600.0, "s")
        with self._doing("set the exposure"):
            self._set_exposure(seconds)
        return self.exposure_s

    def set_region(self, region: Region) -> Region:
        parts = zip(region, Region._fields, (0, 0, 1, 1), strict=True)
        region = Region(*(integer_within(part, f"region {title}", low, 10**6) for part, title, low in parts))
        rows, columns = self.sensor_shape
        if region.x + region.width > columns or region.y + region.height > rows:
            raise InputError(
                f"the region {list(region)} runs off the {columns} x {rows} sensor of {self.name}"
            )
        with self._doing("set the region"):
            self._set_region(region)
        return self.region

    def grab(self) -> np.ndarray:
        with self._doing("take a frame"):
            frame = np.array(self._grab(), order="C")  # a copy: SDKs reuse their buffers
        if frame.shape != (self.region.height, self.region.width):
            raise DeviceError(
                f"{self.name} gave a frame of shape {frame.shape} for a monochrome region of "
                f"{self.region.height} rows and {self.region.width} columns"
            )
        return frame

    def _set_exposure(self, seconds: float) -> None:
        raise NotImplementedError

    def _set_region(self, region: Region) -> None:
        raise NotImplementedError

    def _grab(self) -> np.ndarray:
        """A frame whose exposure begins after this call does."""
        raise NotImplementedError


class MirrorDriver(Driver):
    """Set `positions` on opening, and `limits` if the hardware has any.

    keeps_shape_when_reopened: set it to False if closing or opening lets the mirror go to zero.
    """

    positions: np.ndarray
    limits = MirrorLimits()
    keeps_shape_when_reopened: bool = True

    def send(self, command: np.ndarray) -> None:
        """The loop's guard shapes a command to the limits. This refuses whatever did not come through it."""
        values = np.asarray(command)
        if values.dtype.kind not in "iuf" or values.shape != (len(self.positions),):
            raise InputError(
                f"{self.name} takes {len(self.positions)} real values, not {values.dtype} {values.shape}"
            )
        values = values.astype(np.float64, order="C")
        if not np.isfinite(values).all():
            raise InputError(f"a command for {self.name} holds NaN or infinity")
        for title, size, limit in (
            ("magnitude", np.abs(values).max(), self.limits.max_command),
            ("sum of magnitudes", np.abs(values).sum(), self.limits.max_sum),
        ):
            if limit is not None and size > limit * (1 + 1e-9):  # allow for rounding in the guard's sums
                raise InputError(
                    f"a command's {title} is {size:.6g}, above the {limit:g} that {self.name} takes"
                )
        with self._doing("take a command"):
            self._send(np.clip(values, -self.limits.max_command, self.limits.max_command))

    def _send(self, command: np.ndarray) -> None:
        """`command` is a private, contiguous float64 array of the right length, finite and in range."""
        raise NotImplementedError


class StageDriver(Driver):
    """`_move_to` returns on arrival, and stores the position that it reads back."""

    position_m: float

    def move_to(self, position_m: float) -> None:
        position_m = number_within(position_m, "stage position", -10.0, 10.0, "m")
        with self._doing("move"):
            self._move_to(position_m)

    def _move_to(self, position_m: float) -> None:
        raise NotImplementedError
