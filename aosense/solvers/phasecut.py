"""PhaseCut: Waldspurger, d'Aspremont and Mallat, Phase recovery, MaxCut and complex semidefinite programming.

    Paper                           Here
    n, p, b                         problem.rows, problem.unknowns, problem.magnitudes
    M = diag(b) (I - A A^+) diag(b) cost
    U = V V^H                       correlation; V is `phases`, with rows of unit length
    gamma, of M + gamma B           trace_weight
    nu                              _BARRIER
    Algorithm 3, Algorithm 2        form="coordinate", form="greedy"
    sections 3.4, 3.6.4, 4.7        rounding_samples, real=True, refine

trace(U M) is the least |A F - diag(b) V|^2 over F, and the best V for a given F is A F with its rows
normalised. So the program is also: minimise sum (sqrt(diag(A X A^H)) - b)^2 over X = F F^H. The forms
"full" and "low_rank" solve that, which needs no rows x rows variable. Their penalty gamma trace(X)
equals the paper's gamma trace(B U) to first order in gamma.
"""

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.solvers import interior, low_rank
from aosense.solvers.altmin import refined
from aosense.solvers.inputs import checked_form, flag
from aosense.solvers.problem import Problem, unit_phase
from aosense.solvers.run import Run, Steps

_FORMS = ("auto", "full", "low_rank", "coordinate", "greedy")
_BARRIER = 1e-3
_MAX_SIDE = {"coordinate": 1024, "greedy": 3000}


def phasecut(
    problem: Problem,
    run: Run,
    *,
    form: str = "auto",
    rank: int | None = None,
    trace_weight: float = 0.0,
    rounding_samples: int = 20,
    refine: bool = True,
) -> np.ndarray:
    """Relax the measurements' phases to a correlation matrix, round it, and refine.

    form: "full" (interior point), "low_rank" (on the operator), "coordinate" or "greedy";
        "auto" is "full" where that is quick.
    rank: the width of the low-rank factor.
    trace_weight: the weight of the signal's energy beside the squared misfit.
    rounding_samples: random draws from the relaxation that compete with its leading eigenvector.
    refine: whether Gerchberg-Saxton steps follow.
    """
    form = checked_form(form, _FORMS, rank, interior.is_quick(problem))
    trace_weight = number_within(trace_weight, "trace_weight", 0, 1e300)
    samples = integer_within(rounding_samples, "rounding_samples", 0, 10**4)
    refine = flag(refine, "refine")
    if form == "full":
        phases = _by_interior_point(problem, run, trace_weight)
    elif form == "low_rank":
        phases = _by_low_rank(problem, run, low_rank.checked_rank(problem, rank, "phasecut"), trace_weight)
    else:
        phases = _row_by_row(problem, run, form, trace_weight)
    run.details.update(form=form, relaxation_reason=run.reason)
    x = _rounded(problem, run, phases, samples)
    return refined(problem, run, x) if refine else x


def _by_interior_point(problem: Problem, run: Run, trace_weight: float) -> np.ndarray:
    interior.require_small(problem, "phasecut")
    matrix, transform = interior.orthogonalised(problem.dense(), problem.real)
    fit = interior.MagnitudeFit(problem.magnitudes.astype(float) * (np.sqrt(problem.rows) / problem.norm))
    lifted = run.follow(interior.central_path(matrix, fit, trace_weight * transform.conj().T @ transform), 60)
    factor = transform @ interior.square_root(lifted) * (problem.norm / np.sqrt(problem.rows))
    return _phases_of(problem, run, factor, trace_weight)


