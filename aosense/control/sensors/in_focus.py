"""One frame in focus in each step, with a small dither as the diversity."""

import time
from concurrent.futures import ThreadPoolExecutor, wait
from math import log
from typing import NamedTuple

import numpy as np

from aosense.control.bench.solver import Start
from aosense.control.law.beam import resized
from aosense.control.law.controller import Controller
from aosense.control.law.reconstructor import distance_nm
from aosense.control.records import Step
from aosense.control.sensors.conditions import Conditions
from aosense.control.sensors.pilot import Pilot
from aosense.control.sensors.sensor import Measurement, Sensor, note_of
from aosense.control.sensors.stack import StackSensor
from aosense.errors import InputError
from aosense.estimation.copies import changed
from aosense.estimation.focus.estimator import LEAST_NOLL, MOST_NOLL, InFocusEstimator, InFocusResult
from aosense.estimation.result import Result

# A capture takes three frames, or a few more from far off.
FRAMES_BEFORE_A_STACK, _FRAMES_BEFORE_A_REMEDY, _FRAMES_BEFORE_OPENING = 8, 4, 40
_MOST_FALLBACKS, _FRAMES_TO_FORGIVE = 3, 20
# The second stack checks the first one's correction. Further ones follow until the wavefront is this near.
_FEWEST_STACKS, _MOST_STACKS, _NEAR_RAD = 2, 6, 0.7
# After a longer pause between steps, a frame that was taken ahead would be old when it is solved.
_LONGEST_PAUSE_S = 0.25


class _Exposure(NamedTuple):
    """A frame that is not yet solved. sent: the shape that it shows, with the dither."""

    step: Step
    sent: np.ndarray
    estimator: InFocusEstimator


