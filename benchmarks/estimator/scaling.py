"""Time and memory at ten times the pixels, planes and modes, and on a whole sensor."""

import tracemalloc
from functools import partial

import numpy as np

import aosense
from benchmarks.estimator.quality import DETECTOR
from benchmarks.estimator.speed import timed
from tests import faults
from tests import reference as ref


def _on_a_sensor(rng: np.random.Generator, clean: np.ndarray, side: int) -> np.ndarray:
    frames = np.empty((len(clean), side, side), np.uint16)
    for frame, spot in zip(frames, clean, strict=True):
        light = np.zeros((side, side))
        light[300 : 300 + len(spot), -400 : -400 + len(spot)] = spot
        frame[:] = np.round(ref.add_noise(rng, light, 3e5) + 100)
    return frames


def scaling(seed: int, quick: bool) -> None:
    rng, truth = np.random.default_rng(seed), faults.truth_of(seed)
    planes_30, planes_25, fine = (
        np.linspace(-150e-9, 150e-9, 30),
        np.linspace(-300e-9, 300e-9, 25),
        3.16 * ref.SAMPLING,
    )

    def stack(**options: object) -> np.ndarray:
        return ref.add_noise(rng, ref.clean_stack(truth, **options))

    make = partial(faults.estimator, detector=DETECTOR)
    cases = {
        "reference": (make(), stack()),
        "10 x pixels, wider frame": (make(), stack(size=202)),
        "10 x pixels, finer sampling": (make(pixel_size=ref.PIXEL_M / 3.16), stack(size=202, sampling=fine)),
        "10 x planes": (make(planes_30), stack(defocus_m=planes_30)),
        "10 x modes": (make(max_noll=370), stack()),
        "2048 x 2048 x 25": (
            make(planes_25),
            _on_a_sensor(rng, ref.clean_stack(truth, planes_25, size=256), 2048),
        ),
    }
    print(f"{'':28} status  error nm       ms  times  peak MB  (beside the frames, set-up included)")
    first_s = None
    for name, (estimator, frames) in cases.items():
        tracemalloc.start()
        result: aosense.Result = estimator.estimate(frames)
        peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        seconds = min(timed(partial(estimator.estimate, frames))[1] for _ in range(1 if quick else 3))
        first_s = first_s or seconds
        print(
            f"{name:28} {result.status:6}  {ref.error_nm(result, truth):8.2f}",
            f"{seconds * 1e3:8.1f} {seconds / first_s:6.1f} {peak_mb:8.0f}",
        )
