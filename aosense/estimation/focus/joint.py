"""Fit a few frames together under the filter's prediction, and hand back its next state.

Each frame has a whole set of numbers of its own. The prior ties them together: they differ by the mirror's
moves, which are known nearly, and by a little drift and turbulence. With one frame, this is a step of an
iterated Kalman filter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aosense.estimation.copies import changed
from aosense.estimation.focus.filter import FilterState, Motion, StateSpace, inverse
from aosense.estimation.frames.observation import Observation
from aosense.estimation.inference.descent import descend
from aosense.estimation.inference.misfit import Likelihood
from aosense.estimation.inference.refine import Objective, fit_of
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.forward import exact_model
from aosense.estimation.model.information import information_of

# Samples per wavelength/D of the Fisher matrix. In focus the light lies in rings one wavelength/D apart,
# so one sample could fall between them every time.
_DENSITY = 1.4


class Prediction:
    """The prior of the frames' numbers, [frame x number], from the `filtered` state at the last frame.

    changes_rad: the mirror's move before each frame but the first.
    """

    def __init__(
        self, space: StateSpace, filtered: FilterState, motion: Motion, changes_rad: Sequence[np.ndarray] = ()
    ) -> None:
        self.space, self.filtered, size = space, filtered, space.size
        frames = len(changes_rad) + 1
        passing = space.passing(motion)
        if frames == 1:
            self.mean, self.cross = filtered.mean[:-1], filtered.covariance[:-1]
            self.covariance = self.cross[:, :-1].copy()
        else:
            passing, mapping = np.tile(passing, frames), np.tile(np.eye(size, size + 1), (frames, 1))
            between = np.zeros((frames * size,) * 2)
            for later, change in enumerate(changes_rad, 1):
                mapping[: later * size, -1] -= np.tile(space.padded(change)[:-1], later)
                ageing = np.diag(space.ageing(motion, change)[:-1])
                between[: later * size, : later * size] += np.tile(ageing, (later, later))
            self.mean, self.cross = mapping @ filtered.mean, mapping @ filtered.covariance
            self.covariance = self.cross @ mapping.T + between
        self.covariance.ravel()[:: frames * size + 1] += passing
        self.precision = inverse(self.covariance)


@dataclass(frozen=True, eq=False)
class Joint:
    """vector, covariance: of all the frames' numbers. cost: the chi-square of the frames and the prior."""

    prediction: Prediction
    fits: list[SpotFit]
    vector: np.ndarray
    covariance: np.ndarray
    cost: float

    @cached_property
    def pull(self) -> np.ndarray:
        """How hard the frames pull each number from what was expected, in inverse units."""
        return self.prediction.precision @ (self.vector - self.prediction.mean)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.prediction.filtered.mean + self.pull @ self.prediction.cross

    @cached_property
    def pull_covariance(self) -> np.ndarray:
        """That of `pull`, if the prior is right."""
        precision = self.prediction.precision
        return precision - precision @ self.covariance @ precision

    @cached_property
    def filtered(self) -> FilterState:
        prediction = self.prediction
        if len(self.fits) == 1:
            covariance = (
                prediction.filtered.covariance - prediction.cross.T @ self.pull_covariance @ prediction.cross
            )
        else:  # That difference would be lost in the rounding of a wide prior.
            gain = np.linalg.solve(prediction.covariance, prediction.cross)
            covariance = (
                prediction.filtered.covariance - prediction.cross.T @ gain + gain.T @ self.covariance @ gain
            )
        return FilterState(self.mean, (covariance + covariance.T) / 2)

    @property
    def unexplained_rad(self) -> float:
        excess, photons = (sum(getattr(fit, n) for fit in self.fits) for n in ("excess", "telling_photons"))
        return float(np.sqrt(excess / (4 * photons)))


class JointLikelihood:
    """One-plane observations of one window, ready to be fitted.

    dispersion: how many times the noise's variance the model's own error makes it act like.
    pattern: a residual that is expected in every frame, and is not to be fitted.
    """

    def __init__(
        self,
        space: StateSpace,
        observations: Sequence[Observation],
        samples: int,
        dispersion: float = 1.0,
        pattern: np.ndarray | None = None,
    ) -> None:
        self.space, self.observations, self.dispersion = space, observations, dispersion
        self.model = exact_model(space.geometry, observations[0].window, samples, space.held)
        zero, endless = np.zeros(space.size), np.full(space.size, np.inf)
        self.objectives = [
            Objective(self.model, space.unknowns, space.held, Likelihood(each), zero, endless)
            for each in (
                observations
                if pattern is None
                else [changed(o, signal=o.signal - pattern) for o in observations]
            )
        ]
        self.parts = [slice(k * space.size, (k + 1) * space.size) for k in range(len(observations))]

    def covariance_at(self, prediction: Prediction, vector: np.ndarray) -> np.ndarray:
        space, precision = self.space, prediction.precision.copy()
        samples = max(self.model.grid.samples - 8, min(self.model.grid.samples, 32))
        for observation, part in zip(self.observations, self.parts, strict=True):
            point = space.unknowns.point(vector[part], space.held)
            background = float(point.light[0, 1]) / observation.signal.size
            floor = np.array([observation.floor + max(background, -0.5 * observation.floor)])
            counted = observation.counted * np.float32(observation.flux_e / self.dispersion)
            precision[part, part] += information_of(
                self.model, space.unknowns, point, counted, floor, samples, density=_DENSITY
            )
        precision.ravel()[:: len(vector) + 1] *= 1 + 1e-6  # the Fisher matrix is summed in float32
        return inverse(precision)

    def fitted(
        self,
        prediction: Prediction,
        start: np.ndarray,
        steps: int,
        tolerance: float,
        covariance: np.ndarray | None = None,
    ) -> Joint:
        """Descend from `start`. The covariance is taken there, unless it is given."""
        if covariance is None:
            covariance = self.covariance_at(prediction, start)

        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            offset = vector - prediction.mean
            gradient = 2 * (prediction.precision @ offset)
            cost = float(offset @ gradient) / 2
            for each, part in zip(self.objectives, self.parts, strict=True):
                misfit, in_own = each(vector[part])
                cost += misfit / self.dispersion
                gradient[part] += in_own / self.dispersion
            return cost, gradient

        space, noise = self.space, 1.3 * sum(each.signal.size for each in self.observations) / self.dispersion
        longest = np.concatenate([space.unknowns.steps] * len(self.parts))
        vector, cost, converged = descend(
            objective, start, covariance, steps, tolerance, 3e-3, longest, noise
        )
        fits = [
            fit_of(each, observation, space.prior, vector[part], covariance[part, part], converged)
            for each, observation, part in zip(self.objectives, self.observations, self.parts, strict=True)
        ]
        return Joint(prediction, fits, vector, covariance, cost)
