"""Rerun the papers' experiments, and print our figures beside theirs."""

import argparse
import time
from importlib import import_module

from threadpoolctl import threadpool_limits

PAPERS = ("phasecut", "altmin", "airls", "cork", "copr")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"of {', '.join(PAPERS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="smaller sizes and fewer trials")
    args = parser.parse_args()
    if unknown := set(args.papers) - set(PAPERS):
        parser.error(f"unknown paper {unknown.pop()!r}: choose from {', '.join(PAPERS)}")
    import_module("scipy.linalg")  # so that the limit reaches SciPy's own BLAS
    for name in args.papers or PAPERS:
        print(f"# {name}", flush=True)
        began = time.process_time()
        with threadpool_limits(1):
            import_module(f"benchmarks.papers.{name}").run(args.quick)
        print(f"\n{name} took {time.process_time() - began:.0f} CPU-seconds\n", flush=True)


if __name__ == "__main__":
    main()
