"""solvephase's `phase_diversity` on the same frames, in single precision and with several settings.

The truth picks its best setting and its best iteration for each stack, which no user could.
"""

import time
from typing import Any

import numpy as np

from benchmarks.scenes.estimating import timed
from tests import reference
from tests.scenes import pictures

# Pupil samples, and its own options. With fewer than 96 samples its spots repeat within the frame.
SETTINGS: tuple[tuple[int, dict[str, Any]], ...] = (
    (96, {}),
    (96, {"window_alpha": 0.5, "frequency_mask": 0.6}),
    (128, {"window": "hann"}),
)
ITERATIONS = 60
AS_GOOD = 1.1


def peer_run(frames: np.ndarray, truth_nm: dict[int, float], samples: int, **options: Any) -> np.ndarray:
    """[iteration, (CPU seconds, error in nm)]."""
    import solvephase

    began, path = time.process_time(), []
    pupil = solvephase.Pupil.circular(samples)
    model = solvephase.FocalPlaneModel(
        pupil, reference.WAVELENGTH_M, frames.shape[1:], sampling=reference.SAMPLING, precision="single",
        diversity=solvephase.zernike_diversity(pupil, 4, reference.DEFOCUS_M),
    )  # fmt: skip

    def note(iteration: int, unknowns: Any, cost: float) -> None:
        path.append((time.process_time() - began, np.array(unknowns)))

    turned = frames[:, ::-1, ::-1].copy()  # its frames are ours turned by 180 degrees
    found = solvephase.phase_diversity(model, turned, basis=34, max_iter=ITERATIONS, callback=note, **options)
    nm_per_unknown = 1e9 * np.linalg.norm(found.coefficients) / np.linalg.norm(path[-1][1])
    true_nm = [truth_nm[noll] for noll in range(4, 38)]
    return np.array([(seconds, np.linalg.norm(nm_per_unknown * x - true_nm)) for seconds, x in path])


def side_by_side(seed: int, quick: bool) -> None:
    """The peer's time is that to equal our error or, if it never does, to come within 10 % of its best."""
    estimator = pictures.estimator()
    print(f"{'picture':22}  error (nm)  the peer's  CPU (s)  the peer's  ratio")
    for each, name in enumerate(pictures.PICTURES[: 2 if quick else None], seed):
        frames, truth_nm = pictures.scene_case(name, each)
        result, seconds = timed(estimator, frames)
        error_nm = reference.error_nm(result, truth_nm)
        times_s, errors_nm = np.concatenate(
            [peer_run(frames, truth_nm, samples, **options) for samples, options in SETTINGS]
        ).T
        equal = errors_nm.min() <= error_nm
        peer_s = times_s[errors_nm <= (error_nm if equal else AS_GOOD * errors_nm.min())].min()
        print(
            f"{name:22}{error_nm:12.1f}{errors_nm.min():12.1f}{seconds:9.2f}{peer_s:12.2f}"
            f"{peer_s / seconds:7.1f}{'' if equal else '  it never gets as close'}",
            flush=True,
        )
