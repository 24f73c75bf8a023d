"""Why a modulator's first order is not where its calibration says."""

import numpy as np

from aosense.control import spots
from aosense.control.bench import Bench
from aosense.control.verification import Fault

CHECK_THE_PANEL = (
    "Check that it has power, that the patterns reach its display, and that the light is polarised along its "
    "liquid crystal"
)
_ALIKE, _GONE = 0.1, 0.3


def first_order_fault(bench: Bench) -> Fault | None:
    """Compare the whole sensor under the carrier and under a blank panel. None if that shows no fault."""
    modulator, region = bench.modulator, bench.region
    if modulator is None or bench.config.camera is None or bench.sensing.scene != "point":
        return None
    try:
        bench.set_region(bench.config.camera.region)
        carried = _light(bench)
        with bench.using("mirror"):
            modulator.show(np.zeros(modulator.shape, np.float32))
        blank = _light(bench)
    finally:
        if "mirror" not in bench.lost:
            bench.set_mirror()
        if "camera" not in bench.lost:
            bench.set_region(region)
    if spots.locate(blank, 2.0) is None:
        return None
    if spots.change(carried, blank, 0) < _ALIKE:
        return Fault(
            f"the panel does nothing: the carrier leaves the light where it was. {CHECK_THE_PANEL}.", True
        )
    if carried.sum() < _GONE * blank.sum():
        return Fault("the first order is off the sensor, or something blocks it. Calibrate again.", False)
    return None


def _light(bench: Bench) -> np.ndarray:
    image = spots.without_hot_pixels(bench.grab(discard=bench.sensing.discard_frames + 1).pixels)
    return np.maximum(image - np.median(image) - 4 * max(spots.robust_sigma(image), 1.0), 0)
