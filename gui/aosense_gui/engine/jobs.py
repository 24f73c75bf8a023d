"""The bench's thread and the files' thread: what they do next, and how STOP ends it."""

import threading
from collections import deque
from collections.abc import Callable, Hashable
from concurrent.futures import TimeoutError as Unanswered
from contextlib import suppress
from typing import TypeVar

from aosense.control.loop import Loop
from aosense.control.records import Stopped
from aosense.errors import InputError
from aosense_gui.engine.journal import Journal, sentence
from aosense_gui.engine.view import Question
from aosense_gui.engine.worker import Worker

T = TypeVar("T")


class Jobs(Journal):
    """idle: what the bench's thread does between jobs. It returns the seconds to its next call."""

    def __init__(self, idle: Callable[[], float]) -> None:
        super().__init__()
        self.loop: Loop | None = None
        self.progress: tuple[str, float] | None = None
        self._question: Question | None = None
        self._first: deque[Callable[[Loop], object]] = deque()
        # Each job keeps the event of its time. `stop` sets it, and puts a fresh one in its place.
        self._stop = self._running_stop = threading.Event()
        self._stopping = threading.RLock()
        self._bench = Worker("bench", self.report, idle)
        self._files = Worker("files", self.report)

    # For the Qt thread

    def request(self, work: Callable[[Loop], object], title: str = "", key: Hashable | None = None) -> None:
        """Have the bench's thread call `work` with the loop. See `submit`."""

        def with_loop(stop: threading.Event) -> None:
            if (loop := self.loop) is None:
                raise InputError("no bench is open")
            self._operate(loop, stop, work)

        self.submit(with_loop, title, key)

    def submit(
        self, work: Callable[[threading.Event], object], title: str = "", key: Hashable | None = None
    ) -> None:
        """Have the bench's thread call `work` with the event that `stop` sets.

        title: marks a job that may take long, and names it. key: a later job with this key replaces it.
        """
        self.dismiss()
        self._enqueue(work, self._stop, title, key)

    def submit_for_client(self, work: Callable[[threading.Event], object], title: str) -> threading.Event:
        """As `submit`, from any thread, and replacing no other job. Returns the event that `stop` sets."""
        self._enqueue(work, stop := self._stop, title, key=object())
        return stop

    def put_first(self, work: Callable[[Loop], object]) -> None:
        """Have `work` done before anything else uses the loop. Not even `stop` drops it.

        A long job is stopped for it. A closed loop loses the step that it is in, and goes on.
        """
        self._first.append(work)
        if (loop := self.loop) is not None:
            if self._question is not None or any(job.title for job in self._bench.jobs()):
                self.stop()
            loop.bench.cancel.set()
            self._bench.submit(self.catch_up)

    def in_background(
        self,
        work: Callable[[], T],
        then: Callable[[T], object] | None = None,
        failed: Callable[[str], object] | None = None,
    ) -> None:
        """Do `work` on the files' thread. On Qt's, `then` gets its value or `failed` its refusal."""

        def job() -> None:
            try:
                value = work()
            except InputError as error:
                if failed is None:
                    raise
                self.call_back(failed, sentence(str(error)))
            else:
                if then is not None:
                    self.call_back(then, value)

        self._files.submit(job)

    def stop(self) -> None:
        """End whatever is running or waiting, and open the loop. The mirror holds its shape."""
        with self._stopping:  # A client's stop comes from another thread.
            self._stop.set()
            self._end_measuring()
            self._bench.clear()
            if (loop := self.loop) is not None:
                loop.stop()
                # A job that was closing the loop at this very moment must not leave it closed.
                self._bench.submit(lambda: loop.open_loop() if loop.state.closed else None)
            self._stop = threading.Event()

    def _end_measuring(self) -> None:
        """End any work that is done between jobs."""

    # For the working threads

    def ask(self, text: str, can_skip: bool = False) -> bool:
        """Wait until the operator has done it, or skipped it. Raises `Stopped`."""
        question = self._question = Question(text, can_skip)
        try:
            while not self._running_stop.is_set():
                with suppress(Unanswered):
                    return question.answer.result(0.02)
            raise Stopped("stopped")
        finally:
            self._question = None

    def operate(self, loop: Loop, work: Callable[[Loop], object]) -> None:
        """Inside a job: use the loop, unless a stop came first."""
        self._operate(loop, self._running_stop, work)

    def _operate(self, loop: Loop, stop: threading.Event, work: Callable[[Loop], object]) -> None:
        # The loop forgets a stop when an operation begins, so ours is looked at after that.
        with loop.operation("working"):
            while self._first:
                self._first.popleft()(loop)
            if stop.is_set():
                raise Stopped("stopped")
            work(loop)

    def catch_up(self) -> None:
        if self._first and (loop := self.loop) is not None:
            self._operate(loop, self._running_stop, lambda loop: None)

    def _enqueue(
        self,
        work: Callable[[threading.Event], object],
        stop: threading.Event,
        title: str,
        key: Hashable | None,
    ) -> None:
        def job() -> None:
            self._running_stop = stop
            try:
                if not stop.is_set():
                    work(stop)
            finally:
                self.progress = None

        self._bench.submit(job, title, key or title or None)
