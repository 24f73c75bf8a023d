"""The stopping rules and the bookkeeping that all solvers share."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aosense.solvers.problem import Problem
from aosense.solvers.solution import Reason, Solution
from aosense.solvers.starts import STARTS

Steps = Iterator[tuple[np.ndarray, float]]
Callback = Callable[[int, float], bool | None]


@dataclass
class Run:
    """One call of a solver: the caller's limits going in, and the record coming out."""

    tolerance: float
    max_iterations: int | None = None
    max_seconds: float | None = None
    callback: Callback | None = None
    chosen_start: str | np.ndarray | None = None
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    reason: Reason = "converged"
    history: list[float] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    began: float = field(default_factory=time.perf_counter)

    def start(self, problem: Problem, default: str = "weighted") -> np.ndarray:
        """The caller's first guess or initialiser, or else the solver's own."""
        if isinstance(self.chosen_start, np.ndarray):
            return self.chosen_start
        return STARTS[self.chosen_start or default](problem, self.rng)

    @property
    def interrupted(self) -> bool:
        return self.reason in ("time_limit", "cancelled")

    def follow(self, steps: Steps, iterations: int, tolerance: float = 0.0) -> np.ndarray:
        """Advance one stage of a solver until a rule stops it, and return its last iterate.

        `steps` yields (iterate, relative misfit), each iterate a new array; it has converged if it
        ends. The caller's `max_iterations` replaces `iterations`. A stage that only has to get near
        names a looser `tolerance`. After an interruption, later stages yield their first iterate only.
        """
        limit, tolerance = self.max_iterations or iterations, max(tolerance, self.tolerance)
        previous = None
        for count, (iterate, misfit) in enumerate(steps, start=1):
            if self.interrupted:
                return iterate
            if previous is not None and not np.isfinite(misfit):
                self.reason = "diverged"
                return previous
            self.history.append(float(misfit))
            if reason := self._verdict(iterate, previous, tolerance, count >= limit):
                self.reason = reason
                return iterate
            previous = iterate
        assert previous is not None, "a solver yields at least once"
        self.reason = "converged"
        return previous

    def solution(self, x: np.ndarray, method: str, residual: float) -> Solution:
        if self.reason == "solved" and residual > 10 * self.tolerance:
            self.reason = "converged"  # a relaxation fitted the data, but the x drawn from it does not
        seconds = time.perf_counter() - self.began
        history = np.array(self.history)
        return Solution(x, method, self.reason, residual, len(history), seconds, history, self.details)

    def _verdict(
        self, iterate: np.ndarray, previous: np.ndarray | None, tolerance: float, last: bool
    ) -> Reason | None:
        if self.callback is not None and self.callback(len(self.history), self.history[-1]):
            return "cancelled"
        if self.history[-1] <= tolerance:
            return "solved"
        # Steps are shorter than the way left to go, so they are held to a tenth of the tolerance.
        if previous is not None:
            step = max(0.1 * tolerance, 2 * float(np.finfo(iterate.dtype).eps))
            if np.linalg.norm(iterate - previous) <= step * np.linalg.norm(iterate):
                return "converged"
        if self.max_seconds is not None and time.perf_counter() - self.began >= self.max_seconds:
            return "time_limit"
        return "iteration_limit" if last else None
