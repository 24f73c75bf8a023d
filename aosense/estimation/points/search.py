"""The `auto` method from no start: find the valley, learn the bench, and make sure of both."""

from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.sampling import stretch_of
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.coarse import flat_start, patient_guess, quick_guess
from aosense.estimation.inference.learning import first_fit, learn
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.refine import refine
from aosense.estimation.inference.residuals import tidy, without_outliers
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.values import BLUR_BLOCKS, distance_rad, lasting
from aosense.estimation.points.alternatives import (
    with_other_sampling,
    with_sampling_for_scale,
    with_second_source,
    without_hits,
)
from aosense.estimation.points.framing import in_wider_window
from aosense.estimation.points.rim import with_rim_settled
from aosense.estimation.points.smooth import with_smooth_bench
from aosense.estimation.points.valleys import Valleys, beyond_doubt, sure_but_for_rim
from aosense.estimation.progress import announce

_SEARCHED_PLANES = 5  # more would slow the search without making it surer


def plain_fit(geometry: Geometry, observation: Observation) -> SpotFit:
    """The `ml` method: one descent from a flat start, with no groups but those asked for."""
    fit = tidy(first_fit(geometry, observation, quick_guess(geometry, observation).values))
    if fit.explained:
        return fit
    guess = patient_guess(geometry, observation, flat_start(geometry, observation), {})
    return min(fit, tidy(first_fit(geometry, observation, guess.values)), key=lambda fit: fit.unexplained_rad)


def search(geometry: Geometry, observation: Observation) -> Posterior[SpotFit]:
    planes = geometry.some_planes(_SEARCHED_PLANES)
    if len(planes) == geometry.planes:
        return _search(geometry, observation)
    solution = _search(geometry.of_planes(planes), observation.of_planes(planes))
    announce("Fitting all planes", 0.8)
    return replace(solution, fit=_with_all_planes(solution.fit, geometry, observation, planes))


def _search(geometry: Geometry, observation: Observation) -> Posterior[SpotFit]:
    announce("Finding the wavefront", 0.05)
    quick = quick_guess(geometry, observation)
    # What is plainly not a plain bench needs no exact fit as one.
    beyond_noise = quick.misfit - 1.5 * observation.signal.size
    poor = beyond_noise > 4 * observation.flux_e * geometry.planes * thresholds.CLOSE_FIT_RAD**2
    plain = _tidied(first_fit(geometry, observation, quick.values, rounds=0 if poor else 3))
    if plain.unexplained_rad > thresholds.CLOSE_FIT_RAD:
        plain = without_hits(plain) or plain
    plain_rad, fit = plain.unexplained_rad, None
    if plain_rad > thresholds.POOR_FIT_RAD:
        plain = with_second_source(plain) or plain
    # A strong aberration that fits badly is likelier in a false valley than on a poor bench.
    smooth = (
        _smoothed(plain)
        if plain.mild
        or plain_rad < 2 * thresholds.POOR_FIT_RAD
        or geometry.full_diversity_rad > thresholds.GEOMETRIC * thresholds.MILD_RAD
        else plain
    )
    if smooth.unexplained_rad < thresholds.POOR_FIT_RAD * (2 if smooth.mild else 1):
        announce("Learning the bench", 0.15)
        fit = with_bench(smooth)
        if smooth is plain and not _plain_beam(fit):
            smooth = with_smooth_bench(plain)
            fit = _likeliest([fit, with_bench(smooth)])[0]
        wider = in_wider_window(fit) or fit
        if beyond_doubt(wider) or sure_but_for_rim(wider):
            return with_rim_settled(_with_scale_checked(Posterior(wider)))

    if fit and fit.geometric and fit.unexplained_rad < thresholds.POOR_FIT_RAD:
        solution = Posterior(fit)
    else:
        solution = _among_valleys(plain, smooth, fit)
    solution = replace(solution, fit=(fit := in_wider_window(solution.fit) or solution.fit))
    telling = fit.as_field_rad(fit.chance_excess) < thresholds.POOR_FIT_RAD  # else any sampling fits
    sure = beyond_doubt(fit) or sure_but_for_rim(fit)
    if telling and fit.roughness_rad > thresholds.CLOSE_FIT_RAD and not sure:
        announce("Checking the sampling", 0.7)
        solution = _with_sampling_checked(solution, quick.misfit)
    return solution if solution.better_sampling else with_rim_settled(_with_scale_checked(solution))


