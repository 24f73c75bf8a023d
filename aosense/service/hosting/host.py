"""The thread that answers a bench's clients. It never waits for a device, so `stop` always gets through."""

import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import zmq

from aosense import __version__
from aosense.control.loop import Loop
from aosense.control.records import Frame, LoopState, Step, Stopped
from aosense.errors import DeviceError, InputError, ServiceError
from aosense.io import logs
from aosense.service import wire
from aosense.service.address import is_local
from aosense.service.arrays import encode_message
from aosense.service.front import Front
from aosense.service.hosting.ops import command_of, state_document
from aosense.service.hosting.owner import Command, Owner
from aosense.service.publisher import message_of

log = logging.getLogger("aosense.service")

MOST_WAITING = 32
# ZeroMQ drops the connection of a longer part unread. Up to here, the sender is told what was wrong.
_MOST_PART_BYTES = 1 << 24
_TICK_MS = 20


class _Accepted(NamedTuple):
    command: Command
    request: wire.Request
    route: list[bytes]
    connection: int
    stop: threading.Event
    deadline: float


def _check_address(address: str, keys: Path | None) -> None:
    if keys is None and not is_local(address):
        raise InputError(
            f"{address} is not a loopback address. A bench takes commands from other machines only with "
            "--keys FOLDER (made by `aosense keys`)"
        )


