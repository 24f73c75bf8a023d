"""The `auto` method: the cheapest route that explains the frames, or the best of many that do not."""

from dataclasses import dataclass, replace

import numpy as np

from aosense.estimation.capture import Guess, flat_start, patient_guess, quick_guess, shaken, twin
from aosense.estimation.fit import Fit, polish
from aosense.estimation.geometry import Geometry
from aosense.estimation.prepare import Observation
from aosense.estimation.refine import refit, tidy
from aosense.estimation.rim import SPILLING, settle_rim
from aosense.estimation.selection import asked_terms, extend
from aosense.estimation.suspects import (
    better_gamma,
    better_sampling,
    with_second_source,
    without_hits,
    without_outskirts,
)
from aosense.estimation.terms import Values, catalogue_of, distance_rad

_SAME_VALLEY_RAD = 0.15
_RIVAL_RAD = 0.25
_MOST_STARTS = 40
_REFERENCE_PIXELS = 3 * 64 * 64


@dataclass(frozen=True)
class Solution:
    """A fit, and what the search learnt beside it.

    confirmed: it explains the frames, or separate starts agreed on it.
    rival_rad: how far off another wavefront is that fits as well.
    better_sampling: a very different sampling that fits much better.
    gamma: a camera's gamma that fits much better than a linear response.
    rim_rad: the further uncertainty from the part of the pupil whose rays miss the window.
    """

    fit: Fit
    confirmed: bool = True
    rival_rad: float = 0.0
    better_sampling: float | None = None
    gamma: float | None = None
    rim_rad: float = 0.0


def first_fit(geometry: Geometry, observation: Observation, start: Values, dispersion: float = 1.0) -> Fit:
    names = asked_terms(geometry.setup.fit, catalogue_of(geometry), observation.sloped)
    return polish(geometry, observation, names, start, dispersion=dispersion)


def plain_fit(geometry: Geometry, observation: Observation) -> Fit:
    """The `ml` method: one descent from a flat start, with no terms but those asked for."""
    fit = tidy(first_fit(geometry, observation, quick_guess(geometry, observation).values))
    if fit.explained:
        return fit
    guess = patient_guess(geometry, observation, flat_start(geometry, observation))
    return min(fit, tidy(first_fit(geometry, observation, guess.values)), key=_misfit)


def search(geometry: Geometry, observation: Observation, followed: Fit | None = None) -> Solution:
    """`followed` is a fit that tracking reached, but could not vouch for."""
    solution = _best_valley(geometry, observation, followed)
    fit = solution.fit
    # Undoing a gamma also flattens the noise, which in faint light passes for a better fit.
    if fit.unexplained_rad > 0.03 and fit.noise_rad < 0.06 and (gamma := better_gamma(fit)):
        return replace(solution, gamma=gamma)
    loose_rim = fit.rays_lost > SPILLING or fit.may_have_slipped()
    if not loose_rim or fit.unexplained_rad > 0.12 or "second_source" in fit.values:
        return solution
    settled, rim_rad = settle_rim(fit)
    return replace(solution, fit=settled, rim_rad=rim_rad)


def _best_valley(geometry: Geometry, observation: Observation, followed: Fit | None) -> Solution:
    if followed is not None and followed.observation.window != observation.window:
        followed = None
    if followed is not None and followed.unexplained_rad < 0.15 and _safe(followed := extend(followed)):
        return Solution(followed)
    quick = quick_guess(geometry, observation)
    fit = first_fit(geometry, observation, quick.values)
    if fit.unexplained_rad < 0.3:
        fit = tidy(fit)
    if _certain(fit):
        return Solution(fit)
    extended = None
    if not fit.explained:
        tight = without_outskirts(fit) if fit.unexplained_rad < 0.15 and fit.mild else None
        if tight is not None and _certain(tight) and tight.rays_lost < 2 * SPILLING:
            return Solution(tight)
        cleaned = without_hits(fit)
        if cleaned is not None and _certain(cleaned):
            return Solution(cleaned)
        doubled = with_second_source(fit)
        if doubled is not None:
            return Solution(doubled, doubled.mild)
        if cleaned is not None:
            fit, observation = cleaned, cleaned.observation
        # With a small misfit, or a mild aberration, the fault is likelier the model's than the valley's.
        if fit.unexplained_rad < (0.3 if fit.mild else 0.12):
            extended = extend(fit)
            if _safe(extended):
                return Solution(extended)

    valleys = _Valleys(geometry, observation, quick, fit)
    if followed is not None:
        valleys.add(patient_guess(geometry, observation, followed.values, stages=0))
    valleys.explore()
    best = tidy(valleys.best)
    if extended is None or distance_rad(best.values, fit.values) > _SAME_VALLEY_RAD:
        extended = min(extend(best), extended or best, key=_misfit)
    best, rival_rad = _against_rivals(extended, valleys.rivals())
    solution = Solution(best, best.explained or _safe(best) or valleys.agreeing() >= 2, rival_rad)
    if best.unexplained_rad > 0.04:
        solution = replace(solution, better_sampling=better_sampling(best, quick.misfit))
    return solution


def _misfit(fit: Fit) -> float:
    return fit.unexplained_rad


