"""The one object that the window talks to. None of its methods blocks, but `wait_closed`."""

import logging
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Hashable
from concurrent.futures import TimeoutError as Unanswered
from contextlib import suppress
from math import inf, nan
from typing import Any, TypeVar

import numpy as np

from aosense.control.config import BenchConfig
from aosense.control.loop import Loop
from aosense.control.records import Frame, LoopState, Preview, Step, Stopped
from aosense.errors import DeviceError, InputError, ServiceError
from aosense.service import Client
from aosense_gui.engine.link import ServiceLink
from aosense_gui.engine.picture import Look, Picture, make_picture
from aosense_gui.engine.view import BenchFacts, Level, Message, Question, Reading, Sample, TrueWavefront, View
from aosense_gui.engine.worker import Worker

T = TypeVar("T")

HISTORY_LENGTH = 10_000
_FRAME_PERIOD_S = 1 / 20
# A job that ends sooner than this never greys out a control, so nothing flickers.
_NOTICED_AFTER_S = 0.25
_PATIENCE_S = 1.0
_LOG = logging.getLogger("aosense.gui")


class Session:
    """Runs a bench's loop on one thread, and files, pictures and the service's heartbeat on one each.

    The threads leave their newest output in attributes, which `view` collects. Nothing queues for the screen.
    """

    def __init__(self, client: Client) -> None:
        self.service = ServiceLink(client)
        self.config: BenchConfig | None = None
        self.loop: Loop | None = None
        self.reading: Reading | None = None
        self.previewed: tuple[Preview, Reading | None] | None = None
        self.progress: tuple[str, float] | None = None
        self.history: deque[Sample] = deque(maxlen=HISTORY_LENGTH)
        self.messages: deque[Message] = deque(maxlen=500)
        self.aligning = False
        self.measure_after_moves = True
        self.unit = "nm"
        self.show_truth = False
        self.look = Look()
        self.closing = self._waited = False
        self.shutdown_error = ""
        self._facts: BenchFacts | None = None
        self._not_opened = ""
        self._message: Message | None = None
        self._question: Question | None = None
        self._frame: Frame | None = None
        self._picture: Picture | None = None
        self._pictured: tuple[Frame, Look] | None = None
        self._frames = self._readings = 0
        self._measure_due = inf
        self._calls: deque[Callable[[], object]] = deque()
        self._first: deque[Callable[[Loop], object]] = deque()
        # Each job keeps the event of its time. `stop` sets it, and puts a fresh one in its place.
        self._stop = self._running_stop = threading.Event()
        self._bench = Worker("bench", self.report, self._between_jobs)
        self._files = Worker("files", self.report)
        self._helpers = (
            Worker("pictures", self.report, self._draw_newest),
            Worker("heartbeat", self.report, self.service.heartbeat),
        )
        for worker in (self._bench, self._files, *self._helpers):
            worker.start()

    # For the Qt thread

    def view(self) -> View:
        jobs_done, jobs, now = self._bench.jobs_done, self._bench.jobs(), time.monotonic()
        due = self._measure_due
        loop, facts, reading, previewed = self.loop, self._facts, self.reading, self.previewed
        state = loop.state if loop and facts else None
        lost = {"bench": self._not_opened, "service": self.service.lost, **(state.lost if state else {})}
        still_holds = state and state.can_apply and previewed and previewed[1] is reading
        mirror = loop.bench.mirror if loop else None
        return View(
            config=self.config,
            bench=facts if state else None,
            loop=state,
            held=mirror.held if mirror else None,
            picture=self._picture if state else None,
            reading=reading,
            preview=previewed[0] if previewed and still_holds else None,
            aligning=self.aligning,
            remeasuring=due < inf,
            slow=now - min([due, *(job.queued for job in jobs)]) > 2 * _NOTICED_AFTER_S,
            task=next((job.title for job in jobs if job.title and now - job.queued > _NOTICED_AFTER_S), ""),
            progress=self.progress,
            solving=self.service.solving,
            settled=None if jobs else jobs_done,
            lost={kind: why for kind, why in lost.items() if why},
            service_up=self.service.up,
            counts={
                "camera": self._frames,
                "mirror": mirror.moves if mirror else 0,
                "service": self.service.solves,
            },
            message=self._message,
            question=self._question,
            unit=self.unit,
            show_truth=self.show_truth,
        )

    def run_callbacks(self) -> None:
        while self._calls:
            self._calls.popleft()()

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

    def put_first(self, work: Callable[[Loop], object]) -> None:
        """Have `work` done before anything else uses the loop. Not even `stop` drops it.

        A long job is stopped for it. A closed loop loses the step that it is in, and goes on.
        """
        self._first.append(work)
        if (loop := self.loop) is not None:
            if self._question is not None or any(job.title for job in self._bench.jobs()):
                self.stop()
            loop.bench.cancel.set()
            self._bench.submit(self._catch_up)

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
        if self.closing:
            return  # or the job that makes the mirror safe would be dropped
        self._stop.set()
        self.aligning, self._measure_due = False, inf
        self._bench.clear()
        if (loop := self.loop) is not None:
            loop.stop()
            # A job that was closing the loop at this very moment must not leave it closed.
            self._bench.submit(lambda: loop.open_loop() if loop.state.closed else None)
        self._stop = threading.Event()

    def dismiss(self) -> None:
        self._message = None

    def close(self) -> None:
        """Begin to make the mirror safe and to end the threads. A file that is being written is finished."""
        if not self.closing:
            self.stop()
            self.closing = True
            self.service.ending.set()
            self._bench.submit(self._shut_down)
            for worker in (self._bench, self._files, *self._helpers):
                worker.end()

    def wait_closed(self) -> None:
        """If the bench's thread is stuck in a device, the mirror is made safe without it."""
        self.close()
        if self._waited:
            return
        self._waited = True
        if not self._bench.join(_PATIENCE_S):
            self.shutdown_error = "it did not answer" if self.loop and self.loop.bench.mirror else ""
            rescue = threading.Thread(target=self._shut_down, args=(0.0,), daemon=True)
            rescue.start()
            rescue.join(_PATIENCE_S)
        self._files.join(30.0)

    # For the working threads

    def say(self, text: str, level: Level = "info", detail: str = "") -> None:
        self._message = self.log(text, level, detail)

    def log(self, text: str, level: Level = "info", detail: str = "") -> Message:
        """Write to the log alone. A message that only repeats the last one takes its place."""
        message = Message(time.time(), level, sentence(text), detail)
        if self.messages and self.messages[-1][1:] == message[1:]:
            self.messages[-1] = message
        else:
            self.messages.append(message)
        return message

    def report(self, error: BaseException) -> None:
        """Tell the operator of a failure, in one line."""
        if isinstance(error, Stopped) or getattr(error, "code", "") == "cancelled":
            return
        if isinstance(error, InputError):
            self.say(str(error), "warning")
        elif isinstance(error, DeviceError | ServiceError):
            self.say(str(error), "error")
        else:
            _LOG.error("unforeseen error in the window", exc_info=error)
            detail = "".join(traceback.format_exception(error))
            self.say(f"Unforeseen {type(error).__name__}: {error}. The Log has the details", "error", detail)

    def call_back(self, function: Callable[..., object], *arguments: Any) -> None:
        """Have the Qt thread call it."""
        self._calls.append(lambda: function(*arguments))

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

    def open_devices(self, config: BenchConfig) -> Loop:
        self.config, self._not_opened = config, ""
        try:
            loop = self.loop = Loop(config, self.service)
        except Exception as error:
            self._not_opened = str(error)
            raise
        bench, stage = loop.bench, loop.bench.devices.stage
        if manual := hasattr(stage, "prompt"):
            stage.prompt = self.ask  # type: ignore[union-attr]
        self.measure_after_moves = not manual
        loop.listen(self._hear)
        self._facts = BenchFacts(
            config=config,
            camera=bench.identity.camera,
            mirror=bench.identity.mirror,
            sensor_shape=bench.sensor_shape,
            positions=bench.mirror.positions if bench.mirror else None,
            has_truth=bench.devices.truth is not None,
            manual_stage=manual,
        )
        return loop

    def close_devices(self) -> None:
        loop, self._facts = self.loop, None
        self.aligning, self._not_opened = False, ""
        try:
            if loop is not None:
                loop.shut_down()
        finally:
            self.loop = self.config = self.reading = self.previewed = self._frame = self._picture = None
            self.history.clear()
            self._readings, self._measure_due = 0, inf

    def measure(self, loop: Loop, correct: bool = False) -> None:
        """One stack, shown with the truth from before any correction that follows it."""
        truth = _truth_of(loop)
        try:
            step = loop.tick() if correct else loop.measure()
        except InputError as error:
            self.show(Reading(None, note=str(error)))
            if not self.aligning:
                raise
        else:
            if step is not None:
                self.show(Reading(step.result, step.frames, step.estimator, step.note, step.command, truth))
                if step.remedy:
                    what = "A stack" if step.dither is None else "A frame"
                    self.log(f"{what} was doubtful, so {step.remedy}", "warning")

    def show(self, reading: Reading) -> None:
        self._readings += 1
        result, true_strehl = reading.shown, reading.truth.strehl if reading.truth else nan
        figures = (result.strehl, result.rms_nm) if result else (nan, nan)
        self.history.append(Sample(self._readings, *figures, true_strehl, reading.ok))
        self.reading = reading
        if result is not None and not (self.aligning or (self.loop and self.loop.state.closed)):
            for warning in result.warnings:
                self.log(warning, "warning")

    def begin_aligning(self) -> None:
        self.aligning = True
        if self._running_stop.is_set():
            self.aligning = False

    def note_move(self) -> None:
        """The wavefront has changed. It is measured again once the operator's hand is still."""
        if self.measure_after_moves and not self.aligning and not self._running_stop.is_set():
            self._measure_due = time.monotonic() + 0.1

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

    def _catch_up(self) -> None:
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

    def _between_jobs(self) -> float:
        stop = self._running_stop = self._stop
        if (loop := self.loop) is None or self.closing:
            return inf
        self._catch_up()
        state = loop.state
        cannot_measure = state.lost or state.cannot_measure or self.service.lost
        if cannot_measure:
            self.aligning = False
        if cannot_measure or state.closed or self.aligning:
            self._measure_due = inf
        if state.closed or self.aligning:
            self._operate(loop, stop, lambda loop: self.measure(loop, correct=state.closed))
            if state.closed and not loop.state.closed and loop.state.reason:
                self.say(f"The loop opened itself: {loop.state.reason}", "warning")
            # A real camera sets the pace. A simulated one answers at once, and would take a whole core.
            return _FRAME_PERIOD_S if loop.config.simulated or self.aligning else 0.0
        if time.monotonic() >= self._measure_due:
            try:
                self._operate(loop, stop, self.measure)
            finally:
                self._measure_due = inf
        elif "camera" not in state.lost:
            self._operate(loop, stop, Loop.live)
        return _FRAME_PERIOD_S

    def _hear(self, event: Frame | Step | LoopState) -> None:
        if isinstance(event, Frame) and self.loop is not None:
            self._frames += 1
            sensing = self.loop.bench.sensing
            # Only the plane nearest the focus, or the view would flicker.
            if (
                event.plane is None
                or event.plane == np.abs(sensing.planes.defocus_m(sensing.optics)).argmin()
            ):
                self._frame = event

    def _draw_newest(self) -> float:
        frame, look = self._frame, self.look
        if frame is not None and (frame, look) != self._pictured:
            self._pictured = (frame, look)
            self._picture = make_picture(frame, look)
        return _FRAME_PERIOD_S

    def _shut_down(self, timeout_s: float | None = None) -> None:
        try:
            if self.loop is not None:
                self.loop.shut_down(timeout_s)
            self.shutdown_error = ""
        except Exception as error:
            self.shutdown_error = str(error)


def sentence(text: str) -> str:
    """An error's line as a sentence. A file's name keeps its case."""
    text = " ".join(text.split())
    plain = text.partition(" ")[0].isalpha()
    return (
        (text[:1].upper() if plain else text[:1]) + text[1:] + ("" if text.endswith((".", "?", "…")) else ".")
    )


def _truth_of(loop: Loop) -> TrueWavefront | None:
    if (truth := loop.bench.devices.truth) is None:
        return None
    return TrueWavefront(
        truth.opd_m(), truth.zernike_nm(loop.state.max_noll), truth.strehl(), truth.best_strehl()
    )
