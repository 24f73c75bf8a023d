"""A mirror behind a closed pyRTC loop, moved through that loop's reference slopes.

pyRTC sets them only by a method, which no other program can call. So `PyrtcBridge` runs in the script that
starts pyRTC, and the `pyrtc` driver talks to it over loopback: a line of JSON each way for every command.
"""

import json
import logging
import socket
import threading
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO, Self

import numpy as np

from aosense.checks import integer_within, real_array
from aosense.errors import DeviceError, InputError
from aosense_drivers.base import MirrorDriver
from aosense_drivers.sdk import parse_timeout
from aosense_drivers.slopes import SlopesDriver, checked_scale
from aosense_drivers.streams import Streams, wait_for_writes

_LOG = logging.getLogger(__name__)
VERSION, DEFAULT_PORT = 1, 5557
_LONGEST_LINE = 1 << 20


def _is_launcher(component: Any) -> bool:
    """Whether it stands for a component that has a process of its own."""
    return hasattr(component, "write_and_read")


def _get(component: Any, name: str) -> Any:
    return (
        _answered(component, component.get_property(name))
        if _is_launcher(component)
        else getattr(component, name)
    )


def _array(component: Any, name: str) -> np.ndarray:
    """Asking a launcher for an array would end its component's listener, so that goes by way of a file."""
    if not _is_launcher(component):
        return np.array(getattr(component, name), float)
    with TemporaryDirectory() as folder:
        _answered(component, component.run(f"save_{name}", file := str(Path(folder) / f"{name}.npz")))
        with np.load(file) as archive:
            return archive["data"].astype(float)


def _answered(launcher: Any, answer: Any) -> Any:
    if isinstance(answer, int) and answer == -1:
        raise DeviceError(f"a pyRTC component did not answer: {launcher.last_error}")
    return answer


class PyrtcSlopes(Streams, SlopesDriver):
    """slopes, loop: pyRTC's components, or their launchers. scale: its mirror's command at ours of 1.
    wfc: its corrector, or anything with that one's `name`, `M2C` and `layout`, which no launcher can tell.

    A command is projected on the modes that pyRTC's loop controls. A move then waits for `settle_steps`.
    """

    def __init__(self, slopes: Any, loop: Any, wfc: Any, scale: float = 1.0, settle_steps: int = 20) -> None:
        self._slopes, self.name = slopes, f"pyRTC {wfc.name}"
        self._settle_steps = integer_within(settle_steps, "settle_steps", 1, 100_000)
        with self._opening():
            valid = _array(slopes, "valid_sub_aps") != 0
            places, half = np.arange(valid.size).reshape(valid.shape), valid.shape[1] // 2
            self._places = places[valid]
            if _get(slopes, "wfs_type") == "pywfs":  # Its signal is the map's left half, and then its right.
                self._places = np.concatenate([places[:, :half], places[:, half:]])[
                    np.tile(valid[:, :half], (2, 1))
                ]
            modes = real_array(wfc.M2C, "pyRTC's M2C", ndim=2)
            active = int(_get(loop, "num_active_modes"))
            interaction = real_array(_array(loop, "im"), "pyRTC's interaction matrix", ndim=2)[:, :active]
            if not interaction.any():
                raise InputError("pyRTC's interaction matrix is all zeros: measure or load it first")
            rows, columns = np.nonzero(np.array(wfc.layout, bool))
            if len(rows) != len(modes):
                raise InputError("pyRTC's corrector has no layout that places each of its actuators")
            positions = np.column_stack([columns - columns.mean(), rows - rows.mean()])
            launched = _is_launcher(loop)
            stream = loop.run("output_stream_name", "wfc") if launched else loop.output_stream_name("wfc")
            self._steps = self._attach(stream, "pyRTC's wfc stream")
            self._take_over(interaction @ np.linalg.pinv(modes[:, :active]), positions, scale)

    def _read_reference(self) -> np.ndarray:
        return _array(self._slopes, "ref_slopes").ravel()[self._places]

    def _write_reference(self, slopes: np.ndarray) -> None:
        whole = _array(self._slopes, "ref_slopes")
        whole.flat[self._places] = slopes
        if _is_launcher(self._slopes):
            _answered(self._slopes, self._slopes.run("set_ref_slopes", whole.tolist()))
        else:
            self._slopes.set_ref_slopes(whole)

    def _send(self, command: np.ndarray) -> None:
        super()._send(command)
        wait_for_writes(self._steps, self._settle_steps, 3.0)

    def _close(self) -> None:
        try:
            super()._close()
        finally:
            self._detach()


