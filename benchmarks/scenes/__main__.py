"""The figures of docs/scenes.md: python -m benchmarks.scenes [--quick] [NAME...]"""

from collections.abc import Callable

from benchmarks.parts import Part, run_parts
from benchmarks.scenes import correcting, estimating, peer


def _uncalibrated(part: Callable[[int, bool], None]) -> Part:
    return lambda folder, seed, quick: part(seed, quick)


def _loop_with(diversity: str) -> Part:
    return lambda folder, seed, quick: correcting.by_diversity(folder, diversity, seed, quick)


PARTS = {
    "accuracy": _uncalibrated(estimating.accuracy),
    "trust": _uncalibrated(estimating.trust),
    "peer": _uncalibrated(peer.side_by_side),
    "scaling": _uncalibrated(estimating.scaling),
    "measured": _uncalibrated(estimating.measured_field),
    "recognition": _uncalibrated(estimating.recognition),
    "loop": _loop_with("defocus"),
    "astigmatism": _loop_with("astigmatism"),
    "fallback": correcting.by_sharpening,
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS, first_seed=1000)
