"""CoRK: Huang, Eldar and Sidiropoulos, Phase retrieval from 1D Fourier measurements, 2016.

Paper                        Here
b, M, N                      intensity, len(intensity), n
r, Re(F_L I~ r)              lags, spectrum(lags, grid)
L                            grid
(17): z, u, with rho = M/L   clipped, dual
section IV-C                 _kolmogorov
(12), lambda                 form="sdp", _REWARD
section V: delta, s          with_impulse
"""

from typing import Any

import numpy as np

from aosense.checks import integer_within
from aosense.errors import InputError, unknown_name
from aosense.solvers import low_rank
from aosense.solvers.dispatch import checked_run
from aosense.solvers.inputs import finite_array, flag
from aosense.solvers.problem import Problem
from aosense.solvers.run import Callback, Run, Steps
from aosense.solvers.solution import Solution

_FORMS = ("admm", "sdp")
_MAX_LENGTH = 2**21
_MAX_SDP = (256, 2048)  # length, samples
_REWARD = 1e-6


def cork(
    intensity: Any,
    n: int,
    *,
    real: bool = False,
    form: str = "admm",
    refine: bool = True,
    tolerance: float = 1e-10,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    callback: Callback | None = None,
) -> Solution:
    """The minimum-phase x of length n whose |fft(x, M)|^2 fits `intensity` best in least squares.

    x[0] is real and positive. Other signals share this intensity, so x is the one measured only if
    that was minimum phase: see `with_impulse`. The result's `residual` compares intensities.

    intensity: M >= 2 n - 1 samples, in the order of numpy.fft. Noise may take some below zero.
    form: "admm" (FFTs, up to two million samples) or "sdp" (the rank-one semidefinite program, small n).
    refine: whether descent on x removes the error that ADMM's grid leaves. Data that need no ADMM skip it.
    The limits and the callback are those of `solve`.
    """
    data = finite_array(intensity, "intensity", ndim=1)
    if data.dtype.kind == "c":
        raise InputError("intensity must be real: pass abs(fft(x, M)) ** 2")
    n, real, refine = integer_within(n, "n", 1, _MAX_LENGTH), flag(real, "real"), flag(refine, "refine")
    if len(data) < 2 * n - 1:
        raise InputError(
            f"a signal of length {n} needs {2 * n - 1} intensity samples or more, not {len(data)}"
        )
    if not isinstance(form, str) or form not in _FORMS:
        raise unknown_name("form", form, _FORMS)
    run = checked_run(tolerance, max_iterations, max_seconds, callback)
    if not (mean := float(data.mean(dtype=np.float64))) > 0:
        raise InputError("the intensity holds no light: its mean is not above zero")
    data = data.astype(np.float64) / mean
    x = _by_sdp(data, n, real, run) if form == "sdp" else _by_fft(data, n, real, refine, run)
    x = x * np.sign(x[0]).conj() if x[0] else x
    x[0] = abs(x[0])
    run.details["form"] = form
    return run.solution(np.sqrt(mean) * x, "cork", _misfit(x, data))


def with_impulse(signal: Any, impulse: float | None = None) -> np.ndarray:
    """[impulse, *signal], which is minimum phase once the impulse reaches sum(abs(signal)).

    By default the impulse is twice that sum. `cork(...).x[1:]` then gives the signal back.
    """
    values = finite_array(signal, "signal", ndim=1)
    return np.concatenate([[2.0 * np.abs(values).sum() if impulse is None else impulse], values])


def _misfit(x: np.ndarray, data: np.ndarray) -> float:
    return float(np.linalg.norm(np.abs(np.fft.fft(x, len(data))) ** 2 - data) / np.linalg.norm(data))


def _spectrum(lags: np.ndarray, grid: int) -> np.ndarray:
    return np.fft.irfft(lags.conj(), grid, norm="forward")


def _lags(spectrum: np.ndarray, n: int, real: bool) -> np.ndarray:
    """The least-squares inverse of `_spectrum`."""
    lags = np.fft.rfft(spectrum, norm="forward")[:n]
    return lags.real.copy() if real else lags.conj()


