"""From a bench file to a closed loop, as a new user goes: a quick calibration, a restart, and ten steps.

Each seed draws its own aberration and faults. A run passes if it ends `ok` at 97 % of the best Strehl ratio.
"""

import argparse
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from aosense.control import BenchConfig, Frame, Loop
from aosense.control.bench import Solver
from aosense.errors import InputError
from aosense.io.bench_file import VARIANTS, load_bench
from aosense.io.calibrations import save_calibration
from aosense_calibration import calibrate, prepare

GOAL = 0.97
STEPS = 10
BENCHES = ("ordinary", *VARIANTS)
MEASURED = "measured-mirror"  # the ordinary bench, with the table of influence functions in AOSENSE_DATA


@dataclass
class Outcome:
    """shares: the true Strehl ratio over the best, at each step. strehl_errors: reported less true."""

    shares: list[float] = field(default_factory=list)
    strehl_errors: list[float] = field(default_factory=list)
    doubtful: int = 0
    frames: int = 0
    computing_s: float = 0.0
    step_s: list[float] = field(default_factory=list)
    quality: float = 0.0
    trouble: str = ""
    warnings: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.trouble and self.shares[-1] >= GOAL


def calibrate_once(config: BenchConfig, path: Path, outcome: Outcome, solver: Solver | None = None) -> None:
    with Loop(config, solver) as loop:
        prepare(loop)
        frames: list[bool] = []
        loop.listen(lambda event: frames.append(isinstance(event, Frame)))
        loop.bench.seconds.clear()
        wall_s, cpu_s = time.perf_counter(), time.process_time()
        calibration = calibrate(loop, quick=True)
        wall_s, cpu_s = time.perf_counter() - wall_s, time.process_time() - cpu_s
        # The simulator's work stands for the devices' waiting, and is not the software's computing.
        outcome.computing_s = cpu_s * (
            1 - (loop.bench.seconds["camera"] + loop.bench.seconds["move"]) / wall_s
        )
    outcome.frames, outcome.quality, outcome.warnings = (
        sum(frames),
        calibration.quality or 0.0,
        calibration.warnings,
    )
    save_calibration(calibration, path)


def close(loop: Loop, strehl: Callable[[], float], best: float, outcome: Outcome) -> None:
    loop.close_loop()
    for done in range(STEPS + 1):
        with loop.operation("measuring") as bench:
            bench.ring_down()  # The stack begins with one, so this is the shape that it measures.
        true = strehl()
        step = loop.tick(correct=done < STEPS)
        if step is None:
            break
        outcome.shares.append(true / best)
        outcome.step_s.append(step.seconds["estimate"])
        if step.ok and step.result is not None:
            outcome.strehl_errors.append(step.result.strehl - true)
        else:
            outcome.doubtful += 1
        outcome.trouble = loop.state.reason or step.note


def run(name: str, source: str, seed: int, method: str, hcipy: bool, solver: Solver | None = None) -> Outcome:
    outcome = Outcome()
    with TemporaryDirectory() as folder:
        if hcipy:
            from tests.hcipy_devices import rig_of, write_bench

            config = load_bench(path := write_bench(folder, name, seed, source))
        else:
            config = load_bench("ordinary" if name == MEASURED else name).with_simulation(seed=seed)
            if name == MEASURED:
                from tests.measured import with_measured_mirror

                config = with_measured_mirror(config, Path(os.environ["AOSENSE_DATA"]))
            config = replace(config, stage=config.stage if source == "stage" else None)
        config = replace(config, estimator=replace(config.estimator, method=method))
        try:
            calibrate_once(config, stored := Path(folder) / "calibration.fits", outcome, solver)
        except InputError as error:
            return replace(outcome, shares=[0.0], trouble=str(error))
        with Loop(replace(config, calibration=stored), solver) as loop:
            prepare(loop)
            truth = rig_of(path) if hcipy else loop.bench.devices.truth
            assert truth is not None
            close(loop, truth.strehl, truth.best_strehl(), outcome)
    return outcome


def describe(outcome: Outcome) -> str:
    notes = " ".join([outcome.trouble, *outcome.warnings])
    worst = max(outcome.strehl_errors, key=abs, default=np.nan)
    return (
        f"{'pass' if outcome.passed else 'FAIL'} {outcome.shares[0]:.3f} -> {outcome.shares[-1]:.3f}, "
        f"Strehl off by up to {worst:+.3f}, {outcome.doubtful} doubtful, quality {outcome.quality:.2f}, "
        f"{outcome.frames} frames, {outcome.computing_s:.1f} s. {notes}"
    )


def table_row(title: str, outcomes: list[Outcome]) -> str:
    finals = [outcome.shares[-1] for outcome in outcomes]
    errors = np.abs([error for outcome in outcomes for error in outcome.strehl_errors] or [np.nan])
    cells = (
        title,
        f"{sum(outcome.passed for outcome in outcomes)} of {len(outcomes)}",
        f"{np.median(finals):.1%}",
        f"{min(finals):.1%}",
        f"{errors.max():.3f}",
        f"{np.median([outcome.frames for outcome in outcomes]):.0f}",
        f"{np.median([outcome.computing_s for outcome in outcomes]):.0f} s",
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed of the ordinary bench")
    parser.add_argument("--benches", nargs="+", choices=(*BENCHES, "sim", MEASURED), default=BENCHES)
    parser.add_argument("--source", choices=("stage", "mirror"))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", default="auto")
    parser.add_argument(
        "--hcipy", action="store_true", help="the tests' second bench, behind a lab's drivers"
    )
    args = parser.parse_args()
    rows = []
    for name in ["ordinary"] if args.quick else args.benches:
        for source in [args.source] if args.source else ["stage", "mirror"]:
            outcomes = []
            for seed in range(args.first_seed, args.first_seed + (1 if args.quick else args.seeds)):
                outcomes.append(run(name, source, seed, args.method, args.hcipy))
                print(f"{name} {source} {seed}: {describe(outcomes[-1])}", flush=True)
            rows.append(table_row(f"{name}, {source}", outcomes))
    print("\n| Bench, planes | Passed | Median | Worst | Largest Strehl error | Frames | Computing |")
    print("|---" * 7 + "|", *rows, sep="\n")


if __name__ == "__main__":
    main()
