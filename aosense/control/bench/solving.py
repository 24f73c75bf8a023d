"""Having frames solved, in this process or by a service."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from aosense.control.bench.hardware import Hardware
from aosense.control.bench.solver import Start
from aosense.errors import ServiceError
from aosense.estimation.focus.estimator import InFocusEstimator, InFocusResult
from aosense.estimation.result import Result

R = TypeVar("R", bound=Result)

_PASSING_FAULTS = ("busy", "worker_died")
_RETRY_AFTER_S = (0.1, 0.5, 2.0)


class Solving(Hardware):
    def solve(self, frames: np.ndarray, start: Start = None, **changes: Any) -> Result:
        """Estimate the wavefront. `changes` replace the estimator's settings for this stack alone."""
        estimator, solver = replace(self.estimator, **changes) if changes else self.estimator, self._solver
        if solver is None:
            return self._timed(lambda: estimator.estimate(frames, start=start))
        return self._timed(lambda: solver.estimate(estimator, frames, start=start, cancel=self.cancel))

    def solve_in_focus(
        self, estimator: InFocusEstimator, frame: np.ndarray, change_m: np.ndarray, start: Start
    ) -> InFocusResult:
        """This touches no device, so it may run on another thread while the camera works."""
        if (solver := self._solver) is None:
            return self._timed(
                lambda: estimator.estimate(frame, change_m, start, progress=lambda *_: self.check_stop())
            )
        return self._timed(lambda: solver.estimate_in_focus(estimator, frame, change_m, start, self.cancel))

    def _timed(self, solve: Callable[[], R]) -> R:
        self.check_stop()
        started = time.perf_counter()
        result = self._ask_service(solve) if self._solver else solve()
        self.seconds["estimate"] += result.seconds
        self.seconds["transport"] += max(0.0, time.perf_counter() - started - result.seconds)
        self.check_stop()
        return result

    def _ask_service(self, solve: Callable[[], R]) -> R:
        pauses_s = list(_RETRY_AFTER_S)
        while True:
            try:
                return solve()
            except ServiceError as error:
                self.check_stop()
                if error.code not in _PASSING_FAULTS or not pauses_s:
                    self.lost["service"] = str(error)
                    raise
            self.cancel.wait(pauses_s.pop(0))
