"""Many stacks fitted together: the beads of a field, or the stacks of a calibration.

Each member has some numbers of its own, and all share the rest. The own numbers are eliminated member by
member (a Schur complement), so the work grows only in proportion to the members.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Values
from aosense.estimation.findings import Finding
from aosense.estimation.frames.noise import Law
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.descent import descend
from aosense.estimation.inference.evidence import Linearised, weigh
from aosense.estimation.inference.fit import Images
from aosense.estimation.inference.learning import candidates_for, has_settled, staying
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.refine import (
    Objective,
    covariance_of,
    fit_of,
    information_at,
    objective_for,
)
from aosense.estimation.inference.residuals import model_variance_of, without_outliers
from aosense.estimation.inference.spot_fit import SpotFit, saturation_in
from aosense.estimation.model.values import only
from aosense.estimation.progress import checkpoint

_ROUNDS = 3


class Sharing(NamedTuple):
    """own: the blocks of which each member has its own.
    offsets: [direction, mode], along which a member's wavefront may differ from the shared one.
    variances: [member, direction], of their Gaussian priors.
    coherent: the members show one wavefront, so the model's error is alike in all and does not average out.
    """

    own: tuple[str, ...]
    offsets: np.ndarray
    variances: np.ndarray
    coherent: bool


@dataclass(frozen=True, eq=False)
class EnsembleFit(SpotFit):
    """The shared numbers, with the first member's frames, and the residuals of them all."""

    members: Sequence[SpotFit] = field(kw_only=True)
    sharing: Sharing = field(kw_only=True)

    @cached_property
    def pixels_used(self) -> int:
        return sum(each.pixels_used for each in self.members)

    @cached_property
    def photons(self) -> float:
        return sum(each.photons for each in self.members)

    @cached_property
    def telling_photons(self) -> float:
        return sum(each.telling_photons for each in self.members)

    @cached_property
    def squares(self) -> tuple[float, float]:
        """By the typical member: one that misfits alone, such as a hidden pair, says nothing of the rest."""
        typical = np.median([np.divide(each.squares, each.pixels_used) for each in self.members], axis=0)
        return float(typical[0] * self.pixels_used), float(typical[1] * self.pixels_used)

    @property
    def dispersion(self) -> float:
        return 1 + (super().dispersion - 1) * (len(self.members) if self.sharing.coherent else 1)

    def images(self) -> Images:
        return self.members[0].images()

    def camera_report(self) -> dict[str, Any]:
        return self.members[0].camera_report() | {"photons": self.photons / self.geometry.planes}

    def data_findings(self) -> list[Finding | None]:
        return [self.members[0].truncation(), saturation_in(self.members), self.members[0].outliers()]


class FisherMatrices:
    """Members of about one brightness and wavefront share a Fisher matrix, scaled by the light that tells."""

    def __init__(self) -> None:
        self._known: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def at(self, objective: Objective, observation: Observation, vector: np.ndarray) -> np.ndarray:
        objective(vector)
        spots, where = np.maximum(objective.rendered.spots, 0), objective.unknowns.where
        weights = observation.counted * (observation.flux_e / (spots + np.float32(observation.floor)))
        # The wavefront's signal is mostly in the fainter rings.
        scale = np.full(len(vector), float(np.vdot(weights, spots * np.minimum(spots, 0.05 * spots.max()))))
        scale[where["flux"]], scale[where["background"]] = np.vdot(weights, spots**2), weights.sum()
        scale, modes = np.sqrt(np.maximum(scale, 1e-30)), vector[where["wavefront"]][2:].copy()
        modes[0] /= 3  # the planes span much more defocus than that
        for matrix, known_scale, known_modes in self._known:
            if (
                0.5 < scale[0] / known_scale[0] < 2
                and np.linalg.norm(modes - known_modes) < thresholds.NEAR_RAD
            ):
                return matrix * np.outer(scale / known_scale, scale / known_scale)
        self._known.append((matrix := information_at(objective, observation, vector), scale, modes))
        return matrix


class _Member(NamedTuple):
    """precision: of the prior on its own numbers. covariance: of those, were the shared ones known.
    coupling: [shared, own], the Fisher matrix's part between the two.
    """

    observation: Observation
    objective: Objective
    precision: np.ndarray
    covariance: np.ndarray
    coupling: np.ndarray


