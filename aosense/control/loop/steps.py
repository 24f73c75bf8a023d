"""Measuring and correcting, a step at a time or in a closed loop."""

from dataclasses import replace

import numpy as np

from aosense.control.focus_run import FocusRun
from aosense.control.law.prediction import predict
from aosense.control.loop.operations import Operations
from aosense.control.records import Frame, Preview, Step
from aosense.control.run import Run
from aosense.control.sharpen_run import SharpenRun
from aosense.control.verification import Verifier
from aosense.control.watchdog import is_best
from aosense.errors import InputError

TIMED = ("move", "camera", "estimate", "transport", "control")


class Steps(Operations):
    def live(self) -> Frame:
        """One frame, in focus."""
        with self.operation("live") as bench:
            return bench.grab()

    def measure(self) -> Step:
        """Take a stack and solve it. The mirror's held shape is left alone."""
        with self.sensing("measuring"):
            self._begin_step()
            return self._record(self._corrector.measure(tolerant=False))

    def preview(self, gain: float = 1.0) -> Preview:
        """What `apply` would send, and the wavefront that should follow."""
        with self.operation("previewing") as bench:
            step = self._applicable()
            assert (
                step.result is not None
                and step.command is not None
                and self._corrector.calibration is not None
            )
            command, clipped = self._corrector.next_command(step.result, gain=gain, leak=0.0)
            rest = bench.require_mirror().rest
            return Preview(
                command,
                clipped,
                *predict(step.result, self._corrector.calibration, step.command - rest, command - rest),
            )

    def apply(self, gain: float = 1.0) -> None:
        """Correct the last measurement, which must be "ok" and of the mirror's present shape."""
        with self.operation("applying"):
            result = self._applicable().result
            assert result is not None
            command, _ = self._corrector.next_command(result, gain=gain, leak=0.0)
            with self._manual.undoable():
                self._corrector.hold(command)

    def step(self) -> Step:
        """Measure and, if the estimate is "ok", correct once with the loop's gain and leak.

        If the step before did not do what it should have, and a test shape fails too, that step is taken
        back and this one is refused.
        """
        with self.sensing("correcting"):
            self._require_correction()
            self._begin_step()
            if self._corrector.settings.sharpen:
                with self._manual.undoable():
                    return self._record(SharpenRun(self._corrector).step(correct=True))
            self._by_step = verifier = self._by_step or Verifier(self._corrector)
            trusted, step = verifier.since, self._corrector.measure(tolerant=False)
            followed, fault = verifier.check(step)
            with self._manual.undoable():
                if fault is None:
                    return self._record(self._corrector.correct(replace(step, followed=followed)))
                assert trusted is not None and trusted.command is not None
                self._corrector.hold(trusted.command)
            self._by_step, self._best = None, None if fault.still else self._best
            raise InputError(self.bench.worded(fault.reason))

    def close_loop(self) -> None:
        """Let `tick` correct. One `undo` takes back the whole closed run."""
        with self.operation("closing the loop"):
            self._require_correction()
            if self._run is None:
                self._manual.remember()
                self._begin_run()

    def open_loop(self) -> None:
        """The mirror holds its shape."""
        with self.operation("opening the loop"):
            self._run = None

    def tick(self, correct: bool = True) -> Step | None:
        """One step of the closed loop, which may open itself (see `state.reason`). None if it is open.

        Without `correct` it ends a run with a measurement of where the mirror stands. If that is worse than
        where the run began, the mirror goes back to its best shape and the loop opens.
        """
        with self.sensing("correcting"):
            if (run := self._run) is None:
                return None
            try:
                return self._advance(run, correct)
            except InputError as error:
                self._run, self._reason = None, str(error)
                raise

    def _begin_step(self) -> None:
        self.bench.seconds.clear()
        self._last = None

    def _advance(self, run: Run | FocusRun | SharpenRun, correct: bool) -> Step:
        self._begin_step()
        step = run.step(correct)
        if run.still:
            self._best, self._still = None, True
        if run.reason:
            self._run, self._reason = None, run.reason
        return self._record(step)

    def _record(self, step: Step) -> Step:
        seconds, worded = {name: self.bench.seconds[name] for name in TIMED}, self.bench.worded
        step = replace(step, seconds=seconds, note=worded(step.note), remedy=worded(step.remedy))
        step = replace(step, frames_taken=self.bench.frames_taken)
        self._corrector.steps, self._last = self._corrector.steps + 1, step
        least, rad_per_nm = self._least_variance if self._best else np.inf, 1e-9 / self._corrector.m_per_rad
        if step.error_nm is not None and not self._still and is_best(step, least, rad_per_nm):
            self._best, self._least_variance = step, min(least, (step.error_nm * rad_per_nm) ** 2)
        self._tell(step)
        return step
