"""AIRLS's Figures 1 and 2 (Laplacian and alpha-stable noise), and the constant between its two bounds."""

import numpy as np
from scipy.stats import levy_stable

from aosense.solvers import cramer_rao_bound, solve
from benchmarks.papers.problems import complex_normal, relative_error
from benchmarks.papers.report import heading, row

SIZE = 64


def run(quick: bool) -> None:
    trials = 4 if quick else 100
    laplacian(trials)
    alpha_stable(trials)
    bound_constant(10 if quick else 200)


def truncated_wirtinger_flow(A: np.ndarray, intensity: np.ndarray, steps: int = 500) -> np.ndarray:
    """Chen and Candes's method, with their default step and thresholds. The rows have unit variance."""
    rows, energy = len(A), intensity.mean()
    kept = np.where(intensity <= 9 * energy, intensity, 0)
    x = np.sqrt(energy) * np.linalg.eigh((A.conj().T * kept) @ A)[1][:, -1]
    adjoint = A.conj().T
    for _ in range(steps):
        field = A @ x
        relative, excess = np.abs(field) / np.linalg.norm(x), intensity - np.abs(field) ** 2
        trusted = (
            (relative >= 0.3) & (relative <= 5) & (np.abs(excess) <= 5 * np.abs(excess).mean() * relative)
        )
        x = x + 0.2 * 2 / rows * (adjoint @ (trusted * excess / field.conj()))
    return x


def squared_error(x: np.ndarray, estimate: np.ndarray) -> float:
    return (relative_error(x, estimate) * np.linalg.norm(x)) ** 2


def squared_errors(A: np.ndarray, x: np.ndarray, magnitudes: np.ndarray) -> list[float]:
    clipped = np.maximum(magnitudes, 0)
    estimates = [solve(A, magnitudes, "airls", p=p).x for p in (1.0, 1.3)]
    estimates += [solve(A, clipped).x, truncated_wirtinger_flow(A, clipped**2)]
    return [squared_error(x, estimate) for estimate in estimates]


NAMES = ("AIRLS, p = 1", "AIRLS, p = 1.3", "AltMinPhase", "TWF")


def draw(trial: int, rows: int = 10 * SIZE, size: int = SIZE):
    rng = np.random.default_rng(trial)
    A, x = complex_normal(rng, rows, size), complex_normal(rng, size)
    return rng, A, x, np.abs(A @ x)


def laplacian(trials: int) -> None:
    heading(f"Laplacian noise: dB above the Cramer-Rao bound, mean of {trials} trials", "SNR (dB)", *NAMES)
    for snr_db in (20, 30, 40):
        ratios = []
        for trial in range(trials):
            rng, A, x, clean = draw(trial)
            std = np.sqrt(np.mean(clean**2)) * 10 ** (-snr_db / 20)
            errors = squared_errors(A, x, clean + rng.laplace(0, std / np.sqrt(2), len(clean)))
            ratios.append(np.divide(errors, cramer_rao_bound(A, x, std, "laplacian").signal))
        row(snr_db, *np.round(10 * np.log10(np.mean(ratios, axis=0)), 1))


def alpha_stable(trials: int) -> None:
    title = (
        f"Alpha-stable noise (0.8): mean squared error in dB, {trials} trials (the paper: 10 dB ahead of TWF)"
    )
    heading(title, "SNR (dB)", *NAMES, "p = 1 ahead of TWF")
    for snr_db in (10, 20, 30, 40):
        errors = []
        for trial in range(trials):
            rng, A, x, clean = draw(trial)
            # This noise has no variance, so each draw is scaled to the SNR.
            noise = levy_stable.rvs(0.8, 0, size=len(clean), random_state=rng)
            noise *= np.linalg.norm(clean) / np.linalg.norm(noise) * 10 ** (-snr_db / 20)
            errors.append(squared_errors(A, x, clean + noise))
        decibels = 10 * np.log10(np.mean(errors, axis=0))
        row(snr_db, *np.round([*decibels, decibels[-1] - decibels[0]], 1))


def bound_constant(trials: int) -> None:
    title = f"Maximum likelihood's error over the Gaussian bound, at equal variance; N = 4, {trials} trials"
    heading(title, "M / N", "Gaussian noise", "Laplacian noise (0.5 if the factor is 2; 0.25 if 4)")
    for per_unknown in (10, 100, 2000):
        ratios = []
        for trial in range(trials):
            rng, A, x, clean = draw(trial, 4 * per_unknown, 4)
            gaussian = solve(A, np.abs(clean + rng.normal(0, 0.01, len(A))), start=x).x
            noisy = clean + rng.laplace(0, 0.01 / np.sqrt(2), len(A))
            least_absolute = solve(A, noisy, "airls", start=gaussian, smoothing=3e-4).x
            bound = cramer_rao_bound(A, x, 0.01).signal
            ratios.append([squared_error(x, gaussian) / bound, squared_error(x, least_absolute) / bound])
        row(per_unknown, *np.mean(ratios, axis=0))
