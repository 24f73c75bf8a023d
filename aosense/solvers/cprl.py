"""CPRL, compressive phase retrieval via lifting: PhaseLift with an l1 term, a baseline of the COPR paper.

It minimises trace(X) + l1_weight |X|_1 + fit_weight |diag(A X A^H) - y|^2 / 2 over X >= 0, with A scaled
to rows of unit mean square length and y to a mean of 1. ADMM keeps three copies of X: one that fits the
data, one that is positive semidefinite, and a sparse one that the other two are drawn to.
"""

import numpy as np

from aosense.checks import number_within
from aosense.solvers.problem import Problem
from aosense.solvers.run import Run, Steps

_MAX_ROWS = 2000
_MAX_UNKNOWNS = 256
_STEPS_IN_AN_ITERATION = 10


def cprl(problem: Problem, run: Run, *, l1_weight: float = 1.0, fit_weight: float = 1e8) -> np.ndarray:
    """The leading eigenvector of the sparse X.

    l1_weight: of the sum of |X|'s entries, beside its trace.
    fit_weight: the default all but forces a fit. Lower it for noisy data.
    """
    l1_weight = number_within(l1_weight, "l1_weight", 0, 1e12)
    fit_weight = number_within(fit_weight, "fit_weight", 1e-12, 1e12)
    if problem.rows > _MAX_ROWS or problem.unknowns > _MAX_UNKNOWNS:
        why = f"its limits are {_MAX_ROWS} and {_MAX_UNKNOWNS}"
        raise problem.too_large("cprl", why, 'method="copr" with l1_weight')
    matrix = problem.dense().astype(np.result_type(problem.dense(), np.float64))
    gain, size = np.linalg.norm(matrix) / np.sqrt(problem.rows), problem.norm / np.sqrt(problem.rows)
    intensity = (problem.magnitudes.astype(float) / size) ** 2
    # X fits the data long before it is sparse, so only its coming to rest may stop the run.
    tolerance, run.tolerance = run.tolerance, 0.0
    lifted = run.follow(_steps(matrix / gain, intensity, problem.real, l1_weight, fit_weight, tolerance), 500)
    run.tolerance = tolerance
    values, vectors = np.linalg.eigh(lifted)
    run.details["lifted"] = lifted * (size / gain) ** 2
    return vectors[:, -1] * (np.sqrt(max(values[-1], 0)) * size / gain)


def _steps(
    matrix: np.ndarray,
    intensity: np.ndarray,
    real: bool,
    l1_weight: float,
    fit_weight: float,
    tolerance: float,
) -> Steps:
    def lacking(lifted: np.ndarray) -> np.ndarray:
        return intensity - np.einsum("ij,ij->i", matrix @ lifted, matrix.conj()).real

    gram = np.abs(matrix @ matrix.conj().T) ** 2
    if real:
        gram = (gram + np.abs(matrix @ matrix.T) ** 2) / 2
    gains, directions = np.linalg.eigh(gram)
    seen = gains > 1e-13 * gains[-1]
    gains, directions = gains[seen], directions[:, seen]

    identity = np.eye(matrix.shape[1], dtype=float if real else complex)
    sparse, fit_dual, cone_dual, rho = identity, 0 * identity, 0 * identity, 1.0 + l1_weight
    while True:
        for _ in range(_STEPS_IN_AN_ITERATION):
            wanted = sparse - fit_dual - identity / rho
            multipliers = directions @ (lacking(wanted) @ directions / (gains + rho / fit_weight))
            spread = (matrix.conj().T * multipliers) @ matrix
            fitting = wanted + (spread.real if real else spread)
            values, vectors = np.linalg.eigh(sparse - cone_dual)
            positive = (vectors * np.maximum(values, 0)) @ vectors.conj().T
            mean = (fitting + fit_dual + positive + cone_dual) / 2
            previous = sparse
            sparse = mean * np.maximum(1 - l1_weight / (2 * rho) / np.maximum(np.abs(mean), 1e-100), 0)
            fit_dual, cone_dual = fit_dual + fitting - sparse, cone_dual + positive - sparse
        yield (fitting + positive) / 2, float(np.linalg.norm(lacking(sparse)) / np.linalg.norm(intensity))
        primal = np.linalg.norm([fitting - sparse, positive - sparse])
        moved = np.linalg.norm(sparse - previous)
        if max(primal, moved) <= max(tolerance, 1e-7) * np.linalg.norm(sparse):
            return
        dual = rho * moved / (1 + l1_weight)
        factor = 2.0 if primal > 10 * dual else 0.5 if dual > 10 * primal else 1.0
        rho, fit_dual, cone_dual = rho * factor, fit_dual / factor, cone_dual / factor
