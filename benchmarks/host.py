"""The figures of docs/host.md: how fast a busy bench answers, and whether random requests do harm."""

import argparse
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tests.host.harness import LIMITS, Plain, command, hosted, pester
from tests.loop.fault_table import broken_limits


def answers(face: str, rounds: int) -> None:
    """`state` all through a calibration, and `stop` at a random moment of one."""
    times_ms: dict[str, list[float]] = {"state": [], "stop": []}
    rng = np.random.default_rng(0)

    def timed(op: str) -> dict:
        began = time.perf_counter()
        state = client.ask(op)["state"]
        times_ms[op].append(1e3 * (time.perf_counter() - began))
        return state

    with (
        command(face, "--bench", "ordinary") as (_, address),
        Plain(address) as busy,
        Plain(address) as client,
    ):
        busy.ask("open_loop")
        for stop_after_s in [np.inf, *rng.uniform(0.1, 1.5, rounds)]:
            busy.send("calibrate", quick=True)
            began = time.monotonic()
            while not busy.socket.poll(5):
                timed("stop" if time.monotonic() - began > stop_after_s else "state")
                if time.monotonic() - began > stop_after_s:
                    busy.socket.poll(5000)
            assert busy.reply()["ok"] == (stop_after_s == np.inf)
    for op, each in times_ms.items():
        print(
            f"{face}, {op}: {len(each)} replies, median {np.median(each):.1f} ms, slowest {max(each):.1f} ms"
        )


def soak(count: int) -> None:
    codes: list[str] = []
    with hosted() as rig, ThreadPoolExecutor(3) as threads:
        rig.release.set()
        list(threads.map(lambda seed: pester(rig.host.address, seed, count // 3, codes), range(100, 103)))
    broken = list(broken_limits(rig.mirror.sent, rig.mirror.positions, LIMITS))
    print(f"{len(codes)} requests got one reply each: {dict(Counter(codes))}")
    print(f"{len(rig.mirror.sent)} commands were sent. {'; '.join(broken) or 'No limit was passed.'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    for face in ("host", "gui"):
        answers(face, 2 if quick else 15)
    soak(600 if quick else 10_000)


if __name__ == "__main__":
    main()
