"""From samples of the intensity to what pixels collect from a source of finite size.

The intensity holds no frequency above one cycle per wavelength/D. Sampled at twice that, it is known
everywhere, so integrating over a pixel or a source is a small matrix on each axis: no oversampling.
"""

from math import ceil

import numpy as np
from scipy.linalg import solve

from aosense.optics.propagation import Separable


class PixelAxis:
    """One axis. Positions and frequencies are in pixels; `sampling` is in pixels per wavelength/D."""

    def __init__(self, pixels: np.ndarray, sampling: float, margin: float = 0.0) -> None:
        # A wide margin is for a model whose sampling may be fitted, which needs room above Nyquist too.
        density = (2.02 if margin < 1.5 * sampling else 2.2) / sampling
        span = pixels[-1] - pixels[0] + 2 * margin
        count = 8 * ceil((span * density + 1) / 8)  # BLAS kernels work in blocks of eight
        spacing = span / (count - 1)
        self.grid = (pixels[0] + pixels[-1]) / 2 + spacing * (np.arange(count) - (count - 1) / 2)

        # Wiener interpolation under a spectrum shaped like a spot's: unlike a sinc, it does not ring at
        # the window's edge. The spectrum runs on to Nyquist, so that a fitted sampling has room.
        nodes = count + 16
        self.frequencies = (np.arange(nodes) + 0.5) / nodes * 0.5 / spacing
        spectrum = np.tile(np.maximum(1 - self.frequencies * sampling, 0) ** 3 + 1e-7, 2)
        at_grid = self._waves(self.grid)
        covariance = (at_grid * spectrum) @ at_grid.T
        self._spectrum_of_samples = solve(covariance, at_grid * spectrum, assume_a="pos").T
        self._pixels = pixels
        self._at_pixels = self._waves(pixels)

    def _waves(self, positions: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * np.outer(positions, self.frequencies)
        return np.hstack([np.cos(angle), np.sin(angle)])

    def matrix(self, transfer: np.ndarray | float = 1.0, shift: float = 0.0) -> np.ndarray:
        """[pixel, grid]: a blur with this transfer function, a shift, and then the pixel's own width."""
        waves = self._waves(self._pixels - shift) if shift else self._at_pixels
        response = np.tile(transfer * np.sinc(self.frequencies), 2)
        return ((waves * response) @ self._spectrum_of_samples).astype(np.float32)


def pixel_filters(
    rows: PixelAxis,
    columns: PixelAxis,
    diameter_squared: float = 0.0,
    strips: int = 2,
    shift: tuple[float, float] = (0.0, 0.0),
    brightness: float = 1.0,
) -> list[Separable]:
    """Filters whose sum images a uniform disc, `shift` (rows, columns) off the axis.

    A disc is not separable, but each mirrored pair of its chords is, and Gauss-Chebyshev quadrature
    needs about one pair per wavelength/D of diameter. The square of the diameter passes smoothly
    through zero, which a fit needs.
    """
    if diameter_squared == 0:
        return [Separable(rows.matrix(brightness, shift[0]), columns.matrix(1.0, shift[1]))]
    diameter = np.sqrt(complex(diameter_squared))
    filters = []
    for angle in np.pi * np.arange(1, strips + 1) / (2 * strips + 1):
        share = brightness * 4 * np.sin(angle) ** 2 / (2 * strips + 1)
        pair = share * np.cos(np.pi * rows.frequencies * diameter * np.cos(angle)).real
        chord = np.sinc(columns.frequencies * diameter * np.sin(angle)).real
        filters.append(Separable(rows.matrix(pair, shift[0]), columns.matrix(chord, shift[1])))
    return filters
