"""A beam or a blur far from the plain one: its few numbers are fitted first, from several starts."""

from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.blur import far_from_focus
from aosense.estimation.blocks.wavefront import CORE_NOLL, planes_may_shift
from aosense.estimation.inference.coarse import blur_that_fits, flat_start, quick_guess
from aosense.estimation.inference.learning import wavefront_width
from aosense.estimation.inference.refine import refine
from aosense.estimation.inference.residuals import allowance_for, samples_needed, without_outliers
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.values import BLUR_BLOCKS, blur_rms, opened, without

_USUAL_GAMMA = 1.9


def smooth_fit(fit: SpotFit, start: Values | None = None, rounds: int = 3) -> SpotFit:
    """`fit`, or one from `start`, with the few numbers that shape the beam and the blur as a whole.

    They go first where they are large, or the fine maps would settle in their place.
    """
    geometry, values = fit.geometry, start or fit.values
    blurs = [name for name in ("vibration", "seeing", "source_size") if name in values] or ["vibration"]
    names = ["amplitude", "defocus_scale", *blurs] + ["defocus_blur"] * far_from_focus(geometry)
    names += ["jitter"] * (planes_may_shift(geometry))
    if start is not None:
        fit = refine(geometry, fit.observation, start, fit.prior, rounds=0)
    earlier = fit.prior
    for _ in range(rounds):
        values = opened(geometry, fit.values, **dict.fromkeys(names))
        if not fit.sharp:
            values = opened(geometry, without(values, "oval"), halo=None)
        elif geometry.setup.optics.pupil is None:
            values = opened(geometry, values, oval=None)
        widths = {
            name: max(BLOCKS[name].wide, abs(float(values[name][0]))) for name in values if BLOCKS[name].wide
        }
        prior = earlier.with_widths(widths | {"wavefront": wavefront_width(values)})
        observation = without_outliers(fit).allowing(allowance_for(fit), fit.rendered.spots)
        before = fit
        fit = refine(
            geometry,
            observation,
            values,
            prior,
            samples=samples_needed(fit),
            rounds=1,
            steps=12,
            tolerance=10,
        )
        if (
            fit.unexplained_rad > 0.8 * before.unexplained_rad
            or fit.unexplained_rad < thresholds.CLOSE_FIT_RAD
        ):
            break
    return replace(fit, prior=earlier)


def with_smooth_bench(plain: SpotFit) -> SpotFit:
    """The best `smooth_fit`. A plain bench mimics an oval, a taper, a blur or a gamma with false aberrations,
    which no descent gets rid of again. So it also starts afresh from each that could be there."""
    geometry, observation = plain.geometry, plain.observation
    flat = plain.free | flat_start(geometry, observation)
    blur = blur_that_fits(geometry, observation, flat)
    wide = blur > thresholds.SHARP_BLUR and plain.geometric
    fit = smooth_fit(plain, flat | blur_of_kind("vibration", blur) if wide else None)
    if fit.sharp:
        fit = min([fit, *(smooth_fit(plain, start) for start in _beam_starts(plain, fit))], key=_misfit)
    if blur > 2 * thresholds.SLIGHT_BLUR and not wide and fit.unexplained_rad > thresholds.POOR_FIT_RAD:
        fit = min(fit, smooth_fit(plain, flat | blur_of_kind("vibration", blur)), key=_misfit)
    if fit.sharp and fit.unexplained_rad > thresholds.FAIR_FIT_RAD:
        fit = _if_better(smooth_fit(fit, opened(geometry, without(fit.values, "oval"), sampling=None)), fit)
    if (blur := blur_rms(fit.values)) > thresholds.SLIGHT_BLUR:
        sharp = without(fit.values, "vibration")
        others = (
            smooth_fit(fit, sharp | blur_of_kind(kind, blur), rounds=1) for kind in ("source_size", "seeing")
        )
        fit = min(fit, *others, key=_misfit)
    if fit.unexplained_rad > thresholds.CLOSE_FIT_RAD and (
        blur > thresholds.SLIGHT_BLUR / 2 or fit.unexplained_rad > thresholds.POOR_FIT_RAD
    ):
        fit = _with_gamma(plain, fit)
    return fit