class InFocusSensor(Sensor):
    """While the lock holds, each step takes the next frame as it solves the last."""

    doubts_before_test = 6

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.conditions = Conditions(self.bench, stacks=False)
        self._calibration, self._mirror = controller.require_calibration(), self.bench.require_mirror()
        self._solver, self._pilot = ThreadPoolExecutor(1, "aosense in focus"), Pilot(controller)
        self._settings: tuple[object, float] | None = None
        self._configure()
        self._solved_at, self._ended_at = self._mirror.command, time.monotonic()
        self.start: Start = {"state": self._calibration.bench}
        self.patience, self._fallbacks, self._without_bench = _FRAMES_BEFORE_OPENING, 0, False
        self.forget()

    def forget(self) -> None:
        self._ahead: _Exposure | None = None
        self._good, self.is_ahead = 0, False
        self._pilot.forget()

    def _configure(self) -> None:
        setup, cost = self.bench.estimator, self.controller.settings.dither_cost
        if self._settings != (setup, cost):
            max_noll = min(max(setup.max_noll, self._calibration.max_noll, LEAST_NOLL), MOST_NOLL)
            self._settings = setup, cost
            self._estimator = InFocusEstimator(
                setup.optics, detector=setup.detector, max_noll=max_noll, dither_cost=cost
            )

    def measure(self, last: bool) -> Measurement:
        self._configure()
        exposure, self._ahead = self._ahead, None
        if exposure is None or exposure.estimator is not self._estimator:
            exposure = self._expose()
        self.is_ahead = not last and self._good > 1 and time.monotonic() - self._ended_at < _LONGEST_PAUSE_S
        if self.is_ahead:
            solving = self._solver.submit(self._solved, exposure)
            try:
                self._ahead = self._expose()
            finally:
                wait([solving])
        measurement = solving.result() if self.is_ahead else self._solved(exposure)
        self._good, self._ended_at = self._good + 1 if measurement.step.ok else 0, time.monotonic()
        if self._good == _FRAMES_TO_FORGIVE:
            self.patience, self._fallbacks = _FRAMES_BEFORE_OPENING, 0
        return measurement

    def _expose(self) -> _Exposure:
        # A stack drops one frame after a move just in case, which here would halve the rate.
        began, pixels = time.time(), self.bench.grab(discard=self.bench.stale_frames).pixels
        dither = self._mirror.command - self._mirror.held
        fields = {"estimator": self._estimator.setup, "dither": dither, "dither_m": self._made_m(dither)}
        return _Exposure(self.step_of(began, pixels[None], **fields), self._mirror.command, self._estimator)

    def _solved(self, exposure: _Exposure) -> Measurement:
        step, frame, change_m = exposure.step, exposure.step.frames[0], exposure.sent - self._solved_at
        try:
            result = self.bench.solve_in_focus(exposure.estimator, frame, self._made_m(change_m), self.start)
        except InputError as error:
            self._pilot.forget()
            return Measurement(changed(step, note=str(error)))
        self.start, self._solved_at = result, exposure.sent
        if result.status != "ok":
            self._pilot.forget()
            return Measurement(changed(step, result=result, note=note_of(result)))
        assert step.dither is not None
        error_nm = distance_nm(self._after(result, -step.dither), self.controller.settings)
        moved = self._pilot.check(result, frame, exposure.sent)
        return Measurement(changed(step, result=result, error_nm=error_nm), moved)

    def _made_m(self, change: np.ndarray) -> np.ndarray:
        return resized(self._calibration.response_m @ change, self._estimator.max_noll - 1)

    def _after(self, result: Result, change: np.ndarray) -> Result:
        """`result`, with the modes and the RMS that this change of the command would leave."""
        before_nm = np.fromiter(result.zernike_nm.values(), float)
        after_nm = before_nm + 1e9 * resized(self._made_m(change), len(before_nm))
        beam = self._calibration.beam
        before, after = beam.size_m(resized(np.array([before_nm, after_nm]), beam.modes)).tolist()
        ripple = max(result.rms_nm**2 - before**2, 0.0)
        zernike_nm = dict(enumerate(after_nm.tolist(), 2))
        return changed(result, zernike_nm=zernike_nm, rms_nm=(after**2 + ripple) ** 0.5)

    def next_command(self, step: Step) -> np.ndarray:
        """Correct what `step` found, less what the corrector has done since."""
        assert step.result is not None and step.command is not None and step.dither is not None
        since = self._mirror.held - step.command - step.dither
        return self.controller.next_command(self._after(step.result, since))

    def next_dither(self, step: Step) -> np.ndarray | None:
        if not isinstance(step.result, InFocusResult):
            return step.dither
        dither_m = step.result.dither_m
        if step.result.locked:
            dither_m = self._pilot.added_to(dither_m, (-log(1 - self.controller.settings.dither_cost)) ** 0.5)
        return self._calibration.reconstructor().command_for(dither_m)

    def improve(self, step: Step, doubts: int) -> str:
        if self._falls_back(doubts):
            return "the loop left the focus to take a stack"
        unexplained = step.result is not None and step.result.status in ("ambiguous", "poor_fit")
        if doubts % FRAMES_BEFORE_A_STACK == 0 and unexplained and self._calibration.bench is not None:
            # With no stack to learn the bench from, try without it and with it in turn.
            self._without_bench = not self._without_bench
            self.start = None if self._without_bench else {"state": self._calibration.bench}
            return f"the capture began again {'without' if self._without_bench else 'with'} the stored beam"
        return "" if doubts % _FRAMES_BEFORE_A_REMEDY else super().improve(step, 1)

    def _falls_back(self, doubts: int) -> bool:
        must_stay = self.controller.settings.never_leave_focus or self.bench.cannot_measure()
        return doubts >= FRAMES_BEFORE_A_STACK and not must_stay

    def successor(self, step: Step, doubts: int) -> Sensor:
        if not self._falls_back(doubts):
            return self
        self._fallbacks += 1
        if self._fallbacks == _MOST_FALLBACKS:
            self.patience = FRAMES_BEFORE_A_STACK
        return _StacksUntilNear(self)

    def trouble(self, doubts: int) -> str:
        advice = " Stacks do measure this bench, so close the loop without in_focus."
        lost = f"the lock was lost: {doubts} frames in a row were not ok."
        return lost + advice * (self._fallbacks >= _MOST_FALLBACKS)


class _StacksUntilNear(StackSensor):
    """After the lock was lost."""

    def __init__(self, in_focus: InFocusSensor) -> None:
        super().__init__(in_focus.controller)
        self._in_focus, self._good = in_focus, 0

    def successor(self, step: Step, doubts: int) -> Sensor:
        if step.result is None or step.error_nm is None:
            return self
        self._good += 1
        near = 1e-9 * step.error_nm < _NEAR_RAD * self.controller.m_per_rad
        if self._good < (_FEWEST_STACKS if near else _MOST_STACKS):
            return self
        self._in_focus.start = {"state": step.result.bench}
        return self._in_focus
