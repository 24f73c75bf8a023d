"""A stack of one point as a `Problem`. Its coarse model is a plain bench, with at most a few large faults."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Values
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.coarse import (
    coarse_misfit_rad,
    flat_start,
    low_orders,
    matched,
    patient_guess,
    quick_guess,
    shaken,
    twin,
)
from aosense.estimation.inference.fit import is_geometric, is_mild
from aosense.estimation.inference.learning import first_fit, learn
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.refine import refine
from aosense.estimation.inference.residuals import cleaned, without_outliers
from aosense.estimation.inference.search import Guess, Problem, Search, search
from aosense.estimation.inference.spot_fit import SpotFit, evidence_costs
from aosense.estimation.model.values import CORE_BLOCKS, distance_rad, lasting, only, without
from aosense.estimation.points.certainty import beyond_doubt, sure_but_for_rim
from aosense.estimation.points.faults import (
    leaves_no_fault,
    smooth_fit,
    smooth_part,
    wide_prior,
    with_a_fault,
    with_sampling_for_scale,
    with_smooth_bench,
    without_hits,
)
from aosense.estimation.points.framing import in_wider_window
from aosense.estimation.points.rim import with_rim_settled
from aosense.estimation.progress import OutOfTime, announce, no_deadline, time_is_up
from aosense.estimation.verdict.causes import diversity_of

_SEARCHED_PLANES = 5  # more would slow the search without making it surer
_MOST_GUESSES, _REFERENCE_PIXELS = 40, 3 * 64 * 64  # larger frames get fewer
_FIELD_ROUNDS = (4, 8, 14, 30)  # of Gerchberg-Saxton, after which its answer is tried


def solve(
    geometry: Geometry, observation: Observation, most_guesses: int = _MOST_GUESSES
) -> Posterior[SpotFit]:
    """The `auto` method from no start. Of a long series a few planes are searched, then all are fitted."""
    planes = geometry.some_planes(_SEARCHED_PLANES)
    if whole := len(planes) == geometry.planes:
        problem = PointProblem(geometry, observation, most_guesses)
    else:
        problem = PointProblem(geometry.of_planes(planes), observation.of_planes(planes), most_guesses)
    found = search(problem)
    posterior = Posterior(found.best, confirmed=found.confirmed, rival_rad=found.rival_rad, finished=False)
    with suppress(OutOfTime):
        if found.finished:
            posterior = replace(
                with_rim_settled(replace(posterior, fit=problem.widened(found.best))), finished=True
            )
    return posterior if whole else _with_all_planes(posterior, geometry, observation, planes)


def plain_fit(geometry: Geometry, observation: Observation) -> SpotFit:
    """The `ml` method: one descent from a flat start, with no blocks but those asked for."""
    fit = cleaned(first_fit(geometry, observation, quick_guess(geometry, observation).values))
    if fit.explained:
        return fit
    guess = patient_guess(geometry, observation, flat_start(geometry, observation), {})
    return min(
        fit, cleaned(first_fit(geometry, observation, guess.values)), key=lambda fit: fit.unexplained_rad
    )


class PointProblem(Problem[SpotFit]):
    def __init__(self, geometry: Geometry, observation: Observation, most_guesses: int) -> None:
        self.geometry, self.observation = geometry, observation
        affordable = _MOST_GUESSES * (_REFERENCE_PIXELS / observation.signal.size) ** 0.5
        self.most_guesses = int(min(max(affordable, _MOST_GUESSES / 4), most_guesses))
        self._faults_tried = False
        self._widened: dict[SpotFit, SpotFit] = {}

    def guesses(self, so_far: Search[SpotFit]) -> Iterator[Guess]:
        announce("Finding the wavefront", 0.05)
        first = quick_guess(self.geometry, self.observation)
        if self._misfit_rad(first) > thresholds.CLOSE_FIT_RAD:
            self.observation, first = without_hits(self.geometry, self.observation, first)
        geometry, observation, rng = self.geometry, self.observation, np.random.default_rng(0)
        flat, fields = flat_start(geometry, observation), self._from_fields()
        # The commonest large fault is cheap to try. Where rays do not cross, a blur could pass for a gamma.
        geometric, misfit_rad = is_geometric(geometry, flat), self._misfit_rad(first)
        commonest = ["vibration" if geometric else "amplitude"] * (misfit_rad > thresholds.POOR_FIT_RAD)
        if commonest := commonest + ["gamma"] * (geometric and misfit_rad > thresholds.FAIR_FIT_RAD):
            first = next(iter(with_a_fault(geometry, observation, first, commonest)), first)
        yield first
        # A strong aberration that fits badly is likelier in a false minimum than on a poor bench.
        if not (so_far.best and so_far.best.mild):
            for guess in fields:
                yield guess
                if is_mild(geometry, guess.values) or (so_far.best and so_far.best.is_evidence):
                    break
        for _ in range(2):  # the second fault is looked for beside the first
            if so_far.best and so_far.best.mild and leaves_no_fault(so_far.best):
                break
            if not (faulty := with_a_fault(geometry, observation, so_far.deepest)):
                break
            yield from faulty
        self._faults_tried = True
        yield self._descended(twin(geometry, so_far.deepest.values), so_far, stages=0, fresh=False)
        yield self._descended(flat, so_far)
        if not is_mild(geometry, so_far.deepest.values):
            yield from fields
        while True:
            yield self._descended(shaken(flat, rng, rng.uniform(0.5, 2.5), 2), so_far)
            if so_far.best and so_far.best.rays_lost > thresholds.SPILLING:
                # Where rays leave the window, a good part of the pupil can settle a whole wave out.
                start = shaken(so_far.deepest.values, rng, rng.uniform(0.3, 1.0), 0)
                yield self._descended(start, so_far, int(rng.integers(3)), fresh=False)

    def _descended(
        self, start: Values, so_far: Search[SpotFit], stages: int = 3, fresh: bool = True
    ) -> Guess:
        """On the deepest guess's bench. One learnt in a false minimum would draw restarts there too."""
        deepest = so_far.deepest
        held = without(deepest.values, *CORE_BLOCKS)
        start = only(start, *CORE_BLOCKS)
        if held:
            start = matched(self.geometry, self.observation, start, held)
        guess = patient_guess(self.geometry, self.observation, start, held, stages)
        return Guess(guess.values | held, guess.cost, fresh, deepest.faults)

    def _from_fields(self) -> Iterator[Guess]:
        """A free complex field has other false minima than Zernikes have, and far fewer of them."""
        from aosense.estimation.points.fields import field_guesses  # loads the solvers, which is slow

        geometry, observation = self.geometry, self.observation
        for number, wavefront in enumerate(field_guesses(geometry, observation, _FIELD_ROUNDS)):
            start = flat_start(geometry, observation) | {"wavefront": wavefront}
            yield replace(patient_guess(geometry, observation, start, {}, 0), fresh=not number)

    def _misfit_rad(self, guess: Guess) -> float:
        return coarse_misfit_rad(self.observation, guess)

    def refined(self, guess: Guess, patient: bool) -> SpotFit | None:
        mild = is_mild(self.geometry, guess.values)
        if not (patient or self._misfit_rad(guess) < thresholds.FALSE_GUESS_RAD or (mild and guess.faults)):
            return None
        # What is plainly not a plain bench needs no exact fit as one. Steep rays misfit on the coarse grid.
        most_rad = thresholds.CLOSE_FIT_RAD if mild else thresholds.POOR_FIT_RAD
        plain = self._misfit_rad(guess) < most_rad and not guess.faults
        fit = _cleaned_if_near(self._first_fit(guess, rounds=3 if plain else 0))
        if (guess.faults and not fit.explained) or fit.unexplained_rad > thresholds.POOR_FIT_RAD:
            fit = with_smooth_bench(fit)
        if not (patient or fit.unexplained_rad < thresholds.POOR_FIT_RAD * (2 if fit.mild else 1)):
            return None
        announce("Learning the bench", 0.15)
        return with_bench(fit)

    def _first_fit(self, guess: Guess, rounds: int) -> SpotFit:
        return first_fit(
            self.geometry, self.observation, guess.values, prior=wide_prior(guess.values), rounds=rounds
        )

    def rough(self, guess: Guess | None) -> SpotFit:
        return self._first_fit(guess or Guess(flat_start(self.geometry, self.observation), np.inf), rounds=0)

    def moves(self, so_far: Search[SpotFit]) -> Iterator[SpotFit]:
        if so_far.best and (other := with_sampling_for_scale(so_far.best)):
            yield other
        best = so_far.best
        if (
            best
            and best.is_evidence
            and (best.amplitude_ripple > thresholds.RIPPLED / 2 or best.fine_rad > thresholds.NEAR_RAD)
        ):
            # The maps may hide a part of the pupil that is a wave out. A start on the smooth bench does not.
            bench = smooth_part(best.values)
            start = only(best.values, *CORE_BLOCKS) | {"wavefront": low_orders(best.values["wavefront"])}
            guess = patient_guess(self.geometry, best.observation, start, bench)
            if distance_rad(guess.values, best.values) > thresholds.RIVAL_RAD:
                yield learn(
                    smooth_fit(
                        first_fit(
                            self.geometry,
                            self.observation,
                            guess.values | bench,
                            prior=wide_prior(bench),
                            rounds=0,
                        )
                    )
                )

    def values_of(self, fit: SpotFit) -> Values:
        return fit.values

    def costs(self, fits: list[SpotFit]) -> list[tuple[float, float]]:
        return evidence_costs(fits)

    def slack(self, deepest: Guess) -> float:
        return 0.3 * max(deepest.cost - self.observation.signal.size, 0) + 10 * thresholds.DRAW

    def widened(self, fit: SpotFit) -> SpotFit:
        """In a window that holds its rays. Fits are compared in the first window, which they all share."""
        if fit not in self._widened:
            self._widened[fit] = in_wider_window(fit) or fit
        return self._widened[fit]

    def is_certain(self, fit: SpotFit) -> bool:
        if fit.geometric and fit.unexplained_rad < thresholds.POOR_FIT_RAD and not fit.misfit_under_rounding:
            return True
        if not (self._faults_tried or leaves_no_fault(fit)):
            return False
        return beyond_doubt(wide := self.widened(fit)) or sure_but_for_rim(wide)

    def is_hopeless(self, fit: SpotFit) -> bool:
        found = diversity_of(fit)
        return bool(found and found.fatal and (self._faults_tried or fit.explained))

    def is_confirmed(self, fit: SpotFit | None, agreeing: int, stood: int) -> bool:
        if not self._faults_tried:
            return False
        if fit and fit.unexplained_rad < thresholds.FAIR_FIT_RAD:
            steady = fit.explained and fit.flexible_rad < thresholds.PRECISE_RAD
            return (agreeing >= 2 or steady) and stood >= min(3 if fit.mild else 6, self.most_guesses // 6)
        # A false minimum can draw several starts too, but it leaves a large misfit.
        return agreeing >= 3 and stood >= (3 if fit and fit.mild else 10)


def _cleaned_if_near(fit: SpotFit) -> SpotFit:
    """`cleaned`, if that could leave the frames explained. Learning the bench cleans them in any case."""
    if fit.explained or (fit.converged and fit.rays_folded > fit.unexplained_rad**2 / 2):
        return cleaned(fit)
    without_spikes = replace(fit, observation=without_outliers(fit))
    if without_spikes.unexplained_rad < thresholds.CLOSE_FIT_RAD or without_spikes.excess < 0.3 * fit.excess:
        seen = without_spikes.observation
        return cleaned(fit if fit.converged else first_fit(fit.geometry, seen, fit.free, fit.held, fit.prior))
    return fit


def may_lack_blocks(fit: SpotFit) -> bool:
    """Whether the bench may need more than this fit has. In faint light, noise could hide such a need."""
    return (
        not fit.explained
        or "pixels" in fit.geometry.setup.fit
        or fit.noise_rad > 2 * thresholds.MODEL_ERROR_RAD
    )


def with_bench(plain: SpotFit) -> SpotFit:
    """The fit with whatever the bench needs beyond it."""
    if not plain.explained or "pixels" in plain.geometry.setup.fit:
        return learn(plain)
    # Of a long series, all planes together will show more than these few.
    whole = plain.geometry.planes == plain.geometry.whole_stack
    return learn(plain, fresh=False) if whole and may_lack_blocks(plain) else plain


def _with_all_planes(
    posterior: Posterior[SpotFit], geometry: Geometry, observation: Observation, planes: np.ndarray
) -> Posterior[SpotFit]:
    """From a fit of some planes to one of them all."""
    few, seen = posterior.fit, posterior.fit.observation
    observation = observation.with_noise(seen.gain, seen.floor_counts2, seen.scatter)
    observation = observation.with_model_variance(seen.model_variance, observation.filled)
    order = np.argsort(geometry.defocus_rad[planes])
    beyond = (few.values["flux"] - np.log(observation.plane_flux[planes]))[order]  # light outside the window
    flux = np.log(observation.plane_flux) + np.interp(
        geometry.defocus_rad, geometry.defocus_rad[planes][order], beyond
    )
    start, bench = lasting(few.values, "stack") | {"flux": flux}, lasting(few.values, "bench")
    prior = Prior(few.prior.widths)
    try:
        announce("Fitting all planes", 0.8)
        if bench:
            light = refine(
                geometry, observation, start, prior, held=bench, rounds=1, steps=4, tolerance=100.0
            )
            fit = learn(light, rounds=1 if any(seen.model_variance) else 3, fresh=False)
        else:
            fit = with_bench(cleaned(first_fit(geometry, observation, start, prior=prior)))
    except OutOfTime:
        with no_deadline():
            fit = refine(geometry, observation, start, prior, held=bench, rounds=0)
    return replace(posterior, fit=fit, finished=posterior.finished and not time_is_up())
