"""The simulated pupil: its grid, and aberrations on it."""

from functools import cache

import numpy as np
from poppy import zernike
from scipy.special import eval_jacobi

SAMPLES = 128


def coordinates(samples: int) -> tuple[np.ndarray, np.ndarray]:
    axis = (2 * np.arange(samples) + 1) / samples - 1
    x, y = np.meshgrid(axis, axis)
    return x, y


# Wavefronts are kept as vectors over the cells that the unit disc touches.
INSIDE = np.hypot(*coordinates(SAMPLES)) < 1 + 1 / SAMPLES
X, Y = (axis[INSIDE] for axis in coordinates(SAMPLES))
RADIUS = np.minimum(np.hypot(X, Y), 1.0)


def zernike_at(noll: int, radius: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """At any radius and order. poppy's own ends at the rim, and its factorials lose their digits."""
    n, m = zernike.noll_indices(noll)
    radial = radius ** abs(m) * eval_jacobi((n - abs(m)) // 2, 0, abs(m), 2 * radius**2 - 1)
    around = 1.0 if m == 0 else np.sqrt(2) * (np.cos(m * angle) if m > 0 else np.sin(-m * angle))
    return np.sqrt(n + 1) * radial * around


@cache
def mode(noll: int) -> np.ndarray:
    return zernike.zernike1(noll, rho=RADIUS[None], theta=np.arctan2(Y, X)[None], outside=0.0)[0]


@cache
def _random_modes(max_noll: int) -> tuple[np.ndarray, np.ndarray]:
    nolls = range(4, max_noll + 1)
    return np.array([mode(noll) for noll in nolls]), np.array([zernike.noll_indices(j)[0] for j in nolls])


def random_wavefront(rng: np.random.Generator, max_noll: int = 37, slope: float = 1.0) -> np.ndarray:
    """Z4 to `max_noll`, each with a width of (radial order)^-slope, scaled to unit RMS."""
    modes, orders = _random_modes(max_noll)
    coefficients = rng.normal(size=len(orders)) / orders**slope
    return coefficients / np.linalg.norm(coefficients) @ modes


def as_map(values: np.ndarray, outside: float = 0.0) -> np.ndarray:
    square = np.full(INSIDE.shape, outside, dtype=values.dtype)
    square[INSIDE] = values
    return square
