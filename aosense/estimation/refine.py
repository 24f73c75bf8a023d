"""From a fit in the right valley to the best one: outliers, the noise, and a finer grid."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aosense.estimation.fit import Fit, polish
from aosense.estimation.noise import photon_transfer
from aosense.estimation.prepare import Observation, plausible_gain
from aosense.estimation.terms import Values
from aosense.estimation.window import most_samples

_OUTLIER_SIGMA = 5.0


def refit(
    fit: Fit,
    observation: Observation | None = None,
    names: Iterable[str] | None = None,
    start: Values | None = None,
    samples: int = 0,
    covariance: np.ndarray | None = None,
) -> Fit:
    """`fit` again, with whatever is given changed."""
    return polish(
        fit.model.geometry,
        observation or fit.observation,
        fit.terms.names if names is None else names,
        start or fit.values,
        samples=max(samples, fit.model.grid.samples),
        covariance=covariance,
        dispersion=fit.dispersion,
    )


def tidy(fit: Fit) -> Fit:
    """Mend what `prepare` had to guess, and the grid, now that there is a model to compare with."""
    for _ in range(4):
        observation, start = fit.observation, fit.values
        used = observation.usable & ~_outliers(fit)
        changed = np.count_nonzero(used != observation.used)
        samples = _samples_needed(fit)
        rescaled = observation.gain_guessed or abs(fit.chi_square - 1) > 0.15
        if not (changed or rescaled or samples > fit.model.grid.samples):
            break
        observation = replace(observation, used=used)
        if rescaled:
            observation, start = _remeasured(fit, observation)
            ratios = observation.gain / fit.observation.gain, observation.floor / fit.observation.floor
            rescaled = abs(np.log(ratios[0])) > 0.15 or abs(np.log(ratios[1])) > 0.25
        settled = changed <= 2e-3 * used.size and not rescaled
        if settled and not changed and samples <= fit.model.grid.samples:
            break
        fit = refit(
            fit, observation, start=start, samples=samples, covariance=fit.covariance if settled else None
        )
        if settled and samples >= _samples_needed(fit):
            break
    return fit


def _outliers(fit: Fit) -> np.ndarray:
    """Pixels far from the model, where their neighbours are not."""
    observation = fit.observation
    outliers = np.zeros(observation.signal.shape, bool)
    if np.abs(fit.residuals).max() < _OUTLIER_SIGMA:
        return outliers
    # Square roots for bright pixels, because the tail of a few photons is too long for plain residuals.
    roots = [np.sqrt(np.maximum(f + observation.floor, 0)) for f in (observation.signal, fit.rendered.frames)]
    by_roots = 2 * np.sqrt(observation.flux_e) * (roots[0] - roots[1])
    distance = np.where(fit.residuals > 0, np.minimum(by_roots, fit.residuals), -fit.residuals)
    suspects = np.nonzero(distance > _OUTLIER_SIGMA)
    if not len(suspects[0]):
        return outliers
    reach = max(round(fit.model.geometry.sampling), 2)
    near = _median_around(distance, suspects, reach, max(reach // 2, 1))
    # A clump fills its own neighbourhood, so judge a pixel that is much too bright by a wider one.
    wide = _median_around(distance, suspects, 2 * reach, reach)
    too_bright = observation.signal[suspects] > 1.4 * fit.rendered.frames[suspects]
    outliers[suspects] = distance[suspects] > 8 * np.where(too_bright, np.minimum(near, wide), near)

    # A flat top well below the model's peak is saturation that a flat field or noise has disguised.
    tops = np.where(outliers, 0, observation.filled).max(axis=(1, 2), keepdims=True)
    on_top = (np.abs(observation.signal - tops) < 0.04 * tops) & (fit.residuals < -_OUTLIER_SIGMA)
    for plane in np.flatnonzero(on_top.sum(axis=(1, 2)) > 1):
        if fit.rendered.frames[plane].max() > 1.15 * tops[plane]:
            outliers[plane] |= on_top[plane]
    return outliers


def _median_around(frames: np.ndarray, places: tuple[np.ndarray, ...], reach: int, step: int) -> np.ndarray:
    padded = np.pad(frames, ((0, 0), (reach, reach), (reach, reach)), mode="reflect")
    squares = sliding_window_view(padded, (2 * reach + 1,) * 2, axis=(1, 2))[..., ::step, ::step]
    return np.median(squares[places], axis=(1, 2))


def _remeasured(fit: Fit, observation: Observation) -> tuple[Observation, Values]:
    """The observation less the fitted background, with the noise that the residuals show."""
    spots = fit.rendered.spots
    to_counts = observation.flux_e / observation.gain
    floor, rise = photon_transfer(observation.signal - fit.rendered.frames, spots, observation.used)
    floor, rise = floor * to_counts**2, rise * to_counts
    gain = plausible_gain(rise, floor, to_counts, float(spots.max()) * to_counts + 1e-30)
    given = getattr(fit.model.geometry.setup.detector, "gain", None)
    signal = observation.signal - (fit.rendered.frames - spots)
    start = {name: value for name, value in fit.values.items() if not name.startswith("background")}
    return replace(observation, signal=signal).with_noise(given or gain, floor), start


def _samples_needed(fit: Fit) -> int:
    # In faint light folded rays hide in the noise, yet the fit bends the rim to be rid of them.
    sound = fit.excess == 0 and fit.chi_square < 1.1 and fit.rays_lost < 0.025 and fit.rays_folded < 1e-3
    return fit.model.grid.samples if sound else samples_for_rays(fit)


def samples_for_rays(fit: Fit) -> int:
    """A grid on which the steepest rays do not fold back into the window."""
    geometry, grid = fit.model.geometry, fit.model.grid
    # The highest bands, barely tied down at the rim, can ring there: those slopes are not real.
    values = {
        name: value for name, value in fit.values.items() if name not in ("modes_to_120", "modes_to_231")
    }
    phase = fit.model.pupil(fit.terms.spread_over_planes(fit.terms.pack(values)), fit.terms.layout)[0]
    # Rays that carry much less light than is unexplained anyway do not matter.
    steepest = grid.ray_reach(phase, but_for=0.3 * fit.unexplained_rad**2)
    reach = fit.observation.window.reach_px / geometry.sampling
    wanted = geometry.samples_for(reach + min(1.25 * steepest, 200) + 14, 1)
    return min(wanted, most_samples(geometry, fit.observation.window))
