"""From a bench file to a held beam, behind a Shack-Hartmann loop on hcipy in a second process."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from aosense.control import Loop, LoopConfig
from aosense.io.bench_file import load_bench
from aosense_calibration import calibrate, prepare
from benchmarks.in_focus.runs import Benches
from tests.hcipy_fast_loop import fast_loop

FRAMES, LAST = 60, 30


def behind_a_fast_loop(benches: Benches, seed: int, quick: bool) -> None:
    for each in range(seed, seed + (1 if quick else 3)):
        with TemporaryDirectory() as folder, fast_loop(Path(folder), each) as (path, streams, _):
            reference, shares = streams["reference"].read(), []
            with Loop(
                replace(load_bench(path), loop=LoopConfig(in_focus=True, never_leave_focus=True))
            ) as loop:
                prepare(loop)
                quality = calibrate(loop, quick=True).quality
                loop.go_zero()
                loop.close_loop()
                while len(shares) < FRAMES and loop.tick():
                    shares.append(np.divide(*streams["truth"].read()))
            restored = np.array_equal(streams["reference"].read(), reference)
            print(
                f"Seed {each}: quality {quality:.2f}; from {shares[0]:.1%} of the best to",
                f"{np.mean(shares[-LAST:]):.1%} over the last {LAST} of {len(shares)} frames.",
                f"The reference is {'restored' if restored else 'NOT restored'}.",
                loop.state.reason,
                flush=True,
            )