class PyrtcBridge:
    """Lets one aosense at a time offset a running pyRTC, until it is closed. See `PyrtcSlopes`.

    The reference is read when aosense connects, and put back when it goes, even if it was killed.
    """

    def __init__(
        self,
        slopes: Any,
        loop: Any,
        wfc: Any,
        scale: float = 1.0,
        settle_steps: int = 20,
        port: int = DEFAULT_PORT,
    ) -> None:
        if _is_launcher(wfc):
            raise InputError(
                "for a corrector in another process, give an object with its name, M2C and layout"
            )
        self._arguments = slopes, loop, wfc, checked_scale(scale), settle_steps
        self._server = socket.create_server(("127.0.0.1", port))
        self._server.settimeout(0.1)
        self.port, self._closing = self._server.getsockname()[1], False
        self._client: tuple[socket.socket, threading.Thread] | None = None
        self._thread = threading.Thread(target=self._accept, name="aosense bridge", daemon=True)
        self._thread.start()

    def _accept(self) -> None:
        while not self._closing:
            with suppress(OSError):
                connection = self._server.accept()[0]
                if self._client is not None:
                    self._client[1].join(0.5)  # It may just be leaving.
                if self._client is not None and self._client[1].is_alive():
                    with connection, connection.makefile("wb") as file:
                        _write(file, {"error": "another aosense is using this pyRTC already"})
                else:
                    self._client = (
                        connection,
                        threading.Thread(target=self._serve, args=(connection,), daemon=True),
                    )
                    self._client[1].start()

    def _serve(self, connection: socket.socket) -> None:
        mirror = None
        with connection, suppress(OSError), connection.makefile("rwb") as file:
            try:
                mirror = PyrtcSlopes(*self._arguments)
                _write(file, {"name": mirror.name, "positions": mirror.positions.tolist()})
                while "command" in (request := _read(file)):
                    mirror.send(np.array(request["command"]))
                    _write(file, {})
                mirror.close()
                _write(file, {})
            except (DeviceError, ValueError) as error:
                _write(file, {"error": str(error)})
            finally:
                try:
                    if mirror is not None:
                        mirror.close()
                except DeviceError as error:
                    _LOG.warning("%s", error)

    def close(self) -> None:
        """Any offset is taken out. Do this before pyRTC stops."""
        self._closing = True
        self._thread.join()
        self._server.close()
        if self._client is not None:
            with suppress(OSError):
                self._client[0].shutdown(socket.SHUT_RDWR)
            self._client[1].join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class PyrtcMirror(MirrorDriver):
    """The other end of a `PyrtcBridge`, which also gives the layout."""

    name = "the pyRTC bridge"
    keeps_shape_when_reopened = False
    _file: Any = None

    def __init__(self, port: int = DEFAULT_PORT, timeout: str = "10s") -> None:
        address = "127.0.0.1", integer_within(port, "port", 1, 65535)
        with self._opening():
            try:
                with socket.create_connection(address, parse_timeout(timeout)) as connection:
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._file = connection.makefile("rwb")  # which keeps it open
            except ConnectionRefusedError:
                raise DeviceError(
                    f"nothing listens on port {port}: start a PyrtcBridge in pyRTC's script"
                ) from None
            greeting = self._ask(None)
            self.name, self.positions = greeting["name"], np.array(greeting["positions"])

    def _ask(self, request: dict[str, Any] | None) -> dict[str, Any]:
        try:
            if request is not None:
                _write(self._file, request)
            answer = _read(self._file)
            if "error" in answer or not answer:
                raise DeviceError(answer.get("error", f"{self.name} has closed its bridge"))
        except BaseException:
            # A reply may still be on its way, so start afresh. The bridge then puts the reference back.
            self._hang_up()
            raise
        return answer

    def _send(self, command: np.ndarray) -> None:
        if self._file is None:
            raise DeviceError(f"the connection to {self.name} has ended, and its reference is put back")
        self._ask({"command": command.tolist()})

    def _close(self) -> None:
        if self._file is not None:
            self._ask({})
            self._hang_up()

    def _hang_up(self) -> None:
        file, self._file = self._file, None
        with suppress(OSError):
            file.close()


def _write(file: BinaryIO | Any, message: dict[str, Any]) -> None:
    file.write(json.dumps({"v": VERSION, **message}).encode() + b"\n")
    file.flush()


def _read(file: BinaryIO | Any) -> dict[str, Any]:
    """Empty once the other end has gone."""
    if not (line := file.readline(_LONGEST_LINE)):
        return {}
    if not isinstance(message := json.loads(line), dict) or message.get("v") != VERSION:
        raise DeviceError(f"the other end does not speak version {VERSION} of the pyRTC bridge")
    return message
