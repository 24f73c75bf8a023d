"""The one object that the window talks to. None of its methods blocks, but `wait_closed`."""

import threading
import time
from collections import deque
from dataclasses import replace
from itertools import count
from math import inf

from aosense.control.config import BenchConfig
from aosense.control.loop import Loop
from aosense.control.records import Frame, LoopState, Preview, Step
from aosense.errors import InputError
from aosense.reports.notation import Notation
from aosense.service import Client
from aosense_gui.engine.jobs import Jobs
from aosense_gui.engine.link import ServiceLink
from aosense_gui.engine.live import FRAME_PERIOD_S, LivePicture
from aosense_gui.engine.memory import Memory
from aosense_gui.engine.reading import HISTORY_LENGTH, Reading, Reference, Sample, TrueWavefront
from aosense_gui.engine.run_files import RunFiles
from aosense_gui.engine.view import BenchFacts, View
from aosense_gui.engine.worker import Worker

# A job that ends sooner than this never greys out a control, so nothing flickers.
_NOTICED_AFTER_S = 0.25
_PATIENCE_S = 1.0


class Session(Jobs):
    """Runs a bench's loop on one thread, and files, pictures and the service's heartbeat on one each.

    The threads leave their newest output in attributes, which `view` collects. Nothing queues for the screen.
    """

    def __init__(self, client: Client, memory: Memory | None = None) -> None:
        super().__init__(self._between_jobs)
        self.service, self.memory = ServiceLink(client), memory or Memory()
        self.live, self.run_files = LivePicture(), RunFiles(self)
        self.config: BenchConfig | None = None
        self.reading: Reading | None = None
        self.reference: Reference | None = None
        self.previewed: tuple[Preview, Reading | None] | None = None
        self.history: deque[Sample] = deque(maxlen=HISTORY_LENGTH)
        self.aligning = self.show_truth = False
        self.measure_after_moves = self.watching = True
        self.unit, self.order = "nm", "noll"
        self.scene_before: Reading | None = None
        self.frames_before = 0
        self.actuator: int | None = None
        self.left_out: tuple[int, ...] = ()
        self.closing = self._waited = False
        self.shutdown_error = self._not_opened = ""
        self._facts: BenchFacts | None = None
        self._numbers = count(1)
        self._measure_due = inf
        self._helpers = (
            Worker("pictures", self.report, self.live.draw_newest),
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
        mirror, modulator = (loop.bench.mirror, loop.bench.modulator) if loop else (None, None)
        recorder = self.run_files.recorder
        return View(
            config=self.config,
            bench=facts if state else None,
            loop=state,
            held=mirror.held if mirror else None,
            pattern=modulator.shown if modulator else None,
            own_pattern=modulator is not None and modulator.own_rad is not None,
            picture=self.live.picture if state else None,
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
                "camera": self.live.frames,
                "mirror": mirror.moves if mirror else 0,
                "service": self.service.solves,
            },
            message=self.message,
            question=self._question,
            notation=Notation(self.order, self.unit),
            left_out=self.left_out,
            reference=self.reference,
            recorded=recorder.steps if recorder else None,
            watching=self.watching,
            show_truth=self.show_truth and modulator is None,
        )

    def stop(self) -> None:
        if not self.closing:  # or the job that makes the mirror safe would be dropped
            super().stop()

    def _end_measuring(self) -> None:
        self.aligning, self._measure_due = False, inf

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
        self.run_files.close()

    # For the working threads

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
            self.loop = self.config = self.reading = self.reference = self.previewed = None
            self.actuator = self.scene_before = None
            self.run_files.close()
            self.live.forget()
            self.history.clear()
            self._numbers, self._measure_due = count(1), inf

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

    def show(self, reading: Reading, in_history: bool = True) -> None:
        """With the reference taken off, if that is wanted."""
        reference = self.reference if self.reference and self.reference.subtracted else None
        reading = replace(reading, reference=reference)
        if in_history:
            self.history.append(reading.sample(next(self._numbers)))
            streaming = self.aligning or (self.loop and self.loop.state.closed)
            for warning in reading.warnings:
                (self.log_rarely if streaming else self.log)(warning, "warning")
            if self.scene_before is None and not reading.file and reading.of_a_scene:
                self.scene_before = reading
        self.reading = reading

    def begin_aligning(self) -> None:
        self.aligning = True
        if self._running_stop.is_set():
            self.aligning = False

    def note_move(self) -> None:
        """The wavefront has changed. It is measured again once the operator's hand is still."""
        if self.measure_after_moves and not self.aligning and not self._running_stop.is_set():
            self._measure_due = time.monotonic() + 0.1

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
            return FRAME_PERIOD_S if loop.config.simulated or self.aligning else 0.0
        if time.monotonic() >= self._measure_due:
            try:
                self._operate(loop, stop, self.measure)
            finally:
                self._measure_due = inf
        elif self.watching and "camera" not in state.lost:
            self._operate(loop, stop, Loop.live)
        return FRAME_PERIOD_S

    def _hear(self, event: Frame | Step | LoopState) -> None:
        if (loop := self.loop) is not None:
            if isinstance(event, Frame):
                self.live.take(event, loop.bench.sensing)
            else:
                self.run_files.hear(event, loop.config)

    def _shut_down(self, timeout_s: float | None = None) -> None:
        try:
            if self.loop is not None:
                self.loop.shut_down(timeout_s)
            self.shutdown_error = ""
        except Exception as error:
            self.shutdown_error = str(error)


def _truth_of(loop: Loop) -> TrueWavefront | None:
    if (truth := loop.bench.devices.truth) is None:
        return None
    return TrueWavefront(
        truth.opd_m(), truth.zernike_nm(loop.state.max_noll), truth.strehl(), truth.best_strehl()
    )