def _with_sampling_checked(solution: Posterior[SpotFit], guess_misfit: float) -> Posterior[SpotFit]:
    fit = solution.fit
    if (other := with_other_sampling(fit, guess_misfit)) is None:
        return solution
    sampling = other.geometry.sampling * stretch_of(other.values)
    if abs(stretch := np.log(sampling / fit.geometry.sampling)) > thresholds.SAMPLING[1]:
        return replace(solution, better_sampling=sampling)
    # It has come back to about the given sampling, so what it found was a better valley.
    start = other.values | {"sampling": np.array([stretch])}
    found = learn(refine(fit.geometry, other.observation, start, other.prior, rounds=1), fresh=False)
    return Posterior(found, confirmed=beyond_doubt(found))


def _tidied(fit: SpotFit) -> SpotFit:
    """`tidy`, if that could leave the frames explained. Learning the bench tidies in any case."""
    if fit.explained:
        return tidy(fit)
    cleaned = replace(fit, observation=without_outliers(fit))
    if cleaned.unexplained_rad < thresholds.CLOSE_FIT_RAD or cleaned.excess < 0.3 * fit.excess:
        return tidy(
            fit if fit.converged else first_fit(fit.geometry, cleaned.observation, fit.free, fit.held)
        )
    return fit


def _smoothed(plain: SpotFit) -> SpotFit:
    return with_smooth_bench(plain) if plain.unexplained_rad > thresholds.POOR_FIT_RAD else plain


def _plain_beam(fit: SpotFit) -> bool:
    """Whether the fit leaves no room for an outline that its maps are standing in for."""
    if (
        fit.blur > thresholds.SLIGHT_BLUR
        and fit.dim_share == 0
        and fit.irregular_rad < thresholds.FAIR_FIT_RAD
    ):
        return True  # what is left is the blur's
    oval = fit.sigma("oval").max() if "oval" in fit.free else 0.0
    return (
        fit.unexplained_rad < thresholds.TIGHT_FIT_RAD
        and fit.amplitude_ripple < thresholds.RIPPLED
        and oval < 5 * thresholds.ROUND_WITHIN
    )


def with_bench(plain: SpotFit) -> SpotFit:
    """The fit with whatever the bench needs beyond it. In faint light, noise could hide such a need."""
    bright = plain.noise_rad < 2 * thresholds.MODEL_ERROR_RAD
    if plain.explained and bright and "pixels" not in plain.geometry.setup.fit:
        return plain
    return learn(plain)


def _among_valleys(plain: SpotFit, smooth: SpotFit, learnt: SpotFit | None) -> Posterior[SpotFit]:
    """Restart on a plain bench, learn the bench in each valley that could be the best, and compare."""
    known = (learnt or smooth).values
    # A bench learnt in a false valley would draw the restarts there too. Its blur and taper seldom do.
    held = {name: known[name] for name in BLUR_BLOCKS if name in known}
    if "amplitude" in known and (learnt or smooth).mild:
        held["amplitude"] = known["amplitude"] * (np.arange(len(known["amplitude"])) == 2)
    solution = _restarted(plain, known, held, learnt)
    if held and solution.fit.unexplained_rad > thresholds.POOR_FIT_RAD:  # so even they may be false
        return _restarted(plain, solution.fit.values, {}, solution.fit)
    return solution


