"""10,000 mixed requests from 8 clients while workers are killed: one answer each, and flat memory?

python -m benchmarks.service_soak [--quick]
"""

import argparse
import sys
import time
from collections import Counter

import numpy as np

from benchmarks.service import noisy_stacks
from tests.service.harness import Service
from tests.service.soak import CLIENTS, soak

MAX_SECONDS = 600


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    requests, kills = (1000, 2) if parser.parse_args().quick else (10_000, 20)
    (frames,) = noisy_stacks(1)
    with Service("--workers", 2) as service:
        began = time.perf_counter()
        report = soak(service, frames, requests, kills, MAX_SECONDS)
        seconds, status = time.perf_counter() - began, service.status()
    print(f"{len(report.sent)} requests, {CLIENTS} clients, {seconds:.0f} s, {len(report.replies)} replies")
    print(f"workers killed: {report.kills}, replaced: {status['workers_replaced']}")
    print("replies:", dict(Counter(code for _, code in report.replies).most_common()))
    print("faults:", report.faults())
    done, *memory_mb = np.transpose(report.memory_mb)
    marks = len(report.replies) * np.linspace(0.2, 1, 5)
    print(f"{'resident MB after':<20}", *(f"{mark:7.0f}" for mark in marks))
    for name, history in zip(("server", "surviving worker"), memory_mb, strict=True):
        print(f"{name:<20}", *(f"{size:7.1f}" for size in np.interp(marks, done, history)))
    return int(any(report.faults().values()) or len(report.sent) < requests)


if __name__ == "__main__":
    sys.exit(main())
