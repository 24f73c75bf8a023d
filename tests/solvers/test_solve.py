"""What holds for every method: recovery, operators, stopping and input errors."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from aosense import InputError
from aosense.solvers import solve
from benchmarks.papers.problems import complex_normal, illumination_filters, relative_error

METHODS = ("altmin", "airls", "phasecut", "phaselift")


def gaussian_problem(seed=0, rows=96, unknowns=12):
    rng = np.random.default_rng(seed)
    A, x = complex_normal(rng, rows, unknowns), complex_normal(rng, unknowns)
    return A, x, np.abs(A @ x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator, csr_array])
@pytest.mark.parametrize("dtype, error", [(np.complex128, 1e-6), (np.complex64, 2e-4)])
def test_defaults_recover_a_random_signal_in_its_precision(method, wrap, dtype, error):
    A, x, magnitudes = gaussian_problem()
    found = solve(wrap(A.astype(dtype)), magnitudes, method)
    assert relative_error(x, found.x) < error
    assert (found.x.dtype, found.reason, found.method) == (dtype, "solved", method)
    assert found.iterations == len(found.history)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("real_matrix", [False, True])
def test_real_signals_stay_real(method, real_matrix):
    A, x, _ = gaussian_problem(1)
    A = A.real if real_matrix else A
    found = solve(aslinearoperator(A), np.abs(A @ x.real), method, real=None if real_matrix else True)
    assert found.x.dtype == np.float64
    assert relative_error(x.real, found.x) < 1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gain, size", [(1e-9, 1e9), (1e7, 1e4), (1.0, 1e-11)])
@pytest.mark.parametrize("rows", [96, 1100])
def test_the_units_do_not_matter(method, gain, size, rows):
    A, x, magnitudes = gaussian_problem(2, rows, 6)
    found = solve((gain * A).astype(np.complex64), gain * size * magnitudes, method)
    assert relative_error(size * x, found.x) < 2e-4


@pytest.mark.parametrize("method", METHODS)
def test_empty_rows_and_dependent_columns_are_fitted(method):
    A, x, _ = gaussian_problem(3)
    A[:5], A[:, 0], A[:, 1] = 0, 0, A[:, 2]
    assert solve(A, np.abs(A @ x), method).residual < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_a_large_operator_is_solved_without_becoming_a_matrix(method):
    rng = np.random.default_rng(4)
    A, x = illumination_filters(rng, 1024, 6), complex_normal(rng, 1024)
    assert relative_error(x, solve(A, np.abs(A @ x), method, tolerance=1e-3).x) < 1e-2


@pytest.mark.parametrize("method", METHODS)
def test_some_rows_of_an_orthonormal_matrix_need_no_least_squares(method):
    A, x, _ = gaussian_problem(5, rows=140)
    A = np.linalg.qr(A)[0][:100]
    assert relative_error(x, solve(A, np.abs(A @ x), method, orthonormal=True).x) < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_a_real_matrix_gives_a_complex_signal_up_to_its_conjugate(method):
    A, x, _ = gaussian_problem(8)
    found = solve(A.real, np.abs(A.real @ x), method, real=False).x
    assert min(relative_error(x, found), relative_error(x.conj(), found)) < 1e-6


def test_a_matvec_written_for_vectors_alone_is_not_given_columns():
    rng = np.random.default_rng(6)
    masks, x = complex_normal(rng, 6, 16), complex_normal(rng, 16)
    A = LinearOperator(
        (96, 16),
        matvec=lambda v: np.fft.fft(masks * v).ravel(),
        rmatvec=lambda w: 16 * (masks.conj() * np.fft.ifft(w.reshape(6, 16))).sum(axis=0),
        dtype=complex,
    )
    assert relative_error(x, solve(A, np.abs(A @ x), "phasecut").x) < 1e-6


def test_blocks_go_through_matmat():
    A, x, magnitudes = gaussian_problem()
    widths = []

    def matmat(block):
        widths.append(block.shape[1])
        return A @ block

    operator = LinearOperator(A.shape, A.dot, A.conj().T.dot, matmat, complex)
    assert relative_error(x, solve(operator, magnitudes, "phasecut", rank=3).x) < 1e-6
    assert widths.count(3) > 10


@pytest.mark.parametrize("start", ["spectral", "weighted", "random", "flat"])
def test_each_initialiser_works_and_repeats(start):
    A, x, magnitudes = gaussian_problem(7, rows=160)
    first, second = (solve(A, magnitudes, start=start, seed=3) for _ in range(2))
    assert relative_error(x, first.x) < 1e-6
    assert np.array_equal(first.x, second.x)


def test_the_spectral_start_is_the_leading_eigenvector():
    A, _, magnitudes = gaussian_problem()
    expected = np.linalg.eigh((A.conj().T * magnitudes**2) @ A)[1][:, -1]
    start = solve(A, magnitudes, start="spectral", max_iterations=1).x
    assert relative_error(expected, start / np.linalg.norm(start)) < 1e-6


def test_an_earlier_solution_is_a_start():
    A, _, magnitudes = gaussian_problem()
    assert solve(A, magnitudes, start=solve(A, magnitudes)).iterations == 1


@pytest.mark.parametrize("method", METHODS)
def test_the_solution_says_why_it_stopped(method):
    A, _, magnitudes = gaussian_problem()
    short = solve(A, magnitudes, method, max_iterations=2)
    assert (short.reason, short.converged) == ("iteration_limit", False)
    assert short.residual == pytest.approx(
        np.linalg.norm(abs(A @ short.x) - magnitudes) / np.linalg.norm(magnitudes)
    )
    assert solve(A, magnitudes, method, max_seconds=0).reason == "time_limit"
    cancelled = solve(A, magnitudes, method, callback=lambda iteration, misfit: iteration == 3)
    assert (cancelled.reason, cancelled.iterations) == ("cancelled", 3)
    noisy = np.abs(magnitudes + 0.1 * np.random.default_rng(0).normal(size=len(A)))
    assert solve(A, noisy, method).reason == "converged"


@pytest.mark.parametrize(
    "method, options, instead",
    [
        ("phasecut", {"form": "full"}, "low_rank"),
        ("phasecut", {"form": "coordinate"}, "low_rank"),
        ("phasecut", {"form": "greedy"}, "low_rank"),
        ("phasecut", {"rank": 2000}, "altmin"),
        ("phaselift", {"reweightings": 2}, "low_rank"),
        ("altmin", {"sparsity": 4}, "without sparsity"),
    ],
)
def test_too_large_a_problem_is_refused_with_what_to_use(method, options, instead):
    A = illumination_filters(np.random.default_rng(0), 4096, 4)
    with pytest.raises(InputError, match=f"too large.*use .*{instead}"):
        solve(A, np.ones(A.shape[0]), method, **options)


MATRIX, _, MAGNITUDES = gaussian_problem()


@pytest.mark.parametrize(
    "change, message",
    [
        ({"method": "phasecat"}, "did you mean 'phasecut'"),
        ({"max_iteration": 3}, "did you mean 'max_iterations'"),
        ({"magnitudes": MAGNITUDES[1:]}, "96 rows but there are 95"),
        ({"magnitudes": -MAGNITUDES}, "negative"),
        ({"magnitudes": 0 * MAGNITUDES}, "all zero"),
        ({"magnitudes": MAGNITUDES * np.nan}, "NaN"),
        ({"magnitudes": MAGNITUDES + 0j}, "must be real"),
        ({"magnitudes": np.ma.masked_greater(MAGNITUDES, 1)}, "masked"),
        ({"A": MATRIX[0]}, "2-dimensional"),
        ({"A": "matrix"}, "array of numbers"),
        ({"A": 0 * MATRIX}, "A is zero"),
        ({"A": LinearOperator(MATRIX.shape, MATRIX.dot)}, "needs its adjoint"),
        ({"A": LinearOperator(MATRIX.shape, MATRIX.dot, MATRIX.T.dot)}, "not the adjoint"),
        ({"A": LinearOperator((96, 11), MATRIX.dot, MATRIX.T.dot, dtype=complex)}, "its shape"),
        ({"orthonormal": True}, "lengthens"),
        ({"start": np.ones(3)}, "start has 3"),
        ({"start": np.zeros(12)}, "all zeros"),
        ({"start": "spectrum"}, "did you mean 'spectral'"),
        ({"tolerance": -1}, "tolerance"),
        ({"batches": 10}, "fewer batches"),
        ({"method": "airls", "p": 2}, "below 2"),
        ({"method": "phasecut", "form": "full", "rank": 2}, "rank belongs"),
        ({"method": "phaselift", "rank": 2, "reweightings": 1}, "reweightings need"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        solve(**{"A": MATRIX, "magnitudes": MAGNITUDES, **change})


def test_importing_the_library_loads_only_numpy():
    code = "import sys, aosense.solvers; print({'scipy', 'astropy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