class Host:
    """Binds when made, and answers from `start` until it is closed.

    publish: where the loop's records go. By default, a free port beside `address`.
    """

    def __init__(self, address: str, keys: Path | None = None, publish: str | None = None) -> None:
        for each in filter(None, (address, publish)):
            _check_address(each, keys)
        self._accepted: list[_Accepted] = []
        self._front = Front(address, keys, _MOST_PART_BYTES, self._drop_requests_of)
        self.address = self._front.address
        beside = f"{self.address.rpartition(':')[0]}:*" if self.address[:3] == "tcp" else "tcp://127.0.0.1:*"
        try:
            self._publisher, self.publish_address = self._front.publisher(publish or beside)
        except BaseException:
            self._front.close()
            raise
        self._records: deque[Mapping[str, Any] | Step] = deque(maxlen=1000)
        self._woken, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        self._thread = threading.Thread(target=self._run, name="aosense host", daemon=True)
        self._closing, self._was_closed = False, False
        self._heard: Loop | None = None
        self._newest: Step | None = None

    def start(self, owner: Owner) -> None:
        self._owner = owner
        self._follow()
        self._thread.start()

    def close(self) -> None:
        """Requests that have no reply yet get "shutting_down"."""
        if self._closing:
            return
        self._closing = True
        if self._thread.ident is not None:
            self._wake()
            self._thread.join()
        self._front.close()
        self._woken.close()
        self._waker.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # On the bench's thread

    def _hear(self, event: Frame | Step | LoopState) -> None:
        if isinstance(event, Step):
            self._newest = event
            self._records.append(event)
        elif isinstance(event, LoopState) and event.closed != self._was_closed:
            self._was_closed = event.closed
            self._records.append(
                logs.event_record("closed" if event.closed else f"opened: {event.reason}".removesuffix(": "))
            )

    def _wake(self, *_: object) -> None:
        with suppress(OSError):
            self._waker.send(b"!")

    # On the host's own

    def _run(self) -> None:
        woken = self._woken.fileno()
        while not self._closing:
            ready = dict(zmq.zmq_poll([(woken, zmq.POLLIN), *self._front.watched], _TICK_MS))
            if woken in ready:
                self._woken.recv(4096)
            self._follow()
            if self._front.attend(ready):
                self._on_request(*self._front.receive())
            for accepted in list(self._accepted):
                self._look_at(accepted)
            while self._records:
                record = self._records.popleft()
                record = logs.step_record(record) if isinstance(record, Step) else record
                self._publisher.send_multipart(message_of(record))
        for accepted in list(self._accepted):
            accepted.command.outcome.cancel()
            self._fail(accepted, "shutting_down", "the bench is closing")

    def _follow(self) -> None:
        """A window may open another bench."""
        if (loop := self._owner.loop) is not self._heard:
            self._heard, self._newest = loop, loop.state.last if loop else None
            if loop is not None:
                loop.listen(self._hear)

    def _on_request(self, route: list[bytes], parts: Sequence[Any]) -> None:
        try:
            request = wire.decode_request(parts, for_bench=True)
            if request.op in ("ping", "state", "stop"):
                header = wire.ok_header(request.id, **self._at_once(request.op))
                self._front.send(route, [wire.encode_header(header)])
            else:
                self._accept(route, request, self._front.connections.source_of(parts[0]))
        except Exception as error:
            self._front.send(route, wire.error_reply(wire.salvage_id(parts), *_coded(error)))

    def _at_once(self, op: str) -> dict[str, Any]:
        if op == "stop":
            self._owner.stop()
        if op != "ping":
            return {"state": self._state()}
        return {
            "version": __version__,
            "ops": list(wire.BENCH_OPS),
            "bench": self._heard and self._heard.config.name,
            "publish": self.publish_address,
            "limits": {"json_bytes": wire.MAX_HEADER_BYTES, "queued": MOST_WAITING},
        }

    def _state(self) -> dict[str, Any]:
        loop, progress = self._heard, self._owner.progress
        state = state_document(loop.state, self._newest) if loop else {"closed": False, "step": None}
        return state | {
            "bench": loop and loop.config.name,
            "progress": progress and {"doing": progress[0], "fraction": progress[1]},
            "queued": len(self._accepted),
        }

    def _accept(self, route: list[bytes], request: wire.Request, connection: int | None) -> None:
        command = command_of(request, self._owner)
        if connection is None:
            raise ServiceError("the connection that sent the request has closed", "cancelled")
        if len(self._accepted) >= MOST_WAITING:
            raise ServiceError(f"the bench is busy, with {len(self._accepted)} requests waiting", "busy")
        command.outcome.add_done_callback(self._wake)
        stop, deadline = self._owner.submit(command), time.monotonic() + request.deadline_s
        self._accepted.append(_Accepted(command, request, route, connection, stop, deadline))

    def _look_at(self, accepted: _Accepted) -> None:
        """What has begun is answered only when it ends, so that the reply says what became of it."""
        outcome = accepted.command.outcome
        if accepted.stop.is_set() and outcome.cancel():
            self._fail(accepted, *_coded(Stopped()))
        elif time.monotonic() > accepted.deadline and outcome.cancel():
            self._fail(accepted, "deadline", "the bench was busy until the deadline, so nothing was done")
        elif outcome.done():
            try:
                if (error := outcome.exception()) is not None:
                    self._fail(accepted, *_coded(error))
                    return
                self._records.append(logs.event_record(f"A client {accepted.command.done}."))
                fields, arrays = outcome.result()
                header = wire.ok_header(accepted.request.id, **fields)
                header["state"] = self._state() | {"queued": len(self._accepted) - 1}
                self._reply(accepted, encode_message(header, arrays))
            except Exception as unforeseen:
                self._fail(accepted, *_coded(unforeseen))

    def _drop_requests_of(self, connection: int) -> None:
        for accepted in list(self._accepted):
            if accepted.connection == connection and accepted.command.outcome.cancel():
                self._accepted.remove(accepted)

    def _fail(self, accepted: _Accepted, code: str, message: str) -> None:
        self._reply(accepted, wire.error_reply(accepted.request.id, code, message))

    def _reply(self, accepted: _Accepted, reply: Sequence[Any]) -> None:
        self._accepted.remove(accepted)
        self._front.send(accepted.route, reply)


def _coded(error: BaseException) -> tuple[str, str]:
    """The code and the message of a reply."""
    if isinstance(error, Stopped):
        return "stopped", "the bench was stopped before this was done"
    if isinstance(error, wire.Refusal | ServiceError):
        return error.code, str(error)
    if isinstance(error, InputError | DeviceError):
        return "bad_input" if isinstance(error, InputError) else "device_failed", str(error)
    if isinstance(error, KeyboardInterrupt):
        return "shutting_down", "the bench is closing"
    log.error("a request failed", exc_info=error)
    return "internal", repr(error)
