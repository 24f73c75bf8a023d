"""Zernike coefficients of a complex field's phase and log amplitude."""

import numpy as np
from scipy.ndimage import minimum_filter

from aosense.estimation.grid import PupilGrid
from aosense.estimation.points.fields.setting import PupilField
from aosense.optics.propagation import phasor

AMPLITUDE_MODES = 10
_UNSEEN_WEIGHT = 0.02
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
        self._with_piston = np.vstack([grid.inside, self._modes])
        self._known_slopes = grid.known_phase[:, self._pairs[1]] - grid.known_phase[:, self._pairs[0]]

    def pupil(self, wavefront: np.ndarray, log_amplitude: np.ndarray) -> PupilField:
        shading = np.exp((log_amplitude.astype(np.float32) @ self._modes[:AMPLITUDE_MODES]).clip(-6, 3))
        flux = self._grid.weights * self._grid.aperture
        shading *= np.sqrt(flux.sum() / (flux @ shading**2))
        return PupilField(wavefront.astype(np.float32) @ self._modes, shading * self._grid.weights)

    def ray_offsets(self, wavefront: np.ndarray) -> np.ndarray:
        """How far from the axis rays land along x or y, in wavelength/D, as [plane, pair of cells]."""
        slopes = self._known_slopes + wavefront.astype(np.float32) @ self._slopes
        return np.abs(slopes) * (self._grid.samples / (2 * np.pi))

    def seen(self, inside_window: np.ndarray) -> np.ndarray:
        """A weight for each cell. A solver leaves the field as it was where the frames miss its rays."""
        lit = np.ones_like(self._share)
        if not inside_window.all():
            for cells in self._pairs:
                np.minimum.at(lit, cells, inside_window.mean(axis=0, dtype=np.float32))
            side = self._grid.samples
            lit = minimum_filter(lit.reshape(side, side), 3).ravel()
        return lit + _UNSEEN_WEIGHT

    def phase_of(self, field: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The unwrapped phase.

        Phase differences between neighbours need no unwrapping, and a fit to them spreads a vortex thinly
        where a path would carry its tear across the pupil. What that fit leaves is small enough to read
        directly, which is less noisy and bridges a spider's vanes.
        """
        first, second = self._pairs
        steps = field[second] * field[first].conj()
        coefficients = _fitted(self._slopes, np.abs(steps) * seen[first], np.angle(steps))
        rest = field * phasor(-(coefficients @ self._modes))
        wrapped = np.angle(rest * rest.sum().conj())
        return coefficients + _fitted(self._with_piston, self._share * seen, wrapped)[1:]

    def shading_of(self, field: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        """The change of log amplitude from `amplitude` to the field's, to first order."""
        ratio = np.abs(field) / np.maximum(np.abs(amplitude), 1e-4 * amplitude.max())
        change = (ratio / max(float(ratio @ self._share), 1e-30) - 1).clip(-1, 1)
        return _fitted(self._with_piston[: AMPLITUDE_MODES + 1], self._share, change)[1:]

    def size_of(self, wavefront: np.ndarray) -> float:
        """The RMS over the aperture, without piston."""
        phase = wavefront.astype(np.float32) @ self._modes
        return float(np.sqrt(np.square(phase - phase @ self._share) @ self._share))


def _fitted(design: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Weighted least squares."""
    weighted = design * weights
    normal = (weighted @ design.T).astype(float)
    normal += (_RIDGE * normal.diagonal().mean() + 1e-30) * np.eye(len(normal))
    return np.linalg.solve(normal, weighted @ values).astype(np.float32)
