"""Turbulence in the air, or any other change of the wavefront from frame to frame."""

from typing import Any

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import FitView, PlaneBlock, radial_orders
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.findings import Finding, note

MOST_PLANES_WITH_TURBULENCE = 5  # among more, it averages out
_FIRST_MODES, _WEAK_MODES, _WEAK_RAD = 7, 18, 0.06  # from Z4. Weak turbulence shows only in its low orders.


class Turbulence(PlaneBlock):
    """Each frame's own Z4 upwards. `air_nm` is their RMS."""

    name, lasts = "air", "frame"
    first, slots = 3, CORE_NOLL - 3
    width, widest = 0.04, 0.3
    needs_sharp_frames = True

    def shape(self, slots: int) -> np.ndarray:
        """Noll's variances for Kolmogorov turbulence, scaled so that all modes together have unit RMS."""
        return 0.41 * (3 / (radial_orders(range(3, 3 + slots)) + 1)) ** 2.1

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        if not (fit.sharp and 1 < fit.geometry.whole_stack <= MOST_PLANES_WITH_TURBULENCE):
            return 0
        if first_round:
            return _FIRST_MODES
        weak = np.linalg.norm(fit.values.get(self.name, 0.0)) <= _WEAK_RAD * fit.geometry.planes**0.5
        return _WEAK_MODES if weak else self.slots

    def report(self, fit: FitView) -> dict[str, Any]:
        return {"air_nm": turbulence_rad(fit) * fit.geometry.nm_per_rad}

    def cause(self, fit: FitView) -> Finding | None:
        geometry, changes_rad = fit.geometry, turbulence_rad(fit)
        if geometry.setup.scene == "extended":  # its frames are sums, or its diversity a mirror's
            own = fit.values.get(self.name, np.zeros(geometry.planes)).reshape(geometry.planes, -1)
            worst_rad = float(np.linalg.norm(own, axis=1).max())
            sentence = (
                f"The frames fit a diversity up to {worst_rad * geometry.nm_per_rad:.0f} nm RMS from that "
                "given. It may not be as calibrated, or the wavefront may change with time, depth "
                "or place (see --tiles)."
            )
            return note(sentence) if worst_rad > thresholds.MOST_ERROR_RAD else None
        if changes_rad / geometry.planes**0.5 < thresholds.NOTABLE_ERROR_RAD:
            return None
        sentence = f"The wavefront changes by about {changes_rad * geometry.nm_per_rad:.0f} nm RMS"
        return note(f"{sentence} from frame to frame: shield the beam from draughts, or average more frames.")


def turbulence_rad(fit: FitView) -> float:
    """The RMS of each frame's own wavefront, with the part that all share by chance."""
    if "air" not in fit.values:
        return 0.0
    return float(np.sqrt(np.sum(fit.values["air"] ** 2 + fit.sigma("air") ** 2) / fit.geometry.planes))