def _by_low_rank(problem: Problem, run: Run, rank: int, trace_weight: float) -> np.ndarray:
    floor = (problem.epsilon * problem.norm) ** 2 / problem.rows

    def residuals(intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        length = np.sqrt(intensity + floor)
        return length - problem.magnitudes, 0.5 / length

    steps = low_rank.descend(problem, low_rank.first_factor(problem, run, rank), residuals, trace_weight)
    return _phases_of(problem, run, run.follow(steps, 500), trace_weight)


def _row_by_row(problem: Problem, run: Run, form: str, trace_weight: float) -> np.ndarray:
    """The paper's two algorithms on M. For a real x, each phase is a pair of real rows."""
    paired = problem.real and np.iscomplexobj(problem.forward(np.ones(problem.unknowns, problem.dtype)))
    width = 2 if paired else 1
    if problem.rows * width > _MAX_SIDE[form] or problem.unknowns > _MAX_SIDE[form]:
        why = f"its limit is {_MAX_SIDE[form] // width} measurements"
        raise problem.too_large(f'phasecut with form="{form}"', why, 'form="low_rank"')
    cost = _cost_matrix(problem, paired, trace_weight)
    if form == "coordinate":
        phases = interior.square_root(run.follow(_coordinate_sweeps(cost, width), 200, tolerance=1e-3))
    else:
        first = unit_phase(problem.forward(run.start(problem)))
        first = _in_pairs(first[:, None]) if paired else first[:, None]
        phases = run.follow(_greedy_sweeps(cost, width, first.astype(cost.dtype)), 500)
    run.details["relaxation_cost"] = problem.norm**2 * float(np.vdot(phases, cost @ phases).real)
    return phases[0::2] + 1j * phases[1::2] if paired else phases


def _cost_matrix(problem: Problem, paired: bool, trace_weight: float) -> np.ndarray:
    """(M + gamma B) / |b|^2."""
    matrix = _in_pairs(problem.dense()) if paired else problem.dense()
    matrix = matrix.astype(np.float64 if problem.real else np.complex128)
    inverse = np.linalg.pinv(matrix, rcond=1e-7)
    cost = np.eye(len(matrix)) - (matrix - trace_weight * inverse.conj().T) @ inverse
    scale = np.repeat(problem.magnitudes.astype(float), 2 if paired else 1) / problem.norm
    return cost * np.outer(scale, scale)


def _couplings(cost: np.ndarray, width: int) -> np.ndarray:
    """The cost less each diagonal block's largest eigenvalue.

    For single rows that clears the diagonal, as in the paper. For pairs it leaves a concave block,
    whose tangent lies above it, so that the paper's step still descends.
    """
    blocks = np.einsum("iaib->iab", cost.reshape(len(cost) // width, width, -1, width))
    return cost - np.diag(np.repeat(np.linalg.eigvalsh(blocks)[:, -1], width))


def _coordinate_sweeps(cost: np.ndarray, width: int) -> Steps:
    couplings = _couplings(cost, width)
    correlation = np.eye(len(cost), dtype=cost.dtype) / width
    while True:
        yield correlation.copy(), float(np.sqrt(abs(np.vdot(correlation, cost))))
        for row in range(0, len(cost), width):
            block = slice(row, row + width)
            pull = couplings[block] @ correlation
            own = pull @ couplings[block].conj().T
            strength = own.trace().real
            if strength > 0:
                correlation[block] = -np.sqrt((1 - _BARRIER) / strength) * pull
                correlation[:, block] = correlation[block].conj().T
                correlation[block, block] = (1 - _BARRIER) * own / strength + _BARRIER / width * np.eye(width)


def _greedy_sweeps(cost: np.ndarray, width: int, phases: np.ndarray) -> Steps:
    couplings = _couplings(cost, width)
    while True:
        yield phases.copy(), float(np.sqrt(abs(np.vdot(phases, cost @ phases))))
        for row in range(0, len(cost), width):
            pull = couplings[row : row + width] @ phases
            if (strength := np.vdot(pull, pull).real) > 0:
                phases[row : row + width] = pull / -np.sqrt(strength)


def _rounded(problem: Problem, run: Run, phases: np.ndarray, samples: int) -> np.ndarray:
    """The best signal from the leading eigenvector of diag(b) U diag(b) and from draws of N(0, U)."""
    fields = problem.magnitudes[:, None] * phases
    shares, leading = low_rank.principal_mix(fields, problem.real)
    run.details["eigenvalue_shares"] = shares
    if len(leading) == 1 or run.interrupted:
        samples = 0
    draws = run.rng.standard_normal((2, samples, len(leading)))
    mixes = np.vstack([leading, draws[0] if problem.real else draws[0] + 1j * draws[1]])
    field_type = np.result_type(problem.dtype, np.complex64 if np.iscomplexobj(phases) else np.float32)
    signals, misfits = [], []
    for mix in mixes:
        target = problem.project((phases @ mix).astype(field_type))
        x = problem.least_squares(target)
        signals.append(x + problem.least_squares(target - problem.forward(x)))
        misfits.append(problem.misfit(problem.forward(signals[-1])))
    return signals[int(np.argmin(misfits))]


def _phases_of(problem: Problem, run: Run, factor: np.ndarray, trace_weight: float) -> np.ndarray:
    """V from F."""
    fields = problem.forward(factor)
    lengths = np.sqrt(low_rank.intensities(fields))
    misfit, size = float(np.linalg.norm(lengths - problem.magnitudes)), float(np.linalg.norm(factor))
    run.details["relaxation_cost"] = misfit**2 + trace_weight * size**2
    return fields / np.where(lengths > 0, lengths, 1)[:, None]


def _in_pairs(values: np.ndarray) -> np.ndarray:
    """Each row's real part, then its imaginary part."""
    return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), -1)
