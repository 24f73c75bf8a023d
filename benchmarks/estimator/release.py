"""Every kind of stack beside the last release, which runs in a process of its own. Needs the git history."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import aosense
from benchmarks.estimator import microscope
from benchmarks.estimator.ordinary import VARIANTS, estimator_for
from benchmarks.estimator.quality import DETECTOR
from benchmarks.scenes.estimating import mixed_scene
from tests import faults, measured
from tests import microscope as scopes
from tests import reference as ref
from tests.hcipy_bench import Bench
from tests.scenes import pictures

RELEASE = "dea9d35"
_WORKER = """
import pickle, sys, time
import aosense
estimators = {}
while request := pickle.load(sys.stdin.buffer):
    document, arrays, frames = request
    estimator = estimators.setdefault(repr(document), aosense.Estimator.from_dict(document, arrays))
    began = time.process_time()
    result = estimator.estimate(frames)
    pickle.dump((result.to_dict(), time.process_time() - began), sys.stdout.buffer)
    sys.stdout.flush()
"""
# An estimator, its frames, and the function that gives a result's error in nm
Case = tuple[aosense.Estimator, np.ndarray, Callable[[aosense.Result], float]]


@contextmanager
def _worker(folder: str | Path) -> Iterator[Callable[[aosense.Estimator, np.ndarray], aosense.Result]]:
    """Estimates with the package in this folder. A result's `seconds` are the processor's."""
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": os.environ | one_thread}
    with subprocess.Popen([sys.executable, "-c", _WORKER], cwd=folder, **options) as worker:

        def estimate(estimator: aosense.Estimator, frames: np.ndarray) -> aosense.Result:
            pickle.dump((estimator.to_dict(), estimator.arrays(), frames), worker.stdin)
            worker.stdin.flush()
            document, seconds = pickle.load(worker.stdout)
            return replace(aosense.Result.from_dict(document), seconds=seconds)

        try:
            yield estimate
        finally:
            pickle.dump(None, worker.stdin)


def _reference(rms_rad: float, seed: int) -> Case:
    frames, truth_nm = ref.reference_case(seed, rms_rad)
    return faults.estimator(detector=DETECTOR), frames, partial(ref.error_nm, truth_nm=truth_nm)


def _bench(variant: str, seed: int) -> Case:
    bench = Bench(variant, seed)
    return estimator_for(variant), bench.stack(), lambda result: bench.error_nm(result.zernike_nm)


def _beads(deep: bool, seed: int) -> Case:
    scope = replace(microscope.OIL, depth=1e-6) if deep else scopes.Microscope()
    true_nm = scopes.random_zernikes_nm(60 if deep else 50, seed)
    if deep:
        light = 1e5 * scope.spots(true_nm, focus_m=-1.3 * scope.depth)
    else:
        light = scope.field(scopes.scattered_beads(25, (300, 300), true_nm, seed), (300, 300))
    estimator = aosense.Estimator(aosense.Optics(**scope.optics), z=scope.z)
    return estimator, scopes.recorded(light, seed), partial(scopes.error_nm, true_nm=true_nm)


def _scene(seed: int) -> Case:
    _, frames, truth_nm = mixed_scene(seed)
    return pictures.estimator(), frames, partial(ref.error_nm, truth_nm=truth_nm)


def _measured(seed: int) -> Case:
    """With no truth, its error bar stands for its error."""
    stacks = (measured.bead, measured.faint_bead, measured.donuts, measured.oil_bead, measured.bead_field)
    stacks += (partial(measured.poke, volts=0.03),)
    return *stacks[seed % len(stacks)](Path(os.environ["AOSENSE_DATA"])), lambda result: result.error_nm


def against_the_release(seed: int, quick: bool) -> None:
    kinds = {"reference": (partial(_reference, 1.0), 30), "4 rad": (partial(_reference, 4.0), 20)}
    kinds |= {variant: (partial(_bench, variant), 12) for variant in (*VARIANTS, "far")}
    kinds |= {"25 beads": (partial(_beads, False), 6), "a deep bead": (partial(_beads, True), 6)}
    kinds |= {"scenes": (_scene, 20)} | ({"measured": (_measured, 6)} if "AOSENSE_DATA" in os.environ else {})
    root = Path(__file__).parents[2]
    archive = subprocess.run(
        ["git", "archive", RELEASE, "aosense"], cwd=root, capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        with _worker(folder) as then, _worker(root) as now:
            for each in (then, now):
                each(*_reference(3.0, seed)[:2])  # loads what a search imports
            print(f"Each pair is {RELEASE}, then this tree. Times faster: the median, and in all.")
            print(f"{'':12} draws        ok     median nm   worst ok nm      median s  times faster")
            for title, (case, draws) in kinds.items():
                rows = []
                for estimator, frames, error_nm in map(case, range(seed, seed + (1 if quick else draws))):
                    results = (each(estimator, frames) for each in (then, now))
                    rows.append([(r.status == "ok", error_nm(r), r.seconds) for r in results])
                ok, errors, seconds = np.transpose(rows, (2, 1, 0))
                pairs = (np.median(errors, 1), np.max(errors * ok, 1), np.median(seconds, 1))
                print(
                    f"{title:12} {len(rows):5} {ok[0].sum():4.0f} {ok[1].sum():4.0f}",
                    *(f"{before:6.3g} {after:6.3g}" for before, after in pairs),
                    f"{np.median(seconds[0] / seconds[1]):6.2f} {seconds[0].sum() / seconds[1].sum():6.2f}",
                    flush=True,
                )
