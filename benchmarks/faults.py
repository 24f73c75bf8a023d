"""The whole table of faults, of which the tests run a part: tests/loop/fault_table.py says what must hold."""

import argparse
from fnmatch import fnmatch
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.loop.fault_table import CELLS, Trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="every twentieth cell")
    parser.add_argument("--cells", nargs="+", default=["*"], help="such as 'frozen*-modulator-*'")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    cells = [cell for cell in CELLS if any(fnmatch(str(cell), pattern) for pattern in args.cells)]
    cells, passed = cells[:: 20 if args.quick else 1], 0
    for cell in cells:
        with TemporaryDirectory() as folder:
            trial = Trial(cell, Path(folder), args.seed).run()
            failures = list(trial.failures())
            trial.close()
        passed += not failures
        ended = f"{trial.closed.status} after {len(trial.steps) - (trial.struck_at or 0)} steps"
        print(f"{'FAIL' if failures else 'pass'} {cell}: {ended}. {'; '.join(failures)}", flush=True)
    print(f"{passed} of {len(cells)} cells passed")


if __name__ == "__main__":
    main()