def _restarted(plain: SpotFit, known: Values, held: Values, learnt: SpotFit | None) -> Posterior[SpotFit]:
    first = first_fit(plain.geometry, plain.observation, _core(known), held)
    valleys = Valleys(first)
    valleys.explore()

    announce("Learning the bench", 0.65)
    fits = [learnt] if learnt else []
    for valley in valleys.contenders():
        known_valley = learnt and distance_rad(valley.values, first.values) < thresholds.RIVAL_RAD
        if valley.explained or not known_valley:  # a plain bench that explains all is worth comparing
            fits.append(with_bench(_smoothed(_tidied(_without_false_blur(valley)))))
            if beyond_doubt(fits[-1]) or fits[-1].unexplained_rad > thresholds.POOR_FIT_RAD:
                break
    best, *draws = _likeliest(fits)
    rival_rad = max((distance_rad(best.values, fit.values) for fit in draws), default=0.0)
    confirmed = (
        beyond_doubt(best)
        or valleys.agreeing() >= 2
        or (
            best.explained
            and best.flexible_rad < thresholds.PRECISE_RAD
            and best.noise_rad < thresholds.MOST_ERROR_RAD
        )
    )
    return Posterior(
        best, confirmed=confirmed, rival_rad=rival_rad if rival_rad > thresholds.RIVAL_RAD else 0.0
    )


def _core(values: Values) -> Values:
    return {name: values[name] for name in ("wavefront", "flux")}


def _without_false_blur(valley: SpotFit) -> SpotFit:
    """What was held for the restarts came from another valley, and this one may do better without it."""
    if not valley.held:
        return valley
    bare = first_fit(valley.geometry, valley.observation, _core(valley.values))
    return min(valley, bare, key=lambda fit: fit.deviance)


def _likeliest(fits: list[SpotFit]) -> list[SpotFit]:
    """The fit with the most evidence, then any that draw with it."""
    closest = min(fits, key=lambda fit: fit.roughness_rad)
    ranked = sorted(((_cost(fit, closest), fit) for fit in fits), key=lambda pair: pair[0])
    margin = 20 + 0.25 * closest.excess * float(np.mean(closest.observation.counted))
    return [ranked[0][1], *(fit for cost, fit in ranked[1:] if cost < ranked[0][0] + margin)]


def _cost(fit: SpotFit, judge: SpotFit) -> float:
    """Minus twice the log of a fit's evidence, with the noise that `judge` found, so that fits compare."""
    seen = judge.observation
    weights = seen.counted * seen.flux_e / (np.maximum(judge.rendered.frames, 0) + seen.floor)
    return float(np.sum(weights * np.square(fit.observation.signal - fit.rendered.frames))) + fit.complexity


def _with_scale_checked(solution: Posterior[SpotFit]) -> Posterior[SpotFit]:
    if (other := with_sampling_for_scale(solution.fit)) is None:
        return solution
    best, *draws = _likeliest([solution.fit, other])
    rival_rad = max([solution.rival_rad, *(distance_rad(best.values, fit.values) for fit in draws)])
    return replace(solution, fit=best, rival_rad=rival_rad if rival_rad > thresholds.RIVAL_RAD else 0.0)


def _with_all_planes(
    few: SpotFit, geometry: Geometry, observation: Observation, planes: np.ndarray
) -> SpotFit:
    """From a fit of some planes to one of them all."""
    seen = few.observation
    observation = observation.with_noise(seen.gain, seen.floor_counts2, seen.scatter)
    observation = observation.allowing(seen.allowance, observation.filled)
    order = np.argsort(geometry.defocus_rad[planes])
    beyond = (few.values["flux"] - np.log(observation.plane_flux[planes]))[order]  # light outside the window
    flux = np.log(observation.plane_flux) + np.interp(
        geometry.defocus_rad, geometry.defocus_rad[planes][order], beyond
    )
    start, bench = lasting(few.values, "stack") | {"flux": flux}, lasting(few.values, "bench")
    prior = Prior(few.prior.widths)
    if not bench:
        return with_bench(tidy(first_fit(geometry, observation, start, prior=prior)))
    light = refine(geometry, observation, start, prior, held=bench, rounds=1, steps=4, tolerance=100.0)
    return learn(light, rounds=1 if any(seen.allowance) else 3, fresh=False)
