"""The figures of docs/in-focus.md: python -m benchmarks.in_focus [--quick] [NAME...]"""

from collections.abc import Callable

from benchmarks.in_focus import behind, holding, peer, speed
from benchmarks.in_focus.runs import Benches
from benchmarks.parts import Part, run_parts

PARTS = {
    "capture": holding.capture,
    "variants": holding.variants,
    "hcipy": holding.on_hcipy,
    "night": holding.night,
    "speed": speed.speed,
    "peer": peer.side_by_side,
    "behind": behind.behind_a_fast_loop,
}


def _on_benches(part: Callable[[Benches, int, bool], None]) -> Part:
    return lambda folder, seed, quick: part(Benches(folder), seed, quick)


if __name__ == "__main__":
    run_parts(__doc__, {name: _on_benches(part) for name, part in PARTS.items()}, first_seed=0)
