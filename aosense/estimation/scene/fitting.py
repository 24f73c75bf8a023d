"""One descent of a scene's likelihood, and what is relearnt between two of them."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np

from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.descent import descend
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.refine import inverse_root
from aosense.estimation.limits import LIMITS
from aosense.estimation.model.forward import Rendered
from aosense.estimation.model.unknowns import Point, Unknowns, point_of, unknowns_for
from aosense.estimation.progress import checkpoint
from aosense.estimation.scene.likelihood import SceneLikelihood, SpotSize
from aosense.estimation.scene.weights import Weights, learnt_weights

_LEAST_WIDTH = 24  # wavelength/D
_MOST_WIDTH = 128
_PROBE, _FEW_AXES = 0.1, 3
_WINGS = 7  # beyond the rays


@dataclass(frozen=True, eq=False)
class Trial:
    """The free blocks' `values`, under one likelihood and one set of weights.

    last_noll: the modes above it are held near zero.
    """

    likelihood: SceneLikelihood
    weights: Weights
    values: Values
    held: Values
    prior: Prior
    last_noll: int = CORE_NOLL
    converged: bool = False

    @cached_property
    def unknowns(self) -> Unknowns:
        geometry = self.likelihood.geometry
        unknowns = unknowns_for(geometry, self.values)
        if "air" not in self.values or geometry.setup.diversity is None:
            return unknowns
        return geometry.keep(("mirror", unknowns), lambda: _with_mirror_errors(geometry, unknowns))

    @cached_property
    def vector(self) -> np.ndarray:
        return self.unknowns.pack(self.values)

    @property
    def point(self) -> Point:
        return self.unknowns.point(self.vector, self.held)

    @cached_property
    def rendered(self) -> Rendered:
        return self.likelihood.model.render(self.point)

    @cached_property
    def information(self) -> np.ndarray:
        return self.likelihood.information(self.unknowns, self.point, self.weights)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.prior.moments(self.unknowns)
        variance[self.last_noll - 1 : CORE_NOLL - 1] *= 0.01
        return mean, variance

    @cached_property
    def covariance(self) -> np.ndarray:
        root = inverse_root(self.information, 1 / self._moments[1])
        return root @ root.T

    def objective(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus twice the log of the posterior, and its gradient."""
        mean, variance = self._moments
        cost, gradient = self.likelihood.cost(vector, self.unknowns, self.held, self.weights)
        pull = (vector - mean) / variance
        return cost + float(pull @ (vector - mean)), gradient + 2 * pull

    @cached_property
    def cost(self) -> float:
        return self.objective(self.vector)[0]

    def descended(self, steps: int, tolerance: float, covariance: np.ndarray | None = None) -> "Trial":
        covariance = self.covariance if covariance is None else covariance
        found = descend(self.objective, self.vector, covariance, steps, tolerance, 0.0, self.unknowns.steps)
        return replace(self, values=self.unknowns.unpack(found.vector), converged=found.converged)

    def checked(self, covariance: np.ndarray) -> np.ndarray:
        """`covariance`, widened wherever the cost itself is flatter than it says.

        The information is summed over cells, which smears the lines of a regular scene's spectrum. Stripes
        or a lattice then seem to show modes that they do not.
        """
        modes = self.unknowns.places("wavefront")[2:]
        gradient = self.objective(self.vector)[1]

        def curvature(steps: np.ndarray) -> np.ndarray:
            bends = []
            for step in steps:
                checkpoint()
                bends.append((self.objective(self.vector + _PROBE * step)[1] - gradient) / (2 * _PROBE))
            matrix = steps @ np.transpose(bends)
            return (matrix + matrix.T) / 2

        few = np.linalg.eigvalsh(curvature(loosest_steps(covariance, modes, _FEW_AXES)))
        if few[0] > 0.5 and few[-1] < 2:
            return covariance
        steps = _axes(covariance, np.r_[modes, self.unknowns.places("flux", "jitter")])
        shares, turns = np.linalg.eigh(curvature(steps))
        steps = turns.T @ steps
        by_prior = np.square(steps) @ (1 / self._moments[1])
        return covariance + steps.T * (1 / np.maximum(shares, by_prior).clip(1e-6, 1) - 1) @ steps

    def reweighted(self, likelihood: SceneLikelihood | None = None, most_misfit: float = 1.0) -> "Trial":
        """With the object's spectrum and the model's error as these values show them."""
        likelihood = likelihood or self.likelihood
        rendered = self.rendered if likelihood is self.likelihood else likelihood.model.render(self.point)
        weights = learnt_weights(likelihood.spectra, likelihood.transfer(rendered), most_misfit)
        return replace(self, likelihood=likelihood, weights=weights)


def loosest_steps(covariance: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    return _axes(covariance, places)[-count:]


def _axes(covariance: np.ndarray, places: np.ndarray) -> np.ndarray:
    """[axis, unknown]: one standard error along each axis of some unknowns, with the others following."""
    variances, axes = np.linalg.eigh(covariance[np.ix_(places, places)])
    return (covariance[:, places] @ axes / np.sqrt(np.maximum(variances, 1e-30))).T


def diversity_modes_rad(geometry: Geometry) -> np.ndarray:
    """[plane, mode]: the diversity that was given, in Z4 to Z37."""
    grid = geometry.grid(32)
    lit = grid.aperture > 0.5
    modes = grid.modes(CORE_NOLL).astype(float)[:, lit]
    modes[0] = 1
    return np.linalg.lstsq(modes.T, grid.known_phase[:, lit].T)[0].T[:, 3:]


def _with_mirror_errors(geometry: Geometry, unknowns: Unknowns) -> Unknowns:
    """A mirror does not make quite the diversity that it was told. Each frame's own wavefront is then
    expected to grow with its diversity, and most in the modes that were asked for."""
    given = diversity_modes_rad(geometry)
    others = np.linalg.norm(given, axis=1, keepdims=True) * BLOCKS["air"].shape(CORE_NOLL - 3)
    changed = copy(unknowns)
    changed.shape = unknowns.shape.copy()
    changed.shape[unknowns.where["air"]] = np.hypot(given, others).ravel() + 1e-3
    return changed


def ray_reaches(geometry: Geometry, values: Values) -> tuple[float, float]:
    """How far along either axis most of the rays land, and nearly all of them, in wavelength/D."""
    grid, point = geometry.grid(32), point_of(geometry, values)
    phase = grid.known_phase + point.phase @ grid.modes(point.phase.shape[1])
    far = np.abs(np.concatenate(grid.ray_landings(phase), axis=1))
    most, nearly_all = np.quantile(far, (0.9, 0.995), axis=1).max(axis=1).tolist()
    return most, nearly_all


def spot_size(geometry: Geometry, reach: float) -> SpotSize:
    """For rays that land so many wavelength/D from the axis."""
    width = int(np.clip(8 * ceil(2 * (reach + _WINGS) / 8), _LEAST_WIDTH, _MOST_WIDTH))
    width = max(width, 8 * ceil((2 * geometry.blur_radius + 8) / 8))
    return SpotSize(
        width, min(geometry.samples_for(width + 8, geometry.setup.max_noll), LIMITS["pupil_samples"])
    )
