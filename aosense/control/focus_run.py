"""One closed run in focus: a frame a step, with a small dither as the diversity."""

import time
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aosense.control.bench.solver import Start
from aosense.control.corrector import CHECK_THE_MIRROR, Corrector
from aosense.control.law.reconstructor import distance_nm
from aosense.control.records import Step
from aosense.control.run import SLIGHT_LOSS, WENT_BACK, Run
from aosense.control.sensors.conditions import Conditions
from aosense.control.steering import Steering
from aosense.control.watchdog import Watchdog
from aosense.errors import InputError
from aosense.estimation.copies import changed
from aosense.estimation.focus.estimator import LEAST_NOLL, MOST_NOLL, InFocusEstimator, InFocusResult

# A capture takes three frames, or a few more from far off.
FRAMES_BEFORE_A_STACK = 8
FRAMES_BEFORE_OPENING = 40
_FRAMES_BEFORE_A_REMEDY = 4
_MOST_FALLBACKS, _FRAMES_TO_FORGIVE = 3, 20
# The second stack checks the first one's correction. Further ones follow until the wavefront is this near.
_FEWEST_STACKS, _MOST_STACKS, _NEAR_RAD = 2, 6, 0.7
_STILL_FRAMES = 3
# After a longer pause between steps, a frame that was taken ahead would be old when it is solved.
_LONGEST_PAUSE_S = 0.25
_STILL = f"the mirror does not respond: its dither leaves the spot as it was. {CHECK_THE_MIRROR}"


class _Exposure(NamedTuple):
    """A frame, with the shapes and the settings that it was taken with."""

    pixels: np.ndarray
    time: float
    held: np.ndarray
    sent: np.ndarray
    clipped: int
    estimator: InFocusEstimator


class _Camera(Conditions):
    """Only the exposure and the region: one frame in focus has neither repeats nor planes."""

    def _add_frames(self) -> str:
        return ""

    def _add_defocus(self) -> str:
        return ""


