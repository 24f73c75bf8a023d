"""The wavefront that all frames share, and the spot's shift in each."""

from typing import Any

import numpy as np

from aosense.estimation.blocks.block import FitView, PlaneBlock, radial_orders
from aosense.estimation.geometry import Geometry

CORE_NOLL = 37
_MOST_PLANES_WITH_SHIFTS = 64  # more would slow the fit, and the shifts average out


class CoreModes(PlaneBlock):
    """Z2 to Z37. Tilt and focus may be anything."""

    name, lasts = "wavefront", "stack"
    first, slots, same_in_all_planes = 1, CORE_NOLL - 1, True
    width, learnt = 30.0, False

    def shape(self, slots: int) -> np.ndarray:
        return np.concatenate([[100, 100, 30], radial_orders(range(4, 1 + slots)) ** -1.25])


class HigherModes(PlaneBlock):
    """Z38 to the `max_noll` that was asked for."""

    name, lasts = "asked_modes", "stack"
    first, slots, same_in_all_planes = CORE_NOLL, 0, True
    width, learnt = 3.0, False

    def shape(self, slots: int) -> np.ndarray:
        return radial_orders(range(CORE_NOLL, CORE_NOLL + slots)) ** -1.25


class Jitter(PlaneBlock):
    """Each frame's own tip and tilt. `jitter_px` is their RMS."""

    name, lasts = "jitter", "frame"
    first, slots = 1, 2
    width, wide = 0.15, 0.4

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        return self.slots * planes_may_shift(fit.geometry)

    def report(self, fit: FitView) -> dict[str, Any]:
        shifts_px = -2 / np.pi * fit.values[self.name].reshape(-1, 2) * fit.geometry.samplings[::-1]
        return {"jitter_px": float(np.sqrt(np.sum(shifts_px**2) / len(shifts_px)))}


def planes_may_shift(geometry: Geometry) -> bool:
    return 1 < geometry.planes <= _MOST_PLANES_WITH_SHIFTS
