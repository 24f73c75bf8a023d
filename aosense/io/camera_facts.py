"""What a header says of the camera that can be judged only beside the frames: bit depth and binning."""

import numpy as np

from aosense.io.formats.base import Header
from aosense.io.formats.scales import aspect_setting

_LEAST_LEVELS = 12


def settle_camera(header: Header, frames: np.ndarray) -> None:
    """Put the gain per stored count, the saturation level and the shape of a binned pixel in the settings."""
    settings = header.settings
    shift = _shift(frames) if header.converter_gain or header.bits else 1
    if header.converter_gain and "gain" in settings and shift > 1:
        header.remarks["gain"] = (
            f"The counts go in steps of {shift}, so the camera's bits were shifted up in the file. "
            f"The header's gain, {settings['gain']:g}, is for unshifted counts and was divided by {shift}."
        )
        settings["gain"] /= shift
    if header.bits and header.bits <= 32 and "saturation" not in settings and frames.dtype.kind in "ui":
        # Only where it is reached exactly: summed or processed frames keep the header, but not the limit.
        full = 2**header.bits - 1
        if (peak := int(frames.max())) in (round(full), round(full) * shift):
            settings["saturation"] = peak
    if "pixel_aspect" not in settings:
        settings |= aspect_setting(*header.binning)


def _shift(frames: np.ndarray) -> int:
    """The power of two by which the counts are apart. The highest may have been set to the full scale."""
    middle = frames.reshape(-1, *frames.shape[-2:])
    frame = middle[len(middle) // 2]
    levels = np.unique(frame[np.isfinite(frame)])[:-1].astype(np.float64)
    if len(levels) < _LEAST_LEVELS or (levels != np.round(levels)).any() or np.abs(levels).max() > 2**32:
        return 1
    step = int(np.gcd.reduce(np.diff(levels).astype(np.int64)))
    return step & -step
