"""What every solver returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

Reason = Literal["solved", "converged", "iteration_limit", "time_limit", "cancelled", "diverged"]


@dataclass(frozen=True, eq=False)
class Solution:
    """The recovered signal, and why the solver stopped.

    `reason` is "solved" (the misfit fell below the tolerance), "converged" (the iterate stopped
    moving: the best fit to noisy data, or a local minimum), "iteration_limit", "time_limit",
    "cancelled" (by the callback) or "diverged" (`x` is the last finite iterate).
    """

    x: np.ndarray = field(repr=False)  # known up to one global phase
    method: str
    reason: Reason
    residual: float  # |model - data| / |data|
    iterations: int
    seconds: float
    history: np.ndarray = field(repr=False)  # the solver's own relative misfit at each iteration
    details: dict[str, Any] = field(repr=False)  # what only this method knows

    @property
    def converged(self) -> bool:
        """Whether the solver ended by itself. `residual` says whether the answer fits."""
        return self.reason in ("solved", "converged")
