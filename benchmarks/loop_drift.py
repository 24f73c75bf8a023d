"""2,000 logged steps of the loop while the aberration wanders: the Strehl ratio held, and the memory used."""

import argparse
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from aosense.control import Loop
from aosense.io.bench_file import load_bench
from aosense.io.logs import StepLog, read_log
from aosense.reports.loop_pictures import history_figure, save_figure
from aosense.service import Client, connect
from aosense_calibration import calibrate
from benchmarks.loop import GOAL, STEPS

DRIFT_RAD_PER_FRAME = 0.003
OUT = Path(__file__).parent / "out"


def memory_mb() -> float:
    """Of this process, and of the service that it started."""
    process = psutil.Process()
    return sum(each.memory_info().rss for each in (process, *process.children(recursive=True))) / 1e6


def run(client: Client, seed: int, source: str, steps: int) -> None:
    config = load_bench("sim").with_simulation(seed=seed)
    config = replace(config, stage=config.stage if source == "stage" else None)
    with Loop(config, client) as loop, TemporaryDirectory() as folder:
        truth = loop.bench.devices.truth
        assert truth is not None
        calibrate(loop, quick=True)
        loop.close_loop()
        for _ in range(STEPS):
            loop.tick()
        truth.set_drift(DRIFT_RAD_PER_FRAME)
        shares, memory, not_ok = [], [], 0
        with StepLog(Path(folder) / "loop.jsonl") as log:
            loop.listen(log)
            while len(shares) < steps and (step := loop.tick()):
                shares.append(truth.strehl() / truth.best_strehl())
                not_ok += not step.ok
                if len(shares) % (steps // 10) == 0:
                    memory.append(memory_mb())
            opened = loop.state.reason or "no"
            loop.go_flat()
        OUT.mkdir(exist_ok=True)
        save_figure(
            history_figure(read_log(log.path), source), OUT / f"loop-drift-{source}.png", overwrite=True
        )
    print(
        f"{source}: {len(shares)} steps, {not_ok} not ok, opened itself: {opened}. "
        f"Of the best Strehl: median {np.median(shares):.1%}, worst {min(shares):.1%}, "
        f"last tenth {np.mean(shares[-steps // 10 :]):.1%}; "
        f"{np.mean(np.array(shares) >= GOAL):.1%} of steps at {GOAL:.0%} or more.\n"
        f"  Memory after each tenth, in MB: {' '.join(f'{mb:.1f}' for mb in memory)}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="100 steps")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with connect() as client:
        for source in ("stage", "mirror"):
            run(client, args.seed, source, 100 if args.quick else 2000)


if __name__ == "__main__":
    main()
