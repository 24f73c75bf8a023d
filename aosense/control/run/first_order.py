"""Why a modulator's first order is not where its calibration says."""

import numpy as np

from aosense.control import spots
from aosense.control.bench import Bench
from aosense.control.calibration import Calibration
from aosense.control.faults import DeafCorrector, NoLight, ReversedCorrector

_MOST_OF_THE_LIGHT = 0.3
_MUCH_BRIGHTER = 3.0


def require_first_order(bench: Bench, calibration: Calibration) -> None:
    """Raise a fault if the light goes to another order. The panel keeps its pattern."""
    assert calibration.panel is not None
    if _flux(bench, sign=-1) > _MUCH_BRIGHTER * _flux(bench, sign=1):
        raise ReversedCorrector("modulator")
    region, zero_order_px = bench.region, calibration.panel.zero_order_px
    if (spot := bench.spot_on_sensor()) is None:
        return
    first_order_px = (region.x + region.width / 2, region.y + region.height / 2)
    from_zero, from_first = (np.hypot(spot.x - x, spot.y - y) for x, y in (zero_order_px, first_order_px))
    if from_zero > from_first / 2:
        return
    longer = bench.exposure_s / calibration.exposure_s if calibration.exposure_s else 1.0
    if spot.flux > _MOST_OF_THE_LIGHT * longer * np.sum(calibration.raw.get("after", 0.0)):
        raise DeafCorrector("modulator", "the panel does nothing, and leaves the light in the zero order")
    raise NoLight("the first order is off the sensor, or something blocks it. Calibrate again.")


def _flux(bench: Bench, sign: int) -> float:
    """The light in the camera's region, with the panel's pattern as it is or with its phase negated."""
    assert bench.modulator is not None
    try:
        with bench.using("mirror"):
            bench.modulator.show(sign * bench.modulator.shown % np.float32(2 * np.pi))
        spot = spots.locate(bench.grab().pixels, bench.sensing.optics.pixels_per_lambda_d)
    finally:
        bench.set_mirror()
    return spot.flux if spot else 0.0
