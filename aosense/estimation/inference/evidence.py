"""How wide each block's prior should be, and which blocks the frames do not need.

Near a fit the model is linear, so the evidence has a closed form. MacKay's update climbs it (Bayesian
interpolation, Neural Computation 4, 1992).
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from aosense.estimation import thresholds
from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.block import Values
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.refine import inverse_root
from aosense.estimation.model.unknowns import Unknowns
from aosense.estimation.progress import checkpoint

_MOST_FACTOR = 5.0  # in a width, at one update


class Linearised(NamedTuple):
    """The misfit near `vector`: its gradient, and half of its Hessian."""

    unknowns: Unknowns
    vector: np.ndarray
    gradient: np.ndarray
    information: np.ndarray


class Weighed(NamedTuple):
    """`start` has the blocks that are kept, moved to make up for those that are not."""

    start: Values
    prior: Prior
    covariance: np.ndarray


class Candidates(NamedTuple):
    """Blocks for the evidence to weigh.

    learnt: their widths are learnt, in so many `updates`. optional: dropped unless they earn their keep.
    positive: their first number has no meaning below zero.
    """

    values: Values
    prior: Prior
    learnt: Collection[str]
    optional: Collection[str]
    positive: Collection[str]
    updates: int


def weigh(near: Linearised, candidates: Candidates) -> Weighed:
    unknowns, (_, prior, learnt, optional, positive, updates) = near.unknowns, candidates
    for update in range(updates + 1):
        checkpoint()
        mean, variance = prior.moments(unknowns)
        root = inverse_root(near.information, 1 / variance)
        offset = near.vector - mean
        offset -= root @ ((near.gradient / 2 + offset / variance) @ root)
        if update == updates:
            break
        # The evidence peaks where the prior's pull on a block is as large as its measured share expects.
        pull = np.square(offset / variance * unknowns.shape)
        expected = (1 - np.einsum("ij,ij->i", root, root) / variance) / variance * unknowns.shape**2
        factors = {
            name: np.sqrt(pull[unknowns.where[name]].sum() / max(expected[unknowns.where[name]].sum(), 1e-12))
            for name in learnt
        }
        widths = {
            name: prior.width(name) * float(np.clip(factor**1.6, 1 / _MOST_FACTOR, _MOST_FACTOR))
            for name, factor in factors.items()
            if np.isfinite(factor)
        }
        prior = prior.with_widths(
            {
                name: min(
                    max(width, BLOCKS[name].narrowest * (name not in prior.carried)), BLOCKS[name].widest
                )
                for name, width in widths.items()
            }
        )
    start, covariance = _pruned(near, root @ root.T, offset, variance, optional, positive)
    return Weighed(start, prior, covariance)


def _pruned(
    near: Linearised,
    covariance: np.ndarray,
    offset: np.ndarray,
    variance: np.ndarray,
    optional: Collection[str],
    positive: Collection[str],
) -> tuple[Values, np.ndarray]:
    """The start and the covariance, once the blocks that earn no keep are known to be zero."""
    unknowns, vector, kept = near.unknowns, near.vector.copy(), list(near.unknowns.names)
    known = np.empty((unknowns.size, 0))  # knowing them takes known @ known.T from the covariance

    def weighed(name: str) -> tuple[float, np.ndarray | None]:
        """Twice the log of a block's evidence, by the Savage-Dickey ratio; and its covariance's factor."""
        where = unknowns.where[name]
        factor, failed = lapack.dpotrf(covariance[where, where] - known[where] @ known[where].T)
        if failed:
            return np.inf, None
        scores = lapack.dtrtrs(factor, offset[where], trans=1)[0]
        gain = float(scores @ scores + 2 * np.log(np.diag(factor)).sum() - np.log(variance[where]).sum())
        return -np.inf if name in positive and offset[where.start] < 0 else gain, factor

    # Weakest first, and each afresh: of two blocks that can stand in for each other, one must stay.
    for first_gain, name in sorted((weighed(name)[0], name) for name in optional):
        gain, factor = weighed(name) if first_gain < thresholds.LEAST_EVIDENCE else (np.inf, None)
        if gain < thresholds.LEAST_EVIDENCE:
            where, whiten = unknowns.where[name], lapack.dtrtri(factor)[0]
            follows = (covariance[:, where] - known @ known[where].T) @ whiten
            offset -= follows @ (offset[where] @ whiten)
            vector -= follows @ (vector[where] @ whiten)
            known = np.hstack([known, follows])
            kept.remove(name)
    if known.size:
        places = unknowns.places(*kept)
        covariance = covariance.take(places, 0).take(places, 1) - known[places] @ known[places].T
    return {name: vector[unknowns.where[name]] for name in kept}, covariance
