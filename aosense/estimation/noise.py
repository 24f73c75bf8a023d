"""The noise of a stack, from the stack itself.

Optics pass no detail finer than wavelength/D, so the finest checkerboard in a frame is noise alone.
Its variance against the light level is a photon transfer curve.
"""

from functools import lru_cache
from math import comb

import numpy as np

from aosense.optics.propagation import Separable

MEDIAN_OF_SQUARED_NORMAL = 0.455
_ORDER = 6
_MOST_PIXELS = 6000


@lru_cache(maxsize=16)
def _checkerboard(shape: tuple[int, int]) -> tuple[Separable, Separable]:
    """A high-pass filter that keeps white noise's variance, and the weights with which it mixes pixels."""
    taps = (
        np.array([(-1) ** k * comb(_ORDER, k) for k in range(_ORDER + 1)]) / comb(2 * _ORDER, _ORDER) ** 0.5
    )
    rows, columns = (
        np.tensordot(taps, [np.eye(size - _ORDER, size, k) for k in range(_ORDER + 1)], 1).astype(np.float32)
        for size in shape
    )
    return Separable(rows, columns), Separable(rows**2, columns**2)


def photon_transfer(detail: np.ndarray, level: np.ndarray, used: np.ndarray) -> tuple[float, float]:
    """The variance at zero `level` and its rise per unit of `level`, from the fine `detail` of frames."""
    high_pass, mixing = _checkerboard(detail.shape[1:])
    variance = np.square(high_pass.forward(detail * used), dtype=float).ravel()
    light = np.maximum(mixing.forward(level), 0).astype(float).ravel()
    if not used.all():
        whole = mixing.forward((~used).astype(np.float32)).ravel() < 2e-3
        if whole.sum() >= 30:
            variance, light = variance[whole], light[whole]
    order = np.argsort(light)
    if len(order) > _MOST_PIXELS:  # the few bright pixels tell the gain: keep them all
        bright = _MOST_PIXELS // 2
        order = np.concatenate([order[: -bright : -(-len(order) // bright)], order[-bright:]])
    variance, light = variance[order], light[order]

    tiny = 1e-12 * light[-1] ** 2 + 1e-30
    dim, bright = len(light) // 4 + 1, len(light) // 10 + 1
    floor = np.median(variance[:dim]) / MEDIAN_OF_SQUARED_NORMAL + tiny
    excess = np.median(variance[-bright:]) / MEDIAN_OF_SQUARED_NORMAL - floor
    rise = max(excess, 0.1 * floor) / (np.median(light[-bright:]) + np.sqrt(tiny))
    for _ in range(6):
        expected = floor + rise * light
        weight = (variance < 14 * expected) / expected**2
        weighted_light = weight * light
        sums = weight.sum(), weighted_light.sum(), weighted_light @ light
        determinant = sums[0] * sums[2] - sums[1] ** 2
        if determinant <= 1e-9 * sums[0] * sums[2]:
            break
        plain, leveraged = weight @ variance, weighted_light @ variance
        floor = max((sums[2] * plain - sums[1] * leveraged) / determinant, 0.2 * floor)
        rise = max((sums[0] * leveraged - sums[1] * plain) / determinant, 0.2 * rise)
    return float(floor), float(rise)
