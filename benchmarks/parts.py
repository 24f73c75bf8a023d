"""The command line of a benchmark whose parts share a folder of calibrations."""

import argparse
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

# Called with the folder, the first seed, and whether to be quick.
Part = Callable[[Path, int, bool], None]


def run_parts(description: str | None, parts: Mapping[str, Part], first_seed: int) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true", help="fewer seeds and frames")
    parser.add_argument("--first-seed", type=int, default=first_seed)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the calibrations for a later run")
    args = parser.parse_args()
    with ExitStack() as stack, threadpool_limits(1):
        folder = args.keep or Path(stack.enter_context(TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        for name in args.names or parts:
            print(f"\n## {name}", flush=True)
            parts[name](folder, args.first_seed, args.quick)
