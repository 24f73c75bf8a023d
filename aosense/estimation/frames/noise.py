"""The noise of a stack, from the stack itself.

Optics pass no detail finer than wavelength/D, so the finest checkerboard in a frame is noise alone.
Its variance against the light level is a photon transfer curve. What is left of a residual after smoothing
is the opposite: mostly error of the model.
"""

from functools import lru_cache
from math import comb
from typing import NamedTuple

import numpy as np

from aosense.optics.propagation import Separable

MEDIAN_OF_SQUARED_NORMAL = 0.455
_LEVELS = 26  # half an octave of light each


class Law(NamedTuple):
    """A variance of `floor + rise * light + curve * light^2`."""

    floor: float = 0.0
    rise: float = 0.0
    curve: float = 0.0

    def at(self, light: np.ndarray) -> np.ndarray:
        return self.floor + light * (self.rise + self.curve * light if self.curve else self.rise)


@lru_cache(maxsize=16)
def _checkerboard(shape: tuple[int, int], order: int) -> tuple[Separable, Separable]:
    """A high-pass filter that keeps white noise's variance, and the weights with which it mixes pixels."""
    taps = np.array([(-1) ** k * comb(order, k) for k in range(order + 1)]) / comb(2 * order, order) ** 0.5
    rows, columns = (
        np.tensordot(taps, [np.eye(size - order, size, k) for k in range(order + 1)], 1).astype(np.float32)
        for size in shape
    )
    return Separable(rows, columns), Separable(rows**2, columns**2)


def photon_transfer(
    detail: np.ndarray, level: np.ndarray, used: np.ndarray, order: int = 6, rise: float | None = None
) -> Law:
    """The white noise in `detail` against `level`: read noise, shot noise and the pixels' uneven response.

    A lower `order` of filter mixes fewer pixels, but passes more of the optics' own detail.
    `rise` is the shot noise's term, where that is known.
    """
    high_pass, mixing = _checkerboard(detail.shape[1:], order)
    squares = np.square(high_pass.forward(detail * used)).ravel()
    light = np.maximum(mixing.forward(level), 0).ravel()
    if not used.all():
        whole = mixing.forward((~used).astype(np.float32)).ravel() < 2e-3
        if whole.sum() >= 30:
            squares, light = squares[whole], light[whole]
    counts, light, squares = _by_level(light, squares, robust=True)
    return _regressed(
        counts / (1.5 * order), light, squares, Law(rise=rise or 0.0), (0, 2) if rise else (0, 1, 2)
    )


def model_error(residual: np.ndarray, level: np.ndarray, noise: Law, width_px: float) -> Law:
    """The variance to add to each pixel's, for a misfit that is smooth over `width_px`.

    Such pixels err together, so this counts each one's misfit as often as it has neighbours.
    """
    smooth, mean = _smoothing(residual.shape[1:], round(width_px, 1))
    light, squares = np.maximum(mean.forward(level), 0).ravel(), np.square(smooth.forward(residual)).ravel()
    return _regressed(*_by_level(light, squares, robust=False), noise, (0, 1))


@lru_cache(maxsize=16)
def _smoothing(shape: tuple[int, int], width_px: float) -> tuple[Separable, Separable]:
    """A Gaussian blur that keeps white noise's variance, and one that keeps the mean."""
    kernels = []
    for size in shape:
        distance = (np.arange(width_px, size, 1.5 * width_px)[:, None] - np.arange(size)) / width_px
        kernels.append((np.exp(-0.5 * distance**2) * (np.abs(distance) < 4)).astype(np.float32))
    return (
        Separable(*(kernel / np.linalg.norm(kernel, axis=1, keepdims=True) for kernel in kernels)),
        Separable(*(kernel / kernel.sum(axis=1, keepdims=True) for kernel in kernels)),
    )


def _by_level(
    light: np.ndarray, squares: np.ndarray, robust: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each band of light: how many pixels it has, their mean light, and their mean square."""
    scale = np.float32(2 ** (_LEVELS / 2) / max(float(light.max()), 1e-30))
    band = (2 * np.log2(np.nan_to_num(1 + light * scale, nan=1, posinf=1))).astype(np.intp)
    if robust:  # the mean fourth root is hardly moved by hot pixels; for a unit variance it is 0.822
        rough = np.bincount(band, np.sqrt(np.sqrt(squares))) / np.maximum(np.bincount(band), 1) / 0.822
        squares = np.minimum(squares, (16 * rough**4).astype(np.float32).take(band))
    counts = np.bincount(band)
    some = counts > 0
    light, squares = (np.bincount(band, each)[some] / counts[some] for each in (light, squares))
    return counts[some], light, squares


def _regressed(
    counts: np.ndarray,
    light: np.ndarray,
    squares: np.ndarray,
    known: Law,
    powers: tuple[int, ...],
    evidence: float = 2.0,
) -> Law:
    """The terms of these `powers` that, added to `known`, fit the squares. None is negative, and the
    square term must stand `evidence` standard errors clear of zero."""
    top = max(float(light.max()), 1e-30)
    design, base = (light / top) ** np.array(powers)[:, None], known.at(light)
    tiny = 1e-12 * max(float(squares.max()), 1e-30)
    expected, terms = np.maximum(squares, base) + tiny, np.zeros(len(powers))
    for _ in range(2):
        weighted = design * (counts / 2 / expected**2)
        normal, pull = weighted @ design.T, weighted @ (squares - base)
        scale = (np.diag(normal) + 1e-300) ** -0.5
        kept, terms = list(range(len(powers))), np.zeros(len(powers))
        while kept:
            covariance = np.linalg.inv(
                (normal * scale * scale[:, None] + 1e-9 * np.eye(len(scale)))[kept][:, kept]
            )
            found = covariance @ (pull * scale)[kept]
            margins = found / np.sqrt(np.abs(np.diag(covariance))) - evidence * (np.array(powers)[kept] == 2)
            if margins.min() > 0:
                terms[kept] = found * scale[kept]
                break
            del kept[int(np.argmin(margins))]
        expected = np.maximum(base + terms @ design, 0.2 * squares) + tiny
    law = dict(zip(powers, (terms / top ** np.array(powers)).tolist(), strict=True))
    return Law(*(law.get(power, 0.0) for power in range(3)))


def stripes_in(residual: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray | None, tuple[float, float]]:
    """The offsets that whole rows and columns share, if any, and the RMS of each kind.

    `weights` are inverse variances. Stripes change from each row to the next, which light does not.
    """
    weighted, offsets, sizes = residual * weights, None, [0.0, 0.0]
    for kind, axis in enumerate((2, 1)):
        precision = weights.sum(axis=axis) + np.float32(1e-30)
        means, noise = weighted.sum(axis=axis) / precision, 1 / precision
        bends = means[:, 2:] + means[:, :-2] - 2 * means[:, 1:-1]
        scores = np.sort(np.square(bends) / (noise[:, 2:] + noise[:, :-2] + 4 * noise[:, 1:-1]), axis=None)
        ratio = scores[len(scores) // 2] / MEDIAN_OF_SQUARED_NORMAL
        if ratio > 1 + 12 / np.sqrt(len(scores)):
            variance = (ratio - 1) * np.sort(noise, axis=None)[noise.size // 2]
            means -= means.mean(axis=1, keepdims=True)
            limit = 4 * np.sqrt(variance)
            found = np.expand_dims((means * variance / (variance + noise)).clip(-limit, limit), axis)
            offsets, sizes[kind] = found if offsets is None else offsets + found, float(np.sqrt(variance))
    return offsets, (sizes[0], sizes[1])