def _by_fft(data: np.ndarray, n: int, real: bool, refine: bool, run: Run) -> np.ndarray:
    from scipy.fft import next_fast_len

    free = _lags(data, n, real)
    coarse = 2 * next_fast_len(2 * n, real=True)
    grid = coarse * int(np.clip(2**23 // coarse, 2, 8))  # 32 n, unless that would fill the memory
    finest = max(grid, min(2**20, 2**12 * coarse))
    # With a strong impulse the free fit is already an autocorrelation, and a coarse grid factorises it.
    x, tail = _factorised(free, coarse, finest, run.tolerance, lift=False)
    run.details["constrained"] = x is None
    if x is None:
        lags = run.follow(_admm_steps(data, free, grid), 300, tolerance=1e-4)
        x, tail = _factorised(lags, grid, min(finest, 16 * grid), run.tolerance, lift=True)
        assert x is not None
    else:
        run.follow(iter([(x, _misfit(x, data))]), 2)
    if refine and (run.details["constrained"] or tail > run.tolerance):
        x = run.follow(_descent(data, x), 300)[:, 0]
    return x


def _admm_steps(data: np.ndarray, free: np.ndarray, grid: int) -> Steps:
    size = np.sqrt(np.mean(data**2))
    unexplained = np.mean((_spectrum(free, len(data)) - data) ** 2)
    clipped, dual = np.maximum(_spectrum(free, grid), 0), np.zeros(grid)
    while True:
        lags = (free + _lags(clipped - dual, len(free), np.isrealobj(free))) / 2
        dual += _spectrum(lags, grid)
        np.maximum(dual, 0, out=clipped)
        np.minimum(dual, 0, out=dual)
        moved = np.abs(lags - free) ** 2
        yield lags, float(np.sqrt(unexplained + 2 * moved.sum() - moved[0]) / size)


def _factorised(
    lags: np.ndarray, grid: int, finest: int, tolerance: float, lift: bool
) -> tuple[np.ndarray | None, float]:
    """Kolmogorov's x and its relative error, on finer grids until that is small.

    Where the spectrum is not positive, `lift` raises it until it is; without `lift` there is no x.
    """
    n = len(lags)
    while True:
        spectrum = _spectrum(lags, grid)
        if (lowest := spectrum.min()) <= 1e-14:
            if not lift:
                return None, np.inf
            spectrum += 1e-10 - 1.1 * lowest
        padded = _kolmogorov(spectrum)
        # Too coarse a grid shows as energy beyond the signal's end.
        tail = float(np.linalg.norm(padded[n:]) / np.linalg.norm(padded[:n]))
        if tail <= tolerance or grid >= finest:
            return (padded[:n].real if np.isrealobj(lags) else padded[:n]).copy(), tail
        grid *= 4 if 4 * grid <= finest else 2


def _kolmogorov(spectrum: np.ndarray) -> np.ndarray:
    """A minimum-phase signal's log transform is causal, so its phase is the Hilbert transform of log |X|."""
    cepstrum = np.fft.rfft(np.log(spectrum), norm="forward").conj()
    cepstrum[[0, -1]] /= 2
    transform = np.fft.fft(cepstrum, len(spectrum))
    return np.fft.ifft(np.exp(transform, out=transform), out=transform)


def _descent(data: np.ndarray, x: np.ndarray) -> Steps:
    samples, n = len(data), len(x)
    problem = Problem(
        lambda signal: np.fft.fft(signal, samples, axis=0),
        lambda field: np.fft.ifft(field, axis=0, norm="forward")[:n],
        data,  # only for the norm that misfits are relative to
        n,
        real=np.isrealobj(x),
        orthonormal=True,  # up to a scale, which the descent finds
    )
    return low_rank.descend(problem, x[:, None], lambda model: (model - data, np.ones(1)), 0.0)


def _by_sdp(data: np.ndarray, n: int, real: bool, run: Run) -> np.ndarray:
    from aosense.solvers import interior

    if n > _MAX_SDP[0] or len(data) > _MAX_SDP[1]:
        raise InputError(
            f'{len(data)} samples of a signal of length {n} are too large for cork with form="sdp" '
            f'(its limits are {_MAX_SDP[1]} and {_MAX_SDP[0]}): use form="admm"'
        )
    # Any reward on X[0, 0] makes the optimum rank one. An interior-point method resolves one so small
    # that the fit does not feel it, so the paper's bisection is not needed.
    price = np.zeros((n, n), float if real else complex)
    price[0, 0] = -_REWARD * len(data)
    matrix = np.fft.fft(np.eye(n), len(data), axis=0) / np.sqrt(n)
    factor = interior.square_root(
        run.follow(interior.central_path(matrix, interior.IntensityFit(data), price), 80)
    )
    run.details["eigenvalue_shares"] = low_rank.principal_mix(factor, real)[0]
    return factor[:, -1] / np.sqrt(n)
