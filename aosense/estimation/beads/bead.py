"""One bead of a field: its window, with its neighbours' light taken out, and its own few numbers."""

from dataclasses import dataclass, field, replace

import numpy as np

from aosense.estimation.beads.finding import CLUMP, WIDE
from aosense.estimation.blocks.block import Values
from aosense.estimation.frames.observation import Observation
from aosense.estimation.inference.ensemble import FisherMatrices
from aosense.estimation.inference.refine import (
    Objective,
    covariance_of,
    descend_from,
    fit_of,
    objective_for,
)
from aosense.estimation.inference.residuals import without_outliers
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.values import lasting, without

# How far a neighbour's model may be wrong, as a share of its light: if it is a fitted single bead, and if not
_NEIGHBOUR_ERROR, _CLUMP_ERROR = 0.05, 0.5
_FITTED_WITHIN = 25.0  # chi-square


@dataclass(eq=False)
class Bead:
    """place: (row, column) in the frames. reason: why it is left out, or "".

    seen: its window as the camera saw it. fit: with the shared wavefront.
    guessed: its `spots` until it has a fit.
    defocus_rad: how much further from focus it is than the shared wavefront says.
    """

    place: np.ndarray
    reason: str
    seen: Observation
    fit: SpotFit | None = None
    guessed: np.ndarray | None = None
    defocus_rad: float = 0.0
    neighbours: list["Bead"] = field(default_factory=list)

    @property
    def spots(self) -> np.ndarray | None:
        """Its light in its window, as shares of the window's flux."""
        return np.maximum(self.fit.rendered.spots, 0) if self.fit else self.guessed

    def light_in(self, other: "Bead") -> tuple[tuple[slice, ...], np.ndarray]:
        """Where this bead's window overlaps the other's, in that one; and its counts there."""
        spots = self.spots
        assert spots is not None
        ours, theirs = self.seen.window, other.seen.window
        first = np.maximum(ours.corner, theirs.corner)
        last = np.minimum(np.add(ours.corner, ours.shape), np.add(theirs.corner, theirs.shape))
        here, there = (
            (slice(None), *map(slice, first - each.corner, last - each.corner)) for each in (ours, theirs)
        )
        return there, spots[here] * np.float32(self.seen.flux_counts)

    def alone(self) -> Observation:
        """The window without the neighbours' light. Their noise stays, and the doubt of their models."""
        seen = self.seen
        light, doubt = np.zeros((2, *seen.signal.shape), np.float32)
        for other in self.neighbours:
            if other.fit or other.guessed is not None:
                where, counts = other.light_in(self)
                light[where] += counts
                known = other.fit is not None and other.reason not in (CLUMP, WIDE)
                doubt[where] += counts * (_NEIGHBOUR_ERROR if known else _CLUMP_ERROR)
        if not light.any():
            return seen
        light, doubt = light / np.float32(seen.flux_counts), doubt / np.float32(seen.flux_counts)
        alone = replace(seen, signal=seen.signal - light, stray=light / np.float32(seen.flux_e) + doubt**2)
        return alone.with_model_variance(
            seen.model_variance, alone.signal if (spots := self.spots) is None else spots
        )

    def refresh(self) -> None:
        """Take in the neighbours' latest models, and leave out the pixels that are outliers."""
        assert self.fit is not None
        fit = replace(self.fit, observation=self.alone())
        self.fit = replace(fit, observation=without_outliers(fit))
        self.seen = replace(self.seen, used=self.fit.observation.used)


class Fitter:
    """Fits single beads on the bench of a `shared` fit.

    focus: the modes of a unit of the defocus shape, by which one bead lies deeper than another.
    """

    def __init__(self, shared: SpotFit) -> None:
        self.shared, self._matrices = shared, FisherMatrices()
        self._values = without(lasting(shared.values, "stack", "frame"), "background_slope")
        self._bench = lasting(shared.values, "bench")
        geometry, modes = shared.geometry, len(shared.unknowns.places("wavefront", "asked_modes"))
        self.focus = geometry.as_modelled(geometry.defocus_zernikes(modes), change=True)

    def place(self, bead: Bead, start: Values, defocus_rad: float) -> None:
        """Fit its tip, tilt, focus, flux and background, from those in `start`."""
        observation = bead.alone()
        objective = self._objective(observation)
        unknowns, modes = objective.unknowns, len(self.focus)
        vector = unknowns.pack(self._values | {name: start[name] for name in ("flux", "background")})
        vector[:modes] += defocus_rad * self.focus
        vector[:2] = start["wavefront"][:2]
        moves = np.eye(unknowns.size)[:, [0, 1, 2, *unknowns.places("flux", "background")]]
        moves[:modes, 2] = self.focus
        information = moves.T @ self._matrices.at(objective, observation, vector) @ moves
        covariance = moves @ covariance_of(information, np.full(len(information), 0.1)) @ moves.T
        converged = descend_from(objective, observation, vector, covariance, 12, 4 * _FITTED_WITHIN)[1]
        bead.defocus_rad = defocus_rad + float(objective.vector[2] - vector[2]) / self.focus[2]
        bead.fit = fit_of(objective, observation, self.shared.prior, objective.vector, covariance, converged)

    def alone(self, placed: SpotFit) -> SpotFit:
        """With a wavefront of its own."""
        observation = placed.observation
        objective = self._objective(observation)
        own = objective.unknowns.places("wavefront", "asked_modes", "flux", "background")
        vector = objective.unknowns.pack(placed.values)
        information = self._matrices.at(objective, observation, vector)
        covariance = np.zeros_like(information)
        covariance[np.ix_(own, own)] = covariance_of(information[np.ix_(own, own)], objective.precision[own])
        vector, converged = descend_from(objective, observation, vector, covariance, 25, _FITTED_WITHIN)
        return fit_of(objective, observation, self.shared.prior, vector, covariance, converged)

    def _objective(self, observation: Observation) -> Objective:
        return objective_for(self.shared.geometry, observation, self._values, self._bench, self.shared.prior)