class Ensemble:
    """The cost of all members, as a function of one vector: the shared numbers, then each member's own.

    It starts from the `shared` values, and from each member's own in `starts`.
    """

    def __init__(
        self,
        geometry: Geometry,
        starts: Sequence[tuple[Observation, Values]],
        shared: Values,
        prior: Prior,
        sharing: Sharing,
        samples: int,
    ) -> None:
        self._prior, self._sharing, self._members = prior, sharing, list[_Member]()
        objectives = [objective_for(geometry, each, shared, {}, prior, samples) for each, _ in starts]
        self._unknowns = unknowns = objectives[0].unknowns
        self._mean, self._precision = objectives[0].mean, objectives[0].precision
        places, modes = unknowns.places(*sharing.own), sharing.offsets.shape[1]
        self._is_shared = ~np.isin(np.arange(unknowns.size), places)
        self._own = np.vstack(
            [np.eye(unknowns.size)[places], np.pad(sharing.offsets, ((0, 0), (0, unknowns.size - modes)))]
        )
        vectors, matrices = [unknowns.pack(shared)], FisherMatrices()
        self._information = np.zeros((unknowns.size, unknowns.size))
        for objective, (observation, values), variances in zip(
            objectives, starts, sharing.variances, strict=True
        ):
            checkpoint()
            start = unknowns.pack(only(values, *sharing.own, "wavefront", "asked_modes"))
            offsets = np.linalg.lstsq(sharing.offsets.T, (start - vectors[0])[:modes])[0]
            vectors.append(np.append(start[places], offsets))
            information = matrices.at(objective, observation, self._of_member(vectors[0], vectors[-1]))
            precision, coupling = np.append(self._precision[places], 1 / variances), information @ self._own.T
            covariance = covariance_of(self._own @ coupling, precision)
            coupling *= self._is_shared[:, None]
            self._information += information * np.outer(self._is_shared, self._is_shared)
            self._information -= coupling @ covariance @ coupling.T
            self._members.append(_Member(observation, objective, precision, covariance, coupling))
        self._start = np.concatenate(vectors)

    def _of_member(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        return shared * self._is_shared + own @ self._own

    def _split(self, vector: np.ndarray) -> tuple[np.ndarray, list[tuple[_Member, np.ndarray]]]:
        size = self._unknowns.size
        return vector[:size], list(
            zip(self._members, vector[size:].reshape(len(self._members), -1), strict=True)
        )

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        shared, members = self._split(vector)
        gradients = [2 * self._precision * (shared - self._mean)]
        cost = float(gradients[0] @ (shared - self._mean)) / 2
        for member, own in members:
            checkpoint()
            objective, whole = member.objective, self._of_member(shared, own)
            objective(objective.vector if np.array_equal(whole, objective.vector) else whole)
            cost += objective.misfit + float(member.precision @ own**2)
            gradients[0] += objective.misfit_gradient * self._is_shared
            gradients.append(self._own @ objective.misfit_gradient + 2 * member.precision * own)
        return cost, np.concatenate(gradients)

    def _reduced(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient in the shared numbers, once each member's own have followed them."""
        shared, members = self._split(gradient)
        return shared - sum(member.coupling @ (member.covariance @ own) for member, own in members)

    def linearised(self) -> Linearised:
        shared = self._start[: self._unknowns.size]
        gradient = self._reduced(self(self._start)[1]) - 2 * self._precision * (shared - self._mean)
        return Linearised(self._unknowns, shared, gradient, self._information)

    def fitted(self) -> EnsembleFit:
        covariance = covariance_of(self._information, self._precision)

        def times_covariance(gradient: np.ndarray) -> np.ndarray:
            shared = covariance @ self._reduced(gradient)
            own = (each.covariance @ (own - shared @ each.coupling) for each, own in self._split(gradient)[1])
            return np.concatenate([shared, *own])

        longest = np.append(self._unknowns.steps, np.ones(len(self._start) - self._unknowns.size))
        # The tolerance is small beside what noise gives so many unknowns.
        descent = descend(
            self, self._start, times_covariance, 25, max(0.03 * len(longest), 4.0), 0.0, longest
        )
        shared, members = self._split(descent.vector)
        fits = [
            fit_of(
                each.objective, each.observation, self._prior, self._of_member(shared, own), covariance, True
            )
            for each, own in members
        ]
        first, deviance = fits[0], sum(each.deviance for each in fits)
        return EnsembleFit(
            first.model, first.unknowns, {}, self._prior, np.where(self._is_shared, shared, first.vector),
            covariance, first.rendered, descent.converged, first.observation, deviance,
            members=fits, sharing=self._sharing,
        )  # fmt: skip


def learn_together(fit: EnsembleFit) -> EnsembleFit:
    """As `learn`, for the blocks that the members share."""
    geometry, sharing = fit.geometry, fit.sharing
    for _ in range(_ROUNDS):
        starts, times = [], len(fit.members) if sharing.coherent else 1
        for each in fit.members:
            model_variance = Law(*(times * term for term in model_variance_of(each)))
            starts.append(
                (without_outliers(each).with_model_variance(model_variance, each.rendered.spots), each.values)
            )
        candidates = candidates_for(fit, staying(fit, fit.values), fresh=False, fixed=sharing.own)
        samples = max(each.model.grid.samples for each in fit.members)
        near = Ensemble(geometry, starts, candidates.values, candidates.prior, sharing, samples).linearised()
        shared, prior, _ = weigh(near, candidates)
        before, fit = fit, Ensemble(geometry, starts, shared, prior, sharing, samples).fitted()
        if fit.converged and has_settled(before, fit):
            break
    return fit
