"""PhaseCut's Table 1 (exact recovery) and section 5.5.2 (noise)."""

import numpy as np

from aosense.solvers import solve
from benchmarks.papers.problems import (
    cauchy_wavelets,
    illumination_filters,
    oversampled_fourier,
    paper_signal,
    relative_error,
)
from benchmarks.papers.report import heading, row, timed

# name: options, trials, the paper's percentages
METHODS = {
    "Gerchberg-Saxton": ({"method": "altmin", "start": "random", "momentum": 0}, 90, (5, 49, 0)),
    "PhaseCut, full": ({"method": "phasecut", "form": "full"}, 30, (4, 100, 100)),
    "PhaseCut, low rank": ({"method": "phasecut", "form": "low_rank"}, 90, (4, 100, 100)),
    "PhaseLift, reweighted": ({"method": "phaselift", "reweightings": 9}, 9, (3, 100, 62)),
    "PhaseLift, low rank": ({"method": "phaselift", "form": "low_rank"}, 90, ("-", "-", "-")),
}


def run(quick: bool) -> None:
    size = 32 if quick else 128
    exact_recovery(size, quick)
    coordinate_descent(16 if quick else 32, 3 if quick else 6)
    noise(size, 3 if quick else 12)


def draw(operator: int, size: int, trial: int):
    rng = np.random.default_rng([operator, trial])
    x = paper_signal(rng, size, trial)
    if operator == 2:
        return cauchy_wavelets(size, 4 if size > 32 else 3), x.real
    return illumination_filters(rng, size, 4) if operator else oversampled_fourier(size, 2 * size), x


def tally(operator: int, size: int, trials: int, options: dict) -> str:
    exact, seconds = 0, 0.0
    for trial in range(trials):
        A, x = draw(operator, size, trial)
        found, took = timed(solve, A, np.abs(A @ x), real=operator == 2, seed=trial, **options)
        exact, seconds = exact + (relative_error(x, found.x) < 1e-2), seconds + took
    return f"{exact}/{trials} in {seconds / trials:.2f} s"


def exact_recovery(size: int, quick: bool) -> None:
    title = f"Exact recoveries at p = {size}, and CPU time of one (the paper's rate in brackets)"
    heading(title, "Method", "Fourier", "4 random filters", "Cauchy wavelets")
    for name, (options, trials, paper) in METHODS.items():
        # Nothing solves the Fourier case, which has no unique answer, so it gets fewer trials.
        counts = (3, 3, 3) if quick else (max(trials // 3, 3), trials, trials)
        row(name, *(f"{tally(k, size, counts[k], options)} ({paper[k]} %)" for k in range(3)))


def coordinate_descent(size: int, trials: int) -> None:
    heading(f"The paper's own algorithms, on 4 random filters at p = {size}", "Form", "Exact")
    for form in ("coordinate", "greedy"):
        row(form, tally(1, size, trials, {"method": "phasecut", "form": form}))


def noise(size: int, trials: int) -> None:
    title = f"Error over relative noise, 4 random filters, {trials} trials (the paper: about 2 and 0.8)"
    heading(title, "Noise", "PhaseCut: signal", "magnitudes", "PhaseLift: signal", "magnitudes")
    for level in (1e-4, 1e-3, 1e-2, 1e-1):
        errors = []
        for trial in range(trials):
            A, x = draw(1, size, trial)
            clean = np.abs(A @ x)
            added = np.random.default_rng(trial).normal(size=len(clean))
            noisy = np.abs(clean + added * level * np.linalg.norm(clean) / np.linalg.norm(added))
            for method in ("phasecut", "phaselift"):
                found = solve(A, noisy, method, form="low_rank").x
                errors += [relative_error(x, found), relative_error(clean, np.abs(A @ found))]
        row(level, *np.reshape(errors, (trials, 4)).mean(axis=0) / level)
