"""`aosense demo --json` over many seeds, each in a fresh process: its Strehl ratios, and its time."""

import argparse
import json
import subprocess
import sys
import time
from tempfile import TemporaryDirectory

import numpy as np


def run(seed: int) -> tuple[float, float, float, float]:
    """The first Strehl ratio, the last over the best, the best, and the seconds."""
    began = time.perf_counter()
    with TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "aosense", "demo", "--json", "--seed", str(seed)]
        document = json.loads(subprocess.run(words, cwd=folder, capture_output=True, check=True).stdout)
    first, last = (document["steps"][index]["true_strehl"] for index in (0, -1))
    return first, last / document["best_strehl"], document["best_strehl"], time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 seeds in place of 20")
    rows = np.array([run(seed) for seed in range(2 if parser.parse_args().quick else 20)])
    for title, column in zip(
        ("first Strehl", "last over best", "best Strehl", "seconds"), rows.T, strict=True
    ):
        print(f"{title}: least {column.min():.3f}, median {np.median(column):.3f}, most {column.max():.3f}")


if __name__ == "__main__":
    main()
