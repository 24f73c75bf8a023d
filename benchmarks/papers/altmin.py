"""AltMinPhase's Figure 1 (measurements and time), its resampled form, and its Lemma 5.1 (support)."""

import numpy as np

from aosense.solvers import solve
from benchmarks.papers.problems import complex_normal, relative_error
from benchmarks.papers.report import heading, row, timed

AS_PUBLISHED = {"method": "altmin", "momentum": 0, "tolerance": 1e-4}


def run(quick: bool) -> None:
    trials = 5 if quick else 20
    measurements((16,) if quick else (16, 64, 128), trials)
    times((16,) if quick else (16, 64, 128), 3)
    resampling(trials)
    support(256 if quick else 1024, trials)


def draw(rows: int, size: int, trial: int):
    rng = np.random.default_rng([rows, size, trial])
    A, x = complex_normal(rng, rows, size), complex_normal(rng, size)
    return A, x, np.abs(A @ x)


def fewest(size: int, trials: int, options: dict) -> float:
    """The least m / n, in quarters, at which 80 % of the trials succeed."""
    for quarters in range(8, 80):
        failures = 0
        for trial in range(trials):
            A, x, magnitudes = draw(quarters * size // 4, size, trial)
            failures += relative_error(x, solve(A, magnitudes, seed=trial, **options).x) >= 1e-2
            if failures > 0.2 * trials:
                break
        else:
            return quarters / 4
    return np.inf


def measurements(sizes: tuple[int, ...], trials: int) -> None:
    methods = {
        "random start": {**AS_PUBLISHED, "start": "random"},
        "spectral start": {**AS_PUBLISHED, "start": "spectral"},
        "weighted start": {**AS_PUBLISHED, "start": "weighted"},
        "defaults": {"tolerance": 1e-4},
        "low-rank PhaseCut": {"method": "phasecut", "form": "low_rank", "tolerance": 1e-4},
    }
    title = f"Measurements per unknown for 80 % of {trials} trials (the paper: spectral is half of random)"
    heading(title, "n", *methods)
    for size in sizes:
        row(size, *(fewest(size, trials, options) for options in methods.values()))


def times(sizes: tuple[int, ...], trials: int) -> None:
    methods = {"AltMinPhase": {**AS_PUBLISHED, "start": "spectral"}} | {
        f"{method}, {form}": {"method": method, "form": form, "tolerance": 1e-4}
        for form in ("full", "low_rank")
        for method in ("phasecut", "phaselift")
    }
    heading(f"CPU ms at m = 6 n, median of {trials} (the paper: almost 100 times faster)", "n", *methods)
    for size in sizes:
        problems = [draw(6 * size, size, trial) for trial in range(trials)]
        seconds = [[timed(solve, A, b, **options)[1] for A, _, b in problems] for options in methods.values()]
        row(size, *(round(1e3 * value) for value in np.median(seconds, axis=1)))


def resampling(trials: int) -> None:
    heading(f"Resampled form, n = 32, 20 n rows a batch, median of {trials}", "Batches", "Error")
    for batches in (2, 4, 8, 16):
        problems = (draw(batches * 640, 32, trial) for trial in range(trials))
        errors = [relative_error(x, solve(A, b, start="spectral", batches=batches).x) for A, x, b in problems]
        row(batches, np.median(errors))


def support(size: int, trials: int) -> None:
    multiples = (2, 4, 8, 16)
    title = f"Support and signal both exact, of {trials}; n = {size}, k equal entries, m = c k^2 ln n"
    heading(title, "k", *(f"c = {multiple}" for multiple in multiples))
    for sparsity in (2, 4, 6):
        exact = dict.fromkeys(multiples, 0)
        for trial in range(trials):
            rng = np.random.default_rng([sparsity, trial])
            unit = round(sparsity**2 * np.log(size))
            A, x = complex_normal(rng, multiples[-1] * unit, size), np.zeros(size, complex)
            x[rng.choice(size, sparsity, replace=False)] = np.exp(2j * np.pi * rng.random(sparsity))
            for multiple in multiples:
                part = A[: multiple * unit]
                exact[multiple] += (
                    relative_error(x, solve(part, np.abs(part @ x), sparsity=sparsity).x) < 1e-2
                )
        row(sparsity, *exact.values())
