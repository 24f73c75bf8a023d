"""The reference case, made by poppy alone, for tests and benchmarks. It shares nothing with the estimator."""

from functools import cache

import astropy.units as u
import numpy as np
import poppy

WAVELENGTH_M = 635e-9
F_NUMBER = 20.0
PIXEL_M = 5.86e-6
SAMPLING = WAVELENGTH_M * F_NUMBER / PIXEL_M
DEFOCUS_M = (-150e-9, 0.0, 150e-9)
NM_PER_RAD = WAVELENGTH_M * 1e9 / (2 * np.pi)
PUPIL_SAMPLES = 256
_AXIS = (2 * np.arange(PUPIL_SAMPLES) + 1) / PUPIL_SAMPLES - 1
X, Y = np.meshgrid(_AXIS, _AXIS)
RADIUS = np.hypot(X, Y)


@cache
def mode(noll):
    return poppy.zernike.zernike1(noll, rho=np.minimum(RADIUS, 1), theta=np.arctan2(Y, X), outside=0.0)


def disc(radius=1.0):
    """A disc with a grey edge."""
    return np.clip((radius - RADIUS) * PUPIL_SAMPLES / 2 + 0.5, 0, 1)


def draw_aberration(rng, rms_rad=1.0, max_noll=37):
    """Coefficients in nm, by Noll index."""
    nolls = range(4, max_noll + 1)
    values = rng.normal(size=len(nolls)) / [poppy.zernike.noll_indices(j)[0] for j in nolls]
    values *= rms_rad / np.linalg.norm(values)
    in_rad = dict(zip((2, 3, *nolls), (*rng.normal(0, 0.3, 2), *values), strict=True))
    return {noll: value * NM_PER_RAD for noll, value in in_rad.items()}


def opd_map_m(zernike_nm):
    return sum((nm * 1e-9 * mode(noll) for noll, nm in zernike_nm.items()), np.zeros_like(X))


def render(opd_m, amplitude=None, size=64, sampling=SAMPLING, wavelength_m=WAVELENGTH_M):
    """One noiseless frame, as a fraction of the light, with pixels integrated over 5 x 5 points."""
    system = poppy.OpticalSystem(npix=PUPIL_SAMPLES, pupil_diameter=1.0 * u.m, oversample=1, verbose=False)
    system.add_pupil(
        poppy.ArrayOpticalElement(
            opd=opd_m,
            transmission=disc() if amplitude is None else amplitude,
            pixelscale=1 / PUPIL_SAMPLES * u.m / u.pixel,
        )
    )
    pixel_arcsec = np.degrees(WAVELENGTH_M / sampling) * 3600
    system.add_detector(pixelscale=pixel_arcsec, fov_pixels=size, oversample=5)
    wavefront, _ = system.propagate_mono(wavelength_m * u.m, normalize="first")
    return wavefront[0].data.reshape(size, 5, size, 5).sum(axis=(1, 3))


def clean_stack(zernike_nm, defocus_m=DEFOCUS_M, **render_options):
    opd_m = opd_map_m(zernike_nm)
    return np.array([render(opd_m + plane_m * mode(4), **render_options) for plane_m in defocus_m])


def add_noise(rng, clean, photons=1e6, read_noise=3.0):
    return rng.poisson(clean * photons) + rng.normal(0, read_noise, clean.shape)


def reference_case(seed, rms_rad=1.0, photons=1e6, **stack_options):
    """Frames in electrons, and the true coefficients in nm."""
    rng = np.random.default_rng(seed)
    truth_nm = draw_aberration(rng, rms_rad)
    return add_noise(rng, clean_stack(truth_nm, **stack_options), photons), truth_nm


def error_nm(result, truth_nm):
    """Root sum of squares over Z4 to Z37."""
    return float(np.linalg.norm([result.zernike_nm[j] - truth_nm.get(j, 0.0) for j in range(4, 38)]))


def linearity(volts, results):
    """R^2 of straight lines through each mode against the voltage, pooled over Z5 to Z37."""
    modes = np.array([[result.zernike_nm[noll] for noll in range(5, 38)] for result in results])
    slope, offset = np.polyfit(volts, modes, 1)
    return 1 - np.sum((modes - np.outer(volts, slope) - offset) ** 2) / np.sum(
        (modes - modes.mean(axis=0)) ** 2
    )
