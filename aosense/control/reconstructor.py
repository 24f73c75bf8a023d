"""From a wavefront error to a change of the mirror's command."""

from collections.abc import Sequence

import numpy as np

from aosense.control.config import LoopConfig

_CLIPPING_ROUNDS = 8


def resized(coefficients: np.ndarray, modes: int) -> np.ndarray:
    """Coefficients [..., mode] cut, or filled with zeros, to `modes`."""
    out = np.zeros((*coefficients.shape[:-1], modes))
    out[..., : coefficients.shape[-1]] = coefficients[..., :modes]
    return out


def wavefront_error(coefficients_m: np.ndarray, settings: LoopConfig) -> np.ndarray:
    """The measured wavefront less the target, from Z2; zero in the modes that are left alone.

    Tip and tilt are left alone unless they are chosen or have a target: they cost stroke and no Strehl.
    """
    nolls = np.arange(2, len(coefficients_m) + 2)
    chosen: Sequence[int] | np.ndarray = nolls[2:] if settings.modes is None else settings.modes
    target = np.array([settings.target_m.get(noll, 0.0) for noll in nolls.tolist()])
    return np.where(np.isin(nolls, [*chosen, *settings.target_m]), coefficients_m - target, 0.0)


class Reconstructor:
    """A regularised inverse of a response [mode, actuator].

    Singular modes weaker than `regularisation` times the strongest are never driven: an integrator
    would wind them up on noise. The rest are damped by Tikhonov's rule, which slows them without
    changing where they settle. `weights` turns coefficients into ones that are orthonormal on the pupil.
    """

    def __init__(
        self, response_m: np.ndarray, regularisation: float, weights: np.ndarray | None = None
    ) -> None:
        weights = np.eye(len(response_m)) if weights is None else weights
        left, singular, right = np.linalg.svd(weights @ response_m, full_matrices=False)
        self.singular_values_m = singular
        kept = singular > max(regularisation, 1e-6) * singular[0]
        self.rank = int(kept.sum())
        self._project = left[:, kept].T @ weights / singular[0]
        self._response = singular[kept, None] * right[kept] / singular[0]
        self._damping = max(regularisation / 2, 1e-6) ** 2
        self._driven = np.any(response_m != 0, axis=0)
        self._inverse = self._response.T / ((singular[kept] / singular[0]) ** 2 + self._damping)
        self._inverse[~self._driven] = 0.0

    def command_for(self, coefficients_m: np.ndarray) -> np.ndarray:
        """The command that best adds this wavefront, whose coefficients start at Z2."""
        return self._inverse @ self._goal(coefficients_m)

    def change_within(self, coefficients_m: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """As `command_for`, between `low` and `high`: free actuators make up for those that hit a stop."""
        goal = self._goal(coefficients_m)
        change = self._inverse @ goal
        free = self._driven.copy()
        for _ in range(_CLIPPING_ROUNDS):
            beyond = free & ((change < low) | (change > high))
            if not beyond.any():
                break
            change = np.clip(change, low, high)
            free &= ~beyond
            columns = self._response[:, free]
            rest = goal - self._response[:, ~free] @ change[~free]
            change[free] = columns.T @ np.linalg.solve(
                columns @ columns.T + self._damping * np.eye(self.rank), rest
            )
        return np.clip(change, low, high)

    def _goal(self, coefficients_m: np.ndarray) -> np.ndarray:
        return self._project @ resized(coefficients_m, self._project.shape[1])
