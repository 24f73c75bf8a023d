"""Mid-spatial-frequency error: the ripple that polishing or a mirror's actuators leave in the wavefront."""

from typing import Any

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Block, FitView
from aosense.optics.ripples import FASTEST_RIPPLE, ripple_frequencies, ripples_up_to

_FIRST_CYCLES, _FINEST_CYCLES = 5, 40.0
# Of the map. The frames cannot tell: it is all on a rough bench, and little under a hard-driven mirror.
_POLISHING_SHARE = 0.75


class RippleMap(Block):
    """A map over the pupil, as a sum of `optics.ripples`.

    cycles: its sizes, in cycles across the pupil. It grows when the frames measure its finest ripples.
    """

    slots, most_slots = 0, ripples_up_to(FASTEST_RIPPLE)
    cycles: tuple[float, ...]

    def shape(self, slots: int) -> np.ndarray:
        """Power that falls as frequency^-2.5, as on polished optics, scaled to about unit RMS in all."""
        return 0.36 * np.maximum(ripple_frequencies(slots), 2.0) ** -1.25

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        if first_round:
            return 0
        sizes, present = fit.most_ripples(self.cycles), len(fit.values.get(self.name, ()))
        if "pixels" in fit.geometry.setup.fit:
            return sizes[-1]
        worthwhile = fit.crisp and fit.unexplained_rad > thresholds.MODEL_ERROR_RAD
        if worthwhile and present >= sizes[0] and fit.resolves_finest(self.name):
            return next((size for size in sizes if size > present), present)
        return max(sizes[0], present)


class FinePhase(RippleMap):
    """`fine_phase_nm` is its RMS, with what is too fine to be mapped."""

    name, cycles = "fine_phase", (6.5, 10, 14)
    width, widest = 0.12, 0.6

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        return ripples_up_to(_FIRST_CYCLES) if first_round else super().wanted_slots(fit, first_round)

    def report(self, fit: FitView) -> dict[str, Any]:
        variance = np.sum(fit.values[self.name] ** 2) + unmapped_variance(fit)
        return {"fine_phase_nm": float(np.sqrt(variance)) * fit.geometry.nm_per_rad}


def unmapped_variance(fit: FitView) -> float:
    """The expected variance, in rad^2, of ripple too fine for these frames to map. It still costs Strehl."""
    if "fine_phase" not in fit.values:
        return 0.0
    values, variance = fit.values["fine_phase"], fit.sigma("fine_phase") ** 2
    cycles = ripple_frequencies(len(values))
    # Polishing marks go on to finer scales. A mirror's ripple, which is strongest in one band, does not.
    levels = ((values**2 + variance) * cycles**2.5)[len(values) // 7 :]
    level = min(levels[: len(levels) // 3 + 1].mean(), levels[len(levels) // 2 :].mean())
    beyond = _POLISHING_SHARE * 4 * np.pi * level * (cycles[-1] ** -0.5 - _FINEST_CYCLES**-0.5)
    return float(beyond + variance[cycles > 3].sum())
