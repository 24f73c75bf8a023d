"""A thread with a queue of jobs, and something to do between them."""

import threading
import time
from collections.abc import Callable, Hashable
from math import inf
from typing import NamedTuple


class Job(NamedTuple):
    """title: what the operator is told while it runs, or "". queued: by `time.monotonic`."""

    work: Callable[[], object]
    title: str
    queued: float


class Worker:
    """Runs jobs in order. With none waiting it calls `idle`, which returns the seconds to its next call."""

    def __init__(
        self, name: str, on_error: Callable[[Exception], None], idle: Callable[[], float] = lambda: inf
    ) -> None:
        self._on_error, self._idle = on_error, idle
        self._changed = threading.Condition()
        self._waiting: dict[Hashable, Job] = {}
        self._running: Job | None = None
        self._idle_due = 0.0
        self._ending = False
        self.jobs_done = 0
        # A daemon, because a driver that hangs must not keep the process alive.
        self._thread = threading.Thread(target=self._run, name=f"aosense {name}", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def submit(self, work: Callable[[], object], title: str = "", key: Hashable | None = None) -> None:
        """A job takes the place of a waiting one with the same `key`."""
        key = object() if key is None else key
        with self._changed:
            if not self._ending:
                self._waiting.pop(key, None)
                self._waiting[key] = Job(work, title, time.monotonic())
                self._changed.notify()

    def jobs(self) -> list[Job]:
        """The one that is running, and those that wait."""
        with self._changed:
            return [*([self._running] if self._running else []), *self._waiting.values()]

    def clear(self) -> None:
        with self._changed:
            self._waiting.clear()

    def end(self) -> None:
        """Take no more jobs, and leave after those that wait."""
        with self._changed:
            self._ending = True
            self._changed.notify()

    def join(self, timeout_s: float | None) -> bool:
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _run(self) -> None:
        while self._take_turn():
            try:
                if self._running is not None:
                    self._idle_due = 0.0
                    self._running.work()
                else:
                    began = time.monotonic()
                    self._idle_due = began + 1.0  # the pause after a failure
                    self._idle_due = began + self._idle()
            except Exception as error:
                self._on_error(error)
            self.jobs_done += self._running is not None

    def _take_turn(self) -> bool:
        with self._changed:
            self._running = None
            while not (self._waiting or self._ending) and (wait_s := self._idle_due - time.monotonic()) > 0:
                self._changed.wait(min(wait_s, 60.0))
            if self._waiting:
                self._running = self._waiting.pop(next(iter(self._waiting)))
            return self._running is not None or not self._ending
