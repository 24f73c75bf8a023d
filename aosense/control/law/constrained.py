"""The least of a quadratic, x' normal x / 2 - pull' x, among the commands that a mirror allows.

Solving without the limits and then clipping would spoil the shape, which rests on actuators cancelling.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from aosense.control.limits import Bounds

_NEWTON_ROUNDS = 20
_ADMM_ROUNDS = 50
# The normal matrix's eigenvalues run from about 1e-4 to 1. Soft settles the weak modes; stiff, the limits.
_ADMM_STIFFNESSES = (2e-3, 2e-2, 2e-1)


def least_in_range(normal: np.ndarray, pull: np.ndarray, reach: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Within each actuator's `reach`, by projected Newton steps (Bertsekas, 1982).

    It only descends from `start`, so running out of rounds is safe. SciPy's bounded solver takes no start.
    """

    def cost(x: np.ndarray) -> float:
        return float(x @ (normal @ x / 2 - pull))

    x = np.clip(start, -reach, reach)
    for _ in range(_NEWTON_ROUNDS):
        gradient = normal @ x - pull
        free = (np.abs(x) < reach - 1e-4) | (gradient * x >= 0)
        step = -gradient / np.diag(normal)
        step[free] = -np.linalg.solve(normal[np.ix_(free, free)], gradient[free])
        trials = (np.clip(x + step / 2**halvings, -reach, reach) for halvings in range(16))
        before, last = cost(x), x
        x = next((trial for trial in trials if cost(trial) < before), x)
        if np.abs(x - last).max() < 1e-6:
            break
    return x


def least_in_bounds(normal: np.ndarray, pull: np.ndarray, bounds: Bounds, start: np.ndarray) -> np.ndarray:
    """Within every limit, by ADMM, with one copy of the command, or of its differences, for each."""
    identity = sparse.eye_array(len(start), format="csr")
    limits: list[tuple[sparse.csr_array, Callable[[np.ndarray], np.ndarray]]] = [
        (identity, lambda x: np.clip(x, -bounds.reach, bounds.reach))
    ]
    if len(bounds.pairs):
        differences = identity[bounds.pairs[:, 0]] - identity[bounds.pairs[:, 1]]
        limits.append((differences, lambda x: np.clip(x, -bounds.difference, bounds.difference)))
    if np.isfinite(bounds.total):
        limits.append((identity, lambda x: _within_sum(x, bounds.total)))
    if np.isfinite(bounds.norm):
        limits.append((identity, lambda x: x * (bounds.norm / max(float(np.linalg.norm(x)), bounds.norm))))
    spread = sparse.vstack([matrix for matrix, _ in limits], format="csr")
    gather = sparse.csr_array(spread.T)
    overlap = (gather @ spread).toarray()
    ends = np.cumsum([matrix.shape[0] for matrix, _ in limits])[:-1]

    x, copies, forces = start, spread @ start, np.zeros(spread.shape[0])
    for stiffness in _ADMM_STIFFNESSES:
        inverse = np.linalg.inv(normal + stiffness * overlap)
        for _ in range(_ADMM_ROUNDS):
            x = inverse @ (pull + gather @ (stiffness * copies - forces))
            wanted = (
                1.6 * (spread @ x) - 0.6 * copies + forces / stiffness
            )  # over-relaxed, to converge sooner
            parts = zip(limits, np.split(wanted, ends), strict=True)
            copies = np.concatenate([project(part) for (_, project), part in parts])
            forces = stiffness * (wanted - copies)
    return bounds.limit(x)


def _within_sum(x: np.ndarray, total: float) -> np.ndarray:
    """The nearest point whose magnitudes sum to at most `total`."""
    sums = np.cumsum(np.sort(np.abs(x))[::-1])
    shrink = max(0.0, np.max((sums - total) / np.arange(1, len(x) + 1)))
    return np.sign(x) * np.maximum(np.abs(x) - shrink, 0)