def _if_better(trial: SpotFit, fit: SpotFit) -> SpotFit:
    return trial if trial.unexplained_rad < thresholds.BETTER * fit.unexplained_rad else fit


def _beam_starts(plain: SpotFit, smooth: SpotFit) -> list[Values]:
    """New guesses, each on a beam of another shape: the two that fit best, and are of different kinds."""
    geometry, observation, optics = plain.geometry, plain.observation, plain.geometry.setup.optics
    known = {name: value for name, value in plain.values.items() if name == "second_source"}
    start = flat_start(geometry, observation)
    if not plain.mild:  # a flat start would not find the valley again
        start["wavefront"] = plain.values["wavefront"] * np.where(np.arange(CORE_NOLL - 1) < 20, 1, 0.5)
    taper = float(smooth.values["amplitude"][2].clip(-1, 0))

    def guess_on(share: float = 0.5, **outline: np.ndarray) -> tuple[float, Values]:
        bench = {"amplitude": share * taper * (np.arange(10) == 2)} | outline
        guess = quick_guess(geometry, observation, known | bench, start)
        return guess.misfit, plain.free | guess.values | bench

    def best_of(guesses: list[tuple[float, Values]]) -> tuple[float, Values]:
        return min(guesses, key=lambda guess: guess[0])

    kinds = [guess_on(1.0)]
    if optics.pupil is None:
        axes = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
        ovals = [guess_on(oval=0.06 * axis) for axis in axes]
        towards = -np.array([misfit for misfit, _ in ovals]) @ axes
        towards /= np.linalg.norm(towards) + 1e-9
        kinds.append(best_of([*ovals, *(guess_on(oval=size * towards) for size in (0.06, 0.11))]))
        cuts = [guess_on(cut=np.array([0.72, angle])) for angle in np.arange(8) * np.pi / 4]
        kinds.append(best_of(cuts))
        if not optics.obscuration:
            kinds.append(
                best_of([guess_on(0.0, obscuration=np.array([radius, 0, 0])) for radius in (0.25, 0.4)])
            )
    kinds.sort(key=lambda guess: guess[0])
    noise = observation.signal.size
    return [values for misfit, values in kinds[:2] if misfit - noise <= 2 * abs(kinds[0][0] - noise)]


def _misfit(fit: SpotFit) -> float:
    """Chi-square, by which fits compare even when all are near the noise."""
    return fit.chi_square


def _with_gamma(plain: SpotFit, fit: SpotFit) -> SpotFit:
    """`fit`, or a better one from a camera's usual gamma, which lifts the wings as a blur would."""
    geometry, observation = plain.geometry, plain.observation
    linear = np.maximum(observation.filled, 0) ** _USUAL_GAMMA
    undone = replace(observation, signal=linear * (geometry.planes / linear.sum()), trust=None)
    guess = quick_guess(geometry, undone).values
    start = plain.free | guess | {"gamma": -np.log([_USUAL_GAMMA]), "flux": guess["flux"] - 1}
    prior = plain.prior.with_widths({"gamma": 1.0, "wavefront": 3.0})
    trial = refine(geometry, observation, start, prior, rounds=1, steps=12, tolerance=30 * plain.dispersion)
    if not (
        trial.unexplained_rad < min(plain.unexplained_rad, 1.3 * fit.unexplained_rad)
        and trial.values["gamma"][0] < -0.25
    ):
        return fit
    return _if_better(smooth_fit(replace(trial, prior=plain.prior)), fit)


def blur_of_kind(name: str, rms: float) -> Values:
    numbers = BLUR_BLOCKS[name].of_variance(rms**2)
    return {} if numbers is None else {name: numbers}
