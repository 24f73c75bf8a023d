"""The image that a wavefront makes: its MTF and its encircled energy, each beside the diffraction limit.

Both come from the pupil alone, at one wavelength and in scalar optics. The camera's pixels, the source's size
and vibration are not in them. The limit is that of the same beam with a flat wavefront.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import j1

from aosense.estimation.result import Result
from aosense.reports.analysis.maps import pupil_map, regridded, unmapped_strehl

_SAMPLES = (128, 256)
_FREQUENCIES = 65
_RADII = np.linspace(0, 10, 101)


class Curves(NamedTuple):
    """`measured` and `limit` at each value of `at`. For the MTF they have two rows: along x, and along y."""

    at: np.ndarray
    measured: np.ndarray
    limit: np.ndarray


def mtf(result: Result) -> Curves:
    """The modulation transfer function. `at` is the spatial frequency over the cut-off, D / wavelength."""
    measured, limit = _transfers(result)
    cuts = slice(0, len(limit) // 2 + 1, len(limit) // 2 // (_FREQUENCIES - 1))
    return Curves(
        np.linspace(0, 1, _FREQUENCIES), *(np.abs([otf[0, cuts], otf[cuts, 0]]) for otf in (measured, limit))
    )


def encircled_energy(result: Result) -> Curves:
    """The share of the light within each radius of the spot's centre. `at` is the radius in wavelength/D."""
    measured, limit = _transfers(result)
    rings, circles = _circles(len(limit))
    return Curves(
        _RADII.copy(), *(circles @ np.bincount(rings, otf.real.ravel()) for otf in (measured, limit))
    )


@lru_cache(maxsize=1)
def _transfers(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The optical transfer function and its limit, with zero frequency first and the cut-off half-way."""
    own = pupil_map(result)
    # A ray lands as many wavelength/D from the centre as its slope has waves across the pupil.
    steps_m = np.abs(np.diff(own.opd_m))[(own.area[:, 1:] > 0) & (own.area[:, :-1] > 0)]
    steep = steps_m.max(initial=0) * len(own.area) / result.wavelength_m > _SAMPLES[0] / 3
    fine = regridded(result, _SAMPLES[bool(steep)])
    side = 2 * len(fine.area)
    # A cell that is half lit passes half the light, and not a quarter.
    power = np.sum(fine.amplitude**2 / np.where(fine.area > 0, fine.area, 1))
    measured, limit = (
        fft.ifft2(np.abs(fft.fft2(field, (side, side))) ** 2) / power
        for field in (fine.field(result.wavelength_m), fine.amplitude)
    )
    measured *= unmapped_strehl(result)  # Ripple too fine for the map throws its light far out.
    measured[0, 0] = limit[0, 0] = 1
    return measured, limit


@lru_cache(maxsize=2)
def _circles(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The ring of each frequency, and [radius, ring]: the transform of a disc, which sums the light in it."""
    cells = fft.fftfreq(side, 1 / side)
    squares, rings = np.unique(np.add.outer(cells**2, cells**2).ravel(), return_inverse=True)
    step = 2 / side
    frequency, radius = np.maximum(step * np.sqrt(squares), 1e-9), _RADII[:, None]
    return rings, step**2 * radius * j1(2 * np.pi * radius * frequency) / frequency
