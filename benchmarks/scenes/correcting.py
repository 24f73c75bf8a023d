"""The loop on the simulated ordinary bench's sample, after a quick calibration on its bead.

The sample gets an aberration of its own, so what the calibration saw is no help as a start.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aosense.control import BenchConfig, Loop, LoopConfig
from aosense.io.bench_file import load_bench
from aosense.optics.zernike import noll_to_nm
from aosense_calibration import prepare
from benchmarks.loop import Outcome, calibrate_once

GOAL, RMS_RAD, MOST_FRAMES = 0.95, 1.5, 15


def on_sample(folder: Path, seed: int, diversity: str = "defocus") -> BenchConfig:
    config, path = load_bench("ordinary").with_simulation(seed=seed), folder / f"ordinary-{seed}.fits"
    if not path.exists():
        calibrate_once(config, path, Outcome())
    nolls = range(4, 23)
    sizes = np.random.default_rng([seed, 2]).normal(size=len(nolls))
    sizes *= [noll_to_nm(noll)[0] ** -1.5 for noll in nolls]
    sizes *= RMS_RAD * config.optics.wavelength / (2 * np.pi) / np.linalg.norm(sizes)
    config = config.with_simulation(aberration_rad=0.0, zernike_m=dict(zip(nolls, sizes, strict=True)))
    estimator = replace(config.estimator, scene="extended", diversity=diversity)
    return replace(config, calibration=path, estimator=estimator)


def frames_to_goal(config: BenchConfig, steps: int) -> float:
    """Every frame counts, those that find the exposure too. Infinite if the goal is not reached."""
    with Loop(config) as loop:
        prepare(loop)
        truth = loop.bench.devices.truth
        assert truth is not None
        goal = GOAL * truth.best_strehl()
        loop.close_loop()
        for _ in range(steps):
            if (step := loop.tick()) is None:
                break
            if step.note:
                print(f"  seed {config.simulation.seed}, step {step.index}: {step.note} {step.remedy}")
            if truth.strehl() >= goal:
                return loop.state.frames_taken
    return np.inf


def by_diversity(folder: Path, diversity: str, seed: int, quick: bool) -> None:
    seeds = range(seed, seed + (4 if quick else 20))
    frames = [frames_to_goal(on_sample(folder, each, diversity), 8) for each in seeds]
    passed = sum(count <= MOST_FRAMES for count in frames)
    print(f"Frames to {GOAL:.0%} of the best Strehl ratio: {frames}")
    print(f"Median {np.median(frames):.0f}; at most {MOST_FRAMES} on {passed} of {len(frames)} seeds.")


def by_sharpening(folder: Path, seed: int, quick: bool) -> None:
    settings = LoopConfig(sharpen="contrast")
    seeds = range(seed, seed + (4 if quick else 20))
    frames = [frames_to_goal(replace(on_sample(folder, each), loop=settings), 6) for each in seeds]
    print(f"Frames to {GOAL:.0%} of the best Strehl ratio, in whole steps: {frames}")
    print(f"Median {np.median(frames):.0f}; reached on {np.isfinite(frames).sum()} of {len(frames)} seeds.")
