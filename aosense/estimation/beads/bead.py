"""One bead of a field: its window, with its neighbours' light taken out, and its own few numbers."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from aosense.estimation.beads.finding import CLUMP, WIDE
from aosense.estimation.blocks.block import Values
from aosense.estimation.frames.observation import Observation
from aosense.estimation.inference.refine import (
    Objective,
    covariance_of,
    descend_from,
    fit_of,
    information_at,
    objective_for,
)
from aosense.estimation.inference.residuals import without_outliers
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.values import lasting, without

# How far a neighbour's model may be wrong, as a share of its light: if it is a fitted single bead, and if not
_NEIGHBOUR_ERROR, _CLUMP_ERROR = 0.05, 0.5
_PLACED_WITHIN = 25.0  # chi-square


class _Information(NamedTuple):
    matrix: np.ndarray
    scale: np.ndarray
    defocus_rad: float


@dataclass(eq=False)
class Bead:
    """place: (row, column) in the frames. reason: why it is left out, or "".

    seen: its window as the camera saw it. fit: with the shared wavefront.
    spots: its light in that window, as shares of the window's flux: from `fit`, or until then a guess.
    defocus_rad: how much further from focus it is than the shared wavefront says.
    """

    place: np.ndarray
    reason: str
    seen: Observation
    fit: SpotFit | None = None
    spots: np.ndarray | None = None
    defocus_rad: float = 0.0
    neighbours: list["Bead"] = field(default_factory=list)

    def light_in(self, other: "Bead") -> tuple[tuple[slice, ...], np.ndarray]:
        """Where this bead's window overlaps the other's, in that one; and its counts there."""
        assert self.spots is not None
        ours, theirs = self.seen.window, other.seen.window
        first = np.maximum(ours.corner, theirs.corner)
        last = np.minimum(np.add(ours.corner, ours.shape), np.add(theirs.corner, theirs.shape))
        here, there = (
            (slice(None), *map(slice, first - each.corner, last - each.corner)) for each in (ours, theirs)
        )
        return there, self.spots[here] * np.float32(self.seen.flux_counts)

    def alone(self) -> Observation:
        """The window without the neighbours' light. Their noise stays, and the doubt of their models."""
        seen = self.seen
        light, doubt = np.zeros((2, *seen.signal.shape), np.float32)
        for other in self.neighbours:
            if other.spots is not None:
                where, counts = other.light_in(self)
                light[where] += counts
                known = other.fit is not None and other.reason not in (CLUMP, WIDE)
                doubt[where] += counts * (_NEIGHBOUR_ERROR if known else _CLUMP_ERROR)
        if not light.any():
            return seen
        light, doubt = light / np.float32(seen.flux_counts), doubt / np.float32(seen.flux_counts)
        alone = replace(seen, signal=seen.signal - light, stray=light / np.float32(seen.flux_e) + doubt**2)
        return alone.allowing(seen.allowance, alone.signal if self.spots is None else self.spots)

    def refresh(self) -> None:
        """Take in the neighbours' latest models, and leave out the pixels that are outliers."""
        assert self.fit is not None
        fit = replace(self.fit, observation=self.alone())
        self.fit = replace(fit, observation=without_outliers(fit))
        self.seen = replace(self.seen, used=self.fit.observation.used)


class Fitter:
    """Fits beads on the bench of a `shared` fit."""

    def __init__(self, shared: SpotFit) -> None:
        self.shared = shared
        self._values = without(lasting(shared.values, "stack", "frame"), "background_slope")
        self._bench = lasting(shared.values, "bench")
        geometry, modes = shared.geometry, len(shared.unknowns.places("wavefront", "asked_modes"))
        self._focus = geometry.as_modelled(geometry.defocus_zernikes(modes), change=True)
        self._information: list[_Information] = []

    def place(self, bead: Bead, start: Values, defocus_rad: float) -> None:
        """Fit its tip, tilt, focus, flux and background, from those in `start`."""
        observation = bead.alone()
        objective = self._objective(observation)
        unknowns, modes = objective.unknowns, len(self._focus)
        vector = unknowns.pack(self._values | {name: start[name] for name in ("flux", "background")})
        vector[:modes] += defocus_rad * self._focus
        vector[:2] = start["wavefront"][:2]
        moves = np.eye(unknowns.size)[:, [0, 1, 2, *unknowns.places("flux", "background")]]
        moves[:modes, 2] = self._focus
        information = moves.T @ self._information_at(objective, observation, vector, defocus_rad) @ moves
        covariance = moves @ covariance_of(information, np.full(len(information), 0.1)) @ moves.T
        # What is left of these few numbers' errors averages out over the beads.
        converged = descend_from(objective, observation, vector, covariance, 12, _PLACED_WITHIN)[1]
        bead.defocus_rad = defocus_rad + float(objective.vector[2] - vector[2]) / self._focus[2]
        bead.fit = fit_of(objective, observation, self.shared.prior, objective.vector, covariance, converged)
        bead.spots = np.maximum(bead.fit.rendered.spots, 0)

    def alone(self, bead: Bead) -> SpotFit:
        """With a wavefront of its own."""
        assert bead.fit is not None
        observation, vector = bead.fit.observation, bead.fit.vector
        objective = self._objective(observation)
        own = objective.unknowns.places("wavefront", "asked_modes", "flux", "background")
        information = self._information_at(objective, observation, vector, bead.defocus_rad)
        covariance = np.zeros_like(information)
        covariance[np.ix_(own, own)] = covariance_of(information[np.ix_(own, own)], objective.precision[own])
        vector, converged = descend_from(objective, observation, vector, covariance, 25, 15.0)
        return fit_of(objective, observation, self.shared.prior, vector, covariance, converged)

    def _objective(self, observation: Observation) -> Objective:
        return objective_for(self.shared.geometry, observation, self._values, self._bench, self.shared.prior)

    def _information_at(
        self, objective: Objective, observation: Observation, vector: np.ndarray, defocus_rad: float
    ) -> np.ndarray:
        """Beads of about one brightness and focus share a Fisher matrix, scaled by the light that tells."""
        objective(vector)
        spots = np.maximum(objective.rendered.spots, 0)
        weights = observation.counted * (observation.flux_e / (spots + np.float32(observation.floor)))
        # For the wavefront, whose signal is mostly in the fainter rings; the flux; and the background
        sizes = [np.vdot(weights, spots * np.minimum(spots, 0.05 * spots.max())), np.vdot(weights, spots**2)]
        scale = np.full(len(vector), float(sizes[0]))
        scale[objective.unknowns.where["flux"]] = sizes[1]
        scale[objective.unknowns.where["background"]] = weights.sum()
        scale = np.sqrt(np.maximum(scale, 1e-30))
        for known in self._information:
            if abs(np.log(scale[0] / known.scale[0])) < 0.5 and abs(defocus_rad - known.defocus_rad) < 1.2:
                return known.matrix * np.outer(scale / known.scale, scale / known.scale)
        matrix = information_at(objective, observation, vector)
        self._information.append(_Information(matrix, scale, defocus_rad))
        return matrix
