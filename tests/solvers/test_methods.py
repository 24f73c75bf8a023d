"""What each paper claims of its own method, at small sizes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aosense import InputError
from aosense.solvers import cork, cramer_rao_bound, solve, with_impulse
from benchmarks.papers.problems import cauchy_wavelets, complex_normal, relative_error


def draw(rows, unknowns, seed=0):
    rng = np.random.default_rng(seed)
    return rng, complex_normal(rng, rows, unknowns), complex_normal(rng, unknowns)


@pytest.mark.parametrize("form", ["full", "low_rank", "coordinate", "greedy"])
@pytest.mark.parametrize("real", [False, True])
def test_each_form_of_phasecut_gets_there_without_refinement(form, real):
    _, A, x = draw(48, 6)
    x = x.real if real else x
    found = solve(A, np.abs(A @ x), "phasecut", form=form, real=real, refine=False)
    assert relative_error(x, found.x) < (2e-2 if form == "coordinate" else 1e-4)


def test_phasecut_is_tight_on_wavelets_where_projections_stall():
    A, x = cauchy_wavelets(32, 3), np.random.default_rng(0).normal(size=32)
    found = solve(A, np.abs(A @ x), "phasecut", real=True, refine=False)
    assert relative_error(x, found.x) < 1e-4
    assert found.details["eigenvalue_shares"][0] > 0.999
    assert relative_error(x, solve(A, np.abs(A @ x), start="random", real=True).x) > 0.1


def test_randomised_rounding_beats_the_leading_eigenvector_of_a_loose_relaxation():
    _, A, x = draw(24, 12)
    plain, drawn = (
        solve(A, np.abs(A @ x), "phasecut", refine=False, rounding_samples=samples) for samples in (0, 300)
    )
    assert drawn.residual < plain.residual
    assert plain.reason != "solved"


def test_reweighting_takes_phaselift_to_rank_one():
    _, A, x = draw(48, 16, seed=1)
    once, again = (
        solve(A, np.abs(A @ x), "phaselift", refine=False, reweightings=count) for count in (0, 10)
    )
    assert relative_error(x, once.x) > 0.05
    assert relative_error(x, again.x) < 1e-3


def test_resampled_altmin_at_least_halves_its_error_with_each_batch():
    _, A, x = draw(12 * 160, 8)
    found = solve(A, np.abs(A @ x), batches=12, start="spectral")
    assert found.iterations == 12
    assert found.history[-1] < found.history[0] / 2**9


def test_sparse_altmin_needs_fewer_measurements_than_unknowns():
    rng, A, _ = draw(600, 1000)
    x = np.zeros(1000, complex)
    x[[3, 400, 777]] = np.exp(2j * np.pi * rng.random(3))
    found = solve(A, np.abs(A @ x), sparsity=3)
    assert list(found.details["support"]) == [3, 400, 777]
    assert relative_error(x, found.x) < 1e-6


@pytest.mark.parametrize("p", [0.5, 1.0])
@pytest.mark.parametrize("size", [30.0, 1e7])
def test_airls_ignores_outliers_and_marks_them(p, size):
    rng, A, x = draw(200, 16)
    magnitudes = np.abs(A @ x)
    magnitudes[:16] += size * (0.5 + rng.random(16))
    magnitudes[16:20] = -size
    found = solve(A, magnitudes, "airls", p=p)
    assert relative_error(x, found.x) < 1e-5
    assert set(np.argsort(found.details["weights"])[:20]) == set(range(20))
    assert relative_error(x, solve(A, np.abs(magnitudes)).x) > 0.3


def test_least_squares_attains_the_gaussian_bound():
    rng, A, x = draw(60, 5)
    bound, errors = cramer_rao_bound(A, x, 0.01), []
    for _ in range(300):
        found = solve(A, np.abs(np.abs(A @ x) + 0.01 * rng.normal(size=60)), start=x, tolerance=1e-4).x
        parts = relative_error(x, found) * np.linalg.norm(x), np.abs(found) - np.abs(x), np.angle(found / x)
        errors.append([parts[0] ** 2, np.sum(parts[1] ** 2), 5 * np.var(parts[2])])
    assert np.mean(errors, axis=0) == pytest.approx([bound.signal, bound.amplitude, bound.phase], rel=0.15)


def test_the_bounds_of_a_repeated_measurement_are_those_of_a_mean_and_a_median():
    assert cramer_rao_bound(np.ones((50, 1)), [2.0], 0.3).signal == pytest.approx(0.09 / 50)
    assert cramer_rao_bound(np.ones((50, 1)), [2j], 0.3, "laplacian").signal == pytest.approx(0.09 / 100)
    assert cramer_rao_bound(np.eye(3), [1j, 1, 1], 0.3).signal == np.inf


@settings(max_examples=30)
@given(st.integers(1, 200), st.integers(0, 50), st.booleans(), st.integers(-20, 20), st.integers(0, 1000))
def test_cork_recovers_any_signal_behind_an_impulse(n, spare, real, exponent, seed):
    signal = complex_normal(np.random.default_rng(seed), n) * 10.0**exponent
    x = with_impulse(signal.real if real else signal)
    found = cork(np.abs(np.fft.fft(x, 2 * n + 1 + spare)) ** 2, n + 1, real=real)
    assert np.linalg.norm(found.x - x) < 1e-8 * np.linalg.norm(x)
    assert np.isrealobj(found.x) == real


def test_cork_reflects_the_zeros_that_lie_outside_the_circle():
    zeros = np.array([0.5, 2j, -1.25, 0.3 + 0.4j])
    inside = np.where(np.abs(zeros) > 1, 1 / zeros.conj(), zeros)
    found = cork(np.abs(np.fft.fft(np.poly(zeros), 16)) ** 2, 5)
    assert found.x == pytest.approx(2 * 1.25 * np.poly(inside), abs=1e-9)


def test_cork_copes_with_zeros_on_the_circle():
    assert cork(np.abs(np.fft.fft(np.ones(8), 32)) ** 2, 8).x == pytest.approx(np.ones(8), abs=2e-3)


@pytest.mark.parametrize(
    "intensity, n, options, message",
    [
        (np.ones(8), 5, {}, "needs 9"),
        (np.zeros(8), 2, {}, "no light"),
        (np.ones(8) * 1j, 2, {}, "must be real"),
        (np.ones((8, 8)), 2, {}, "1-dimensional"),
        (np.ones(8), 2.5, {}, "whole number"),
        (np.ones(4000), 1000, {"form": "sdp"}, 'too large.*use form="admm"'),
    ],
)
def test_cork_names_bad_input(intensity, n, options, message):
    with pytest.raises(InputError, match=message):
        cork(intensity, n, **options)
