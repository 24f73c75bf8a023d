"""The descent to the most probable parameters, from a start in the right minimum."""

import numpy as np
from scipy.linalg import lapack

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.sampling import stretch_of
from aosense.estimation.frames.observation import Observation
from aosense.estimation.frames.window import most_samples
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.descent import descend
from aosense.estimation.inference.misfit import Likelihood, Misfit, RootMisfit
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.forward import Model, Rendered, exact_model
from aosense.estimation.model.information import information_of
from aosense.estimation.model.unknowns import Unknowns, unknowns_for
from aosense.estimation.model.values import distance_rad
from aosense.optics.vector import cusp_reach

_FAR_RAD = 0.12
_BRIGHT_PHOTONS = 2e5


class Objective:
    """A misfit plus the prior, as a function of the unknowns' vector. Keeps its last frames."""

    def __init__(
        self,
        model: Model,
        unknowns: Unknowns,
        held: Values,
        misfit: Misfit,
        mean: np.ndarray,
        variance: np.ndarray,
    ) -> None:
        self.model, self.unknowns, self.held, self.score = model, unknowns, held, misfit
        self.mean, self.precision = mean, 1 / variance
        self.rendered: Rendered
        self.misfit: float
        self.misfit_gradient: np.ndarray
        self._last: tuple[np.ndarray, tuple[float, np.ndarray]] | None = None

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        if self._last is None or self._last[0] is not vector:
            self._last = vector, self._evaluate(vector)
        return self._last[1]

    @property
    def vector(self) -> np.ndarray:
        """The one that `rendered` is of."""
        assert self._last is not None
        return self._last[0]

    def _evaluate(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        point = self.unknowns.point(vector, self.held)
        self.rendered = self.model.render(point)
        self.misfit, in_frames = self.score(self.rendered.frames)
        self.misfit_gradient = self.unknowns.gather(*self.model.gradient(point, self.rendered, in_frames))
        offset = vector - self.mean
        pull = self.precision * offset
        return self.misfit + float(pull @ offset), self.misfit_gradient + 2 * pull

    def with_misfit(self, misfit: Misfit) -> "Objective":
        return Objective(self.model, self.unknowns, self.held, misfit, self.mean, 1 / self.precision)


def grid_samples(
    geometry: Geometry, observation: Observation, spare: float, modes: int = 37, stretch: float = 1.0
) -> int:
    """A pupil grid whose repeats of the spot lie `spare` wavelength/D beyond the window's width."""
    width = 2 * geometry.reach_of(observation.window.shape) / geometry.setup.optics.band[0]
    # A finer sampling than was given makes the window wider, in wavelength/D.
    width *= max(1 / stretch - 0.03, 1)
    return min(geometry.samples_for(width + spare, modes), most_samples(geometry, observation.window))


def objective_for(
    geometry: Geometry, observation: Observation, free: Values, held: Values, prior: Prior, samples: int = 0
) -> Objective:
    """The likelihood and the prior, on a pupil grid of at least `samples`."""
    unknowns = unknowns_for(geometry, free)
    # Only in bright light does the faint repeat of the spot's wings matter.
    blunted = (
        observation.model_variance.rise * observation.flux_e > 5 and observation.flux_e < 20 * _BRIGHT_PHOTONS
    )
    spare: float = 26 if observation.flux_e > _BRIGHT_PHOTONS and not blunted else 14
    samples = min(samples, most_samples(geometry, observation.window))
    # Folded back into the window, the cusp's light would pass for spherical aberration. Far out it is faint.
    spare += min(1.5 * cusp_reach(geometry.setup.optics), 50)
    samples = max(
        samples, grid_samples(geometry, observation, spare, unknowns.modes, stretch_of(held | free))
    )
    model = exact_model(geometry, observation.window, samples, held | free)
    return Objective(model, unknowns, held, Likelihood(observation), *prior.moments(unknowns))


def information_at(objective: Objective, observation: Observation, vector: np.ndarray) -> np.ndarray:
    geometry, unknowns = objective.model.geometry, objective.unknowns
    point = unknowns.point(vector, objective.held)
    least = grid_samples(geometry, observation, 6, unknowns.modes, stretch_of(point.shared))
    samples = int(np.clip(objective.model.grid.samples - 16, least, least + 32))
    floor = observation.floor + np.maximum(
        point.light[:, 1] / observation.signal[0].size, -0.5 * observation.floor
    )
    counted = observation.counted * np.float32(observation.flux_e)
    return information_of(objective.model, unknowns, point, counted, floor, samples)


def inverse_root(information: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """An upper triangle R whose R R' is the covariance, with as little damping as float32 sums call for."""
    diagonal = np.diag(information) + precision
    for damping in (1e-9, 1e-6, 1e-3, 1.0):
        matrix = information.copy().T
        np.fill_diagonal(matrix, diagonal * (1 + damping))
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if not failed:
            _invert_lower(factor)
            return factor.T
    return np.diag(np.nan_to_num(diagonal, nan=1.0) ** -0.5)


def _invert_lower(triangle: np.ndarray) -> None:
    """In place and by halves, whose products run twice as fast as LAPACK's own routine."""
    if len(triangle) <= 64:
        triangle[:] = lapack.dtrtri(triangle, lower=True)[0]
        return
    first, second = slice(len(triangle) // 2), slice(len(triangle) // 2, None)
    _invert_lower(triangle[first, first])
    _invert_lower(triangle[second, second])
    triangle[second, first] = -(triangle[second, second] @ triangle[second, first] @ triangle[first, first])


def covariance_of(information: np.ndarray, precision: np.ndarray) -> np.ndarray:
    root = inverse_root(information, precision)
    return root @ root.T


def descend_from(
    objective: Objective,
    observation: Observation,
    vector: np.ndarray,
    covariance: np.ndarray,
    steps: int,
    tolerance: float,
) -> tuple[np.ndarray, bool]:
    """The minimum, and whether it was reached."""
    longest = np.maximum(objective.unknowns.steps, 0.3 * np.abs(vector))
    gradient = objective(vector)[1]
    if gradient @ covariance @ gradient > 16 * observation.flux_e * len(observation.signal) * _FAR_RAD**2:
        # From afar, the likelihood's steep walls at dark pixels throw a descent into false minima.
        gentle = objective.with_misfit(RootMisfit(observation, objective.model))
        vector = descend(gentle, vector, covariance, steps, tolerance, 0.05, longest).vector
    # Beyond the noise, a misfit is the model's, and its last hundredth is not worth finding.
    noise = 1.3 * observation.signal.size
    vector, _, converged = descend(objective, vector, covariance, steps, tolerance, 3e-3, longest, noise)
    return vector, converged


def refine(
    geometry: Geometry,
    observation: Observation,
    start: Values,
    prior: Prior,
    *,
    held: Values | None = None,
    samples: int = 0,
    covariance: np.ndarray | None = None,
    rounds: int = 3,
    steps: int = 20,
    tolerance: float = 4.0,
) -> SpotFit:
    """Fit the blocks of `start`, under a prior that is taken as it is.

    `covariance`, from a fit near by, spares the Fisher matrix. `tolerance` is the chi-square that the
    last, unchecked step may promise.
    """
    objective = objective_for(geometry, observation, start, held or {}, prior, samples)
    unknowns = objective.unknowns
    vector, converged = unknowns.pack(start), False
    for _ in range(rounds):
        if covariance is None:
            covariance = covariance_of(information_at(objective, observation, vector), objective.precision)
        anchor = vector
        vector, converged = descend_from(objective, observation, vector, covariance, steps, tolerance)
        if converged and distance_rad(unknowns.unpack(vector), unknowns.unpack(anchor)) < thresholds.NEAR_RAD:
            break
        covariance = covariance if rounds == 1 else None
    if not rounds:
        objective(vector)
        covariance = np.diag(1 / objective.precision)
    if covariance is None:
        covariance = covariance_of(information_at(objective, observation, vector), objective.precision)
    return fit_of(objective, observation, prior, vector, covariance, converged)


def fit_of(
    objective: Objective,
    observation: Observation,
    prior: Prior,
    vector: np.ndarray,
    covariance: np.ndarray,
    converged: bool,
) -> SpotFit:
    model, unknowns, held, rendered = objective.model, objective.unknowns, objective.held, objective.rendered
    return SpotFit(
        model, unknowns, held, prior, vector, covariance, rendered, converged, observation, objective.misfit
    )


def refit(
    fit: SpotFit,
    observation: Observation | None = None,
    start: Values | None = None,
    samples: int = 0,
    covariance: np.ndarray | None = None,
) -> SpotFit:
    """`fit` again, with whatever is given changed."""
    return refine(
        fit.geometry,
        observation or fit.observation,
        start or fit.free,
        fit.prior,
        held=fit.held,
        samples=max(samples, fit.model.grid.samples),
        covariance=covariance,
        tolerance=4 * fit.dispersion,
    )
