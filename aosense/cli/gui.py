"""`aosense gui`: the operator's window."""

import argparse
import sys
from pathlib import Path

from aosense.cli import hosting
from aosense.cli.display import window_problem
from aosense.errors import InputError

__all__ = ["EXAMPLE", "add_arguments", "run", "window_problem"]

EXAMPLE = """\
aosense gui
aosense gui bench.toml
aosense gui stack.fits"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="a bench file (.toml), or a stack to solve with no hardware (default: the simulated bench)",
    )
    add(
        "--bench",
        metavar="sim|FILE.toml",
        help="the bench to open. With a stack it only gives the settings, and no device is opened",
    )
    add("--service", metavar="ADDRESS", help="solve in `aosense serve` (default: a private service)")
    add("--seed", type=int, metavar="N", help="of a simulated bench's aberration and faults")
    add(
        "--settings", type=Path, metavar="FILE.ini", help="where the layout is remembered (default: per user)"
    )
    hosting.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from aosense.io.bench_file import BUILT_IN, load_bench

    benches = [name for name in args.files if name in BUILT_IN or name.lower().endswith(".toml")]
    stack = [Path(name) for name in args.files if name not in benches]
    benches += [args.bench] if args.bench else []
    if len(benches) > 1:
        raise InputError(f"give one bench, not {' and '.join(benches)}")
    if stack:
        from aosense.io.folders import expand

        stack = expand([str(path) for path in stack])
    for path in stack:
        if not path.exists():
            raise InputError(f"cannot read {path}: there is no such file")
    config = load_bench(benches[0]) if benches else None if stack else load_bench("sim")
    if args.seed is not None:
        if stack or config is None or not config.simulated:
            raise InputError("--seed is for a simulated bench")
        config = config.with_simulation(seed=args.seed)
    with hosting.bound(args) as host:
        if problem := window_problem(unseen_ok=True):
            print(f"aosense: {problem}", file=sys.stderr)
            return 1

        from aosense_gui import run_window

        if host is not None:
            print(f"Taking commands on {host.address}", flush=True)
        return run_window(config, args.service, stack=stack, settings_file=args.settings, host=host)
