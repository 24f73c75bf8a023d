"""PhaseLift (Candes, Strohmer and Voroninski), as section 4 of the PhaseCut paper states it.

Paper                                                      Here
X, standing for x x^H                                      lifted; `factor` F, with X = F F^H
(18): sum (trace(a a^H X) - b^2)^2 + lambda trace(W X)     balance=False
lambda                                                     trace_weight
K rounds of W = (X + eta I)^-1                             reweightings
Weak PhaseLift                                             trace_weight=0
section 4.7                                                refine
"""

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.errors import InputError
from aosense.solvers import interior, low_rank
from aosense.solvers.altmin import refined
from aosense.solvers.inputs import checked_form, flag
from aosense.solvers.problem import Problem
from aosense.solvers.run import Run

_FORMS = ("auto", "full", "low_rank")


def phaselift(
    problem: Problem,
    run: Run,
    *,
    form: str = "auto",
    rank: int | None = None,
    trace_weight: float | None = None,
    reweightings: int = 0,
    balance: bool = True,
    refine: bool = True,
) -> np.ndarray:
    """Fit the intensities with a positive semidefinite matrix, take its leading eigenvector, and refine.

    form: "full" (interior point) or "low_rank" (on the operator); "auto" is "full" where that is quick.
    rank: the width of the low-rank factor.
    trace_weight: by default, enough to choose among equal fits in the full form, and 0 in the other.
    reweightings: further solves of the full form, each pressing harder on the small eigenvalues.
    balance: whether each squared residual is divided by its intensity plus a tenth of the mean one, as
        photon noise would have it. Without that, a spot's few bright pixels decide everything.
    refine: whether Gerchberg-Saxton steps follow.
    """
    reweightings = integer_within(reweightings, "reweightings", 0, 1000)
    form = checked_form(form, _FORMS, rank, interior.is_quick(problem) or reweightings > 0)
    if reweightings and form != "full":
        raise InputError('reweightings need form="full": a low-rank factor limits the rank by itself')
    if trace_weight is not None:
        trace_weight = number_within(trace_weight, "trace_weight", 0, 1e300)
    refine = flag(refine, "refine")
    # Weights in units of 1 / intensity keep the cost within the range of single precision.
    mean = problem.norm**2 / problem.rows
    if flag(balance, "balance"):
        weights = 1 / (problem.magnitudes**2 + 0.1 * mean)
    else:
        weights = np.full_like(problem.magnitudes, 1 / mean)
        trace_weight = trace_weight and trace_weight / mean
    if form == "full":
        factor = _by_interior_point(problem, run, weights, trace_weight, reweightings)
    else:
        factor = _by_low_rank(problem, run, weights, trace_weight or 0.0, rank)
    shares, leading = low_rank.principal_mix(factor, problem.real)
    run.details.update(form=form, relaxation_reason=run.reason, eigenvalue_shares=shares, factor=factor)
    x = (factor @ leading).astype(problem.dtype)
    return refined(problem, run, x) if refine else x


def _by_interior_point(
    problem: Problem, run: Run, weights: np.ndarray, trace_weight: float | None, reweightings: int
) -> np.ndarray:
    interior.require_small(problem, "phaselift")
    root_weights = np.sqrt(weights.astype(float))
    data = root_weights * problem.magnitudes.astype(float) ** 2
    unit = data.mean()
    matrix, transform = interior.orthogonalised(
        np.sqrt(root_weights)[:, None] * problem.dense(), problem.real
    )
    fit = interior.IntensityFit(data / unit)
    energy = transform.conj().T @ transform
    weight = 1e-5 * problem.rows / energy.trace().real if trace_weight is None else trace_weight / unit
    price = weight * energy
    for _ in range(reweightings + 1):
        factor = transform @ interior.square_root(run.follow(interior.central_path(matrix, fit, price), 60))
        values, vectors = np.linalg.eigh(factor @ factor.conj().T)
        if run.interrupted or values[-1] > 0.999 * values.sum():
            break
        # W, times eta so that lambda keeps its meaning for the directions that X does not use.
        softness = 0.1 * values[-1]
        turned = vectors.conj().T @ transform
        price = weight * (turned.conj().T * (softness / (values + softness))) @ turned
    return np.sqrt(unit) * factor


def _by_low_rank(
    problem: Problem, run: Run, weights: np.ndarray, trace_weight: float, rank: int | None
) -> np.ndarray:
    root_weights, data = np.sqrt(weights), problem.magnitudes**2

    def residuals(intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return root_weights * (intensity - data), root_weights

    factor = low_rank.first_factor(problem, run, low_rank.checked_rank(problem, rank, "phaselift"))
    return run.follow(low_rank.descend(problem, factor, residuals, trace_weight), 500)
