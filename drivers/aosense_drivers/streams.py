"""A camera, a mirror and a fast loop's reference slopes, on another process's pyshmem streams."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.control.devices import Region
from aosense.errors import DeviceError, InputError
from aosense.units import parse_time
from aosense_drivers.base import CameraDriver, Driver, MirrorDriver
from aosense_drivers.sdk import check_flag, import_sdk, parse_timeout, read_matrix
from aosense_drivers.slopes import SlopesDriver, checked_scale, modes_per_command, same_slopes, without_offset

_LOG = logging.getLogger(__name__)
# pyshmem's own default would keep a core busy on a stream that sends no notifications.
_POLL_S = 2e-4


class Streams(Driver):
    """Opens streams that another process made, and closes them without removing them."""

    _handles: ExitStack | None = None

    @staticmethod
    def load_sdk() -> Any:
        return import_sdk("pyshmem", "install aosense's pyshmem extra. It needs Linux or macOS")

    def _attach(self, name: object, setting: str, writes: bool = False) -> Any:
        if not isinstance(name, str) or not name:
            raise InputError(f"{setting} must be the name of a stream, in quotes")
        try:
            stream = self.load_sdk().open(name, gpu_device=False, readonly=not writes)
        except FileNotFoundError:
            raise DeviceError(f"there is no stream named {name!r}: start the program that makes it") from None
        self._handles = self._handles or ExitStack()
        self._handles.callback(stream.close)
        if writes and np.dtype(stream.dtype) not in (np.float32, np.float64):
            raise InputError(f"the stream {name!r} holds {np.dtype(stream.dtype)}, not float32 or float64")
        return stream

    def _detach(self) -> None:
        if self._handles is not None:
            self._handles.close()


def wait_for_writes(stream: Any, writes: int, timeout_s: float) -> None:
    """Wait for so many more writes."""
    try:
        stream.wait_for_count(after=stream.count + writes - 1, timeout=timeout_s, poll_interval=_POLL_S)
    except TimeoutError:
        cause = "is its program paused?" if stream.producer_alive() else "the program that made it has ended"
        raise DeviceError(
            f"the stream {stream.name!r} gave too little new in {timeout_s:g} s: {cause}"
        ) from None


def _write(stream: Any, values: np.ndarray, timeout_s: float) -> None:
    with stream.locked(timeout=timeout_s):
        stream.write_locked(values.astype(stream.dtype).reshape(stream.shape))


class StreamCamera(Streams, CameraDriver):
    """A camera that another process runs freely. Its exposure cannot be changed from here.

    in_flight: how many frames may be exposing or on their way at any moment. They are passed over.
    transpose: the stream is [x, y].
    dark_file: what the other process has subtracted. It is added again, so that saturation shows.
    """

    def __init__(
        self,
        stream: str,
        saturation: int,
        exposure: str = "10ms",
        in_flight: int = 1,
        transpose: bool = False,
        timeout: str = "3s",
        dark_file: str | Path | None = None,
    ) -> None:
        self.name = f"camera stream {stream}"
        self.saturation = integer_within(saturation, "saturation", 1, 2**32)
        self.exposure_s = number_within(parse_time(exposure, "exposure"), "exposure", 1e-9, 3600.0, "s")
        self._writes = integer_within(in_flight, "in_flight", 0, 100) + 1
        self._transpose = check_flag(transpose, "transpose")
        self._timeout_s = parse_timeout(timeout) + self._writes * self.exposure_s
        with self._opening():
            self._stream = self._attach(stream, "stream")
            shape = tuple(self._stream.shape)
            if len(shape) != 2 or np.dtype(self._stream.dtype).kind not in "uif":
                raise InputError(f"the stream {stream!r} is {self._stream.dtype} {list(shape)}, not an image")
            self._dark = None if dark_file is None else read_matrix(dark_file, "dark_file")
            if self._dark is not None and self._dark.shape != shape:
                raise InputError(f"dark_file is {list(self._dark.shape)}, but the stream is {list(shape)}")
        if dark_file is None and stream.endswith("psf_short"):
            _LOG.warning(
                "pyRTC takes its dark off %s. Give that as dark_file, or saturation may go unseen.", stream
            )
        self.sensor_shape = (shape[1], shape[0]) if transpose else (shape[0], shape[1])
        self.region = Region(0, 0, self.sensor_shape[1], self.sensor_shape[0])

    def _set_exposure(self, seconds: float) -> None:
        pass

    def _set_region(self, region: Region) -> None:
        self.region = region

    def _grab(self) -> np.ndarray:
        wait_for_writes(self._stream, self._writes, self._timeout_s)
        frame, (x, y, width, height) = self._stream.read(timeout=self._timeout_s), self.region
        frame = frame if self._dark is None else frame + self._dark
        return (frame.T if self._transpose else frame)[y : y + height, x : x + width]

    def _close(self) -> None:
        self._detach()


class StreamMirror(Streams, MirrorDriver):
    """Writes each command, times `scale`, to a stream with one value for each actuator.

    modes_file: [actuator, mode], for a stream of modes such as pyRTC's wfc. The nearest sum is written.
    """

    def __init__(
        self,
        stream: str,
        positions: np.ndarray,
        scale: float = 1.0,
        timeout: str = "3s",
        modes_file: str | Path | None = None,
    ) -> None:
        self.name, self.positions = f"mirror stream {stream}", positions
        self._scale, self._timeout_s = checked_scale(scale), parse_timeout(timeout)
        self._to_modes = None if modes_file is None else modes_per_command(modes_file, len(positions))
        with self._opening():
            self._stream = self._attach(stream, "stream", writes=True)
            count = int(np.prod(self._stream.shape))
            if self._to_modes is not None and count != len(self._to_modes):
                raise InputError(
                    f"the stream {stream!r} has {count} values, and modes_file {len(self._to_modes)} modes"
                )
            if self._to_modes is None and count != len(positions):
                raise InputError(
                    f"the stream {stream!r} has {count} values, but the layout has {len(positions)} "
                    "actuators. If they are modes, give modes_file"
                )
            if self._to_modes is None and f"{stream}_2d" in self.load_sdk().list_streams():
                _LOG.warning(
                    "%s is pyRTC's, so it holds modes. Unless those are the actuators, give modes_file.",
                    self.name,
                )

    def _send(self, command: np.ndarray) -> None:
        values = command if self._to_modes is None else self._to_modes @ command
        _write(self._stream, self._scale * values, self._timeout_s)

    def _close(self) -> None:
        self._detach()


class StreamSlopes(Streams, SlopesDriver):
    """Offsets the reference slopes in `stream`, which the fast loop must read at each of its steps.

    pyRTC has no such stream: see `PyrtcBridge`.
    loop_stream: one that the fast loop writes at each step. A move then waits for `settle_steps` of them.
    """

    _backup: Any = None

    def __init__(
        self,
        stream: str,
        interaction_file: str | Path,
        positions: np.ndarray,
        scale: float = 1.0,
        loop_stream: str | None = None,
        settle_steps: int = 10,
        timeout: str = "3s",
        modes_file: str | Path | None = None,
    ) -> None:
        self.name, self._timeout_s = f"slopes stream {stream}", parse_timeout(timeout)
        self._settle_steps = integer_within(settle_steps, "settle_steps", 1, 100_000)
        with self._opening():
            self._stream = self._attach(stream, "stream", writes=True)
            self._steps = None if loop_stream is None else self._attach(loop_stream, "loop_stream")
            self._take_over(interaction_file, positions, scale, self._left_by_a_crash(), modes_file)
            shape = 3, len(self._written)
            self._backup = self.load_sdk().create(self._backup_name, shape=shape, dtype=np.float64)
            self._backup.write(np.array([self._reference, self._written, self._written]))

    @property
    def _backup_name(self) -> str:
        """A stream of the true reference and the last two that were written. It outlives a killed program,
        whose offset the next would otherwise take for a part of the reference."""
        return f"{self._stream.name}_aosense"

    def _left_by_a_crash(self) -> np.ndarray | None:
        try:
            backup = self.load_sdk().open(self._backup_name)
        except FileNotFoundError:
            return None
        try:
            if backup.producer_alive():
                raise DeviceError(f"aosense is using {self.name} already, in process {backup.creator_pid}")
            reference, *written = backup.read(timeout=self._timeout_s)
            backup.unlink()
        finally:
            backup.close()
        present = np.ravel(self._read_reference())
        if len(present) != len(reference):
            return None
        if any(same_slopes(present, each) for each in written):
            return reference
        cleaned, outcome = without_offset(present, reference, written[-1])
        if outcome:
            _LOG.warning("The reference of %s has changed since aosense was killed. %s", self.name, outcome)
        return cleaned

    def _read_reference(self) -> np.ndarray:
        return self._stream.read(timeout=self._timeout_s)

    def _write_reference(self, slopes: np.ndarray) -> None:
        if self._backup is not None:
            self._backup.write(np.array([self._reference, self._written, slopes]))
        _write(self._stream, slopes, self._timeout_s)

    def _send(self, command: np.ndarray) -> None:
        super()._send(command)
        if self._steps is not None:
            wait_for_writes(self._steps, self._settle_steps, self._timeout_s)

    def _close(self) -> None:
        try:
            super()._close()
        finally:
            if self._backup is not None:
                if self._let_go:  # If the reference could not be put back, the next program does it.
                    self._backup.unlink()
                self._backup.close()
            self._detach()
