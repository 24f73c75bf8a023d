"""Wavefronts as the beam feels them.

On an oval, obscured or tapered beam, Zernikes are not orthogonal: two coefficients can both be far out while
the wavefront is right wherever there is light. Sizes and errors are therefore taken over the beam.
"""

from math import isfinite

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from aosense.estimation.result import Result
from aosense.optics.zernike import pupil_coordinates, zernike_basis

_NOISE_MARGIN = 1.2  # for what the error bars leave out


def gram_of(amplitude: np.ndarray, max_noll: int) -> np.ndarray:
    """[mode from Z2, mode] mean products over a map of the beam's amplitude, without piston."""
    lit = amplitude > 0
    share = amplitude[lit] / np.sum(amplitude, dtype=float)
    basis = zernike_basis(max_noll, *(axis[lit] for axis in pupil_coordinates(len(amplitude))))[1:]
    basis -= (basis @ share)[:, None]
    return (basis * share) @ basis.T


class Beam:
    """Turns Zernike coefficients from Z2 into those of modes that are orthonormal over the beam.

    weights: that matrix. It is triangular, so tip and tilt reach only the first two of the new modes.
    """

    def __init__(self, gram: np.ndarray) -> None:
        self.modes = len(gram)
        # A mode that lies wholly in the dark would make it singular.
        self.weights = cholesky(gram + 1e-9 * np.eye(self.modes))
        self.inverse = solve_triangular(self.weights, np.eye(self.modes))
        self._inflation = np.linalg.norm(self.inverse, axis=1)

    def coefficients_m(self, result: Result) -> np.ndarray:
        return self.weights @ resized(result.coefficients_m, self.modes)

    def over_beam(self, sigma_m: np.ndarray) -> np.ndarray:
        """Zernikes' standard errors [..., mode], less what they owe to the modes' overlap on the beam."""
        return resized(sigma_m, self.modes) / self._inflation

    def sigma_m(self, result: Result) -> np.ndarray:
        """The standard errors of `coefficients_m`."""
        return self.over_beam(sigma_of(result))

    def noise_m(self, result: Result) -> float:
        """The RMS error of a result over the beam, without tip and tilt."""
        return float(np.linalg.norm(self.sigma_m(result)[2:]))

    def size_m(self, coefficients_m: np.ndarray) -> np.ndarray:
        """The RMS over the beam of wavefronts [..., mode], without tip and tilt."""
        return np.linalg.norm(coefficients_m @ self.weights[2:].T, axis=-1)

    def credible(self, error_m: np.ndarray, result: Result) -> np.ndarray:
        """`error_m` with each mode cut to the share of it that stands clear of the result's error bar."""
        error = self.weights @ error_m
        return self.inverse @ (error**3 / np.maximum(error**2 + self.sigma_m(result) ** 2, 1e-60))

    def above_noise(self, error_m: np.ndarray, result: Result) -> float:
        """The share of a whole error that is more than the result's noise, by James and Stein's rule."""
        size_m = max(float(self.size_m(error_m)), 1e-30)
        return max(1 - (_NOISE_MARGIN * self.noise_m(result) / size_m) ** 2, 0.0)


def sigma_of(result: Result) -> np.ndarray:
    """The standard errors of `result.coefficients_m`."""
    sigma_nm = [result.zernike_sigma_nm.get(noll, 0.0) for noll in sorted(result.zernike_nm)]
    return 1e-9 * (np.array(sigma_nm) if isfinite(sum(sigma_nm)) else np.nan_to_num(sigma_nm, posinf=1e6))


def resized(coefficients: np.ndarray, modes: int) -> np.ndarray:
    """Coefficients [..., mode] cut, or filled with zeros, to `modes`."""
    out = np.zeros((*coefficients.shape[:-1], modes))
    out[..., : coefficients.shape[-1]] = coefficients[..., :modes]
    return out
