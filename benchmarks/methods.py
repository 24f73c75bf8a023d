"""Every estimator method on PSF stacks: error, time, memory, outliers and capture range.

Times are CPU time. The bead stack is solved too when AOSENSE_DATA names the folder of measured stacks.
"""

import argparse
import os
import tracemalloc
from pathlib import Path

import numpy as np
import tifffile
from scipy.ndimage import maximum_filter

from aosense import Estimator, Optics
from aosense.estimation.setup import METHODS
from benchmarks.papers.report import heading, row, timed
from tests import reference

OPTICS = Optics(reference.WAVELENGTH_M, reference.F_NUMBER, reference.PIXEL_M)
COPR_FORMS = (
    {},
    {"basis": "zonal"},
    {"form": "published"},
    {"form": "published", "basis_size": 9},
    {"form": "published", "basis": "zonal"},
)


def estimator(method: str, **options) -> Estimator:
    return Estimator(OPTICS, reference.DEFOCUS_M, method=method, options=options)


def with_hits(cases: list, side: int) -> list:
    """1 % of the pixels raised by up to the stack's peak, in squares of this side."""
    rng, hit = np.random.default_rng(side), []
    for frames, truth in cases:
        hits = (rng.random(frames.shape) < 0.01 / side**2) * rng.uniform(0, frames.max(), frames.shape)
        hit.append((frames + maximum_filter(hits, (1, side, side)), truth))
    return hit


def outcomes(solver: Estimator, cases: list) -> np.ndarray:
    """Rows of the errors in nm, the seconds, and whether the status was ok."""
    found = []
    for frames, truth in cases:
        result, seconds = timed(solver.estimate, frames)
        found.append((reference.error_nm(result, truth), seconds, result.status == "ok"))
    return np.array(found).T


def peak_megabytes(method: str, frames: np.ndarray) -> int:
    tracemalloc.start()
    estimator(method).estimate(frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return round(peak / 1e6)


def accuracy(cases: dict) -> None:
    title = (
        f"Median error in nm, of {len(cases[1])} draws; time and peak memory at 1 rad; outliers at 0.5 rad"
    )
    heading(title, "Method", "0.5 rad", "1 rad", "ms", "MB", "1 % hot pixels", "1 % in 3 x 3 hits")
    sets = cases[0.5], cases[1], with_hits(cases[0.5], 1), with_hits(cases[0.5], 3)
    for method in METHODS:
        solver = estimator(method)
        weak, usual, hot, hit = (np.median(outcomes(solver, some), axis=1) for some in sets)
        memory = peak_megabytes(method, cases[1][0][0])
        row(
            f"`{method}`",
            *np.round([weak[0], usual[0]], 2),
            round(1e3 * usual[1]),
            memory,
            *np.round([hot[0], hit[0]], 2),
        )
    hot = np.median(outcomes(estimator("airls", mask_spikes=False), sets[2])[0])
    print(f"\nairls with mask_spikes=False, on the hot pixels: {hot:.2f} nm")


def capture(cases: dict) -> None:
    strengths = [rms_rad for rms_rad in cases if rms_rad > 1]
    title = f"Draws within 10 nm from no start, of {len(cases[1])}"
    heading(title, "Method", *(f"{rms_rad} rad" for rms_rad in strengths), "Over 30 nm off, yet ok")
    for method in METHODS:
        solver = estimator(method)
        errors, _, ok = np.stack([outcomes(solver, cases[rms_rad]) for rms_rad in strengths], axis=1)
        row(f"`{method}`", *np.sum(errors < 10, axis=1), int(np.sum((errors > 30) * ok)))


def copr_forms(cases: list) -> None:
    heading(f"The forms of copr at 1 rad, median of {len(cases)}", "Options", "Error, nm", "ms")
    for options in COPR_FORMS:
        error, seconds, _ = np.median(outcomes(estimator("copr", **options), cases), axis=1)
        row(options, error, round(1e3 * seconds))


def bead(path: Path, methods: tuple[str, ...]) -> None:
    heading("The measured bead, in nm (pyOTF: 12.9, 21.7, -17.7)", "Method", "Z6", "Z8", "Z11", "Status", "s")
    frames, optics = tifffile.imread(path), Optics(520e-9, na=0.85, pixel_size=130e-9)
    for method in methods:
        result, seconds = timed(
            Estimator(optics, z=300e-9 * np.arange(-12, 13), method=method).estimate, frames
        )
        row(
            f"`{method}`", *(result.zernike_nm[noll] for noll in (6, 8, 11)), result.status, round(seconds, 1)
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.methods", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer draws and strengths")
    quick = parser.parse_args().quick
    seeds = range(100, 102 if quick else 110)
    strengths = (0.5, 1, 2) if quick else (0.5, 1, 2, 3, 4)
    cases = {rms_rad: [reference.reference_case(seed, rms_rad) for seed in seeds] for rms_rad in strengths}
    accuracy(cases)
    capture(cases)
    copr_forms(cases[1][: 1 if quick else 5])
    if folder := os.environ.get("AOSENSE_DATA"):
        bead(Path(folder) / "bead-na085" / "stack.tif", ("gs",) if quick else METHODS)


if __name__ == "__main__":
    main()
