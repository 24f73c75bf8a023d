"""The pupil on a square grid, and weights that integrate over it."""

from functools import lru_cache

import numpy as np
from scipy.ndimage import map_coordinates

from aosense.optics.system import Optics
from aosense.optics.zernike import orthonormalising, pupil_coordinates

_FINE_SAMPLES = 384
_WIDTH_CELLS = 1.0
_RIDGE = 1e-3
_CORNER_SAMPLES = 96
_DARK_WEIGHT = 1e-7  # keeps a beam's modes within the range of float32 where there is no light


def resample(image: np.ndarray, samples: int) -> np.ndarray:
    """A smooth pupil map on another grid, by cubic splines."""
    if len(image) == samples:
        return image
    # Carry the slope on past the sides, where a finer grid has its outermost cells.
    padded = np.pad(image, 3, mode="reflect", reflect_type="odd")
    axis = (np.arange(samples) + 0.5) * len(image) / samples + 2.5
    return map_coordinates(padded, np.meshgrid(axis, axis, indexing="ij"), order=3, mode="nearest")


def _cell_means(image: np.ndarray, samples: int) -> np.ndarray:
    old, new = np.linspace(0, 1, len(image) + 1), np.linspace(0, 1, samples + 1)
    overlap = np.minimum(new[1:, None], old[1:]) - np.maximum(new[:-1, None], old[:-1])
    share = np.maximum(overlap, 0) * samples
    return share @ image @ share.T


def _fine_aperture(optics: Optics, samples: int) -> np.ndarray:
    x, y = pupil_coordinates(samples)
    radius = np.hypot(x, y)

    def covered(depth: np.ndarray) -> np.ndarray:
        return np.clip(depth * samples / 2 + 0.5, 0, 1)

    amplitude = covered(1 - radius)
    if optics.pupil is not None:
        # The image's own grey edge must not be greyed twice.
        rim = 1 if optics.lit_corners else covered(1 + 1.5 / len(optics.pupil) - radius)
        amplitude = rim * _cell_means(optics.pupil / optics.pupil.max(), samples)
    if optics.obscuration:
        amplitude *= covered(radius - optics.obscuration)
    for vane in range(optics.spiders):
        angle = optics.spider_angle + 2 * np.pi * vane / optics.spiders
        along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        amplitude *= 1 - (along > 0) * covered(optics.spider_width - np.abs(across))
    return amplitude


def sample_pupil(optics: Optics, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean amplitude in each cell, and quadrature weights that take its place in an integral.

    A grey edge blurs the pupil by one cell, which dims the wings of the spot and biases a fit. The
    weights use the same cells, but are moved by least squares until their Fourier transform matches the
    true pupil's at the frequencies that the grid can hold. Some are negative.
    """
    if optics.pupil is not None:
        return _sampled(optics, samples)
    return _sampled_shape(
        optics.obscuration, optics.spiders, optics.spider_width, optics.spider_angle, samples
    )


@lru_cache(maxsize=8)
def corner_modes(optics: Optics, count: int) -> np.ndarray:
    """[mode, Zernike]: modes for a pupil that reaches beyond the disc, where Zernikes grow without bound.

    The first four are Z1 to Z4. The others are orthonormal over the disc and the lit corners together,
    or with `beam_modes` over the beam, weighted by its amplitude.
    """
    assert optics.pupil is not None
    x, y = pupil_coordinates(_CORNER_SAMPLES)
    light = _cell_means(optics.pupil / optics.pupil.max(), _CORNER_SAMPLES)
    disc = np.hypot(x, y) < 1
    weights = (
        light + _DARK_WEIGHT * disc if optics.beam_modes else np.where(disc, 1, np.minimum(5 * light, 1))
    )
    mixing = orthonormalising(count, x, y, weights)
    mixing[:4] = np.eye(count)[:4]
    return mixing


@lru_cache(maxsize=32)
def _sampled_shape(
    obscuration: float, spiders: int, width: float, angle: float, samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """Kept across estimators: a loop makes a new one whenever its planes change."""
    shape = Optics(
        1e-6, sampling=2, obscuration=obscuration, spiders=spiders, spider_width=width, spider_angle=angle
    )
    return _sampled(shape, samples)


def _sampled(optics: Optics, samples: int) -> tuple[np.ndarray, np.ndarray]:
    fine = _fine_aperture(optics, samples * max(4, -(-_FINE_SAMPLES // samples)))
    grey = _cell_means(fine, samples)
    grey[grey < 1e-9] = 0

    # Matching the transforms under a Gaussian weight is matching the two pupils after a Gaussian blur.
    cells = np.arange(samples) + 0.5
    fine_cells = (np.arange(len(fine)) + 0.5) * samples / len(fine)
    blur = _gaussian(cells, cells)
    blur_fine = _gaussian(cells, fine_cells) * samples / len(fine)
    inside = grey > 0
    weights = grey.copy()
    residual = inside * (blur_fine @ fine @ blur_fine.T - blur @ grey @ blur)
    direction, size = residual, np.vdot(residual, residual)
    for _ in range(40):  # conjugate gradients; stopping early keeps the weights tame
        if size < 1e-18:
            break
        image = inside * (blur @ direction @ blur) + _RIDGE * direction
        step = size / np.vdot(direction, image)
        weights += step * direction
        residual = residual - step * image
        size, previous = np.vdot(residual, residual), size
        direction = residual + size / previous * direction
    return grey, weights


def _gaussian(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    distance = (rows[:, None] - columns) / _WIDTH_CELLS
    return np.exp(-0.5 * np.minimum(distance**2, 200)) / (_WIDTH_CELLS * np.sqrt(2 * np.pi))
