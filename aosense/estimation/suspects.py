"""Faults too gross for the residuals to point at: each is tried, and kept only if it fits much better."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from aosense.errors import InputError
from aosense.estimation.capture import flat_start, quick_guess
from aosense.estimation.fit import Fit, polish
from aosense.estimation.geometry import Geometry
from aosense.estimation.refine import refit, tidy
from aosense.estimation.selection import extend
from aosense.estimation.setup import Setup
from aosense.estimation.window import Window, least_width

_SAMPLING_FACTORS = (0.5, 0.63, 0.8, 1.25, 1.6, 2.0)
BRIGHT_SECOND_SOURCE = 0.08  # of the first; a fainter one is fitted, and only warned of
_LEAST_SEPARATION = 2.0  # wavelength/D; a nearer source is part of the first


def better_sampling(fit: Fit, guess_misfit: float) -> float | None:
    """A sampling, far from the one given, that halves the misfit."""
    geometry, observation = fit.model.geometry, fit.observation
    trials = []
    for factor in _SAMPLING_FACTORS:
        try:
            other = _rescaled(geometry.setup, factor)
        except InputError:
            continue
        trials.append((quick_guess(other, observation), other))
    guess, other = min(trials, key=lambda trial: trial[0].misfit)
    # A coarser sampling also mimics a large source somewhat, so it must then do far better.
    noise = observation.signal.size
    if guess.misfit - noise > (0.3 if fit.source_resolved else 0.8) * (guess_misfit - noise):
        return None
    trial = extend(tidy(polish(other, observation, ("sampling",), guess.values, dispersion=fit.dispersion)))
    sampling = other.sampling * float(np.exp(trial.values["sampling"][0]))
    decisive = trial.unexplained_rad < (0.015 if trial.source_resolved else 0.5 * fit.unexplained_rad)
    return sampling if decisive else None


def _rescaled(setup: Setup, factor: float) -> Geometry:
    optics = setup.optics
    if optics.sampling is not None:
        return Geometry(replace(setup, optics=replace(optics, sampling=optics.sampling * factor)))
    assert optics.pixel_size is not None
    return Geometry(replace(setup, optics=replace(optics, pixel_size=optics.pixel_size / factor)))


def better_gamma(fit: Fit) -> float | None:
    """A camera's gamma, if with that undone the plainest model fits better than `fit` with all its terms.

    A gamma lifts the spot's wings, which a source's size and a tapered beam can mimic at the phase's cost.
    """
    geometry, observation = fit.model.geometry, fit.observation

    def misfit_with(gamma: float) -> float:
        linear = np.maximum(observation.filled, 0) ** gamma
        seen = replace(observation, signal=linear * (geometry.planes / linear.sum()))
        start = quick_guess(geometry, seen).values
        return polish(geometry, seen, (), start, dispersion=fit.dispersion, rounds=2).unexplained_rad

    # On linear frames the middling gamma does far worse, which spares trying the others.
    misfits = {1.7: misfit_with(1.7)}
    if not misfits[1.7] < 1.5 * fit.unexplained_rad:
        return None
    misfits |= {gamma: misfit_with(gamma) for gamma in (1.35, 2.2)}
    gamma = min(misfits, key=misfits.__getitem__)
    return gamma if misfits[gamma] < min(0.7 * fit.unexplained_rad, 0.1) else None


def without_outskirts(fit: Fit) -> Fit | None:
    """`fit` on a tight window, if nearly all the misfit lies outside one: stray light, or a field stop."""
    geometry, observation = fit.model.geometry, fit.observation
    side = round((least_width(geometry) - 4) * geometry.sampling)
    if side >= min(observation.window.shape):
        return None
    tilt_px = -2 / np.pi * geometry.sampling * fit.values["wavefront"][1::-1]
    spare = np.array(observation.window.shape) - side
    row, column = np.clip(np.round(spare / 2 + tilt_px), 0, spare).astype(int).tolist()
    part = Window((row, column), (side, side))
    excess = (np.square(fit.residuals) - 1) * observation.used
    if excess[:, *part.slices].sum() > 0.6 * fit.excess:
        return None
    tight = observation.cropped(part)
    return tidy(polish(geometry, tight, fit.terms.names, quick_guess(geometry, tight).values))


def without_hits(fit: Fit) -> Fit | None:
    """`fit` from a new start, if clumps of hot pixels, too wide to pass for spikes, have pulled it off."""
    geometry, trial = fit.model.geometry, fit
    for _ in range(3):
        observation = trial.observation
        nearby = ndimage.maximum_filter(np.maximum(trial.rendered.frames, 0), size=(1, 3, 3))
        margin = 20 * np.sqrt(observation.floor / observation.flux_e)
        hits = observation.used & (observation.signal > 3 * nearby + margin)
        if hits.mean() > 0.05 or observation.signal[hits].sum() < 0.005 * geometry.planes:
            break
        observation = replace(observation, used=observation.used & ~hits)
        trial = polish(geometry, observation, fit.terms.names, quick_guess(geometry, observation).values)
    if trial is fit or trial.unexplained_rad > min(0.7 * fit.unexplained_rad, 0.3):
        return None
    return tidy(trial)


def with_second_source(fit: Fit) -> Fit | None:
    """`fit` with a second source, if the frames hold a shifted copy of the spot."""
    geometry, observation = fit.model.geometry, fit.observation
    shift = _echo(fit)
    if shift is None:
        return None
    flat = flat_start(geometry, observation)
    starts = [fit.values | {"second_source": np.array([0.1, *(sign * shift)])} for sign in (1, -1)]
    for sign in (1, -1):  # a bright one has spoilt the fit, and pulled the centroid towards itself
        wavefront = flat["wavefront"].copy()
        wavefront[:2] += np.pi / 2 * sign * shift[::-1] / 3
        second = np.array([0.5, *(sign * shift)])
        starts.append({"wavefront": wavefront, "flux": flat["flux"] - 0.4, "second_source": second})
    names = (*fit.terms.names, "second_source")
    trials = [
        polish(geometry, observation, names, s, dispersion=fit.dispersion, rounds=1, steps=8) for s in starts
    ]
    best = min(trials, key=lambda trial: trial.deviance)
    if best.deviance > 0.9 * fit.deviance:
        return None
    best = refit(best)
    brightness, *place = best.values["second_source"]
    real = brightness > 0 and np.hypot(*place) > 0.75 * _LEAST_SEPARATION
    if not (real and best.unexplained_rad < min(0.7 * fit.unexplained_rad, 0.25)):
        return None
    return tidy(best) if brightness > BRIGHT_SECOND_SOURCE else extend(tidy(best))


def _echo(fit: Fit) -> np.ndarray | None:
    """The separation (rows, columns) of two sources in wavelength/D, up to its sign.

    A copy multiplies every plane's spectrum by the same fringes, whatever the wavefront, and so makes
    one sharp peak in the cepstrum.
    """
    observation, sampling = fit.observation, fit.model.geometry.sampling
    shape = tuple(2 * size for size in observation.window.shape)
    power = (np.abs(fft.rfft2(observation.filled, shape)) ** 2).sum(axis=0)
    frequency = sampling * np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
    ring = (frequency * 24).astype(int)
    logarithm = np.log(power + 1e-12 * power.max())
    logarithm -= (np.bincount(ring.ravel(), logarithm.ravel()) / np.maximum(np.bincount(ring.ravel()), 1))[
        ring
    ]
    taper = np.maximum(1 - frequency / 0.8, 0)
    cepstrum = fft.irfft2(logarithm * taper, shape)
    y, x = np.meshgrid(*(fft.fftfreq(size) * size / sampling for size in shape), indexing="ij")
    distance = np.hypot(y, x)

    # The aberration's own cepstrum fades with distance, so judge each peak against its ring.
    ring = distance.astype(int)
    scatter = np.bincount(ring.ravel(), np.abs(cepstrum).ravel()) / np.maximum(np.bincount(ring.ravel()), 1)
    allowed = (distance >= _LEAST_SEPARATION) & (distance < max(observation.window.shape) / sampling * 0.7)
    peaks = np.where(
        allowed & (cepstrum > 4.5 * (scatter[ring] + scatter[min(8, len(scatter) - 1)])), cepstrum, 0
    )
    peak = np.unravel_index(np.argmax(peaks), shape)
    return np.array([y[peak], x[peak]]) if peaks[peak] > 0 else None
