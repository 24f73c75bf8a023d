"""What a fit's residuals teach: outliers, stripes, the noise, and the pupil grid that is needed."""

from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Values
from aosense.estimation.frames.counts import bright_colours, colour_response
from aosense.estimation.frames.noise import Law, model_error, photon_transfer, stripes_in
from aosense.estimation.frames.observation import Observation, around, places_of, plausible_gain
from aosense.estimation.frames.window import Window, most_samples
from aosense.estimation.inference.refine import refit
from aosense.estimation.inference.spot_fit import SpotFit

_INDEPENDENT_PLANES = 5


def cleaned(fit: SpotFit, tolerance: float = 4.0) -> SpotFit:
    """Mend what `prepare` had to guess, and the grid, now that there is a model to compare with.

    A change that could move the fit by less than the chi-square `tolerance` needs no new descent.
    """
    for _ in range(4):
        before, start, observation = fit.observation, fit.free, without_outliers(fit)
        changed, pull = np.zeros(0), 0.0
        if observation is not before:  # No pixel has much more than ten times the mean pull on the unknowns.
            changed = fit.residuals[observation.used != before.used]
            pull = float(changed @ changed) * 10 * fit.unknowns.size / before.used.size
            fit = replace(fit, observation=observation)
        samples, rescaled = samples_needed(fit), False
        if observation.gain_guessed or observation.response is not None or abs(fit.chi_square - 1) > 0.15:
            observation, start = remeasured(fit, observation)
            rescaled = noise_changed(before, observation)
        settled = changed.size <= 2e-3 * before.used.size and not rescaled
        if settled and pull < tolerance and samples <= fit.model.grid.samples:
            break
        fit = refit(fit, observation, start, samples, fit.covariance if settled else None)
        if settled and samples >= samples_needed(fit):
            break
    return fit


def noise_changed(before: Observation, after: Observation) -> bool:
    if (
        before.response is not None
        and after.response is not None
        and not np.allclose(after.response, before.response, 3e-3, 0)
    ):
        return True
    return bool(
        abs(np.log(after.gain / before.gain)) > 0.15 or abs(np.log(after.floor / before.floor)) > 0.25
    )


