"""Convex programs in a positive semidefinite X = F F^H, solved on a thin factor F.

PhaseCut and PhaseLift both minimise a sum of squares that depends on F only through the intensities
sum_k |A F|_ik^2, plus a penalty on trace(X) = |F|^2. A few columns give the descent room to go round
the local minima of the rank-one problem, and each step needs only products with A and its adjoint.
"""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from aosense.checks import integer_within
from aosense.solvers.problem import Problem
from aosense.solvers.run import Run, Steps

# From the rows' model intensities to their residuals, and each residual's derivative by its intensity.
Residuals = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_REMEMBERED_STEPS = 8


def checked_rank(problem: Problem, rank: Any, method: str) -> int:
    """The factor's width: by default narrower on large problems, where each column costs a product."""
    if rank is None:
        rank = 8 if problem.rows <= 2000 else 3
    rank = min(integer_within(rank, "rank", 1, 10**6), problem.unknowns)
    entries = rank * (8 * problem.rows + (2 * _REMEMBERED_STEPS + 8) * problem.unknowns)
    problem.require_memory(entries * problem.dtype.itemsize, f"{method} at rank {rank}", 'method="altmin"')
    return rank


def first_factor(problem: Problem, run: Run, rank: int) -> np.ndarray:
    """The start, beside weak random columns: a column of zeros would stay zero."""
    x = run.start(problem)
    if rank == 1:
        return x[:, None]
    others = problem.from_white(problem.random_signal(run.rng, rank - 1))
    others *= 0.3 * float(np.linalg.norm(problem.forward(x)) / np.linalg.norm(problem.forward(others)))
    return np.column_stack([x, others])


def intensities(fields: np.ndarray) -> np.ndarray:
    """The diagonal of fields @ fields^H."""
    parts = np.ascontiguousarray(fields).view(fields.real.dtype)
    return np.einsum("ik,ik->i", parts, parts)


def principal_mix(factor: np.ndarray, real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each eigenvalue's share of trace(F F^H), largest first, and the g that makes F g the leading vector."""
    gram = factor.conj().T @ factor
    values, vectors = np.linalg.eigh(gram.real if real else gram)
    return np.maximum(values[::-1], 0) / values.sum(), vectors[:, -1]


def descend(problem: Problem, factor: np.ndarray, residuals: Residuals, penalty: float) -> Steps:
    """L-BFGS on |residuals|^2 + penalty |F|^2. The line search combines fields, and so needs no product."""

    def cost_at(factor: np.ndarray, fields: np.ndarray) -> tuple[float, np.ndarray]:
        residual, slope = residuals(intensities(fields))
        return _squared(residual) + penalty * _squared(factor), 2 * residual * slope

    fields = problem.forward(factor)
    cost, pull = cost_at(factor, fields)
    gradient = problem.adjoint(pull[:, None] * fields) + penalty * factor
    memory: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_REMEMBERED_STEPS)
    while True:
        yield factor, float(np.sqrt(cost)) / problem.norm
        direction = -_inverse_hessian(problem, memory, gradient)
        image = problem.forward(direction)
        slope = _dot(gradient, direction)
        if not slope < 0:
            return
        length = 1.0 if memory else -slope / (_squared(image) + penalty * _squared(direction))
        for _ in range(20):
            new_factor, new_fields = factor + length * direction, fields + length * image
            new_cost, pull = cost_at(new_factor, new_fields)
            if new_cost < cost + 1e-4 * length * slope:
                break
            length *= 0.4
        else:
            return  # rounding error now hides any descent
        new_gradient = problem.adjoint(pull[:, None] * new_fields) + penalty * new_factor
        step, change = length * direction, new_gradient - gradient
        if (curvature := _dot(step, change)) > 0:
            memory.append((step, change, curvature))
        factor, fields, cost, gradient = new_factor, new_fields, new_cost, new_gradient


def _inverse_hessian(
    problem: Problem, memory: deque[tuple[np.ndarray, np.ndarray, float]], gradient: np.ndarray
) -> np.ndarray:
    shares = []
    for step, change, curvature in reversed(memory):
        shares.append(_dot(step, gradient) / curvature)
        gradient = gradient - shares[-1] * change
    result = problem.precondition(gradient)
    if memory:
        _, change, curvature = memory[-1]
        result = result * (curvature / _squared(problem.to_white(change)))
    for (step, change, curvature), share in zip(memory, reversed(shares), strict=True):
        result = result + (share - _dot(change, result) / curvature) * step
    return result


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second).real)


def _squared(values: np.ndarray) -> float:
    return _dot(values, values)
