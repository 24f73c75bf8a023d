"""BFGS from a known curvature.

Started from the inverse Fisher matrix it needs three or four gradients, of well under a millisecond
each. SciPy's minimisers cost as much again in overhead, and stop on tests that ignore the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aosense.estimation.progress import checkpoint

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]
Operator = Callable[[np.ndarray], np.ndarray]


class Descent(NamedTuple):
    vector: np.ndarray
    cost: float
    converged: bool


def descend(
    objective: Cost,
    vector: np.ndarray,
    covariance: np.ndarray | Operator,
    steps: int,
    tolerance: float,
    relative: float = 0.0,
    longest_step: float | np.ndarray = 1.0,
    noise: float = 0.0,
) -> Descent:
    """Minimise a chi-square, whose inverse Hessian is about half of `covariance`.

    Stops when the next step promises less than `tolerance` plus the share `relative` of the cost beyond
    `noise`, and takes that step on trust.
    """
    cost, gradient = objective(vector)
    inverse = _InverseHessian(covariance, len(vector), steps)
    for _ in range(steps):
        checkpoint()
        step = -inverse.times(gradient)
        rate = float(step @ gradient)
        if not -rate / 2 > tolerance + relative * max(cost - noise, 0):
            return Descent(vector + step, cost, True) if np.isfinite(rate) else Descent(vector, cost, False)
        length = min(1.0, 1 / float(np.abs(step / longest_step).max()))
        for _ in range(8):
            trial = vector + length * step
            new_cost, new_gradient = objective(trial)
            if new_cost <= cost + 1e-4 * length * rate:
                break
            curvature = new_cost - cost - length * rate
            length *= min(max(-length * rate / (2 * curvature), 0.1), 0.5) if np.isfinite(curvature) else 0.1
        else:
            return Descent(vector, cost, -rate < 1e-3 * cost)  # rounding hides the fall
        inverse.update(length * step, new_gradient - gradient)
        vector, cost, gradient = trial, new_cost, new_gradient
    return Descent(vector, cost, False)


class _InverseHessian:
    """A scale times the first covariance and the updates since, which are kept as pairs of vectors."""

    def __init__(self, covariance: np.ndarray | Operator, size: int, steps: int) -> None:
        self._first = covariance if callable(covariance) else covariance.dot
        self._left, self._right = np.empty((2, 2 * steps, size))
        self._scale, self._count = 0.5, 0

    def times(self, vector: np.ndarray) -> np.ndarray:
        product = self._first(vector)
        if self._count:
            product += (self._right[: self._count] @ vector) @ self._left[: self._count]
        return self._scale * product

    def update(self, step: np.ndarray, change: np.ndarray) -> None:
        curvature = float(step @ change)
        if curvature <= 0:
            self._scale *= 1.5
            return
        pulled = self.times(change)
        stiffness = float(change @ pulled)
        if 0 < stiffness < 0.7 * curvature:  # BFGS is slow to mend steps that are all too short
            boost = min(curvature / stiffness, 2.0) ** 0.5
            self._scale, pulled, stiffness = self._scale * boost, pulled * boost, stiffness * boost
        other = ((1 + stiffness / curvature) * step / 2 - pulled) / (curvature * self._scale)
        at, self._count = self._count, self._count + 2
        self._left[at] = self._right[at + 1] = step
        self._right[at] = self._left[at + 1] = other
