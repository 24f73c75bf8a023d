"""The figures of docs/in-focus.md: python -m benchmarks.in_focus [--quick] [NAME...]"""

import argparse
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

from benchmarks.in_focus import behind, holding, peer, speed
from benchmarks.in_focus.runs import Benches

PARTS = {
    "capture": holding.capture,
    "variants": holding.variants,
    "hcipy": holding.on_hcipy,
    "night": holding.night,
    "speed": speed.speed,
    "peer": peer.side_by_side,
    "behind": behind.behind_a_fast_loop,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="fewer seeds and frames")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the calibrations for a later run")
    args = parser.parse_args()
    with ExitStack() as stack, threadpool_limits(1):
        folder = args.keep or Path(stack.enter_context(TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        for name in args.names or PARTS:
            print(f"\n## {name}", flush=True)
            PARTS[name](Benches(folder), args.first_seed, args.quick)


if __name__ == "__main__":
    main()