def _certain(fit: Fit) -> bool:
    """It explains the frames, and no other wavefront could, so the search can stop."""
    return fit.explained and fit.precise and fit.model.geometry.full_diversity_rad > 0.3


def _safe(fit: Fit) -> bool:
    """Certain, or so close that it cannot be a false minimum, which leaves several times as much."""
    seen_whole = fit.rays_lost < SPILLING and fit.model.geometry.full_diversity_rad > 0.6
    return _certain(fit) or (fit.unexplained_rad < 0.03 and fit.converged and fit.precise and seen_whole)


class _Valleys:
    """The minima that restarts have reached, all fitted to the same observation so that they compare."""

    def __init__(self, geometry: Geometry, observation: Observation, quick: Guess, fit: Fit) -> None:
        self._geometry, self._observation = geometry, observation
        self._samples = fit.model.grid.samples
        self._fresh: list[float] = []
        self._polished = [quick.values]
        self._fits = [fit if fit.observation is observation else first_fit(geometry, observation, fit.values)]
        self._least_guess_misfit = np.inf
        self._certain = False

    @property
    def best(self) -> Fit:
        return min(self._fits, key=lambda fit: fit.deviance)

    def add(self, guess: Guess) -> float:
        """Polish a guess if it could be the best. Returns the deviance that it comes to."""
        self._least_guess_misfit = min(self._least_guess_misfit, guess.misfit)
        for earlier, fit in zip(self._polished, self._fits, strict=True):
            if distance_rad(earlier, guess.values) < 0.05 + 0.2 * fit.unexplained_rad:
                return fit.deviance
        photons = self._observation.flux_e * self._geometry.planes
        hopeless = guess.misfit - self._observation.signal.size > 4 * photons * 0.3**2
        if guess.misfit > (1.02 if hopeless else 1.6) * self._least_guess_misfit:
            return np.inf
        fit = first_fit(self._geometry, self._observation, guess.values, min(self.best.dispersion, 30))
        self._polished.append(guess.values)
        self._fits.append(fit)
        if fit.unexplained_rad < 0.1 and fit.deviance < 1.5 * self.best.deviance:
            tidied = tidy(fit)
            if _safe(tidied):
                self._fits, self._polished, self._certain = [tidied], [guess.values], True
        return fit.deviance

    def agreeing(self) -> int:
        """How many fresh starts did as well as the best. If they did so elsewhere, `rivals` has them."""
        best = self.best
        return sum(deviance < best.deviance + 0.05 * best.excess + 30 for deviance in self._fresh)

    def explore(self) -> None:
        geometry, observation = self._geometry, self._observation
        rng = np.random.default_rng(0)
        flat = flat_start(geometry, observation)
        most = int(
            np.clip(_MOST_STARTS * (_REFERENCE_PIXELS / observation.signal.size) ** 0.5, 8, _MOST_STARTS)
        )
        if not self._certain:
            self.add(patient_guess(geometry, observation, twin(geometry, self.best.values), stages=0))
        if not self._certain and not self.best.mild:
            self._fresh.append(self._add_gerchberg_saxton(flat))
        for attempt in range(most):
            if self._certain:
                return
            start = shaken(flat, rng, rng.uniform(0.5, 2.5), 2) if attempt else flat
            self._fresh.append(self.add(patient_guess(geometry, observation, start)))
            best, agreeing = self.best, self.agreeing()
            if best.rays_lost > SPILLING and not self._certain and best.unexplained_rad < 0.25:
                # Where rays leave the window, a good part of the pupil can settle a whole wave out.
                start = shaken(best.values, rng, rng.uniform(0.3, 1.0), 0)
                self.add(patient_guess(geometry, observation, start, stages=int(rng.integers(3))))
            # A false minimum can draw several starts too, but it leaves a large misfit.
            if agreeing >= 3 and (best.mild or best.unexplained_rad < 0.1 or agreeing > max(attempt / 2, 4)):
                return

    def _add_gerchberg_saxton(self, flat: Values) -> float:
        """A free complex field has other false minima than Zernikes have, and fewer of them."""
        from aosense.estimation.fields import gs_guess  # loads the solvers, which a mild case has no use for

        found = gs_guess(self._geometry, self._observation)
        if found is None or not np.isfinite(found["wavefront"]).all():
            return np.inf
        return self.add(patient_guess(self._geometry, self._observation, flat | found, stages=0))

    def rivals(self) -> list[Fit]:
        """The next best minima, each well apart from the others."""
        kept = [self.best]
        for fit in sorted(self._fits, key=lambda fit: fit.deviance):
            close_in_cost = fit.deviance < kept[0].deviance + kept[0].excess + 200
            if close_in_cost and all(distance_rad(fit.values, other.values) > _RIVAL_RAD for other in kept):
                kept.append(fit)
        return kept[1:3]


def _against_rivals(best: Fit, rivals: list[Fit]) -> tuple[Fit, float]:
    """Give each rival the same terms. Returns the winner, and the distance to any that draws with it."""
    fits = [best, *(refit(best, start=best.values | rival.values) for rival in rivals)]
    best = min(fits, key=lambda fit: fit.deviance)
    draws = [fit for fit in fits if fit.deviance < best.deviance + 0.25 * best.excess + 30]
    distance = max(distance_rad(best.values, fit.values) for fit in draws)
    return best, distance if distance > _RIVAL_RAD else 0.0
