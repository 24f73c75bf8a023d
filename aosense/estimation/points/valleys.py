"""Other minima than the first: restarts on a plain bench, which is quick and cannot hide a false one."""

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Values
from aosense.estimation.inference.coarse import Guess, flat_start, patient_guess, shaken, twin
from aosense.estimation.inference.learning import first_fit
from aosense.estimation.inference.residuals import tidy
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.values import distance_rad
from aosense.estimation.progress import announce

_MOST_STARTS = 40
_REFERENCE_PIXELS = 3 * 64 * 64


def beyond_doubt(fit: SpotFit) -> bool:
    """So close a fit, on so plain a bench, that it cannot be a false minimum."""
    if (
        fit.explained
        and fit.roughness_rad < thresholds.MODEL_ERROR_RAD
        and fit.noise_rad < thresholds.PRECISE_RAD
    ):
        return fit.geometry.full_diversity_rad > thresholds.LITTLE_DIVERSITY_RAD
    return fit.rays_lost < thresholds.SPILLING and _close(fit)


def sure_but_for_rim(fit: SpotFit) -> bool:
    """Only the part whose rays are lost is in doubt. Restarts could settle that only on a plain bench."""
    uneven = np.linalg.norm(fit.values.get("amplitude", 0.0)) > thresholds.RIPPLED
    return bool(uneven) and not fit.mild and fit.unexplained_rad < thresholds.TIGHT_FIT_RAD and _close(fit)


def _close(fit: SpotFit) -> bool:
    return (
        fit.converged
        and fit.as_field_rad(fit.excess + fit.chance_excess) < thresholds.CLOSE_FIT_RAD
        and fit.flexible_rad < thresholds.PLAIN_BENCH_RAD
        and (
            fit.fine_rad < thresholds.PLAIN_BENCH_RAD
            or (
                fit.unexplained_rad < thresholds.TIGHT_FIT_RAD
                and fit.flexible_rad < thresholds.PLAIN_BENCH_RAD / 2
                and not fit.slipped
            )
        )
        and fit.geometry.full_diversity_rad > 2 * thresholds.LITTLE_DIVERSITY_RAD
    )


class Valleys:
    """The minima that restarts have reached, all with the observation and the held bench of `first`."""

    def __init__(self, first: SpotFit) -> None:
        self._geometry, self._observation, self._held = first.geometry, first.observation, first.held
        self._fresh: list[float] = []
        self._polished, self._fits = [first.values], [first]
        self._least_guess_misfit = np.inf
        self._certain = False

    @property
    def best(self) -> SpotFit:
        return min(self._fits, key=lambda fit: fit.deviance)

    def descend(self, start: Values, stages: int) -> float:
        """Go down from `start`, and polish the guess if it could be the best. Returns its deviance."""
        guess: Guess = patient_guess(self._geometry, self._observation, start, self._held, stages)
        self._least_guess_misfit = min(self._least_guess_misfit, guess.misfit)
        for earlier, fit in zip(self._polished, self._fits, strict=True):
            if distance_rad(earlier, guess.values) < 0.05 + 0.5 * min(fit.unexplained_rad, 0.3):
                return fit.deviance
        photons = self._observation.flux_e * self._geometry.planes
        hopeless = guess.misfit - self._observation.signal.size > 4 * photons * 0.3**2
        if guess.misfit > (1.02 if hopeless else 1.6) * self._least_guess_misfit:
            return np.inf
        fit = first_fit(self._geometry, self._observation, guess.values, self._held)
        self._polished.append(guess.values)
        self._fits.append(fit)
        if fit.unexplained_rad < thresholds.FAIR_FIT_RAD and fit.deviance < 1.5 * self.best.deviance:
            tidied = tidy(fit)
            if beyond_doubt(tidied) and tidied.noise_rad < thresholds.PRECISE_RAD:
                self._fits, self._polished, self._certain = [tidied], [guess.values], True
        return fit.deviance

    def agreeing(self) -> int:
        """How many fresh starts did as well as the best. If they did so elsewhere, `rivals` has them."""
        best = self.best
        return sum(deviance < best.deviance + 0.05 * best.excess + 30 for deviance in self._fresh)

    def explore(self) -> None:
        geometry, observation = self._geometry, self._observation
        rng, flat = np.random.default_rng(0), flat_start(geometry, observation)
        most = int(
            np.clip(_MOST_STARTS * (_REFERENCE_PIXELS / observation.signal.size) ** 0.5, 8, _MOST_STARTS)
        )
        if not self._certain:
            self.descend(twin(geometry, self.best.values), stages=0)
        if not self._certain and not self.best.mild:
            self._fresh.append(self._descend_from_field(flat))
        for attempt in range(most):
            if self._certain:
                return
            announce("Trying other starts", 0.35 + 0.3 * attempt / most)
            self._fresh.append(
                self.descend(shaken(flat, rng, rng.uniform(0.5, 2.5), 2) if attempt else flat, 3)
            )
            best, agreeing = self.best, self.agreeing()
            if (
                best.rays_lost > thresholds.SPILLING
                and not self._certain
                and best.unexplained_rad < thresholds.POOR_FIT_RAD
            ):
                # Where rays leave the window, a good part of the pupil can settle a whole wave out.
                self.descend(shaken(best.values, rng, rng.uniform(0.3, 1.0), 0), int(rng.integers(3)))
            # A false minimum can draw several starts too, but it leaves a large misfit.
            if agreeing >= 3 and (
                best.mild or best.unexplained_rad < thresholds.FAIR_FIT_RAD or agreeing > max(attempt / 2, 4)
            ):
                return

    def _descend_from_field(self, flat: Values) -> float:
        """A free complex field has other false minima than Zernikes have, and fewer of them."""
        from aosense.estimation.points.fields import (
            field_guess,  # loads the solvers, which a mild case does not need
        )

        found = field_guess(self._geometry, self._observation, self._held)
        if found is None or not np.isfinite(found["wavefront"]).all():
            return np.inf
        return self.descend(flat | found, stages=0)

    def contenders(self) -> list[SpotFit]:
        """The best minimum and the next best, each well apart from the others."""
        kept = [self.best]
        for fit in sorted(self._fits, key=lambda fit: fit.deviance):
            close_in_cost = fit.deviance < kept[0].deviance + 0.5 * kept[0].excess + 200
            if close_in_cost and all(
                distance_rad(fit.values, other.values) > thresholds.RIVAL_RAD for other in kept
            ):
                kept.append(fit)
        return kept[:3]
