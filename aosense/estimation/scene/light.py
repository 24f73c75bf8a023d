"""Each frame's brightness, from detail so coarse that a wavefront, which only spreads light, leaves it be."""

from dataclasses import replace

import numpy as np
from scipy import fft

from aosense.estimation.inference.prior import Prior
from aosense.estimation.scene.detail import binned
from aosense.estimation.scene.fitting import Trial
from aosense.estimation.scene.picture import Picture

_USUAL_SPREAD = 0.3  # of the log of a frame's light
_LEAST_ERROR = 0.005  # a frame may scatter so much beyond its modelled spot
_COARSE = 0.2  # cycles per radius of the blur
_LEAST_FREQUENCIES = 12


def with_known_light(trial: Trial) -> Trial:
    """Where the model misfits, a frame's light could stand in for whatever else dulls its fine detail.

    So it is held to that of the coarsest detail, unless the two differ by far more than the misfit: the
    coarse detail is then not the sample's, but a glow that does not bleach with it.
    """
    misfit = trial.weights.misfit**0.5
    if misfit < _LEAST_ERROR:
        return trial
    geometry, flux = trial.likelihood.geometry, trial.values["flux"]
    mean, variance = log_brightness(trial.likelihood.spectra.picture, geometry.blur_radius + 1)
    if np.std(flux - mean) > 2 * misfit:
        return trial
    prior = Prior({**trial.prior.widths, "flux": 0.0}, {**trial.prior.carried, "flux": (mean, variance)})
    return replace(trial, prior=prior, values=trial.values | {"flux": flux - flux.mean()})


def log_brightness(picture: Picture, blur_radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Its mean and variance for each plane, whatever the wavefront."""
    planes = len(picture.counts)
    unknown = np.zeros(planes), np.full(planes, _USUAL_SPREAD**2)
    block = max(int(min(picture.samplings) * blur_radius / 3), 1)
    coarse = binned(picture.counts, block).astype(float)
    rows, columns = coarse.shape[1:]
    fy, fx = np.broadcast_arrays(fft.fftfreq(rows)[:, None], fft.rfftfreq(columns))
    fy, fx = (f * each * blur_radius / block for f, each in zip((fy, fx), picture.samplings, strict=True))
    used = (np.hypot(fy, fx) < _COARSE) & ((fx > 0) | (fy > 0))
    if np.count_nonzero(used) < _LEAST_FREQUENCIES or (picture.clipped & picture.holes).any():
        return unknown
    taper = np.outer(*(np.sin(np.pi * (np.arange(size) + 0.5) / size) for size in (rows, columns)))
    coarse -= np.average(coarse, (1, 2), np.broadcast_to(taper, coarse.shape), keepdims=True)
    spectra, fy, fx = fft.rfft2(coarse * taper)[:, used], fy[used], fx[used]
    # No frequency may outweigh the rest, or one smooth glow could pass for a sure answer.
    power = np.square(np.abs(spectra)).mean(axis=0)
    spectra /= np.sqrt(power + np.median(power) + 1e-30)

    # Each frame is the mean of them all, scaled, shifted and blurred to second order.
    terms = spectra.mean(axis=0) * np.array([1 + 0 * fx, 1j * fx, 1j * fy, fx * fx, fy * fy, fx * fy])
    design, target = (np.ascontiguousarray(each).view(float) for each in (terms, spectra))
    inverse = np.linalg.pinv(design)
    factors = target @ inverse
    # The taper makes neighbouring frequencies alike, so about a quarter of them are independent.
    variance = 4 * np.square(target - factors @ design).mean(axis=1) * np.square(inverse[:, 0]).sum()
    if not np.all(factors[:, 0] > np.sqrt(variance) / _USUAL_SPREAD):
        return unknown
    logarithms = np.log(factors[:, 0])
    return logarithms - logarithms.mean(), variance / factors[:, 0] ** 2 + _LEAST_ERROR**2
