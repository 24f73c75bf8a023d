"""Whether frames are dark or saturated, and an exposure that follows a scene in as few frames as will do."""

import numpy as np
from scipy import ndimage

from aosense.control.bench import Bench
from aosense.control.faults import NoLight
from aosense.control.sensors.conditions import scale_exposure

# Shares of the camera's range for the scene's brightest parts. They brighten as the loop sharpens them.
_FILL, _FILL_RANGE = 0.6, (0.35, 0.9)
_MOST_FACTOR = 20.0
_MOST_TRIES = 6
NO_LIGHT = "no light on the camera: is the source on, and the beam unblocked?"


def dark_level(bench: Bench) -> float:
    """In counts. It is 0 if it is not known."""
    dark = bench.sensing.dark
    return float(np.median(dark.counts) if dark else getattr(bench.config.detector, "bias", None) or 0)


def _light(frames: np.ndarray) -> np.ndarray:
    """The lesser of two neighbours is no hot pixel."""
    return np.minimum(frames[..., 1:], frames[..., :-1]).astype(np.float32)


def _noise(frames: np.ndarray) -> float:
    return max(float(np.median(np.abs(np.diff(frames[..., ::4, :].astype(np.float32))))), 0.5)


def is_dark(bench: Bench, frames: np.ndarray) -> bool:
    """Whether these frames [..., y, x] show only noise."""
    smooth = ndimage.uniform_filter(_light(frames), (1,) * (frames.ndim - 2) + (5, 5))
    floor = min(float(smooth.min()), dark_level(bench) or np.inf)
    return bool(smooth.max() < min(floor + 3 * _noise(frames), bench.saturation))


def clipped_share(bench: Bench, frames: np.ndarray) -> float:
    """The share of the light that is in saturated pixels."""
    light = _light(frames)
    if not (clipped := int(np.sum(light >= bench.saturation))):
        return 0.0
    floor = min(dark_level(bench) or float(np.nanmin(light)), bench.saturation - 1)
    return clipped * (bench.saturation - floor) / float(np.nansum(np.abs(light - floor)))


def exposure_factor(bench: Bench, frames: np.ndarray) -> float | None:
    """By how much to change the exposure of these frames [..., y, x]. None if they show no light."""
    dark_counts, saturation, light = dark_level(bench), bench.saturation, _light(frames)
    if (clipped := float(np.mean(light >= saturation))) > 1e-3:
        return 0.5 if clipped < 0.02 else 0.25 if clipped < 0.3 else 0.1
    if is_dark(bench, frames):
        return None
    fill = max(float(np.quantile(light, 0.9995)) - dark_counts, _noise(frames)) / (saturation - dark_counts)
    return 1.0 if _FILL_RANGE[0] <= fill <= _FILL_RANGE[1] else min(_FILL / fill, _MOST_FACTOR)


def expose_scene(bench: Bench) -> None:
    """Find the exposure. If no light shows, it stays as it was."""
    before_s = bench.exposure_s
    for _ in range(_MOST_TRIES):
        factor = exposure_factor(bench, bench.grab().pixels)
        changed = scale_exposure(bench, 10.0 if factor is None else factor)
        if not changed or (factor is not None and 0.5 < factor < 5):  # such a step needs no check
            break
    if factor is None:
        scale_exposure(bench, before_s / (bench.exposure_s or 1))
        raise NoLight("no scene shows at any exposure: is the sample lit, and in focus?")
    bench.exposure_is = "found"


def expose_new_scene(bench: Bench) -> None:
    """This waits for the first measurement, so that starting and calibrating cost the sample nothing."""
    if bench.sensing.scene == "extended" and bench.exposure_is == "unknown" and bench.exposure_s:
        expose_scene(bench)


def follow_scene(bench: Bench, frames: np.ndarray) -> str:
    """Keep the camera's range filled as the sample sharpens and bleaches. Says what was done, if anything."""
    factor = exposure_factor(bench, frames)
    return "" if factor is None or bench.exposure_is == "chosen" else scale_exposure(bench, factor)
