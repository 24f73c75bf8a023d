"""Other starts, for faults that no descent gets to: hot clumps, a second source, a very wrong sampling."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from aosense.errors import InputError
from aosense.estimation import thresholds
from aosense.estimation.blocks.ghost import LEAST_SEPARATION, echo
from aosense.estimation.blocks.sampling import stretch_of
from aosense.estimation.frames.noise import Law
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.coarse import flat_start, quick_guess
from aosense.estimation.inference.learning import first_fit, learn
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.refine import refine, refit
from aosense.estimation.inference.residuals import tidy
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.values import opened
from aosense.estimation.points.smooth import smooth_fit

_SAMPLING_FACTORS = (2.0, 1.6, 1.25, 0.8, 0.63, 0.5)


def with_other_sampling(fit: SpotFit, guess_misfit: float) -> SpotFit | None:
    """A fit from a sampling far from the given one, if a plainer bench then explains the frames."""
    geometry, observation, trials = fit.geometry, fit.observation, []
    observation = replace(observation, trust=None, allowance=Law())
    for factor in _SAMPLING_FACTORS[
        : 2 if fit.blur > thresholds.SHARP_BLUR else None
    ]:  # a finer one cannot pass for a blur
        try:
            other = _rescaled(geometry, factor)
        except InputError:
            continue
        trials.append((quick_guess(other, observation), other))
    if not trials:
        return None
    guess, other = min(trials, key=lambda trial: trial[0].misfit)
    noise = observation.signal.size
    if guess.misfit - noise > (0.3 if fit.blur > thresholds.SLIGHT_BLUR else 0.8) * (guess_misfit - noise):
        return None
    start, prior = opened(other, guess.values, sampling=None), Prior({"sampling": 0.3})
    trial = tidy(refit(refine(other, observation, start, prior, rounds=1)))  # the second on a grid to suit
    if not trial.explained:
        trial = learn(smooth_fit(trial))
    return trial if trial.roughness_rad < 0.5 * fit.roughness_rad else None


def with_sampling_for_scale(fit: SpotFit) -> SpotFit | None:
    """A pupil of the wrong size passes for a wrong scale of the defocus, with the fine maps mending the rim.
    So where a scale was fitted, learn the bench once more from the sampling that would explain it."""
    geometry, values = fit.geometry, fit.values
    scale = float(values.get("defocus_scale", [0])[0])
    if not (fit.sharp and thresholds.DEFOCUS_SCALE < abs(scale) < 0.4) or geometry.setup.fit:
        return None
    bench = {"sampling": np.log([stretch_of(values) * (1 + scale) ** 0.5])}
    if "amplitude" in values:
        bench["amplitude"] = values["amplitude"] * (np.arange(len(values["amplitude"])) < 3)
    observation = fit.observation.allowing(Law(), fit.rendered.spots)
    guess = quick_guess(geometry, observation, bench, None if fit.mild else values)
    start = first_fit(geometry, observation, guess.values, bench, rounds=0)
    return learn(smooth_fit(start))


def _rescaled(geometry: Geometry, factor: float) -> Geometry:
    setup, optics = geometry.setup, geometry.setup.optics
    if optics.sampling is not None:
        optics = replace(optics, sampling=optics.sampling * factor)
    elif optics.plate_scale is not None:
        optics = replace(optics, plate_scale=optics.plate_scale / factor)
    else:
        assert optics.pixel_size is not None
        optics = replace(optics, pixel_size=optics.pixel_size / factor)
    return Geometry(replace(setup, optics=optics), origin_rad=geometry.origin_rad)


def without_hits(fit: SpotFit) -> SpotFit | None:
    """`fit` from a new start, if clumps of hot pixels, too wide to pass for spikes, have pulled it off."""
    geometry, trial = fit.geometry, fit
    for _ in range(3):
        observation = trial.observation
        margin = 20 * np.sqrt(observation.floor / observation.flux_e)
        hits = observation.used & (observation.signal > 3 * trial.rendered.frames + margin)
        if observation.signal[hits].sum() > 0.005 * geometry.planes:
            hits &= observation.signal > 3 * ndimage.maximum_filter(trial.rendered.frames, (1, 3, 3)) + margin
        if hits.mean() > 0.05 or observation.signal[hits].sum() < 0.005 * geometry.planes:
            break
        observation = replace(observation, used=observation.used & ~hits)
        trial = first_fit(geometry, observation, quick_guess(geometry, observation).values)
    if trial is fit or trial.unexplained_rad > min(thresholds.BETTER * fit.unexplained_rad, 0.3):
        return None
    return tidy(trial)


def with_second_source(fit: SpotFit) -> SpotFit | None:
    """`fit` with a second source, if the frames hold a bright, shifted copy of the spot."""
    geometry, observation = fit.geometry, fit.observation
    shift = echo(geometry, observation)
    if shift is None:
        return None
    flat = flat_start(geometry, observation)
    starts = [fit.free | {"second_source": np.array([0.1, *(sign * shift)])} for sign in (1, -1)]
    for sign in (1, -1):  # a bright one has spoilt the fit, and pulled the centroid towards itself
        wavefront = flat["wavefront"].copy()
        wavefront[:2] += np.pi / 2 * sign * shift[::-1] / 3
        second = np.array([0.5, *(sign * shift)])
        starts.append({"wavefront": wavefront, "flux": flat["flux"] - 0.4, "second_source": second})
    tolerance = 4 * fit.dispersion
    trials = [
        refine(geometry, observation, s, fit.prior, rounds=1, steps=8, tolerance=tolerance) for s in starts
    ]
    best = min(trials, key=lambda trial: trial.deviance)
    if best.deviance > 0.9 * fit.deviance:
        return None
    best = refit(best)
    brightness, *place = best.values["second_source"]
    real = brightness > 0 and np.hypot(*place) > 0.75 * LEAST_SEPARATION
    return tidy(best) if real and best.unexplained_rad < thresholds.BETTER * fit.unexplained_rad else None
