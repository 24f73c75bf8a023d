"""What single frames say about where the light is. No devices here. Places are (x, y) in pixels."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

_BLOCK = 8


class Blob(NamedTuple):
    """The centroid and the covariance of a patch of light."""

    centre: np.ndarray
    covariance: np.ndarray

    @property
    def size(self) -> float:
        """The RMS along one axis."""
        return float(np.sqrt(max(np.trace(self.covariance) / 2, 0.25)))


class Copies(NamedTuple):
    """A frame as two copies of a reference: the share that has `stayed`, and that which has `moved`."""

    stayed: float
    moved: float
    shift: np.ndarray


def background_of(pixels: np.ndarray) -> tuple[float, float]:
    """The level and the noise of the darkest parts of a frame, in counts."""
    sample = pixels[:: 1 + len(pixels) // 512, :: 1 + pixels.shape[1] // 512].astype(np.float32)
    rows, columns = (side // _BLOCK for side in sample.shape)
    blocks = sample[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK).swapaxes(1, 2)
    means = blocks.mean(axis=(2, 3))
    dark = blocks[means <= np.quantile(means, 0.4)]
    # Not by the median, which is zero where most pixels show one count.
    steps = np.abs(np.diff(dark))
    return float(dark.mean()), float(np.sqrt(np.mean(np.minimum(steps, np.quantile(steps, 0.995)) ** 2) / 2))


def blob_of(light: np.ndarray, noise: float, near: float = np.inf) -> Blob:
    """The light within `near` pixels of the brightest patch, but for its faintest wings."""
    smooth = ndimage.gaussian_filter(light, 1.5)
    # Faint light far out would rule the covariance, and is mostly noise.
    kept = np.maximum(smooth - max(0.6 * noise, 0.003 * smooth.max()), 0) + 1e-30
    y, x = np.ogrid[: len(kept), : kept.shape[1]]
    if near < np.inf:
        row, column = np.unravel_index(kept.argmax(), kept.shape)
        kept *= np.hypot(x - column, y - row) < near
    kept = kept / kept.sum(dtype=float)
    centre = np.array([np.sum(kept * x), np.sum(kept * y)])
    offsets = (x - centre[0], y - centre[1])
    covariance = np.array([[np.sum(kept * first * second) for first in offsets] for second in offsets])
    return Blob(centre, covariance - 1.5**2 * np.eye(2))


def brightest_blob(light: np.ndarray, noise: float) -> Blob:
    """That of the brightest patch alone: a large sensor may also have ghosts and stray light."""
    near = 16.0
    while (blob := blob_of(light, noise, near)).size > near / 5 and near < max(light.shape):
        near *= 2
    return blob


def copies_in(light: np.ndarray, reference: np.ndarray) -> Copies:
    """The least-squares fit of `light` by `reference` and a shifted copy of it.

    A grating moves the spot and keeps its shape, however aberrated that is.
    """
    power = float(np.vdot(reference, reference))
    stayed = float(np.vdot(light, reference)) / power
    overlap = signal.correlate(light - stayed * reference, reference, method="fft") / power
    alike = signal.correlate(reference, reference, method="fft") / power
    distinct = np.maximum(1 - alike**2, 0.1)
    score = overlap / np.sqrt(distinct)
    row, column = np.add(np.unravel_index(score[1:-1, 1:-1].argmax(), np.subtract(score.shape, 2)), 1)
    lines = (score[row, column - 1 : column + 2], score[row - 1 : row + 2, column])
    nudge = [(low - high) / min(2 * (low - 2 * top + high), -1e-30) for low, top, high in lines]
    shift = np.array([column + 1 - light.shape[1], row + 1 - len(light)]) + np.clip(nudge, -0.5, 0.5)
    moved = float(overlap[row, column] / distinct[row, column])
    return Copies(stayed - moved * float(alike[row, column]), moved, shift)