def without_outliers(fit: SpotFit) -> Observation:
    """The observation less the pixels that are far from the model, where their neighbours are not."""
    observation, frames, sigma = fit.observation, fit.rendered.frames, thresholds.OUTLIER_SIGMA
    sizes = np.abs(fit.residuals)
    whole = observation.used is observation.usable or np.array_equal(observation.used, observation.usable)
    if whole and sizes.max() <= sigma:
        return observation
    suspects = places_of(sizes > sigma)
    outliers = np.zeros(sizes.shape, bool)
    if len(suspects[0]):
        signal, model = observation.signal[suspects], frames[suspects]
        # Square roots for bright pixels, because the tail of a few photons is too long for plain residuals.
        roots = [np.sqrt(np.maximum(each + observation.floor, 0)) for each in (signal, model)]
        by_roots = 2 * np.sqrt(observation.flux_e) * (roots[0] - roots[1])
        sizes[suspects] = size = np.where(
            signal > model, np.minimum(by_roots, sizes[suspects]), sizes[suspects]
        )
        reach = max(round(fit.geometry.sampling), 2)
        near = _median(around(sizes, suspects, reach, max(reach // 2, 1)))
        # A clump fills its own neighbourhood, so judge a pixel that is much too bright by a wider one.
        wide = _median(around(sizes, suspects, 2 * reach, reach))
        typical = np.where(signal > 1.4 * model, np.minimum(near, wide), near)
        outliers[suspects] = size > np.maximum(8 * typical, sigma)
        if np.count_nonzero(signal < model) > 1:
            outliers |= _flat_tops(fit, outliers)
    used = observation.usable & ~outliers
    return observation if np.array_equal(used, observation.used) else replace(observation, used=used)


def _median(rows: np.ndarray) -> np.ndarray:
    return np.sort(rows, axis=1)[:, rows.shape[1] // 2]


def _flat_tops(fit: SpotFit, outliers: np.ndarray) -> np.ndarray:
    """A flat top well below the model's peak is saturation that a flat field or noise has disguised."""
    observation = fit.observation
    tops = np.where(outliers, 0, observation.filled).max(axis=(1, 2), keepdims=True)
    on_top = (np.abs(observation.signal - tops) < 0.04 * tops) & (fit.residuals < -thresholds.OUTLIER_SIGMA)
    higher = fit.rendered.frames.max(axis=(1, 2), keepdims=True) > 1.15 * tops
    return on_top & higher & (on_top.sum(axis=(1, 2), keepdims=True) > 1)


def remeasured(fit: SpotFit, observation: Observation) -> tuple[Observation, Values]:
    """The observation less the fitted background and stripes, with the noise that the residuals show.

    Also returns the free values that go with it.
    """
    spots, counts = fit.rendered.spots, observation.flux_counts
    observation = with_colours_measured(observation, fit.rendered.frames, spots)
    residual, response = observation.signal - fit.rendered.frames, observation.response
    noise, light = (residual, spots) if response is None else (residual * response, spots * response)
    given = getattr(fit.geometry.setup.detector, "gain", None)
    law = photon_transfer(noise, light, observation.used, 4, given and 1 / (given * counts))
    peak = float(spots.max()) * counts + 1e-30
    gain = given or plausible_gain(law.rise * counts, law.floor * counts**2, counts, peak)
    background = fit.free["background"]
    signal = observation.signal - (background.astype(np.float32) / spots[0].size)[:, None, None]
    observation = replace(observation, signal=signal).with_noise(gain, law.floor * counts**2, law.curve**0.5)
    observation = without_stripes(observation, residual, spots).with_model_variance(
        observation.model_variance, spots
    )
    return observation, fit.free | {"background": 0 * background}


def with_colours_measured(observation: Observation, frames: np.ndarray, spots: np.ndarray) -> Observation:
    if observation.response is None:
        return observation
    raw = observation.signal * observation.response
    response = colour_response(raw - (frames - spots) * observation.response, observation.used, spots)
    response = np.where(bright_colours(observation.response), response, observation.response)
    return replace(observation, signal=raw / response, response=response)


def without_stripes(observation: Observation, residual: np.ndarray, spots: np.ndarray) -> Observation:
    signal = observation.signal
    if observation.stripes is not None:
        signal, residual = signal + observation.stripes, residual + observation.stripes
    # Where there is light, an error of the model could pass for a stripe.
    noise = observation.noise
    weights = observation.used / noise._replace(curve=noise.curve + 0.04).at(np.maximum(spots, 0))
    stripes, sizes = stripes_in(residual, weights)
    return replace(
        observation,
        signal=signal if stripes is None else signal - stripes,
        stripes=stripes,
        stripe_sizes=sizes,
    )


def model_variance_of(fit: SpotFit) -> Law:
    """The further variance that stands for whatever the model lacks."""
    observation, sampling = fit.observation, fit.geometry.sampling
    if fit.unexplained_rad < thresholds.MODEL_ERROR_RAD:
        return Law()
    residual = (observation.signal - fit.rendered.frames) * observation.used
    if observation.response is not None:
        residual *= observation.response
    width_px = min(max(sampling * np.hypot(0.5, fit.blur), 0.7), min(observation.window.shape) / 8)
    law = model_error(residual, fit.rendered.spots, observation.noise, float(width_px))
    # Planes share the model's faults, so beyond a few of them the errors no longer average out.
    return Law(*(term * max(fit.geometry.planes / _INDEPENDENT_PLANES, 1) for term in law))


def samples_needed(fit: SpotFit) -> int:
    # In faint light folded rays hide in the noise, yet the fit bends the rim to be rid of them.
    sound = fit.excess == 0 and fit.chi_square < 1.1 and fit.rays_lost < 0.025 and fit.rays_folded < 1e-3
    return fit.model.grid.samples if sound else samples_for_rays(fit)


def samples_for_rays(fit: SpotFit, window: Window | None = None) -> int:
    """A grid on which the steepest rays do not fold back into the window."""
    geometry, window = fit.geometry, window or fit.observation.window
    # Rays that carry much less light than is unexplained anyway do not matter.
    rough_rad = max(fit.unexplained_rad, fit.irregular_rad)
    steepest = fit.ray_reach(but_for=(2 if fit.mild else 0.3) * rough_rad**2)
    reach = geometry.reach_of(window.shape)
    wanted = geometry.samples_for(reach + min(1.25 * steepest, 200) + 14, 1)
    return min(wanted, most_samples(geometry, window))
