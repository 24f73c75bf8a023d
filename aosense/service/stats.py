"""The counts and latencies that a `status` request reports."""

import time
from collections import Counter, deque
from collections.abc import Iterable
from typing import Any

WINDOW = 2000


class Stats:
    def __init__(self) -> None:
        self.received = 0
        self.outcomes: Counter[str] = Counter()
        self._began = time.perf_counter()
        self._total_s: deque[float] = deque(maxlen=WINDOW)
        self._queued_s: deque[float] = deque(maxlen=WINDOW)

    def solved(self, arrived: float, started: float, answered: float) -> None:
        self._total_s.append(answered - arrived)
        self._queued_s.append(started - arrived)

    def to_dict(self) -> dict[str, Any]:
        return {
            "uptime_s": time.perf_counter() - self._began,
            "received": self.received,
            "succeeded": self.outcomes["ok"],
            "errors": {code: count for code, count in self.outcomes.items() if code != "ok"},
            "latency_ms": _summary_ms(self._total_s),
            "queue_wait_ms": _summary_ms(self._queued_s),
        }


def _summary_ms(seconds: Iterable[float]) -> dict[str, float | None]:
    ordered = sorted(seconds)
    return {"count": len(ordered)} | {
        name: 1e3 * ordered[round(fraction * (len(ordered) - 1))] if ordered else None
        for name, fraction in (("median", 0.5), ("p99", 0.99), ("max", 1.0))
    }
