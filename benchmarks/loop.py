"""Convergence of the loop on the imperfect simulated bench, and where a step's time goes.

Each seed draws its own aberration of 2 rad RMS and its own faults. Stacks go through a private service.
"""

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from aosense.control import Loop
from aosense.errors import InputError
from aosense.io.bench_file import load_bench
from aosense.service import Client, connect
from aosense_calibration import calibrate

GOAL = 0.98
STEPS = 10


@contextmanager
def calibrated_loop(client: Client, seed: int, source: str, hadamard: bool) -> Iterator[Loop]:
    config = load_bench("sim").with_simulation(seed=seed)
    with Loop(config if source == "stage" else replace(config, stage=None), client) as loop:
        calibrate(loop, quick=not hadamard)
        yield loop


def converge(loop: Loop) -> tuple[list[float], list[dict[str, float]]]:
    """The true Strehl ratio over the mirror's best, before and after each step, and each step's times."""
    truth = loop.bench.devices.truth
    assert truth is not None
    shares, times = [truth.strehl() / truth.best_strehl()], []
    loop.close_loop()
    while len(times) < STEPS and (step := loop.tick()):
        shares.append(truth.strehl() / truth.best_strehl())
        times.append(dict(step.seconds))
    return shares, times


def run(client: Client, seeds: range, source: str, hadamard: bool) -> None:
    finals, steps_needed, times, dead_found = [], [], [], 0
    for seed in seeds:
        began = time.perf_counter()
        try:
            with calibrated_loop(client, seed, source, hadamard) as loop:
                seconds = time.perf_counter() - began
                shares, step_times = converge(loop)
        except InputError as error:
            print(f"{source} seed {seed}: {error}", flush=True)
            finals.append(0.0)
            continue
        calibration = loop.state.calibration
        assert calibration is not None
        dead = np.flatnonzero(~loop.bench.devices.mirror.influence_m.any(axis=1))  # type: ignore[union-attr]
        dead_found += calibration.dead == tuple(dead)
        finals.append(shares[-1])
        steps_needed += [step for step, share in enumerate(shares) if share >= GOAL][:1]
        times += step_times[STEPS // 2 :]
        print(
            f"{source} seed {seed}: {shares[0]:.3f} -> {shares[-1]:.4f}, calibrated in {seconds:.0f} s, "
            f"quality {calibration.quality:.2f}, dead {calibration.dead} of {dead} {loop.state.reason}",
            flush=True,
        )
    print(
        f"\n{source}: {sum(final >= GOAL for final in finals)} of {len(seeds)} seeds end at {GOAL:.0%} of "
        f"the best Strehl or more. Median {np.median(finals):.1%}, worst {min(finals):.1%}. "
        f"Median steps needed: {np.median(steps_needed):g}. Dead actuators exactly right on {dead_found}."
    )
    medians = {name: 1e3 * np.median([step[name] for step in times]) for name in times[0]}
    total = sum(medians.values())
    print(
        "A settled step: "
        + ", ".join(f"{n} {ms:.1f} ms ({ms / total:.0%})" for n, ms in medians.items())
        + "\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 seeds in place of 20")
    parser.add_argument("--hadamard", action="store_true", help="the full calibration, not the quick one")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--source", choices=("stage", "mirror"))
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + (2 if args.quick else 20))
    with connect() as client:
        for source in [args.source] if args.source else ["stage", "mirror"]:
            run(client, seeds, source, args.hadamard)


if __name__ == "__main__":
    main()
