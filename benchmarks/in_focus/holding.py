"""Capture from 1.5 rad, the Strehl ratio that is held, and a long run with drift and knocks."""

import numpy as np
import psutil

from aosense.io.bench_file import VARIANTS
from benchmarks.in_focus.runs import DRIFT_RAD, Benches, frames_of, frames_to_reach, truth_of

WITHIN, HELD_FRAMES = 12, 100


def _one_run(benches: Benches, name: str, seed: int, **simulation: float) -> tuple[float, float]:
    with benches.closed(name, seed, **simulation) as loop:
        strehl, error_nm, bar_nm, reported = frames_of(loop, WITHIN + HELD_FRAMES).T
        best, reason = truth_of(loop).best_strehl(), loop.state.reason
    frames = frames_to_reach(strehl, 0.95 * best)
    held = strehl[WITHIN:].mean() / best if len(strehl) > WITHIN else 0.0
    errors = "no frame was ok"
    if (ok := np.isfinite(error_nm)).any():
        errors = f"error {np.sqrt(np.mean(error_nm[ok] ** 2)):.1f} nm, at most {error_nm[ok].max():.1f}"
        errors += f", bar {bar_nm[ok].mean():.1f}"
        errors += f", Strehl {reported[ok].mean():.3f} for {strehl[ok].mean():.3f}"
    print(
        f"{name} {seed}: from {strehl[0]:.2f}, 95 % at frame {frames}, holds {held:.1%},",
        f"{np.sum(~ok)} not ok, {errors}. {reason}",
        flush=True,
    )
    return frames, held


def capture(benches: Benches, seed: int, quick: bool) -> None:
    frames, held = np.transpose([_one_run(benches, "ordinary", seed + n) for n in range(2 if quick else 20)])
    print(
        f"{np.sum(frames <= WITHIN)} of {len(frames)} reach 95 % of the best within {WITHIN} frames:",
        f"median {np.median(frames):g}, at most {frames.max():g}.",
        f"The next {HELD_FRAMES} hold {held.mean():.1%} of it, and at least {held.min():.1%}.",
    )


def variants(benches: Benches, seed: int, quick: bool) -> None:
    for name in () if quick else (name for name in VARIANTS if name != "far"):
        _one_run(benches, name, seed)
    for share in (0.1,) if quick else (0.1, 0.03):
        print(f"With {share:.0%} of the light: ", end="")
        _one_run(benches, "ordinary", seed, light=share)


def on_hcipy(benches: Benches, seed: int, quick: bool) -> None:
    for name in ("ordinary", *(() if quick else (name for name in VARIANTS if name != "far"))):
        _one_run(Benches(benches.folder, hcipy=True), name, seed)


def night(benches: Benches, seed: int, quick: bool) -> None:
    blocks, size, process = 6 if quick else 200, 50, psutil.Process()
    with benches.closed("ordinary", seed, drift_rad=DRIFT_RAD) as loop:
        truth, shares, doubtful, megabytes, errors_nm = loop.bench.devices.truth, [], 0, [], []
        frames_of(loop, WITHIN)
        for _ in range(blocks):
            seen = np.vstack([frames_of(loop, size - 1, errors=False), frames_of(loop, 1)])
            if len(seen) < size:
                print(f"The loop opened after {size * len(shares)} frames: {loop.state.reason}")
                return
            shares.append(seen[:, 0].mean() / truth.best_strehl())
            doubtful += np.isnan(seen[:, 2]).sum()
            errors_nm.append(seen[-1, 1:3])
            megabytes.append(process.memory_info().rss / 1e6)
        error_nm, bar_nm = np.sqrt(np.nanmean(np.square(errors_nm), axis=0))
        print(
            f"{blocks * size} frames with a drift of {DRIFT_RAD} rad a frame: {doubtful} not ok;",
            f"{np.mean(shares):.1%} of the best, and {min(shares):.1%} in the worst {size}.",
            f"The best ends at {truth.best_strehl():.3f}. Error {error_nm:.1f} nm, bar {bar_nm:.1f}.",
            f"Memory {megabytes[blocks // 10]:.1f} MB after a tenth, {megabytes[-1]:.1f} MB at the end.",
        )
    recovered = []
    for knock in range(2 if quick else 10):
        with benches.closed("ordinary", seed + knock, drift_rad=DRIFT_RAD) as loop:
            truth = loop.bench.devices.truth
            frames_of(loop, 30, errors=False)
            truth.inject_random(1.0)
            recovered.append(
                frames_to_reach(frames_of(loop, 20, errors=False)[:, 0], 0.95 * truth.best_strehl())
            )
    print(f"After a knock of 1 rad, 95 % of the best is back at frame {', '.join(map(str, recovered))}")
