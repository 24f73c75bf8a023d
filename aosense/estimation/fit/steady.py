"""Tracking's descent where only the wavefront and each plane's light change, on the folded model."""

from typing import Any

import numpy as np

from aosense.estimation.fit.misfit import Likelihood
from aosense.estimation.fit.polish import Objective, objective_for
from aosense.estimation.fit.posterior import Fit
from aosense.estimation.fit.prior import Prior
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.model.folded import Folded, folded_for
from aosense.estimation.model.forward import Rendered
from aosense.estimation.model.groups import CORE_GROUPS, Values

_GROUPS = {*CORE_GROUPS, "asked_modes"}
# These are plain Gauss-Newton steps with the carried covariance. Where the first step is longer than this,
# or one is not so many times smaller than the last, a descent with a line search is surer.
_NEAR_RAD, _LEAST_PROGRESS = 0.12, 4.0


class _Frames(Rendered):
    """The frames alone. The fields behind them are seldom wanted, and are rendered in full if they are."""

    def __init__(
        self, objective: Objective, folded: Folded, vector: np.ndarray, frames: np.ndarray, spots: np.ndarray
    ) -> None:
        self.frames, self.spots, self.linear = frames, spots, spots
        self.pupil, self.blur = folded.pupil, folded.blur
        self.phase = objective.model.grid.known_phase + folded.last_phase()
        self._source = objective.model, objective.unknowns, vector, objective.held

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        model, unknowns, vector, held = self._source
        vars(self).update(vars(model.render(unknowns.point(vector, held))) | vars(self))
        return object.__getattribute__(self, name)


def steady_fit(
    geometry: Geometry,
    observation: Observation,
    start: Values,
    prior: Prior,
    held: Values,
    samples: int,
    covariance: np.ndarray,
    tolerance: float,
) -> Fit | None:
    """What `polish` would find from near by. None where this short cut does not serve."""
    if not start.keys() <= _GROUPS:
        return None
    plain = objective_for(geometry, observation, start, held, prior, samples)
    model, unknowns, likelihood = plain.model, plain.unknowns, plain.score
    first = unknowns.pack(start)
    if (folded := folded_for(model, held, unknowns.modes)) is None:
        return None
    assert isinstance(likelihood, Likelihood)
    most_promise = 4 * observation.flux_e * geometry.planes * _NEAR_RAD**2
    planes, ground, vector, promise = geometry.planes, model.backgrounds[0], first, np.inf
    while True:  # The vector is the modes, then each plane's flux, then each plane's background.
        single = vector.astype(np.float32)
        brightness, background = np.exp(single[-2 * planes : -planes, None]), single[-planes:, None]
        spots = folded.spots(single[: -2 * planes]).reshape(planes, -1)
        spots *= brightness
        frames = (spots + background * ground[0]).reshape(observation.signal.shape)
        slope = likelihood.slope(frames).reshape(planes, -1)
        in_light = np.vecdot(slope, spots), slope @ ground
        slope *= brightness
        gradient = np.concatenate([folded.gradient(slope), *in_light], dtype=float)
        gradient = gradient / 2 + plain.precision * (vector - plain.mean)
        step = covariance @ gradient
        promise, before = float(step @ gradient), promise
        if not promise < min(before / _LEAST_PROGRESS, most_promise):
            return None
        at, vector = vector, vector - step
        if promise < tolerance:
            break
    rendered = _Frames(plain, folded, at, frames, spots.reshape(frames.shape))
    return Fit(
        observation, model, unknowns, held, prior, vector, covariance, rendered,
        lambda: likelihood(frames)[0], True,
    )  # fmt: skip
