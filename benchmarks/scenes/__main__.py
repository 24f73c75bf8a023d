"""The figures of docs/scenes.md: python -m benchmarks.scenes [--quick] [NAME...]"""

import argparse
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

from benchmarks.scenes import correcting, estimating, peer

NAMES = ("accuracy", "trust", "peer", "scaling", "measured", "recognition", "loop", "astigmatism", "fallback")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--quick", action="store_true", help="fewer seeds")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the calibrations for a later run")
    args = parser.parse_args()
    with ExitStack() as stack, threadpool_limits(1):
        folder = args.keep or Path(stack.enter_context(TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        parts = {
            "accuracy": estimating.accuracy,
            "trust": estimating.trust,
            "peer": peer.side_by_side,
            "scaling": estimating.scaling,
            "measured": estimating.measured_field,
            "recognition": estimating.recognition,
            "loop": partial(correcting.by_diversity, folder, "defocus"),
            "astigmatism": partial(correcting.by_diversity, folder, "astigmatism"),
            "fallback": partial(correcting.by_sharpening, folder),
        }
        for name in args.names or NAMES:
            print(f"\n## {name}", flush=True)
            parts[name](args.first_seed, args.quick)


if __name__ == "__main__":
    main()
