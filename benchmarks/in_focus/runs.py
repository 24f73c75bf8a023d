"""Simulated benches after a quick calibration, and what the truth says of each frame in focus."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosense.control import BenchConfig, Loop, LoopConfig, Step
from aosense.io.bench_file import load_bench
from aosense_calibration import prepare
from benchmarks.loop import Outcome, calibrate_once

DRIFT_RAD = 0.01


class _HcipyTruth:
    """The tests' second bench, answering as the simulator's truth does."""

    def __init__(self, rig: Any) -> None:
        self._rig, self.strehl, self.best_strehl = rig, rig.strehl, rig.best_strehl

    def zernike_nm(self, max_noll: int) -> dict[int, float]:
        return self._rig.bench.true_zernike_nm(self._rig.surface.opd_m, max_noll)


def truth_of(loop: Loop) -> Any:
    return loop.bench.devices.truth or _HcipyTruth(vars(loop.bench.devices.camera)["_rig"])


class Benches:
    """Calibrates each bench and seed once. With `hcipy` they are the tests' own, behind a lab's drivers."""

    def __init__(self, folder: Path, hcipy: bool = False) -> None:
        self.folder, self._hcipy = folder / "hcipy" if hcipy else folder, hcipy

    def config(self, name: str, seed: int, **simulation: Any) -> BenchConfig:
        path = self.folder / f"{name}-{seed}.fits"
        if self._hcipy:
            from tests.hcipy_devices import write_bench

            config = load_bench(write_bench(path.with_suffix(""), name, seed, "mirror"))
        else:
            config = load_bench(name).with_simulation(seed=seed)
        if not path.exists():
            calibrate_once(config, path, Outcome())
        settings = LoopConfig(in_focus=True, never_leave_focus=True)
        config = config.with_simulation(**simulation) if simulation else config
        return replace(config, calibration=path, loop=settings)

    @contextmanager
    def closed(self, name: str, seed: int, light: float = 1.0, **simulation: Any) -> Iterator[Loop]:
        """`light` is the share of the calibration's exposure."""
        with Loop(self.config(name, seed, **simulation)) as loop:
            prepare(loop)
            loop.set_exposure(light * loop.state.exposure_s)
            loop.close_loop()
            yield loop


class Seen(NamedTuple):
    """strehl: the true one, dither included. The rest are NaN unless the frame is ok.

    error_nm, bar_nm: of Z4 to Z37 over the beam. reported: the Strehl ratio that the step gave.
    """

    strehl: float
    error_nm: float
    bar_nm: float
    reported: float


def frames_of(loop: Loop, count: int, errors: bool = True) -> np.ndarray:
    """[frame, field of `Seen`]. It is cut short if the loop opens."""
    truth, calibration, seen = truth_of(loop), loop.state.calibration, []
    assert calibration is not None
    for _ in range(count):
        # Before a step, the mirror has the shape of the frame that the step reports.
        strehl, true_nm = truth.strehl(), truth.zernike_nm(calibration.max_noll) if errors else {}
        step: Step | None = loop.tick()
        if step is None:
            break
        error_nm = bar_nm = reported = np.nan
        if step.ok and step.result is not None:
            bar_nm, reported = step.result.error_nm or np.nan, step.result.strehl
            if errors:
                gap_nm = [step.result.zernike_nm[noll] - nm for noll, nm in true_nm.items()]
                error_nm = float(np.linalg.norm((calibration.beam.weights @ gap_nm)[2:36]))
        seen.append(Seen(strehl, error_nm, bar_nm, reported))
    return np.array(seen).reshape(-1, len(Seen._fields))


def frames_to_reach(strehls: np.ndarray, goal: float) -> float:
    """Counting the first frame as 1."""
    return 1 + int(np.argmax(strehls >= goal)) if np.any(strehls >= goal) else np.inf
