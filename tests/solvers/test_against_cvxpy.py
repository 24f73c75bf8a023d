"""Each convex program as its paper writes it, solved by cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

from aosense.solvers import cork, solve
from benchmarks.papers.problems import complex_normal, oversampled_fourier

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")


def noisy_problem(real=False):
    rng = np.random.default_rng(0)
    A, x = complex_normal(rng, 14, 4), complex_normal(rng, 4)
    return A, np.abs(np.abs(A @ (x.real if real else x)) + 0.4 * rng.normal(size=14))


def minimum(cost, constraints):
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.SCS, eps=1e-8)


def phasecut_optimum(A, b, real, gamma=0.0):
    rows = len(b)
    if real:
        A, b = np.vstack([A.real, A.imag]), np.tile(b, 2)
    inverse = np.linalg.pinv(A)
    cost = np.outer(b, b) * (np.eye(len(b)) - A @ inverse + gamma * inverse.conj().T @ inverse)
    if real:
        V = cp.Variable(cost.shape, PSD=True)
        return minimum(cp.trace(cost @ V), [cp.diag(V)[:rows] + cp.diag(V)[rows:] == 1])
    U = cp.Variable(cost.shape, hermitian=True)
    return minimum(cp.real(cp.trace(cost @ U)), [U >> 0, cp.diag(U) == 1])


def phaselift_optimum(A, intensity, trace_weight=0.0, real=False, weights=1.0):
    X = cp.Variable((A.shape[1],) * 2, symmetric=real, hermitian=not real)
    model = cp.real(cp.diag(A @ X @ A.conj().T))
    trace = cp.trace(X) if real else cp.real(cp.trace(X))
    cost = cp.sum_squares(cp.multiply(np.sqrt(weights), model - intensity)) + trace_weight * trace
    return minimum(cost, [X >> 0]), X.value


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("gamma", [0.0, 0.02])
def test_phasecut_reaches_the_semidefinite_optimum(real, gamma):
    A, b = noisy_problem(real)
    optimum = phasecut_optimum(A, b, real, gamma)

    def cost(form):
        found = solve(A, b, "phasecut", form=form, real=real, trace_weight=gamma, tolerance=0)
        return found.details["relaxation_cost"]

    # The penalty of these two forms is the paper's only to first order.
    assert cost("full") == pytest.approx(optimum, rel=2e-3 if gamma else 1e-5)
    assert cost("low_rank") == pytest.approx(cost("full"), rel=1e-5)
    # Coordinate descent keeps a barrier, which costs a thousandth of |b|^2 at most.
    assert optimum <= cost("coordinate") <= optimum + 1e-3 * b @ b
    assert optimum * (1 - 1e-6) <= cost("greedy")


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("trace_weight, balance", [(0.0, False), (0.7, False), (0.3, True)])
def test_phaselift_finds_the_semidefinite_solution(real, trace_weight, balance):
    A, b = noisy_problem(real)
    weights = 1 / (b**2 + 0.1 * np.mean(b**2)) if balance else 1.0
    _, expected = phaselift_optimum(A, b**2, trace_weight, real, weights)
    for form in ("full", "low_rank"):
        found = solve(A, b, "phaselift", form=form, real=real, trace_weight=trace_weight, balance=balance)
        factor = found.details["factor"]
        assert np.linalg.norm(factor @ factor.conj().T - expected) < 1e-4 * np.linalg.norm(expected)


@pytest.mark.parametrize("form", ["admm", "sdp"])
@pytest.mark.parametrize("real", [False, True])
def test_cork_reaches_the_lower_bound_of_phaselift(form, real):
    intensity = np.random.default_rng(1).random(19) ** 4
    bound, _ = phaselift_optimum(oversampled_fourier(8, 19), intensity, real=real)
    found = cork(intensity, 8, form=form, real=real)
    assert np.sum((np.abs(np.fft.fft(found.x, 19)) ** 2 - intensity) ** 2) == pytest.approx(bound, rel=1e-4)
    assert np.abs(np.roots(found.x)).max() < 1 + 1e-4
    assert found.details.get("constrained", True)


def test_corks_admm_comes_near_the_bound_without_descent():
    intensity = np.random.default_rng(1).random(19) ** 4
    bound, _ = phaselift_optimum(oversampled_fourier(8, 19), intensity)
    cost = (cork(intensity, 8, refine=False).residual * np.linalg.norm(intensity)) ** 2
    assert bound <= cost < 1.01 * bound
