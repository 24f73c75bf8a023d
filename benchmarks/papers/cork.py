"""CoRK's Figure 1 (PhaseLift's lower bound), Figure 5 (the Cramer-Rao bound), and its growth with N."""

import time

import numpy as np

from aosense.solvers import cork, solve, with_impulse
from benchmarks.papers.problems import complex_normal, oversampled_fourier, relative_error
from benchmarks.papers.report import heading, row, timed


def run(quick: bool) -> None:
    lower_bound(*((32, 3) if quick else (128, 20)))
    cramer_rao(*((128, 10) if quick else (1024, 100)))
    growth((10**3, 10**4) if quick else (10**3, 10**4, 10**5, 10**6))


def lower_bound(size: int, trials: int) -> None:
    variants = {
        "ADMM and Kolmogorov": {"refine": False},
        "with descent (default)": {},
        "SDP": {"form": "sdp"},
    }
    gaps, seconds, constrained = [], [], 0
    for trial in range(trials):
        rng = np.random.default_rng(trial)
        intensity = rng.random(rng.integers(2 * size, 8 * size + 1))
        A = oversampled_fourier(size, len(intensity))
        options = {"form": "full", "balance": False, "trace_weight": 0, "refine": False}
        lifted, lift_seconds = timed(solve, A, np.sqrt(intensity), "phaselift", **options)
        bound = np.sum((np.sum(np.abs(A @ lifted.details["factor"]) ** 2, axis=1) - intensity) ** 2)
        runs = [
            *(timed(cork, intensity, size, **variant) for variant in variants.values()),
            (lifted, lift_seconds),
        ]
        gaps.append([np.sum((np.abs(A @ found.x) ** 2 - intensity) ** 2) / bound - 1 for found, _ in runs])
        constrained += runs[0][0].details["constrained"]
        seconds.append([took for _, took in runs])
    title = f"Cost above PhaseLift's lower bound, as a fraction of it; N = {size}, {trials} trials"
    heading(f"{title}, of which {constrained} needed ADMM", "Method", "Median", "Worst", "CPU s")
    for place, name in enumerate([*variants, "PhaseLift's leading eigenvector"]):
        row(
            name,
            np.median(gaps, axis=0)[place],
            np.max(gaps, axis=0)[place],
            np.median(seconds, axis=0)[place],
        )


def unit_bound(x: np.ndarray, samples: int) -> float:
    """The Cramer-Rao bound on x[1:] for unit noise on the intensities, with x[0] real."""
    A = oversampled_fourier(len(x), samples)
    turned = 2 * (A @ x).conj()[:, None] * A
    jacobian = np.hstack([turned.real, -turned.imag[:, 1:]])
    return float(np.linalg.inv(jacobian.T @ jacobian).diagonal()[1:].sum())


def cramer_rao(size: int, trials: int) -> None:
    rng = np.random.default_rng(0)
    x = with_impulse(complex_normal(rng, size), 3 * size)
    heading(f"Squared error over the Cramer-Rao bound; N = {size}, {trials} trials", "M", "SNR (dB)", "Ratio")
    for samples, levels_db in ((2 * size + 1, [40]), (4 * size, [40]), (8 * size, [30, 40, 50, 60])):
        clean, bound = np.abs(np.fft.fft(x, samples)) ** 2, unit_bound(x, samples)
        for snr_db in levels_db:
            std = np.sqrt(np.mean(clean**2)) * 10 ** (-snr_db / 20)
            found = [cork(clean + rng.normal(0, std, samples), size + 1).x for _ in range(trials)]
            error = np.mean(np.sum(np.abs(np.subtract(found, x)[:, 1:]) ** 2, axis=1))
            row(samples, snr_db, f"{error / (bound * std**2):.3f}")


def growth(sizes: tuple[int, ...]) -> None:
    title = "Time against N, with an impulse at M = 4 N; and one ADMM step, on random data"
    heading(title, "N", "Error", "CPU s", "ns / (N log2 N)", "FFTs of 4 N", "ADMM step: ns / (N log2 N)")
    for size in sizes:
        rng = np.random.default_rng(size)
        x = with_impulse(complex_normal(rng, size), 3 * size)
        intensity, repeats = np.abs(np.fft.fft(x, 4 * size)) ** 2, range(1 if size > 10**5 else 5)
        found, seconds = min((timed(cork, intensity, size + 1) for _ in repeats), key=lambda pair: pair[1])
        transform = min(timed(np.fft.fft, x, 4 * size)[1] for _ in repeats)
        unit = 1e-9 * size * np.log2(size)
        step = admm_step_seconds(rng.random(2 * size), size)
        row(
            size,
            relative_error(x[1:], found.x[1:]),
            seconds,
            seconds / unit,
            seconds / transform,
            step / unit,
        )


def admm_step_seconds(intensity: np.ndarray, size: int) -> float:
    stamps = []
    cork(
        intensity,
        size,
        refine=False,
        max_iterations=4,
        callback=lambda *_: stamps.append(time.process_time()),
    )
    return float(np.diff(stamps).min())
