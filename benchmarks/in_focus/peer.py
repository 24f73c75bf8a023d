"""solvephase's Fast and Furious on the same simulated bench, with every advantage that the truth can give it.

It gets the true beam (made symmetric, as it requires), the true influence functions, the true optical axis,
and frames without background or hot pixels. Its settings are the best of a grid, chosen for each figure.
"""

import time
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from aosense.control import BenchConfig
from aosense.control.registry import open_devices
from aosense.control.spots import without_hot_pixels
from aosense_drivers.simulated.pupil import as_map
from benchmarks.in_focus.runs import DRIFT_RAD, Benches, frames_of, frames_to_reach

SAMPLES, WINDOW = 64, 64
CAPTURE_FRAMES, HOLD_FRAMES = 60, 150


class Settings(NamedTuple):
    gain: float
    leak: float
    epsilon: float
    filter_radius: float


GRID = [
    Settings(*each) for each in product((0.1, 0.2, 0.3, 0.5, 0.8), (0.0, 0.02), (1e-4, 1e-3), (7.0, 11.0))
]


def _binned(maps: np.ndarray) -> np.ndarray:
    step = maps.shape[-1] // SAMPLES
    return maps.reshape(*maps.shape[:-2], SAMPLES, step, SAMPLES, step).mean(axis=(-3, -1))


def peer_run(config: BenchConfig, settings: Settings, frames: int) -> tuple[np.ndarray, float]:
    """Each frame's true Strehl ratio over the best, and the median time of an estimate and its command."""
    import solvephase

    devices: Any = open_devices(config)
    sampling, simulation, truth = config.optics.pixels_per_lambda_d, config.simulation, devices.truth
    amplitude = _binned(truth.amplitude())
    symmetric = (amplitude + amplitude[::-1, ::-1]) / 2
    # Its transform must have a whole number of samples.
    pupil = solvephase.Pupil(symmetric, sampling / round(sampling * SAMPLES), 1.0)
    sensor = solvephase.FastAndFurious(
        pupil, config.optics.wavelength, (WINDOW, WINDOW), sampling=sampling, epsilon=settings.epsilon,
        filter_radius=settings.filter_radius, precision="single",
    )  # fmt: skip
    shapes_m = _binned(np.array([as_map(shape) for shape in devices.mirror.influence_m])).reshape(
        -1, SAMPLES**2
    )
    shapes_m /= np.maximum(_binned(as_map(np.ones(devices.mirror.influence_m.shape[1]))).ravel(), 1e-9)
    weights = amplitude.ravel() / amplitude.sum()
    shapes_m -= (shapes_m @ weights)[:, None]
    normal = shapes_m * weights @ shapes_m.T
    to_command = np.linalg.solve(
        normal + 1e-4 * np.linalg.norm(normal, 2) * np.eye(len(normal)), shapes_m * weights
    )

    command, change_m, strehls, seconds = np.zeros(len(normal)), None, [], []
    for _ in range(frames):
        frame = without_hot_pixels(devices.camera.grab()) - simulation.bias
        strehls.append(truth.strehl())
        frame = fft.ifft2(ndimage.fourier_shift(fft.fft2(frame), -np.flip(simulation.spot_offset))).real
        rows, columns = (slice((size - WINDOW) // 2, (size + WINDOW) // 2) for size in frame.shape)
        began = time.process_time()
        opd_m = sensor.step(
            frame[rows, columns][::-1, ::-1], change_m
        )  # its frames are ours turned by 180 degrees
        wanted = np.clip((1 - settings.leak) * command - settings.gain * to_command @ opd_m.ravel(), -1, 1)
        change_m, command = ((wanted - command) @ shapes_m).reshape(SAMPLES, SAMPLES), wanted
        seconds.append(time.process_time() - began)
        devices.mirror.send(command)
    return np.array(strehls) / truth.best_strehl(), float(np.median(seconds))


def _our_run(benches: Benches, seed: int, frames: int, **simulation: float) -> np.ndarray:
    with benches.closed("ordinary", seed, **simulation) as loop:
        strehls = frames_of(loop, frames, errors=False)[:, 0]
        return np.pad(strehls, (0, frames - len(strehls)), "edge") / loop.bench.devices.truth.best_strehl()


def _best_settings(config: BenchConfig, frames: int, quick: bool) -> Settings:
    return max(
        GRID[::7] if quick else GRID, key=lambda each: peer_run(config, each, frames)[0][frames // 2 :].mean()
    )


def side_by_side(benches: Benches, seed: int, quick: bool) -> None:
    seeds = range(seed, seed + (1 if quick else 5))
    held = {"aberration_rad": 0.3, "drift_rad": DRIFT_RAD}
    settings = _best_settings(benches.config("ordinary", seed, **held), 80, quick)
    runs = [peer_run(benches.config("ordinary", each, **held), settings, HOLD_FRAMES) for each in seeds]
    ours = [_our_run(benches, each, HOLD_FRAMES, **held) for each in seeds]
    print(
        f"Held, with drift: aosense {np.mean(ours, axis=0)[50:].mean():.1%} of the best,",
        f"the peer {np.mean([shares[50:] for shares, _ in runs]):.1%} with {settings}.",
        f"The peer takes {1e3 * np.median([seconds for _, seconds in runs]):.2f} ms a frame.",
        flush=True,
    )
    starts = (benches.config("ordinary", seed, aberration_rad=rad) for rad in (0.5, 1.0, 1.5)[2 * quick :])
    best = {_best_settings(config, CAPTURE_FRAMES, quick) for config in starts}
    print(f"Frames to reach 90 % of the best, in at most {CAPTURE_FRAMES}. The peer has the best of {best}.")
    for rms_rad in (1.5,) if quick else (0.5, 1.0, 1.5, 2.0, 3.0):
        configs = [benches.config("ordinary", each, aberration_rad=rms_rad) for each in seeds]
        theirs = [
            min(frames_to_reach(peer_run(config, each, CAPTURE_FRAMES)[0], 0.9) for each in best)
            for config in configs
        ]
        reached = [
            frames_to_reach(_our_run(benches, each, 12, aberration_rad=rms_rad), 0.9) for each in seeds
        ]
        print(f"From {rms_rad} rad: aosense {reached} (stopped at 12), the peer {theirs}", flush=True)
