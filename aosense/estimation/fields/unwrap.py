"""Zernike coefficients of a complex field's phase and log amplitude."""

import numpy as np

from aosense.estimation.fields.scene import Pupil
from aosense.estimation.geometry import PupilGrid
from aosense.optics.propagation import phasor

AMPLITUDE_MODES = 10
_RIDGE = 1e-5  # for modes that an obscured pupil cannot tell apart


class Modes:
    """Z2 to Z`max_noll` over one grid's aperture."""

    def __init__(self, grid: PupilGrid, max_noll: int) -> None:
        self._grid = grid
        self._modes = grid.modes(max_noll)[1:]
        lit = (grid.aperture > 0.3 * grid.aperture.max()).reshape(grid.samples, -1)
        index = np.arange(lit.size).reshape(lit.shape)
        across, down = index[:, :-1][lit[:, :-1] & lit[:, 1:]], index[:-1][lit[:-1] & lit[1:]]
        self._pairs = np.concatenate([across, down]), np.concatenate([across + 1, down + grid.samples])
        self._slopes = self._modes[:, self._pairs[1]] - self._modes[:, self._pairs[0]]
        self._share = (grid.aperture / grid.aperture.max()) ** 2
        self._share *= (grid.weights > 0) / self._share.sum()
        with_piston = np.vstack([grid.inside, self._modes])
        self._phase_fit = _fitted(with_piston, self._share, None)[1:]
        self._amplitude_fit = _fitted(with_piston[: AMPLITUDE_MODES + 1], self._share, None)[1:]

    def pupil(self, wavefront: np.ndarray, log_amplitude: np.ndarray) -> Pupil:
        shading = np.exp((log_amplitude.astype(np.float32) @ self._modes[:AMPLITUDE_MODES]).clip(-6, 3))
        flux = self._grid.weights * self._grid.aperture
        shading *= np.sqrt(flux.sum() / (flux @ shading**2))
        return Pupil(wavefront.astype(np.float32) @ self._modes, shading * self._grid.weights)

    def phase_of(self, field: np.ndarray) -> np.ndarray:
        """The unwrapped phase.

        Phase differences between neighbours need no unwrapping, and a fit to them spreads a vortex thinly
        where a path would carry its tear across the pupil. What that fit leaves is small enough to read
        directly, which is less noisy and bridges a spider's vanes.
        """
        first, second = self._pairs
        steps = field[second] * field[first].conj()
        coefficients = _fitted(self._slopes, np.abs(steps), np.angle(steps))
        for _ in range(2):
            rest = field * phasor(-(coefficients @ self._modes))
            coefficients += self._phase_fit @ np.angle(rest * rest.sum().conj())
        return coefficients

    def shading_of(self, field: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        """The change of log amplitude from `amplitude` to the field's, to first order."""
        ratio = np.abs(field) / np.maximum(np.abs(amplitude), 1e-4 * amplitude.max())
        return self._amplitude_fit @ (ratio / max(float(ratio @ self._share), 1e-30) - 1).clip(-1, 1)

    def size_of(self, wavefront: np.ndarray) -> float:
        """The RMS over the aperture, without piston."""
        phase = wavefront.astype(np.float32) @ self._modes
        return float(np.sqrt(np.square(phase - phase @ self._share) @ self._share))


def _fitted(design: np.ndarray, weights: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    """Weighted least squares for `values`; without them, the matrix that does it."""
    weighted = design * weights
    normal = (weighted @ design.T).astype(float)
    normal += (_RIDGE * normal.diagonal().mean() + 1e-30) * np.eye(len(normal))
    return np.linalg.solve(normal, weighted if values is None else weighted @ values).astype(np.float32)