class FocusRun:
    """Serves the loop as `Run` does.

    While the lock holds, each step takes the next frame as it solves the last. Between steps nothing runs,
    and the mirror has the shape, dither included, of the frame that the next step will report.
    """

    def __init__(self, corrector: Corrector) -> None:
        self._corrector, self._bench = corrector, corrector.bench
        self._calibration = calibration = corrector.require_calibration()
        self._watchdog = Watchdog(self._bench.config.optics.wavelength, len(calibration.positions))
        self._camera = _Camera(self._bench)
        self._solver = ThreadPoolExecutor(1, "aosense in focus")
        self._settings: tuple[object, float] | None = None
        self._configure()
        self._began_with = self._solved_at = self._steering.held
        self._start: Start = {"state": calibration.bench}
        self._ahead: _Exposure | None = None
        self._stacks: Run | None = None
        self._good = self._doubtful = self._unmoved = self._fallbacks = self._good_stacks = 0
        self._may_lag, self._without_bench, self._ended_at = False, False, time.monotonic()
        self.reason, self.still = "", False
        self.start_afresh()

    def start_afresh(self) -> None:
        """A change that the operator asked for is neither a fault nor a thing to take back."""
        self._watchdog.forget_strehl()
        self._first: Step | None = None
        self._latest: Step | None = None
        if self._stacks is not None:
            self._stacks.start_afresh()

    def step(self, correct: bool) -> Step:
        """Without `correct` this is the run's last word, and the dither is taken off."""
        self._configure()
        step = self._frame_step(correct) if self._stacks is None else self._stack_step(self._stacks, correct)
        if self.reason or not correct or self._stacks is not None:
            self._ahead = None
            self._bench.set_dither(None)
        self._ended_at = time.monotonic()
        return step

    def _configure(self) -> None:
        setup, cost = self._bench.estimator, self._corrector.settings.dither_cost
        if self._settings != (setup, cost):
            max_noll = min(max(setup.max_noll, self._calibration.max_noll, LEAST_NOLL), MOST_NOLL)
            self._estimator = InFocusEstimator(
                setup.optics, detector=setup.detector, max_noll=max_noll, dither_cost=cost
            )
            self._settings, self._steering = (setup, cost), Steering(self._corrector, max_noll - 1)

    # Frames

    def _frame_step(self, correct: bool) -> Step:
        prompt = time.monotonic() - self._ended_at < _LONGEST_PAUSE_S
        exposure, self._ahead = self._ahead, None
        if exposure is None or exposure.estimator is not self._estimator:
            exposure = self._expose()
        if not (correct and prompt and self._good > 1 and self._latest is not None):
            step = self._judged(self._solved(exposure), correct)
            if correct and not self.reason and self._stacks is None:
                self._move_on(step)
        else:
            self._move_on(self._latest)
            solving = self._solver.submit(self._solved, exposure)
            try:
                self._ahead = self._expose()
                wait([solving])
            except BaseException:
                self._bench.cancel.set()
                wait([solving])
                raise
            step = self._judged(solving.result(), correct)
        return changed(step, applied=step.ok and correct and not self.reason)

    def _expose(self) -> _Exposure:
        bench, steering, began = self._bench, self._steering, time.time()
        # A stack drops one frame after a move just in case, which here would halve the rate. Calibration
        # has measured whether that is needed.
        discard = bench.sensing.discard_frames
        if discard == 1 and not self._may_lag:
            discard = self._calibration.stale_frames
        pixels = bench.grab(discard=discard).pixels
        return _Exposure(pixels, began, steering.held, steering.sent, steering.clipped, self._estimator)

    def _solved(self, exposure: _Exposure) -> Step:
        steering, result, error_nm = self._steering, None, None
        change_m = steering.change_m(self._solved_at, exposure.sent)
        try:
            result = self._bench.solve_in_focus(exposure.estimator, exposure.pixels, change_m, self._start)
        except InputError as error:
            note = str(error)
        else:
            self._start, self._solved_at = result, exposure.sent
            note = "" if result.status == "ok" else f"{result.status}: {' '.join(result.warnings)}"
        if result is not None and not note:
            held = steering.predicted(result, exposure.sent, exposure.held)
            error_nm = distance_nm(held, self._corrector.settings)
        dither_m = steering.change_m(exposure.held, exposure.sent)
        return Step(
            self._corrector.steps, exposure.time, result, exposure.pixels[None], exposure.estimator.setup,
            exposure.held, {}, error_nm, clipped=exposure.clipped, note=note,
            dither=exposure.sent - exposure.held, dither_m=dither_m,
        )  # fmt: skip

    def _move_on(self, step: Step) -> None:
        """Correct what `step` found, less what the mirror has done since, and put on its dither."""
        if not isinstance(step.result, InFocusResult):
            return
        steering, began = self._steering, time.perf_counter()
        held, dither = steering.held, steering.dither_for(step.result.dither_m)
        if step.ok:
            held = steering.corrected(steering.predicted(step.result, _sent_for(step), held))
        self._bench.seconds["control"] += time.perf_counter() - began
        self._bench.check_stop()
        steering.show(held, dither)

    # Watchdogs

    def _judged(self, step: Step, correct: bool) -> Step:
        if not step.ok:
            return self._after_doubt(step) if correct else step
        self._good, self._doubtful, self._unmoved = self._good + 1, 0, 0
        self._fallbacks *= self._good < _FRAMES_TO_FORGIVE
        self._first, self._latest = self._first or step, step
        self._camera.keep()
        self.reason = self._watchdog.verdict(step)
        if self._watchdog.falling or (not correct and self._made_worse(step)):
            assert self._watchdog.best is not None and self._watchdog.best.command is not None
            self._steering.show(self._watchdog.best.command)
            self.reason = (
                f"{self.reason or 'the corrections made the wavefront worse than it began.'} {WENT_BACK}"
            )
        return step

    def _made_worse(self, step: Step) -> bool:
        """Whether it is worse than the first, and the best shape would be better now, for all the drift."""
        first, best = self._first, self._watchdog.best
        assert first and best and best.command is not None and step.result and step.error_nm is not None
        at_best = self._steering.predicted(step.result, _sent_for(step), best.command)
        other_nm = max(first.error_nm or 0.0, distance_nm(at_best, self._corrector.settings))
        slight = SLIGHT_LOSS * (1e9 * self._corrector.m_per_rad) ** 2 + 2 * (step.result.error_nm or 0) ** 2
        return step.error_nm**2 > other_nm**2 + slight

    def _after_doubt(self, step: Step) -> Step:
        self._good, self._doubtful = 0, self._doubtful + 1
        self._unmoved = (self._unmoved + 1) * (
            step.result is not None and step.result.status == "no_diversity"
        )
        settings, remedy = self._corrector.settings, ""
        if self._unmoved >= _STILL_FRAMES and self._may_lag:
            # Otherwise it would leap to the wound-up command when it wakes.
            self._steering.show(self._began_with)
            self.reason, self.still = f"{_STILL} The loop has taken back its corrections.", True
        elif self._doubtful >= FRAMES_BEFORE_OPENING or (
            self._doubtful >= FRAMES_BEFORE_A_STACK and self._fallbacks >= _MOST_FALLBACKS
        ):
            self._give_up(step)
        elif self._doubtful >= FRAMES_BEFORE_A_STACK and not (
            settings.never_leave_focus or self._bench.cannot_measure()
        ):
            self._bench.set_dither(None)
            self._stacks, self._good_stacks, self._fallbacks = Run(self._corrector), 0, self._fallbacks + 1
            remedy = "the loop left the focus to take a stack"
        elif self._doubtful % FRAMES_BEFORE_A_STACK == 0 and self._may_be_the_bench(step):
            # With no stack to learn the bench from, try without it and with it in turn.
            self._without_bench = not self._without_bench
            self._start = None if self._without_bench else {"state": self._calibration.bench}
            remedy = f"the capture began again {'without' if self._without_bench else 'with'} the stored beam"
        elif self._doubtful % _FRAMES_BEFORE_A_REMEDY == 0:
            self._may_lag = True
            remedy = self._camera.improve(step.frames, step.result, 1)
        return replace(step, remedy=remedy)

    def _may_be_the_bench(self, step: Step) -> bool:
        """Whether what the calibration learnt of the bench could be why this frame is in doubt."""
        doubted = step.result is not None and step.result.status in ("ambiguous", "poor_fit")
        return doubted and self._calibration.bench is not None

    def _give_up(self, step: Step) -> None:
        self.reason = f"the lock was lost: {self._doubtful} frames in a row were not ok. {step.note}"
        if self._fallbacks >= _MOST_FALLBACKS:
            self.reason += " Stacks do measure this bench, so close the loop without in_focus."
        self._camera.restore()
        if self._latest is not None and self._latest.command is not None:
            self._steering.show(self._latest.command)  # The last correction may be why nothing fits.

    # Stacks, after the lock was lost

    def _stack_step(self, stacks: Run, correct: bool) -> Step:
        step = stacks.step(correct)
        self.reason, self.still = stacks.reason, stacks.still
        if step.ok and step.result is not None and step.error_nm is not None:
            self._good_stacks += 1
            near = 1e-9 * step.error_nm < _NEAR_RAD * self._corrector.m_per_rad
            if self._good_stacks >= (_FEWEST_STACKS if near else _MOST_STACKS):
                self._stacks, self._doubtful, self._start = None, 0, {"state": step.result.bench}
                self.start_afresh()
        return step


def _sent_for(step: Step) -> np.ndarray:
    assert step.command is not None and step.dither is not None
    return step.command + step.dither
