"""AIRLS: alternating iterative reweighted least squares for phase retrieval with outliers, and its bounds.

Paper                  Here
y, N, M                problem.magnitudes, problem.unknowns, problem.rows
Y u                    problem.project(field)
p, epsilon             p, smoothing^2
w, the square of W     weights
F, G                   information, jacobian
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aosense.checks import number_within
from aosense.errors import InputError, unknown_name
from aosense.solvers.inputs import finite_array, make_problem
from aosense.solvers.problem import Problem, unit_phase
from aosense.solvers.run import Run, Steps
from aosense.solvers.starts import off_the_real_line

# Fisher information on a location, times the noise's variance.
_INFORMATION = {"gaussian": 1.0, "laplacian": 2.0}


def airls(problem: Problem, run: Run, *, p: float = 1.0, smoothing: float | None = None) -> np.ndarray:
    """Minimise sum ((|A x| - magnitudes)^2 + smoothing^2)^(p / 2).

    p: above 0 and below 2. The lower it is, the less an outlier counts.
    smoothing: residuals below it count as in least squares. By default it follows the median residual
        down, so that it suits the noise and does not freeze the first guess in place.
    """
    if not 0 < (p := number_within(p, "p", -np.inf, np.inf)) < 2:
        raise InputError(f'p must be above 0 and below 2, not {p:g}: for least squares use method="altmin"')
    if smoothing is not None:
        smoothing = number_within(smoothing, "smoothing", 0, 1e300)
    x = off_the_real_line(problem, _rescaled(problem, run.start(problem)), run.rng)
    if p < 1 and not isinstance(run.chosen_start, np.ndarray):
        # Below p = 1 there are many more local minima, so get near first.
        x = run.follow(_steps(problem, run, x, 1.0, None), 200, tolerance=1e-3)
    return run.follow(_steps(problem, run, x, p, smoothing), 500)


def _steps(problem: Problem, run: Run, x: np.ndarray, p: float, smoothing: float | None) -> Steps:
    least = problem.epsilon * float(np.median(problem.magnitudes[problem.magnitudes > 0]))
    total = float(np.sum(problem.magnitudes**p))
    field = problem.forward(x)
    ahead, field_ahead = x, field
    sizes = np.abs(np.abs(field) - problem.magnitudes)
    width, settled = np.inf, False
    while True:
        width = max(min(width, 0.5 * float(np.median(sizes))) if smoothing is None else smoothing, least)
        run.details["weights"] = _weights(sizes, width, p)
        yield x, (float(np.sum(sizes**p)) / total) ** (1 / p)
        if settled:
            return
        residual = problem.project(field_ahead) - field_ahead
        new = ahead + problem.least_squares(residual, _weights(np.abs(residual), width, p))
        new_field = problem.forward(new)
        new_sizes = np.abs(np.abs(new_field) - problem.magnitudes)
        # Summing the differences keeps a huge outlier from hiding the others in its rounding error.
        gain = np.sum(np.hypot(sizes, width) ** p - np.hypot(new_sizes, width) ** p)
        carried = 0.8 if gain > 0 else 0.0
        ahead, field_ahead = new + carried * (new - x), new_field + carried * (new_field - field)
        settled = bool(np.abs(new_field - field).mean() < 1e-4 * np.median(new_sizes))
        x, field, sizes = new, new_field, new_sizes


def _weights(sizes: np.ndarray, width: float, p: float) -> np.ndarray:
    """The paper's w, scaled to be 1 where the residual is zero."""
    return (width / np.hypot(sizes, width)) ** (2 - p)


def _rescaled(problem: Problem, x: np.ndarray) -> np.ndarray:
    """x at the scale of least absolute misfit, a weighted median, which no outlier can drag."""
    model = np.abs(problem.forward(x))
    ratios = problem.magnitudes[model > 0] / model[model > 0]
    if not ratios.size:
        return x
    return x * (float(np.quantile(ratios, 0.5, weights=model[model > 0], method="inverted_cdf")) or 1.0)


@dataclass(frozen=True)
class Bound:
    """The least squared errors, summed over x, of any unbiased estimate. The global phase is left out."""

    signal: float  # |x_estimate - x|^2
    amplitude: float  # of the entries' moduli
    phase: float  # of the entries' phases about their mean, in rad^2; infinite if an entry is zero


def cramer_rao_bound(A: Any, x: Any, noise_std: float, noise: str = "gaussian") -> Bound:
    """The bound for magnitudes = |A x| + noise, "gaussian" or "laplacian". x is real if its type is.

    `noise_std` is the standard deviation for both kinds, and the Gaussian bound is then twice the
    Laplacian one. The AIRLS paper has four times, which would need a Laplacian scale of noise_std / 2.
    """
    if not isinstance(noise, str) or noise not in _INFORMATION:
        raise unknown_name("noise", noise, _INFORMATION)
    variance = number_within(noise_std, "noise_std", 0, 1e150) ** 2 / _INFORMATION[noise]
    x = finite_array(x, "x", ndim=1)
    shape = A.shape if hasattr(A, "shape") else finite_array(A, "A", ndim=2).shape
    problem = make_problem(A, np.ones(shape[:1]), real=not np.iscomplexobj(x))
    if len(x) != problem.unknowns:
        raise InputError(f"A has {problem.unknowns} columns but x has {len(x)} entries")
    needed = 64 * len(x) * (problem.rows + 2 * len(x))
    problem.require_memory(needed, "cramer_rao_bound", "a smaller basis for x")
    matrix = problem.dense().astype(np.complex128)
    # Columns: moves of each entry along its own direction, then across it.
    turned = unit_phase(matrix @ x).conj()[:, None] * matrix * unit_phase(x.astype(np.complex128))
    jacobian = turned.real if problem.real else np.hstack([turned.real, -turned.imag])
    values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
    free = 0 if problem.real else 1  # the global phase
    if values[free] <= 1e-13 * values[-1]:
        return Bound(np.inf, np.inf, np.inf)
    root = vectors[:, free:] * np.sqrt(variance / values[free:])
    signal, amplitude = float(np.sum(root**2)), float(np.sum(root[: len(x)] ** 2))
    if problem.real or not x.all():
        return Bound(signal, amplitude, 0.0 if problem.real else np.inf)
    angles = root[len(x) :] / np.abs(x)[:, None]
    return Bound(signal, amplitude, float(np.sum((angles - angles.mean(axis=0)) ** 2)))
