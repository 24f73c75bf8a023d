"""The cost of a frame. A run is recorded and played back, so that the simulator takes no time or cache."""

import time
from typing import Any

import numpy as np

from aosense.control import Frame, Loop
from aosense.control.registry import open_devices
from aosense.service import connect
from aosense_calibration import prepare
from benchmarks.estimator.speed import PLAYS, transform_pair_s
from benchmarks.in_focus.runs import DRIFT_RAD, Benches

SETTLING, EXPOSURE_S = 20, 5e-3


def _played(
    config: Any, frames: list[np.ndarray], solver: Any = None, exposure_s: float = 0.0
) -> dict[str, Any]:
    """The same frames make the same commands, so the loop cannot tell them from live ones."""
    devices, left, cpu_s = open_devices(config), iter(frames), [0.0]

    def timed(method: Any) -> Any:
        def call(*arguments: Any) -> Any:
            began = time.thread_time()
            result = method(*arguments)
            cpu_s[-1] += time.thread_time() - began
            return result

        return call

    with Loop(config, solver, devices=devices) as loop:
        prepare(loop)
        devices.camera.grab = lambda: time.sleep(exposure_s) or next(left)
        devices.mirror._send = lambda command: None
        loop.close_loop()
        run, wall_s, pairs_s = loop._runs.closed, [], []
        assert run is not None
        run.sensor._solved, run._move = timed(run.sensor._solved), timed(run._move)
        for index in range(len(frames) - 1):
            began = time.perf_counter()
            step = loop.tick()
            wall_s.append(time.perf_counter() - began)
            cpu_s.append(0.0)
            assert step is not None and (step.ok or index < SETTLING), "the playback has lost step"
            if index % 50 == 0:
                pairs_s.append(transform_pair_s())
    return {"cpu_s": np.array(cpu_s[SETTLING:-1]), "wall_s": np.median(wall_s), "pair_s": np.median(pairs_s)}


def speed(benches: Benches, seed: int, quick: bool) -> None:
    frames: list[np.ndarray] = []
    with benches.closed("ordinary", seed, drift_rad=DRIFT_RAD) as loop:
        loop.listen(lambda event: frames.append(event.pixels) if isinstance(event, Frame) else None)
        steps = [loop.tick() for _ in range(100 if quick else 400)]
    print(f"The three frames of the capture took {sum(step.seconds['estimate'] for step in steps[:3]):.2f} s")
    config = loop.config
    plays = [_played(config, frames) for _ in range(2 if quick else PLAYS)]
    for title, some in (("first play", plays[:1]), (f"least of {len(plays)} plays", plays)):
        cpu_s, pair_s = (np.min([play[name] for play in some], axis=0) for name in ("cpu_s", "pair_s"))
        median_s = np.median(cpu_s)
        print(
            f"Estimate and control, {title}: median {1e3 * median_s:.2f} ms,",
            f"or {median_s / pair_s:.1f} transform pairs of {1e3 * pair_s:.3f} ms.",
            f"The 99th percentile is {np.quantile(cpu_s, 0.99) / median_s:.2f} times the median.",
        )
    with connect() as client:
        for title, solver in (("In process", None), ("Through the service", client)):
            at_once, exposed = (1 / _played(config, frames, solver, s)["wall_s"] for s in (0, EXPOSURE_S))
            print(
                f"{title}: {at_once:.0f} frames a second; {exposed:.0f} if each takes {1e3 * EXPOSURE_S:g} ms"
            )
