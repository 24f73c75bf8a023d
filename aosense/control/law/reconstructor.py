"""From a wavefront error to the mirror's next command."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from aosense.control.config import LoopConfig
from aosense.control.law.beam import resized
from aosense.control.law.constrained import least_in_bounds, least_in_range
from aosense.control.limits import Bounds
from aosense.estimation.result import Result


def _from_target(coefficients_m: np.ndarray, settings: LoopConfig) -> np.ndarray:
    """A measured wavefront less the target, from Z2."""
    if not settings.target_m:
        return coefficients_m
    return coefficients_m - [settings.target_m.get(noll, 0.0) for noll in range(2, len(coefficients_m) + 2)]


def distance_nm(result: Result, settings: LoopConfig) -> float:
    """The RMS distance from the target, without tip and tilt, and with any ripple beyond the modes."""
    if not settings.target_m:
        return result.rms_nm
    measured_m = result.coefficients_m
    ripple = max(result.rms_nm**2 - 1e18 * np.sum(measured_m[2:] ** 2), 0.0)
    return float(np.sqrt(1e18 * np.sum(_from_target(measured_m, settings)[2:] ** 2) + ripple))


def loose_tilts(settings: LoopConfig) -> tuple[int, ...]:
    """Those of Z2 and Z3 that are not to be corrected."""
    return tuple(noll for noll in (2, 3) if noll not in (*settings.target_m, *(settings.modes or ())))


def wavefront_error(measured_m: np.ndarray, made_m: np.ndarray, settings: LoopConfig) -> np.ndarray:
    """What a step should take away, in as many modes as `made_m`, which is what the correction now makes.

    In a chosen mode, that is the distance from the target. In a mode that is not chosen or not measured,
    it is whatever the mirror put there: left out, such modes would grow unseen and spoil the spot.
    Tip and tilt are chosen only by name or by a target, as they take stroke and give no Strehl.
    """
    corrected, measured = np.zeros(len(made_m), bool), min(len(measured_m), len(made_m))
    corrected[2:measured] = settings.modes is None
    for noll in (*(settings.modes or ()), *settings.target_m):
        if noll < measured + 2:
            corrected[noll - 2] = True
    return np.where(corrected, _from_target(resized(measured_m, len(made_m)), settings), made_m)


class Reconstructor:
    """Least squares on a response [mode, actuator], with Tikhonov's penalty on the whole correction.

    Penalising the correction, and not just each step, means that no weak mode can wind up. The penalty
    is `regularisation` times the largest singular value. `weights` turns coefficients into ones that
    are orthonormal on the pupil. `unseen_m` is penalised too: see `Calibration`.
    """

    def __init__(
        self,
        response_m: np.ndarray,
        regularisation: float,
        weights: np.ndarray | None = None,
        unseen_m: np.ndarray | None = None,
    ) -> None:
        weighted = response_m if weights is None else weights @ response_m
        self.singular_values_m = np.linalg.svd(weighted, compute_uv=False)
        largest, regularisation = self.singular_values_m[0], max(regularisation, 1e-5)
        self.rank = int(np.sum(self.singular_values_m > regularisation * largest))
        self._penalty = regularisation**2 * np.eye(response_m.shape[1])
        if unseen_m is not None:
            self._penalty += unseen_m.T @ unseen_m / largest**2
        self._pull = (weighted.T if weights is None else weighted.T @ weights) / largest**2
        self._normal = self._pull @ response_m + self._penalty
        self._inverse = cho_solve(cho_factor(self._normal), np.eye(len(self._normal)))

    def command_for(self, coefficients_m: np.ndarray) -> np.ndarray:
        """The command that best adds this wavefront, whose coefficients start at Z2."""
        return self._inverse @ (self._pull @ resized(coefficients_m, self._pull.shape[1]))

    def step(
        self, start: np.ndarray, error_m: np.ndarray, correction: np.ndarray, gain: float, bounds: Bounds
    ) -> np.ndarray:
        """The allowed command that best takes `gain` times the error, and the penalty, off `start`."""
        pull = -gain * (self._pull @ error_m + self._penalty @ correction)
        command = start + self._inverse @ pull
        pull += self._normal @ start
        if (np.abs(command) > bounds.reach).any():
            command = least_in_range(self._normal, pull, bounds.reach, start)
        return command if bounds.load(command) <= 1 else least_in_bounds(self._normal, pull, bounds, start)
