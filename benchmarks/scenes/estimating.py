"""The wavefront from one stack of a scene: its error, whether its verdict holds, and what it costs."""

import os
import time
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
from scipy import ndimage

import aosense
from tests import measured, reference
from tests.scenes import pictures

MOST_OK_NM = 30.0


def timed(estimator: aosense.Estimator, frames: np.ndarray) -> tuple[aosense.Result, float]:
    began = time.process_time()
    return estimator.estimate(frames), time.process_time() - began


def scatter(result: aosense.Result, truth_nm: dict[int, float]) -> float:
    """The RMS over Z4 to Z37 of each mode's error over its error bar."""
    ratios = [(result.zernike_nm[j] - truth_nm[j]) / result.zernike_sigma_nm[j] for j in range(4, 38)]
    return float(np.sqrt(np.mean(np.square(ratios))))


def accuracy(seed: int, quick: bool) -> None:
    estimator, seeds, errors_nm = pictures.estimator(), range(seed, seed + (2 if quick else 6)), []
    print(f"{'picture':22}  ok  error (nm)  bar (nm)  error/bar  CPU (s)")
    for name in pictures.PICTURES:
        rows, ok = [], 0
        for each in seeds:
            frames, truth_nm = pictures.scene_case(name, each)
            result, seconds = timed(estimator, frames)
            rows.append(
                [reference.error_nm(result, truth_nm), result.error_nm, scatter(result, truth_nm), seconds]
            )
            ok += result.status == "ok"
        errors_nm += [row[0] for row in rows]
        print(f"{name:22}{ok:4d}" + "{:12.1f}{:10.1f}{:11.2f}{:9.2f}".format(*np.median(rows, 0)), flush=True)
    print(f"Median error of all {len(errors_nm)}: {np.median(errors_nm):.1f} nm")


def mixed_scene(seed: int) -> tuple[str, np.ndarray, dict[int, float]]:
    """One in ten is blank and one striped. Light, size, aberration, drift and bleaching vary."""
    rng = np.random.default_rng([seed, 1])
    kind = {0: "blank", 5: "stripes"}.get(seed % 10) or rng.choice(pictures.PICTURES + pictures.MORE_PICTURES)
    if kind in ("blank", "stripes"):
        image = pictures.stripes(rng) if kind == "stripes" else np.ones((400, 400))
    else:
        image = np.roll(pictures.picture(kind), rng.integers(-40, 40, 2), (0, 1))
    rms_rad, size, electrons = rng.uniform(0.3, 2), rng.choice([128, 192, 256]), 10 ** rng.uniform(2, 4)
    spots, truth_nm = pictures.drawn_spots(seed, rms_rad)
    moved = [ndimage.fourier_shift(np.fft.fft2(spot), rng.normal(0, 0.7, 2)) for spot in spots]
    frames = pictures.blurred(image, np.fft.ifft2(moved).real, size, electrons)
    frames *= rng.uniform(0.9, 1) ** np.arange(3)[:, None, None]
    label = f"seed {seed}, {kind}, {size} pixels, {rms_rad:.1f} rad, {electrons:.0f} electrons"
    return label, pictures.noisy(rng, frames), truth_nm


def trust(seed: int, quick: bool) -> None:
    estimator, statuses, rows, seconds = pictures.estimator(), Counter[str](), [], []
    for each in range(seed, seed + (20 if quick else 100)):
        label, frames, truth_nm = mixed_scene(each)
        result, took_s = timed(estimator, frames)
        error_nm = reference.error_nm(result, truth_nm)
        print(f"{label}: {result.status}, {error_nm:.1f} nm off, bar {result.error_nm:.1f}, {took_s:.1f} s")
        statuses[result.status] += 1
        seconds.append(took_s)
        if result.status == "ok":
            rows.append((error_nm, scatter(result, truth_nm)))
    errors_nm, scatters = np.transpose(rows)
    print(
        f"{dict(statuses)}. Of those ok, {np.sum(errors_nm > MOST_OK_NM)} are over {MOST_OK_NM:.0f} nm off,",
        f"and the worst is {errors_nm.max():.1f} nm. Error over bar scatters by",
        f"{np.sqrt(np.mean(scatters**2)):.2f} in all, and by {scatters.min():.2f} to {scatters.max():.2f}",
        f"in one. CPU time: median {np.median(seconds):.1f} s, most {max(seconds):.1f} s.",
    )


def scaling(seed: int, quick: bool) -> None:
    print(" side  fitted  error (nm)  CPU (s)  over n log n  memory (MB)")
    first = 0.0
    for size in (256, 512, 1024) if quick else (256, 512, 1024, 2048):
        frames, truth_nm = pictures.scene_case("gravel", seed, size=size)
        frames = frames.astype(np.float32)
        for region in (None, (0, 0, size, size))[: 1 + (size > 256)]:
            estimator = pictures.estimator(region=region)
            tracemalloc.start()
            estimator.estimate(frames)
            peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            result, seconds = timed(estimator, frames)
            per_work = seconds / (size**2 * np.log(size))
            first = first or per_work
            print(
                f"{size:5d}{result.restored.shape[0]:8d}{reference.error_nm(result, truth_nm):12.2f}"
                f"{seconds:9.2f}{per_work / first:14.2f}{peak_mb:13.0f}  {result.status}",
                flush=True,
            )


def measured_field(seed: int, quick: bool) -> None:
    if not (folder := os.environ.get("AOSENSE_DATA")):
        print("AOSENSE_DATA does not name the folder of measured stacks.")
        return
    result, seconds = timed(*measured.bead_field(Path(folder)))
    print(
        f"{result.status}, {measured.from_field_command_nm(result):.1f} nm from the command over Z4 to Z21,",
        f"with an error bar of {result.error_nm:.1f} nm, in {seconds:.1f} s.",
        *result.warnings,
    )


def recognition(seed: int, quick: bool) -> None:
    """Without the flag. A scene that is not named in its first second is cancelled there."""
    of_points = aosense.Estimator(pictures.OPTICS, reference.DEFOCUS_M)
    names = pictures.PICTURES + pictures.MORE_PICTURES * (not quick)
    groups = {
        f"{size} pixels": [
            (name, of_points, pictures.scene_case(name, each, size=size)[0])
            for each, name in enumerate(names[:2] if size > 256 else names, seed)
        ]
        for size in (64, 128, 256, 2048)
    }
    if folder := os.environ.get("AOSENSE_DATA"):
        groups["measured"] = [("the field of beads", *measured.bead_field(Path(folder), "point"))]
    for title, cases in groups.items():
        seconds = {name: seconds_to_name(estimator, frames) for name, estimator, frames in cases}
        missed = [name for name, each in seconds.items() if each > 1]
        slowest = max((each for each in seconds.values() if each <= 1), default=np.nan)
        print(f"{title}: {len(cases) - len(missed)} named in at most {slowest:.2f} s. Missed: {missed}")


def seconds_to_name(estimator: aosense.Estimator, frames: np.ndarray) -> float:
    began = time.process_time()

    def cancel(doing: str, fraction: float) -> None:
        if time.process_time() > began + 1:
            raise TimeoutError

    try:
        said = " ".join(estimator.estimate(frames, progress=cancel).warnings)
    except (aosense.InputError, TimeoutError) as error:
        said = str(error)
    return time.process_time() - began if "--scene extended" in said else np.inf
