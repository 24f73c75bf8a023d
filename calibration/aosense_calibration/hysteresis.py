"""How much the mirror's shape depends on the side that it came from."""

import numpy as np

from aosense.control.calibration import Calibration
from aosense_calibration.probe import MOST_LOAD, Probe

# What is left of a wider swing could spread the light beyond the region.
_WIDEST_SWING_RAD = 8.0
_DYING_SWINGS = 20
# Trefoil and astigmatism: every mirror makes them, and they have nothing in common with its defocus.
_SHAPE = {5: 0.6, 6: 0.6, 9: 0.4}


def measure_hysteresis(probe: Probe, calibration: Calibration) -> tuple[float, float] | None:
    """The gap between the ways up and down over the travel, and the largest command of the swing.

    The mirror swings out and back, and is measured only at rest. None if those estimates tell nothing.
    """
    beam = calibration.beam
    swing = calibration.command_for(
        {n: size for n, size in _SHAPE.items() if n <= calibration.max_noll} or {4: 1}
    )
    size_rad = float(beam.size_m(calibration.response_m @ swing)) / probe.m_per_rad
    swing /= max(probe.mirror.held_bounds.load(swing) / MOST_LOAD, size_rad / _WIDEST_SWING_RAD)
    ends, left_m = [], []
    probe.hold(-swing)
    for sign in (1, -1, 1):
        ends.append(probe.hold(sign * swing))
        probe.hold()
        if (result := probe.measure()) is None or not probe.informs(result):
            return None
        left_m.append(beam.coefficients_m(result)[2:])
    # Swings that die away, so that the mirror is left with no memory of the last.
    for left in range(_DYING_SWINGS - 1, -1, -1):
        probe.hold((-1) ** left * left / _DYING_SWINGS * swing)
    travel_m = (beam.weights @ calibration.response_m @ (ends[0] - ends[1]))[2:]
    gap_m = (left_m[0] + left_m[2]) / 2 - left_m[1]  # A steady drift cancels.
    return max(0.0, float(gap_m @ travel_m / (travel_m @ travel_m))), float(
        np.abs(ends[0] - ends[1]).max() / 2
    )
