"""Faults too large for a descent to find from zero.

A plain bench mimics one with false aberrations, which no descent gets rid of again. So the search starts
afresh with each block at each of its `starts`, and fits the few numbers of the bench before any fine map.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from aosense.estimation import thresholds
from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.amplitude import gaussian_part
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.blur import far_from_focus
from aosense.estimation.blocks.defocus import defocus_scale_of
from aosense.estimation.blocks.ghost import echo
from aosense.estimation.blocks.sampling import stretch_of
from aosense.estimation.blocks.wavefront import planes_may_shift
from aosense.estimation.frames.noise import Law
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.coarse import (
    coarse_misfit_rad,
    flat_start,
    matched,
    patient_guess,
    quick_guess,
)
from aosense.estimation.inference.fit import is_mild
from aosense.estimation.inference.learning import first_fit, learn, wavefront_width
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.refine import refine
from aosense.estimation.inference.residuals import model_variance_of, samples_needed, without_outliers
from aosense.estimation.inference.search import Guess
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.values import (
    BLUR_BLOCKS,
    CAMERA_BLOCKS,
    CORE_BLOCKS,
    blur_rms,
    lasting,
    only,
    opened,
    without,
)


def with_a_fault(
    geometry: Geometry, observation: Observation, deepest: Guess, names: Iterable[str] = BLOCKS
) -> list[Guess]:
    """The likeliest guesses on the bench of `deepest` with one more fault, if they fit clearly better."""
    known, starts = without(deepest.values, *CORE_BLOCKS), [flat_start(geometry, observation)]
    if not is_mild(geometry, deepest.values):  # if that is no mimicry, a flat start would not find it again
        starts.append(only(deepest.values, *CORE_BLOCKS))
    best = {}
    for name in (name for name in names if name not in deepest.faults and BLOCKS[name].applies(geometry)):
        benches = [known | {name: numbers} for numbers in BLOCKS[name].starts(geometry, observation)]
        if trials := [
            _guess_on(geometry, observation, bench, start) for bench in benches for start in starts
        ]:
            best[name] = min(trials, key=lambda guess: guess.cost)
    least_gain = max((1 - thresholds.BETTER) * (deepest.cost - observation.signal.size), 5 * thresholds.DRAW)
    found = []
    for name in sorted(best, key=lambda name: best[name].cost)[: thresholds.MOST_CONTENDERS]:
        if best[name].cost > 2 * deepest.cost:  # no finer descent gains so much
            break
        held = without(best[name].values, *CORE_BLOCKS)
        guess = patient_guess(geometry, observation, best[name].values, held, stages=0)
        found.append(Guess(guess.values | held, guess.cost, False, deepest.faults | {name}))
    return sorted(
        (guess for guess in found if guess.cost < deepest.cost - least_gain), key=lambda each: each.cost
    )


def _guess_on(geometry: Geometry, observation: Observation, bench: Values, start: Values) -> Guess:
    if cameras := only(bench, *CAMERA_BLOCKS):  # The descent has fewer false minima on linear frames.
        light = observation.filled
        for name, numbers in cameras.items():
            light = CAMERA_BLOCKS[name].undone(light, numbers)
        linear = replace(observation, signal=light * (geometry.planes / light.sum()), trust=None)
        start = quick_guess(geometry, linear, without(bench, *cameras), start).values
    guess = quick_guess(geometry, observation, bench, matched(geometry, observation, start, bench))
    return replace(guess, values=guess.values | bench)


def leaves_no_fault(fit: SpotFit) -> bool:
    """Whether the fit has no room for a large fault that its maps are standing in for."""
    if (
        fit.blur > thresholds.SLIGHT_BLUR
        and fit.dim_share == 0
        and fit.irregular_rad < thresholds.FAIR_FIT_RAD
    ):
        return fit.unexplained_rad < thresholds.FAIR_FIT_RAD  # what is left is the blur's
    oval = fit.sigma("oval").max() if "oval" in fit.free else 0.0
    return (
        fit.unexplained_rad < thresholds.TIGHT_FIT_RAD
        and not fit.misfit_under_rounding
        and fit.amplitude_ripple < thresholds.RIPPLED
        and fit.fine_rad < thresholds.NEAR_RAD
        and oval < 5 * thresholds.ROUND_WITHIN
    )


def smooth_part(values: Values) -> Values:
    """The bench's few numbers, without those that often stand in for a false minimum."""
    bench = without(lasting(values, "bench"), "fine_phase", "fine_amplitude", "sampling", "halo", "flare")
    return bench | {name: gaussian_part(each) for name, each in only(values, "amplitude").items()}


