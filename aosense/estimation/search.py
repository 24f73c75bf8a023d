"""The `auto` method: the cheapest route that explains the frames, or the best of many that do not."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from aosense.estimation.capture import guesses, quick_guess
from aosense.estimation.fit import Fit, polish
from aosense.estimation.geometry import Geometry
from aosense.estimation.prepare import Observation
from aosense.estimation.refine import asked_terms, extend, tidy
from aosense.estimation.terms import Values, catalogue_of


@dataclass(frozen=True)
class Solution:
    """A fit, and what the search learnt of its rivals.

    confirmed: separate starts agreed on it. rival_rad: how far off another wavefront is that fits as well.
    """

    fit: Fit
    confirmed: bool = True
    rival_rad: float = 0.0


def distance_rad(first: Values, second: Values) -> float:
    """The RMS difference of two wavefronts over Z4 to Z37."""
    return float(np.linalg.norm(first["wavefront"][2:] - second["wavefront"][2:]))


def first_fit(geometry: Geometry, observation: Observation, start: Values) -> Fit:
    names = asked_terms(geometry.setup.fit, catalogue_of(geometry), observation.sloped)
    return tidy(polish(geometry, observation, names, start))


def search(geometry: Geometry, observation: Observation, tracked: Fit | None = None) -> Solution:
    quick = quick_guess(geometry, observation)
    fit = first_fit(geometry, observation, quick.values)
    if fit.explained:
        return Solution(fit)
    if fit.unexplained_rad > 0.1:
        best = min(islice(guesses(geometry, observation), 3), key=lambda guess: guess.misfit)
        fit = min(fit, first_fit(geometry, observation, best.values), key=lambda f: f.unexplained_rad)
    return Solution(extend(fit))
