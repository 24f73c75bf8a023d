"""COPR and its baselines on plain matrices. The convex programs are checked against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from aosense import InputError
from aosense.solvers import solve
from aosense.solvers.copr_admm import Blocks, clipped
from benchmarks.papers.problems import complex_normal, illumination_filters, relative_error

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")


def gaussian_problem(seed=0, rows=96, unknowns=12):
    rng = np.random.default_rng(seed)
    A, x = complex_normal(rng, rows, unknowns), complex_normal(rng, unknowns)
    return A, x, np.abs(A @ x)


def sparse_problem():
    rng = np.random.default_rng(1)
    A, x = complex_normal(rng, 26, 16), np.zeros(16, complex)
    x[[3, 11]] = 1, 0.7j
    return A, x, np.abs(A @ x)


@pytest.mark.parametrize("form", ["factorised", "operator"])
@pytest.mark.parametrize("l1_weight", [0.0, 0.8])
def test_one_outer_step_is_the_papers_convex_program(form, l1_weight):
    U, x, magnitudes = gaussian_problem(rows=10, unknowns=3)
    U, magnitudes = U / magnitudes.max(), magnitudes / magnitudes.max()
    b = -(x + 0.5 * complex_normal(np.random.default_rng(1), 3))

    a = cp.Variable(3, complex=True)
    left, right, X, Y = cp.diag(cp.conj(U @ a)), cp.diag(U @ a), np.diag((U @ b).conj()), np.diag(U @ b)
    M = cp.bmat([[np.diag(magnitudes**2) + left @ Y + X @ right + X @ Y, left + X], [right + Y, np.eye(10)]])
    cp.Problem(cp.Minimize(cp.normNuc(M) + l1_weight * cp.norm1(a))).solve(cp.SCS, eps=1e-8)

    options = {"form": form, "l1_weight": l1_weight, "balance": 0, "inner_iterations": 1200}
    found = solve(U, magnitudes, "copr", start=-b, max_iterations=1, **options).x
    assert np.linalg.norm(a.value + b) > 0.1
    assert found == pytest.approx(a.value, abs=1e-4)


def test_clipping_blocks_agrees_with_an_eigendecomposition():
    rng = np.random.default_rng(0)
    top, bottom, side = *rng.normal(size=(2, 200)), complex_normal(rng, 200)
    top[0], bottom[0], side[0] = 2, 2, 0
    values, vectors = np.linalg.eigh(np.moveaxis(np.array([[top, side.conj()], [side, bottom]]), -1, 0))
    expected = (vectors * values.clip(-0.7, 0.7)[:, None]) @ vectors.conj().swapaxes(1, 2)
    found = clipped(Blocks(top, side, bottom), 0.7)
    assert np.allclose(found, [expected[:, 0, 0], expected[:, 1, 0], expected[:, 1, 1]])


@pytest.mark.parametrize("real", [False, True])
def test_cprl_reaches_the_minimum_of_its_program(real):
    A, x, _ = gaussian_problem(rows=9, unknowns=5)
    A /= np.linalg.norm(A) / 3
    y = np.abs(A @ (x.real if real else x)) ** 2
    y /= y.mean()
    X = cp.Variable((5, 5), symmetric=real, hermitian=not real)
    misfit = cp.sum_squares(cp.real(cp.diag(A @ X @ A.conj().T)) - y)
    cost = cp.real(cp.trace(X) + 0j) + 0.5 * cp.sum(cp.abs(X)) + 10 * misfit
    cp.Problem(cp.Minimize(cost), [X >> 0]).solve(cp.SCS, eps=1e-8)
    found = solve(A, np.sqrt(y), "cprl", l1_weight=0.5, fit_weight=20, real=real)
    assert found.details["lifted"] == pytest.approx(X.value, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "copr"},
        {"method": "copr", "form": "operator"},
        {"method": "copr", "warm_start": False, "balance": 0},
        {"method": "gs"},
        {"method": "cprl"},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["double", "single", "real", "tiny"])
def test_a_random_signal_is_recovered(options, kind):
    A, x, _ = gaussian_problem(unknowns=8)
    A = A.astype(np.complex64) if kind == "single" else A.real if kind == "real" else A
    x = x.real if kind == "real" else 1e-9 * x if kind == "tiny" else x
    found = solve(aslinearoperator(A), np.abs(A @ x), **options)
    assert relative_error(x, found.x) < 2e-4
    assert found.converged and found.x.dtype == A.dtype


def test_copr_solves_a_large_operator_without_a_matrix():
    rng = np.random.default_rng(4)
    A, x = illumination_filters(rng, 1024, 6), complex_normal(rng, 1024)
    found = solve(A, np.abs(A @ x), "copr", tolerance=1e-3)
    assert found.details["form"] == "operator" and relative_error(x, found.x) < 1e-2


def test_only_the_l1_forms_find_a_sparse_signal_from_few_measurements():
    A, x, magnitudes = sparse_problem()
    sparse = solve(A, magnitudes, "copr", l1_weight=1.5, balance=0).x
    assert relative_error(x, sparse) < 1e-3 and np.flatnonzero(np.abs(sparse) > 1e-6).tolist() == [3, 11]
    assert relative_error(x, solve(A, magnitudes, "cprl", l1_weight=10).x) < 1e-3
    assert relative_error(x, solve(A, magnitudes, "copr", max_iterations=60).x) > 0.3


def test_a_step_of_gs_is_the_mean_of_the_planes_projections():
    rng = np.random.default_rng(2)
    planes = np.linalg.qr(complex_normal(rng, 3, 8, 8))[0]
    x, guess = complex_normal(rng, 2, 8)
    guess = np.abs(x) * guess / np.abs(guess)
    back = [U.conj().T @ (np.abs(U @ x) * np.exp(1j * np.angle(U @ guess))) for U in planes]
    A = np.vstack(planes) / np.sqrt(3)
    found = solve(A, np.abs(A @ x), "gs", modulus=np.abs(x), momentum=0, start=guess, max_iterations=2)
    assert found.x == pytest.approx(np.abs(x) * np.exp(1j * np.angle(np.mean(back, axis=0))))


@pytest.mark.parametrize(
    "method, name, value",
    [
        ("copr", "form", "dense"),
        ("copr", "inner_iterations", 0),
        ("copr", "l1_weight", -1),
        ("copr", "rho", 0),
        ("copr", "balance", 2),
        ("copr", "warm_start", "yes"),
        ("gs", "modulus", np.ones(3)),
        ("gs", "modulus", -np.ones(12)),
        ("gs", "momentum", 1),
        ("cprl", "fit_weight", 0),
    ],
)
def test_bad_options_are_named(method, name, value):
    A, _, magnitudes = gaussian_problem()
    with pytest.raises(InputError, match=name):
        solve(A, magnitudes, method, **{name: value})


@pytest.mark.parametrize(
    "options, instead", [({"method": "cprl"}, "copr"), ({"method": "copr", "form": "factorised"}, "operator")]
)
def test_a_problem_too_large_for_a_matrix_is_refused(options, instead):
    A = illumination_filters(np.random.default_rng(0), 4096, 4)
    with pytest.raises(InputError, match=f"too large.*use .*{instead}"):
        solve(A, np.ones(4 * 4096), start="flat", **options)
