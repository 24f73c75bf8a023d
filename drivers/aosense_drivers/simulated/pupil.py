"""The simulated pupil: its grid, its transmission, and aberrations on it."""

from functools import cache
from typing import Any

import numpy as np
from poppy import zernike
from scipy import ndimage

SAMPLES = 128
_FINE = 4  # points a side with which a cell on an edge is shaded
RANDOM_NOLLS = range(4, 38)


def _coordinates(samples: int) -> tuple[np.ndarray, np.ndarray]:
    axis = (2 * np.arange(samples) + 1) / samples - 1
    x, y = np.meshgrid(axis, axis)
    return x, y


# Wavefronts are kept as vectors over the cells that the unit disc touches.
INSIDE = np.hypot(*_coordinates(SAMPLES)) < 1 + 1 / SAMPLES
X, Y = (axis[INSIDE] for axis in _coordinates(SAMPLES))
RADIUS = np.minimum(np.hypot(X, Y), 1.0)


@cache
def mode(noll: int) -> np.ndarray:
    return zernike.zernike1(noll, rho=RADIUS[None], theta=np.arctan2(Y, X)[None], outside=0.0)[0]


@cache
def _random_modes() -> tuple[np.ndarray, np.ndarray]:
    orders = np.array([zernike.noll_indices(noll)[0] for noll in RANDOM_NOLLS])
    return np.array([mode(noll) for noll in RANDOM_NOLLS]), orders


def random_wavefront(rng: np.random.Generator) -> np.ndarray:
    """Z4 to Z37, each with a width of 1 / (radial order), scaled to unit RMS."""
    modes, orders = _random_modes()
    coefficients = rng.normal(size=len(orders)) / orders
    return coefficients / np.linalg.norm(coefficients) @ modes


def transmission(optics: Any) -> np.ndarray:
    """The field's amplitude, with shaded edges."""
    x, y = _coordinates(SAMPLES * _FINE)
    radius = np.hypot(x, y)
    amplitude = ((radius <= 1) & (radius >= optics.obscuration)).astype(float)
    for vane in range(optics.spiders):
        turned = (x + 1j * y) * np.exp(-1j * (optics.spider_angle + 2 * np.pi * vane / optics.spiders))
        amplitude[(turned.real > 0) & (np.abs(turned.imag) < optics.spider_width)] = 0
    if optics.pupil is not None:
        cells = (np.array([y, x]) + 1) * len(optics.pupil) / 2 - 0.5
        amplitude *= ndimage.map_coordinates(optics.pupil, cells, order=1, mode="nearest")
    return amplitude.reshape(SAMPLES, _FINE, SAMPLES, _FINE).mean(axis=(1, 3))[INSIDE]


def as_map(values: np.ndarray, outside: float = 0.0) -> np.ndarray:
    square = np.full(INSIDE.shape, outside, dtype=values.dtype)
    square[INSIDE] = values
    return square
