"""AltMinPhase: Netrapalli, Jain and Sanghavi, Phase retrieval using alternating minimization, 2013.

Paper                     Here
A^T (their rows a_i^T)    A
y                         problem.magnitudes
C y, C = Ph(A^T x)        problem.project(field)
t_0 + 1                   batches
k, S                      sparsity, support
Algorithms 1, 2 and 3     no option, `batches`, `sparsity`
"""

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.errors import InputError
from aosense.solvers.inputs import matrix_products
from aosense.solvers.problem import Problem
from aosense.solvers.run import Run, Steps
from aosense.solvers.starts import off_the_real_line

_MOMENTUM = 0.8


def altmin(
    problem: Problem, run: Run, *, batches: int = 1, sparsity: int | None = None, momentum: float = _MOMENTUM
) -> np.ndarray:
    """Alternate between the measurements' phases and least squares for x.

    batches: above 1, the rows are dealt into that many sets, one for the start and one for each step.
    sparsity: the number of non-zero entries of x.
    momentum: carries on each step into the next, and is dropped when the misfit rises. The paper has 0.
    """
    batches = integer_within(batches, "batches", 1, problem.rows)
    momentum = number_within(momentum, "momentum", 0, 0.999)
    if sparsity is not None:
        return _sparse(
            problem, run, integer_within(sparsity, "sparsity", 1, problem.unknowns), batches, momentum
        )
    if batches > 1:
        return run.follow(_resampled_steps(problem, run, batches), batches)
    return run.follow(
        _steps(problem, off_the_real_line(problem, run.start(problem), run.rng), momentum), 1000
    )


def refined(problem: Problem, run: Run, x: np.ndarray) -> np.ndarray:
    """Gerchberg-Saxton steps from the answer of a convex relaxation."""
    return run.follow(_steps(problem, off_the_real_line(problem, x, run.rng), _MOMENTUM), 1000)


def _steps(problem: Problem, x: np.ndarray, momentum: float) -> Steps:
    field = problem.forward(x)
    misfit = problem.misfit(field)
    ahead, field_ahead = x, field
    while True:
        yield x, misfit
        new = ahead + problem.least_squares(problem.project(field_ahead) - field_ahead)
        new_field = problem.forward(new)
        new_misfit = problem.misfit(new_field)
        carried = momentum if new_misfit < misfit else 0.0
        ahead, field_ahead = new + carried * (new - x), new_field + carried * (new_field - field)
        x, field, misfit = new, new_field, new_misfit


def _resampled_steps(problem: Problem, run: Run, batches: int) -> Steps:
    if problem.rows // batches <= problem.unknowns:
        raise InputError(
            f"{batches} batches leave {problem.rows // batches} measurements each for {problem.unknowns} "
            "unknowns: use fewer batches"
        )
    matrix = _dense(problem, "batches")
    dealt = np.array_split(run.rng.permutation(problem.rows), batches)
    parts = (_part(problem, matrix[rows], problem.magnitudes[rows]) for rows in dealt)
    x = run.start(next(parts))
    yield x, problem.misfit(problem.forward(x))
    for part in parts:
        field = part.forward(x)
        x = x + part.least_squares(part.project(field) - field)
        yield x, problem.misfit(problem.forward(x))


def _sparse(problem: Problem, run: Run, sparsity: int, batches: int, momentum: float) -> np.ndarray:
    matrix = _dense(problem, "sparsity")
    sizes = np.abs(matrix)
    # Dividing by each column's own sum removes most of the chance variation in the paper's score.
    score = problem.magnitudes @ sizes / np.maximum(sizes.sum(axis=0), np.finfo(sizes.dtype).tiny)
    guess = run.chosen_start
    if isinstance(guess, np.ndarray):
        score = np.abs(guess)
    support = np.sort(np.argsort(score)[-sparsity:])
    if isinstance(guess, np.ndarray):
        run.chosen_start = guess[support]
    x = np.zeros(problem.unknowns, problem.dtype)
    reduced = _part(problem, matrix[:, support], problem.magnitudes)
    x[support] = altmin(reduced, run, batches=batches, momentum=momentum)
    run.details["support"] = support
    return x


def _dense(problem: Problem, option: str) -> np.ndarray:
    needed = 32 * problem.rows * problem.unknowns
    problem.require_memory(needed, f"altmin with {option}", f'method="altmin" without {option}')
    return problem.dense()


def _part(problem: Problem, matrix: np.ndarray, magnitudes: np.ndarray) -> Problem:
    return Problem(*matrix_products(matrix), magnitudes, matrix.shape[1], problem.real, matrix=matrix)
