"""The light of a bead under a high aperture: dipoles of every direction, seen through the cover glass.

The image is the sum of six intensities, three dipole directions by two polarisations. Two of the six are
equal, so five pupils do. `radius` is in pupil radii. Beyond the critical angle the sample's cosine is
imaginary: that light is evanescent in the sample, and fades with the bead's depth.
"""

import numpy as np

from aosense.optics.system import Optics
from aosense.optics.zernike import pupil_coordinates

PUPILS = 5
_CUSP = 0.1  # its width, in the squared cosine
_POINTS_PER_CELL = 5  # along each axis: the factors have a cusp at the critical angle


def _cosines(optics: Optics, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the ray's angle in the immersion medium and in the sample; and its sine in the sample."""
    assert optics.numerical_aperture is not None and optics.sample_index is not None
    aperture = optics.numerical_aperture * np.minimum(radius, 1.0)
    sine = aperture / optics.sample_index
    return np.sqrt(1 - (aperture / optics.index) ** 2), np.sqrt(1 - sine**2 + 0j), sine


def depth_phase(optics: Optics, radius: np.ndarray) -> np.ndarray:
    """The phase that the way through the sample adds. Its imaginary part is the evanescent light's decay."""
    assert optics.sample_index is not None
    return 2 * np.pi * optics.sample_index * optics.depth / optics.wavelength * _cosines(optics, radius)[1]


def smooth_depth_phase(optics: Optics, radius: np.ndarray) -> np.ndarray:
    """`depth_phase` without its cusp at the critical angle, which a grid of points would miss."""
    assert optics.sample_index is not None
    squared = 1 - _cosines(optics, radius)[2] ** 2
    cosine = np.sqrt((squared + np.hypot(squared, _CUSP)) / 2)
    return 2 * np.pi * optics.sample_index * optics.depth / optics.wavelength * cosine


def cusp_reach(optics: Optics) -> float:
    """How far from the spot, in wavelength/D, a bead's depth throws the light of the critical angle."""
    aperture = optics.numerical_aperture
    if aperture is None or optics.sample_index is None or aperture < optics.sample_index:
        return 0.0
    return 2 * aperture * optics.depth / (optics.wavelength * _CUSP**0.5)


def dipole_pupils(optics: Optics, samples: int) -> np.ndarray:
    """[pupil, y, x] complex factors on the scalar pupil, without `smooth_depth_phase`."""
    assert optics.sample_index is not None
    # Each factor is even or odd in x and in y, so one quadrant will do.
    half = -(-samples // 2)
    x, y = (
        axis[: half * _POINTS_PER_CELL, : half * _POINTS_PER_CELL]
        for axis in pupil_coordinates(samples * _POINTS_PER_CELL)
    )
    radius = np.maximum(np.sqrt(x**2 + y**2), 1e-12)
    (cos_i, cos_s, sin_s), n_i, n_s = _cosines(optics, radius), optics.index, optics.sample_index
    common = (
        2
        * n_s
        * np.sqrt(cos_i)
        * np.exp(1j * (depth_phase(optics, radius) - smooth_depth_phase(optics, radius)))
    )
    p, s = common / (n_s * cos_i + n_i * cos_s), common / (n_s * cos_s + n_i * cos_i)
    cos, sin = x / radius, y / radius
    pupils = (
        p * cos_s * cos**2 + s * sin**2,
        p * cos_s * sin**2 + s * cos**2,
        np.sqrt(2) * (p * cos_s - s) * cos * sin,
        -p * sin_s * cos,
        -p * sin_s * sin,
    )
    cells = (half, _POINTS_PER_CELL, half, _POINTS_PER_CELL)
    factors = (
        np.array([pupil.reshape(cells).sum(axis=1).sum(axis=2) for pupil in pupils]) / _POINTS_PER_CELL**2
    )
    for axis, signs in ((1, (1, 1, -1, 1, -1)), (2, (1, 1, -1, -1, 1))):
        mirrored = np.flip(factors.take(range(samples - half), axis), axis) * np.array(signs)[:, None, None]
        factors = np.concatenate([factors, mirrored], axis)
    return factors
