"""Fields of beads, and the vector model, on the tests' microscope."""

import time
import tracemalloc
from dataclasses import replace

import numpy as np

import aosense
from tests.microscope import Microscope, error_nm, random_zernikes_nm, recorded, scattered_beads

OIL = Microscope(600e-9, 1.45, 1.518, 80e-9, 150e-9, sample_index=1.33)


def _estimated(scope: Microscope, frames: np.ndarray) -> tuple[aosense.Result, float]:
    """From a new estimator, as the command makes one, and the processor's time."""
    began = time.process_time()
    result = aosense.Estimator(aosense.Optics(**scope.optics), z=scope.z).estimate(frames)
    return result, time.process_time() - began


def beads(seed: int, quick: bool) -> None:
    scope, rows = Microscope(), []
    for draw in range(seed, seed + (2 if quick else 11)):
        true_nm = random_zernikes_nm(50, draw)
        one_s = _estimated(scope, recorded(5e4 * scope.spots(true_nm), draw))[1]
        light = scope.field(scattered_beads(25, (300, 300), true_nm, draw), (300, 300))
        result, field_s = _estimated(scope, recorded(light, draw))
        rows.append((error_nm(result, true_nm), result.error_nm, result.fitted["beads_used"], field_s, one_s))
        print(f"seed {draw}: {result.status}, " + ", ".join(f"{each:.3g}" for each in rows[-1]), flush=True)
    error, bar, used, field_s, one_s = np.median(rows[1:], axis=0)
    print(f"25 beads, {used:.0f} used: {error:.2f} nm, error bar {bar:.2f} nm")
    print(f"{field_s:.2f} s, {field_s / one_s:.1f} times one bead's")
    if quick:
        return
    frames = recorded(scope.field(scattered_beads(200, (2048, 2048), true_nm, seed), (2048, 2048)))
    tracemalloc.start()
    result, seconds = _estimated(scope, frames)
    peak_mb = (tracemalloc.get_traced_memory()[1] + frames.nbytes) / 1e6
    tracemalloc.stop()
    print(f"200 beads in 2048 x 2048: {result.status}, {result.fitted['beads_used']} used, ", end="")
    print(f"{error_nm(result, true_nm):.2f} nm, {seconds:.1f} s, {peak_mb:.0f} MB")


def vector(seed: int, quick: bool) -> None:
    print(f"{'':34} scalar nm  vector nm  vector's time over the scalar model's on a scalar bead")
    cases = {
        "NA 1.45 into water": OIL,
        "NA 1.45, 1 um deep in water": replace(OIL, depth=1e-6),
        "NA 1.4, matched oil": replace(OIL, na=1.4, sample_index=1.518),
        "NA 1.2, water": replace(OIL, na=1.2, index=1.33),
    }
    for title, scope in cases.items():
        plain, rows, statuses = replace(scope, sample_index=None, depth=0.0), [], set()
        for draw in range(seed, seed + (2 if quick else 8)):
            true_nm = random_zernikes_nm(60, draw)
            frames = recorded(1e5 * scope.spots(true_nm, focus_m=-1.3 * scope.depth), draw)
            (right, right_s), (wrong, _) = (_estimated(each, frames) for each in (scope, plain))
            plain_s = _estimated(plain, recorded(1e5 * plain.spots(true_nm), draw))[1]
            rows.append((error_nm(wrong, true_nm), error_nm(right, true_nm), right_s / plain_s))
            statuses.add(right.status)
        print(f"{title:34}", *(f"{each:9.1f} " for each in np.median(rows, axis=0)), *statuses, flush=True)
