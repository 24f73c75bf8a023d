"""What the bench's thread does between jobs: the closed loop, alignment, and frames for the screen."""

import time
from math import inf

from aosense.control.loop import Loop
from aosense.control.records import Step
from aosense.errors import InputError
from aosense_gui.engine.jobs import Jobs
from aosense_gui.engine.link import ServiceLink
from aosense_gui.engine.live import FRAME_PERIOD_S
from aosense_gui.engine.reading import Reading, TrueWavefront
from aosense_gui.engine.readings import Readings


class Measuring(Jobs):
    def __init__(self, service: ServiceLink) -> None:
        super().__init__(self._between_jobs)
        self.service, self.readings = service, Readings()
        self.aligning = self.closing = False
        self.measure_after_moves = True
        self._watching = {"point": True, "extended": False}  # Every frame bleaches a sample.
        self._measure_due = inf

    @property
    def watching(self) -> bool:
        """Whether the camera takes frames for the screen between measurements, of this kind of scene."""
        return self._watching[self._scene()]

    @watching.setter
    def watching(self, on: bool) -> None:
        self._watching[self._scene()] = on

    def _scene(self) -> str:
        return loop.state.scene if (loop := self.loop) else "point"

    def measure(self, loop: Loop, correct: bool = False) -> Step | None:
        """One stack, shown with the truth from before any correction that follows it."""
        truth = _truth_of(loop)
        try:
            step = loop.tick() if correct else loop.measure()
        except InputError as error:
            self.show(Reading(None, note=str(error)))
            if not self.aligning:
                raise
            return None
        if step is not None:
            self.show(Reading.of_step(step, truth, loop.state.region))
            self._log_remedy(step)
        return step

    def _log_remedy(self, step: Step) -> None:
        if step.remedy and step.ok:
            self.log(step.remedy)
        elif step.remedy:
            what = "A stack" if step.dither is None else "A frame"
            self.log(f"{what} was doubtful, so {step.remedy}", "warning")

    def show(self, reading: Reading) -> None:
        """A new measurement, whose warnings go to the log."""
        streaming = self.aligning or (self.loop and self.loop.state.closed)
        expected = reading.result is not None and reading.result.status == "capturing"
        for warning in reading.warnings:
            (self.log_rarely if streaming else self.log)(warning, "info" if expected else "warning")
        self.readings.add(reading)

    def begin_aligning(self) -> None:
        self.aligning = True
        if self._running_stop.is_set():
            self.aligning = False

    def note_move(self) -> None:
        """The wavefront has changed. It is measured again once the operator's hand is still."""
        if self.measure_after_moves and not self.aligning and not self._running_stop.is_set():
            self._measure_due = time.monotonic() + 0.1

    def stop(self) -> None:
        with self._stopping:
            if not self.closing:  # or the job that makes the mirror safe would be dropped
                super().stop()

    def _end_measuring(self) -> None:
        self.aligning, self._measure_due = False, inf

    def _between_jobs(self) -> float:
        stop = self._running_stop = self._stop
        if (loop := self.loop) is None or self.closing:
            return inf
        self.catch_up()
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


def _truth_of(loop: Loop) -> TrueWavefront | None:
    if (truth := loop.bench.devices.truth) is None:
        return None
    return TrueWavefront(
        truth.opd_m(), truth.zernike_nm(loop.state.max_noll), truth.strehl(), truth.best_strehl()
    )
