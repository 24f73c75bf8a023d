"""Initialisers. Any of them goes with any solver, through `solve(..., start=name)`."""

from collections.abc import Callable

import numpy as np

from aosense.solvers.problem import Problem, Product


def spectral(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """AltMinPhase's start: the leading eigenvector of A^H diag(magnitudes^2) A. For Gaussian rows."""
    weights = (problem.magnitudes / problem.magnitudes.max()) ** 2
    return _scaled(
        problem,
        leading_eigenvector(
            lambda x: problem.adjoint(weights * problem.forward(x)), problem.random_signal(rng)
        ),
    )


def weighted(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """A spectral start with bounded weights, on orthonormalised columns.

    Dark measurements say as much as bright ones (x is nearly orthogonal to their rows), and no
    outlier can outweigh the rest. It needs fewer measurements than `spectral`.
    """
    intensity = _capped(problem.magnitudes) ** 2
    intensity /= intensity.mean()
    oversampling = problem.rows / problem.unknowns * (2 if problem.real else 1)
    weights = (intensity - 1) / (intensity + max(float(np.sqrt(oversampling)) - 1, 0.2))

    def product(white: np.ndarray) -> np.ndarray:
        return problem.to_white(problem.adjoint(weights * problem.forward(problem.from_white(white))))

    return _scaled(problem, problem.from_white(leading_eigenvector(product, problem.random_signal(rng))))


def random(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """A direction drawn uniformly."""
    return _scaled(problem, problem.random_signal(rng))


def flat(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Equal entries: a flat wavefront, when x holds the samples of a pupil."""
    return _scaled(problem, np.ones(problem.unknowns, problem.dtype))


STARTS: dict[str, Callable[[Problem, np.random.Generator], np.ndarray]] = {
    "spectral": spectral,
    "weighted": weighted,
    "random": random,
    "flat": flat,
}


def off_the_real_line(problem: Problem, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A real A keeps a real x real for ever. Where x may be complex, nudge it by as much as it misfits."""
    field = problem.forward(x)
    if problem.real or abs(field @ field) <= 0.9999 * np.vdot(field, field).real:
        return x
    nudge = problem.random_signal(rng)
    size = 0.3 * min(problem.misfit(field), 1) * float(np.linalg.norm(x))
    return x + nudge * (size / float(np.linalg.norm(nudge)))


def leading_eigenvector(product: Product, guess: np.ndarray, steps: int = 40) -> np.ndarray:
    """Of a Hermitian operator's largest eigenvalue, by a fixed number of Lanczos steps.

    ARPACK would go on for long, or raise, where the top eigenvalues cluster; a start needs neither.
    """
    steps = min(steps, len(guess))
    basis = np.zeros((steps, len(guess)), guess.dtype)
    projected = np.zeros((steps, steps), guess.dtype)
    vector = guess / np.linalg.norm(guess)
    for size in range(1, steps + 1):
        basis[size - 1] = vector
        known = basis[:size]
        image = product(vector)
        projected[size - 1, :size] = known @ image.conj()
        vector = image - projected[size - 1, :size].conj() @ known
        vector -= (known @ vector.conj()).conj() @ known
        if np.linalg.norm(vector) <= 1e-5 * np.linalg.norm(image):
            break
        vector /= np.linalg.norm(vector)
    return np.linalg.eigh(projected[:size, :size])[1][:, -1] @ basis[:size]


def _capped(magnitudes: np.ndarray) -> np.ndarray:
    typical = np.quantile(magnitudes[magnitudes > 0], 0.75)
    return np.minimum(magnitudes / typical, 3).astype(magnitudes.dtype)


def _scaled(problem: Problem, direction: np.ndarray) -> np.ndarray:
    """Match the sum of magnitudes, which outliers sway less than the energy."""
    total = float(np.abs(problem.forward(direction)).sum())
    return direction * (float(problem.magnitudes.sum()) / total) if total > 0 else direction
