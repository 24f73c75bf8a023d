"""Section 6 of the COPR paper: convergence, a sparse field, time against basis size, and noise.

The paper gives neither the Gaussians' width nor the mirror's influence functions. Ours are below.
"""

from functools import cache

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from aosense.optics.radial import gaussian_profiles
from aosense.solvers import solve
from benchmarks.papers.problems import complex_normal, relative_error
from benchmarks.papers.report import heading, row, timed

SIDE = 128  # of an image
PUPIL = 102  # cells across the aperture: a radius of 0.4 of the side
WIDTH = 0.7  # of a Gaussian, as a standard deviation over the centres' spacing
AS_PUBLISHED = {"method": "copr", "form": "factorised", "warm_start": False, "balance": 0}

X, Y = np.meshgrid(*[(2 * np.arange(PUPIL) + 1) / PUPIL - 1] * 2)
APERTURE = np.hypot(X, Y) <= 1
DEFOCUS = 2 * (X**2 + Y**2) - 1


def run(quick: bool) -> None:
    convergence()
    sparse(4 if quick else 40)
    times((3, 4) if quick else (3, 4, 5, 7, 10), 1 if quick else 3, 0 if quick else 7)
    noise((1e-4, 1e-2) if quick else (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 3e-2, 1e-1), 2 if quick else 30)


@cache
def basis(side: int) -> np.ndarray:
    """[function, y, x]"""
    profiles = gaussian_profiles(side, PUPIL, WIDTH)
    return np.einsum("yi,xj->ijyx", profiles, profiles).reshape(side**2, PUPIL, PUPIL) * APERTURE


def nearest(side: int, field: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(basis(side)[:, APERTURE].T, field[APERTURE].astype(complex))[0]


def focal(fields: np.ndarray, defocus: np.ndarray) -> np.ndarray:
    """[..., plane, y, x], with the axis at pixel 0. Unitary over all planes together."""
    diversity = np.exp(1j * defocus[:, None, None] * DEFOCUS).astype(np.result_type(fields, np.complex64))
    return fft.fft2(fields[..., None, :, :] * diversity, (SIDE, SIDE), norm="ortho") / len(defocus) ** 0.5


def central(images: np.ndarray, pixels: int) -> np.ndarray:
    kept = np.arange(pixels) - pixels // 2
    return images[..., kept[:, None], kept].reshape(*images.shape[:-3], -1)


def modal_matrix(side: int, defocus: np.ndarray, pixels: int) -> np.ndarray:
    return np.stack([central(focal(function, defocus), pixels) for function in basis(side)], axis=1)


def mirror_phase(rng: np.random.Generator) -> np.ndarray:
    """44 Gaussian actuators of 1 rad stroke and 30 % coupling: the middle of an 8 x 8 grid."""
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(8) - 3.5] * 2))
    used = np.hypot(x, y) < 3.6
    distances = (3.5 * X[..., None] - x[used]) ** 2 + (3.5 * Y[..., None] - y[used]) ** 2
    return 0.3**distances @ rng.random(44)


