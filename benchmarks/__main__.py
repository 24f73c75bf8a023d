"""Every figure in the docs: python -m benchmarks [--quick] [NAME...]"""

import argparse
import subprocess
import sys

NAMES = (
    "estimator",
    "methods",
    "papers",
    "devices",
    "loop_demo",
    "loop",
    "loop_drift",
    "faults",
    "in_focus",
    "modulator",
    "scenes",
    "service",
    "service_soak",
    "host",
    "files",
    "gui",
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--quick", action="store_true", help="fewer draws")
    args = parser.parse_args()
    failed = []
    for name in args.names or NAMES:
        print(f"\n#### {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * args.quick]).returncode:
            failed.append(name)
    if failed:
        print(f"\nFailed: {', '.join(failed)}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
