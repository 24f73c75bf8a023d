"""Frames of scikit-image's pictures, blurred by poppy's spots. They share nothing with the estimator.

The whole picture is blurred and then cropped, so light from beyond the frame's edge comes in, as on a bench.
"""

from functools import cache

import numpy as np
from scipy import ndimage, signal
from skimage import color, data

import aosense
from tests import reference

PICTURES = ("hubble_deep_field", "gravel", "immunohistochemistry", "camera", "moon", "cell")
MORE_PICTURES = ("astronaut", "brick", "grass", "coffee", "retina", "rocket")
OPTICS = aosense.Optics(reference.WAVELENGTH_M, reference.F_NUMBER, reference.PIXEL_M)
SPOT_PIXELS = 129


@cache
def picture(name):
    image = getattr(data, name)()
    return (color.rgb2gray(image) if image.ndim == 3 else image).astype(float)


def stripes(rng, size=512):
    """Bars of any profile, at any angle."""
    angle, along = rng.uniform(0, np.pi), np.arange(size) - size / 2
    profile = ndimage.gaussian_filter1d(rng.random(8 * size) ** 4, rng.uniform(2, 12))
    across = along * np.cos(angle) + along[:, None] * np.sin(angle)
    if rng.random() < 0.5:
        return 1 + 0.8 * np.sin(2 * np.pi * across / rng.uniform(6, 30))
    return ndimage.map_coordinates(profile, [4 * (across + size)])


def spots(truth_nm, diversity_nm=None, extra_m=0.0, **render_options):
    """[plane, y, x], for the reference planes or for one {Noll index: nm} a plane."""
    planes = diversity_nm or [{4: 1e9 * defocus_m} for defocus_m in reference.DEFOCUS_M]
    opd_m = reference.opd_map_m(truth_nm) + extra_m
    return np.array(
        [
            reference.render(opd_m + reference.opd_map_m(plane), size=SPOT_PIXELS, **render_options)
            for plane in planes
        ]
    )


def middle(image, size):
    top, left = ((whole - size) // 2 for whole in image.shape[-2:])
    return image[..., top : top + size, left : left + size]


def blurred(image, spots, size=256, electrons=2000.0):
    """Noiseless frames of the picture's middle, with this mean."""
    short = max(size + SPOT_PIXELS - min(image.shape), 0)
    image = middle(np.pad(image, (short + 1) // 2, "reflect"), size + SPOT_PIXELS - 1)
    frames = np.array([signal.fftconvolve(image, spot, "valid") for spot in spots])
    return np.maximum(frames, 0) * electrons / frames.mean()


def noisy(rng, frames):
    return reference.add_noise(rng, frames, photons=1.0)


@cache
def drawn_spots(seed, rms_rad=1.0):
    truth_nm = reference.draw_aberration(np.random.default_rng(seed), rms_rad)
    return spots(truth_nm), truth_nm


def scene_case(image, seed, rms_rad=1.0, size=256, electrons=2000.0):
    """Frames in electrons of a picture or its name, and the true coefficients in nm."""
    blurs, truth_nm = drawn_spots(seed, rms_rad)
    image = picture(image) if isinstance(image, str) else image
    return noisy(np.random.default_rng(seed), blurred(image, blurs, size, electrons)), truth_nm


def estimator(**settings):
    planes = {} if settings.keys() & {"diversity", "defocus", "z"} else {"defocus": reference.DEFOCUS_M}
    return aosense.Estimator(settings.pop("optics", OPTICS), scene="extended", **planes | settings)