def convergence() -> None:
    A = modal_matrix(8, np.linspace(-np.pi / 2, np.pi / 2, 5), 25)
    magnitudes = np.abs(A @ nearest(8, np.exp(1j * mirror_phase(np.random.default_rng(0)))))
    A, magnitudes = A / magnitudes.max(), magnitudes / magnitudes.max()
    flat = nearest(8, APERTURE)

    def misfit(x: np.ndarray) -> float:
        return float(np.abs(magnitudes**2 - np.abs(A @ x) ** 2).sum())

    title = (
        f"A. |y - |U a|^2|_1 after 400 ADMM steps from {misfit(flat):.3g} (the paper: more outer steps win)"
    )
    forms = {"As published": AS_PUBLISHED, "Rows balanced": {"method": "copr", "balance": 0.5}}
    heading(title, "Outer x inner", *forms)
    for outer in (1, 4, 10, 40):
        steps = {"max_iterations": outer, "inner_iterations": 400 // outer, "start": flat, "tolerance": 0}
        misfits = (misfit(solve(A, magnitudes, **steps, **form).x) for form in forms.values())
        row(f"{outer} x {400 // outer}", *misfits)


def sparse(trials: int) -> None:
    methods = {
        "COPR": {"method": "copr", "balance": 0, "max_iterations": 100},
        "COPR with l1": {"method": "copr", "balance": 0, "l1_weight": 0.1},
        "PhaseLift": {"method": "phaselift", "form": "full", "refine": False},
        "CPRL": {"method": "cprl", "l1_weight": 10, "max_iterations": 200},
    }
    title = f"B. 2 of 16 coefficients found within 5 %, of {trials} (the paper's one case: only l1 and CPRL)"
    heading(title, "Measurements", *methods)
    for pixels in (2, 3, 4):
        A = modal_matrix(4, np.array([-np.pi / 8, np.pi / 8]), pixels)
        A /= np.linalg.norm(A, axis=0)
        found = dict.fromkeys(methods, 0)
        for trial in range(trials):
            rng = np.random.default_rng(trial)
            x = np.zeros(16, complex)
            x[rng.choice(16, 2, replace=False)] = complex_normal(rng, 2)
            for name, options in methods.items():
                found[name] += relative_error(x, solve(A, np.abs(A @ x), start="flat", **options).x) < 0.05
        row(len(A), *found.values())


def times(sides: tuple[int, ...], trials: int, largest_for_slow: int) -> None:
    lifted = {"method": "phaselift", "refine": False, "trace_weight": 0}
    slow = {
        "COPR as published": AS_PUBLISHED | {"max_iterations": 1000},
        "PhaseLift, full": lifted | {"form": "full", "balance": False},
    }
    fast = {
        "COPR, balanced, on the operator": {"method": "copr", "form": "operator", "balance": 0.5},
        "PhaseLift, low rank": lifted | {"form": "low_rank", "max_iterations": 1500},
    }
    title = "C. Median CPU seconds from a random start, and how many reach |a - a*|^2 <= 1e-5"
    heading(f"{title} (the paper: COPR as n, PhaseLift as n^4)", "n", *slow, *fast)
    for side in sides:
        A = modal_matrix(side, np.linspace(-np.pi / 2, np.pi / 2, 7), 20)
        cells = [timing(A, side, 1, options) if side <= largest_for_slow else "" for options in slow.values()]
        row(side**2, *cells, *(timing(A, side, trials, options) for options in fast.values()))


def timing(A: np.ndarray, side: int, trials: int, options: dict) -> str:
    seconds, reached = [], 0
    for trial in range(trials):
        x = nearest(side, np.exp(1j * mirror_phase(np.random.default_rng(trial))))
        found, took = timed(solve, A, np.abs(A @ x), start="random", seed=trial, tolerance=1e-7, **options)
        seconds.append(took)
        reached += (relative_error(x, found.x) * np.linalg.norm(x)) ** 2 <= 1e-5
    return f"{np.median(seconds):.2g} ({reached} of {trials})"


def zonal_operator(defocus: np.ndarray) -> LinearOperator:
    back = np.exp(-1j * defocus[:, None] * DEFOCUS[APERTURE]).astype(np.complex64) / len(defocus) ** 0.5

    def forward(x):
        field = np.zeros(APERTURE.shape, np.complex64)
        field[APERTURE] = x.ravel()
        return focal(field, defocus).ravel()

    def adjoint(images):
        fields = fft.ifft2(images.reshape(-1, SIDE, SIDE), norm="ortho")[:, :PUPIL, :PUPIL]
        return (fields[:, APERTURE] * back).sum(axis=0)

    return LinearOperator((len(defocus) * SIDE**2, APERTURE.sum()), forward, adjoint, dtype=np.complex64)


def strehl(phase: np.ndarray, field: np.ndarray) -> float:
    """After a correction by the field's phase. The paper approximates this by exp(-variance)."""
    return float(abs(np.mean(np.exp(1j * (np.angle(field) - phase[APERTURE])))) ** 2)


def noise(levels: tuple[float, ...], trials: int) -> None:
    defocus = np.linspace(-np.pi / 2, np.pi / 2, 5)
    A, zonal, flat = modal_matrix(5, defocus, 25), zonal_operator(defocus), nearest(5, APERTURE)
    modal = {
        "COPR": AS_PUBLISHED | {"max_iterations": 20},
        "AlP": {"method": "gs", "momentum": 0, "max_iterations": 200},
        "PhaseLift": {"method": "phaselift", "form": "low_rank", "refine": False, "balance": False},
    }
    ones = np.ones(APERTURE.sum())
    averaged = {"momentum": 0, "modulus": ones, "start": ones, "orthonormal": True, "max_iterations": 40}
    title = (
        f"D. Median Strehl ratio of {trials} mirror shapes, 25 functions (the paper: COPR is the most robust)"
    )
    heading(title, "Noise / peak", "Noise / signal, dB", "Uncorrected", *modal, "AvP")
    for level in levels:
        results = []
        for trial in range(trials):
            rng = np.random.default_rng(trial)
            phase = mirror_phase(rng)
            clean = np.abs(focal(APERTURE * np.exp(1j * phase), defocus)) ** 2
            images = np.maximum(clean + rng.normal(0, level * clean.max(), clean.shape), 0)
            magnitudes = np.sqrt(images)
            fields = [
                solve(A, central(magnitudes, 25), start=flat, tolerance=1e-5, **options).x
                @ basis(5)[:, APERTURE]
                for options in modal.values()
            ]
            fields.append(solve(zonal, magnitudes.ravel(), "gs", **averaged).x)
            decibels = 20 * np.log10(np.linalg.norm(images - clean) / np.linalg.norm(clean))
            results.append([decibels, *(strehl(phase, field) for field in (ones, *fields))])
        row(level, *np.median(results, axis=0))
