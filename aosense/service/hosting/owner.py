"""The program that owns a hosted bench, and carries out its clients' commands on the bench's own thread."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from aosense.control.calibration import Calibration
from aosense.control.loop import Loop
from aosense.control.records import Step, Stopped
from aosense.errors import InputError


class Answer(NamedTuple):
    fields: dict[str, Any] = {}  # noqa: RUF012
    arrays: dict[str, np.ndarray] = {}  # noqa: RUF012


@dataclass(frozen=True, eq=False)
class Command:
    """A request that has passed the checks of its form. done: what it does, as in "closed the loop"."""

    op: str
    done: str
    work: Callable[[Loop], Answer | None]
    outcome: Future[Answer] = field(default_factory=Future)

    def carry_out(self, loop: Loop | None, stop: threading.Event) -> bool:
        """Returns whether it was done. Any error goes to the client, and is raised here too."""
        if not self.outcome.set_running_or_notify_cancel():
            return False
        try:
            if loop is None:
                raise InputError("no bench is open")
            # The loop forgets a stop when an operation begins, so ours is looked at after that.
            with loop.operation(self.op):
                if stop.is_set():
                    raise Stopped("stopped")
                answer = self.work(loop)
        except BaseException as error:
            self.outcome.set_exception(error)
            raise
        self.outcome.set_result(answer or Answer())
        return True


class Owner(Protocol):
    """`submit` and `stop` are called from the host's thread, and must not block."""

    @property
    def loop(self) -> Loop | None: ...

    @property
    def progress(self) -> tuple[str, float] | None:
        """What a calibration is doing, and the share that is done."""

    def submit(self, command: Command) -> threading.Event:
        """Have it carried out in its turn. Returns the event that the next stop sets."""

    def stop(self) -> None:
        """Open the loop, and end whatever runs or waits."""

    def measure(self, loop: Loop) -> Step: ...

    def calibrate(self, loop: Loop, quick: bool) -> Calibration: ...


class Requests:
    """The owner of a bench with no window, whose thread calls `serve` between the loop's steps.

    calibrating: as `aosense_calibration.calibrate`, with the arguments `loop`, `progress` and `quick`.
    tell: is given a sentence for each command.
    """

    def __init__(
        self, loop: Loop, calibrating: Callable[..., Calibration], tell: Callable[[str], object]
    ) -> None:
        self.loop, self._calibrating, self._tell = loop, calibrating, tell
        self.progress: tuple[str, float] | None = None
        self._waiting: queue.SimpleQueue[tuple[Command | None, threading.Event]] = queue.SimpleQueue()
        self._stop = threading.Event()

    def submit(self, command: Command) -> threading.Event:
        self._waiting.put((command, stop := self._stop))
        return stop

    def stop(self) -> None:
        self._stop.set()
        self.loop.stop()
        self._waiting.put((None, self._stop))
        self._stop = threading.Event()

    def measure(self, loop: Loop) -> Step:
        return loop.measure()

    def calibrate(self, loop: Loop, quick: bool) -> Calibration:
        try:
            return self._calibrating(loop, lambda *progress: setattr(self, "progress", progress), quick)
        finally:
            self.progress = None

    def serve(self, wait_s: float = 0.0) -> None:
        """Carry out the next command, if one comes in this time. One at a time lets a closed loop go on."""
        try:
            command, stop = self._waiting.get(timeout=wait_s)
        except queue.Empty:
            return
        if command is None:
            self._tell("A client stopped the bench.")
            return
        with suppress(Exception):  # The client is told, and the loop has made the mirror safe if need be.
            if command.carry_out(self.loop, stop):
                self._tell(f"A client {command.done}.")
