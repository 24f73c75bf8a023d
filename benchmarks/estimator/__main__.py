"""The estimator's figures: python -m benchmarks.estimator [SECTION...] [--quick] [--seed N]"""

import argparse

from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.estimator import (
    measured,
    microscope,
    misdescribed,
    ordinary,
    quality,
    release,
    scaling,
    speed,
    stress,
)


def against_prysm(seed: int, quick: bool) -> None:
    from benchmarks.estimator import prysm_peer  # only this section needs prysm

    prysm_peer.against_the_peer(seed, quick)


SECTIONS = {
    "ordinary": ordinary.accuracy,
    "ordinary-tracking": ordinary.tracking,
    "ordinary-peer": ordinary.against_the_peer,
    "accuracy": quality.accuracy,
    "capture": quality.capture,
    "faults": quality.real_benches,
    "stress": stress.stress,
    "misdescribed": misdescribed.misdescribed,
    "measured": measured.measured,
    "beads": microscope.beads,
    "vector": microscope.vector,
    "speed": against_prysm,
    "solvephase": speed.against_the_peer,
    "tracking": speed.tracking,
    "peer-capture": speed.peer_capture,
    "scaling": scaling.scaling,
    "release": release.against_the_release,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="a few draws, and no plots")
    parser.add_argument("--seed", type=int, default=1000, help="the first draw's seed")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown section: {', '.join(unknown)}")
    print(
        "BLAS kernels:",
        {pool.get("architecture") for pool in threadpool_info() if pool["user_api"] == "blas"},
    )
    with threadpool_limits(1):
        for name in args.sections or SECTIONS:
            print(f"\n== {name}", flush=True)
            SECTIONS[name](args.seed, args.quick)


if __name__ == "__main__":
    main()