def wide_prior(values: Values, prior: Prior | None = None) -> Prior:
    """With widths that do not hold a large fault back."""
    widths = {
        name: max(BLOCKS[name].wide, abs(float(values[name][0]))) for name in values if BLOCKS[name].wide
    }
    return (prior or Prior()).with_widths(widths)


def with_smooth_bench(plain: SpotFit) -> SpotFit:
    """`smooth_fit`, with the kind of blur that suits the frames best."""
    fit = smooth_fit(plain)
    if (blur := blur_rms(fit.values)) < thresholds.SLIGHT_BLUR:
        return fit
    sharp = without(fit.values, "vibration")
    kinds = {
        name: block.of_variance(blur**2) for name, block in BLUR_BLOCKS.items() if name not in fit.values
    }
    others = [
        smooth_fit(fit, sharp | {name: each}, rounds=1) for name, each in kinds.items() if each is not None
    ]
    return min([fit, *others], key=lambda each: each.chi_square)  # which compares fits even near the noise


def smooth_fit(fit: SpotFit, start: Values | None = None, rounds: int = 3) -> SpotFit:
    """`fit`, or one from `start`, with the few numbers that shape the beam and the blur as a whole."""
    geometry, values = fit.geometry, start or fit.values
    blurs = [name for name in ("vibration", "seeing", "source_size") if name in values] or ["vibration"]
    names = ["amplitude", "defocus_scale", *blurs] + ["defocus_blur"] * far_from_focus(geometry)
    names += ["jitter"] * planes_may_shift(geometry)
    if start is not None:
        fit = refine(geometry, fit.observation, start, fit.prior, rounds=0)
    earlier = fit.prior
    for _ in range(rounds):
        values = opened(geometry, fit.values, **dict.fromkeys(names))
        if not fit.sharp:
            values = opened(geometry, without(values, "oval"), halo=None)
        elif BLOCKS["oval"].applies(geometry):
            values = opened(geometry, values, oval=None)
        prior = wide_prior(values, earlier).with_widths({"wavefront": wavefront_width(values)})
        observation = without_outliers(fit).with_model_variance(model_variance_of(fit), fit.rendered.spots)
        before, samples = fit, samples_needed(fit)
        fit = refine(geometry, observation, values, prior, samples=samples, rounds=1, steps=12, tolerance=10)
        if not thresholds.CLOSE_FIT_RAD < fit.unexplained_rad < 0.8 * before.unexplained_rad:
            break
    return replace(fit, prior=earlier)


def with_sampling_for_scale(fit: SpotFit) -> SpotFit | None:
    """A pupil of the wrong size passes for a wrong scale of the defocus, with the fine maps mending the rim.
    So where a scale was fitted, learn the bench once more from the sampling that would explain it."""
    geometry, values, scale = fit.geometry, fit.values, defocus_scale_of(fit)
    if not (fit.sharp and thresholds.DEFOCUS_SCALE < abs(scale - 1) < 0.4) or geometry.setup.fit:
        return None
    if fit.roughness_rad < thresholds.MODEL_ERROR_RAD:
        return None
    bench = {"sampling": np.log([stretch_of(values) * scale**0.5])}
    if "amplitude" in values:
        bench["amplitude"] = gaussian_part(values["amplitude"])
    observation = fit.observation.with_model_variance(Law(), fit.rendered.spots)
    guess = quick_guess(geometry, observation, bench, None if fit.mild else only(values, *CORE_BLOCKS))
    return learn(smooth_fit(first_fit(geometry, observation, guess.values, bench, rounds=0)))


def without_hits(geometry: Geometry, observation: Observation, guess: Guess) -> tuple[Observation, Guess]:
    """Less any clumps of hot pixels, too wide to pass for spikes, that have pulled the guess off."""
    seen, trial = observation, guess
    for _ in range(3):
        frames = first_fit(geometry, seen, trial.values, rounds=0).rendered.frames
        margin, least = 20 * np.sqrt(seen.floor / seen.flux_e), 0.005 * geometry.planes
        hits = seen.used & (seen.signal > 3 * frames + margin)
        if seen.signal[hits].sum() > least:
            hits &= seen.signal > 3 * ndimage.maximum_filter(frames, (1, 3, 3)) + margin
        if hits.mean() > 0.05 or seen.signal[hits].sum() < least:
            break
        seen = replace(seen, used=seen.used & ~hits)
        trial = quick_guess(geometry, seen)
    most_rad = min(thresholds.BETTER * coarse_misfit_rad(observation, guess), 0.3)
    if seen is not observation and echo(geometry, observation) is not None:
        most_rad = min(most_rad, thresholds.FAIR_FIT_RAD)  # they may be the core of a second source
    return (seen, trial) if coarse_misfit_rad(seen, trial) < most_rad else (observation, guess)
