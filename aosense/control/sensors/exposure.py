"""An exposure that follows the scene, found in as few frames as will do."""

import numpy as np
from scipy import ndimage

from aosense.control.bench import Bench
from aosense.control.sensors.conditions import LONGEST_EXPOSURE_S
from aosense.errors import InputError

# Shares of the camera's range for the scene's brightest parts. They brighten as the loop sharpens them.
_FILL, _FILL_RANGE = 0.6, (0.35, 0.9)
_MOST_FACTOR = 20.0
_MOST_TRIES = 6


def dark_level(bench: Bench) -> float:
    """In counts. It is 0 if it is not known."""
    dark = bench.sensing.dark
    return float(np.median(dark.counts) if dark else getattr(bench.config.detector, "bias", None) or 0)


def exposure_factor(bench: Bench, frames: np.ndarray) -> float | None:
    """By how much to change the exposure of these frames [..., y, x]. None if they show no light."""
    dark_counts, saturation = dark_level(bench), bench.saturation
    # The lesser of two neighbours is no hot pixel.
    light = np.minimum(frames[..., 1:], frames[..., :-1]).astype(np.float32)
    if (clipped := float(np.mean(light >= saturation))) > 1e-3:
        return 0.5 if clipped < 0.02 else 0.25 if clipped < 0.3 else 0.1
    noise = max(float(np.median(np.abs(np.diff(frames[..., ::4, :].astype(np.float32))))), 0.5)
    smooth = ndimage.uniform_filter(light, (1,) * (light.ndim - 2) + (5, 5))
    if smooth.max() - min(float(smooth.min()), dark_counts or np.inf) < 3 * noise:
        return None
    fill = max(float(np.quantile(light, 0.9995)) - dark_counts, noise) / (saturation - dark_counts)
    return 1.0 if _FILL_RANGE[0] <= fill <= _FILL_RANGE[1] else min(_FILL / fill, _MOST_FACTOR)


def _change_exposure(bench: Bench, factor: float) -> bool:
    before_s = bench.exposure_s
    wanted_s = min(max(before_s * factor, 1e-9), max(LONGEST_EXPOSURE_S, before_s))
    return bool(before_s) and factor != 1 and bench.set_exposure(wanted_s) != before_s


def expose_scene(bench: Bench) -> None:
    """Find the exposure. If no light shows, it stays as it was."""
    before_s = bench.exposure_s
    for _ in range(_MOST_TRIES):
        factor = exposure_factor(bench, bench.grab().pixels)
        changed = _change_exposure(bench, 10.0 if factor is None else factor)
        if not changed or (factor is not None and 0.5 < factor < 5):  # such a step needs no check
            break
    if factor is None:
        _change_exposure(bench, before_s / (bench.exposure_s or 1))
        raise InputError("no scene shows at any exposure: is the sample lit, and in focus?")
    bench.exposure_is = "found"


def expose_new_scene(bench: Bench) -> None:
    """This waits for the first measurement, so that starting and calibrating cost the sample nothing."""
    if bench.sensing.scene == "extended" and bench.exposure_is == "unknown" and bench.exposure_s:
        expose_scene(bench)


def follow_scene(bench: Bench, frames: np.ndarray) -> str:
    """Keep the camera's range filled as the sample sharpens and bleaches. Says what was done, if anything."""
    before_s, factor = bench.exposure_s, exposure_factor(bench, frames)
    if factor is None or bench.exposure_is == "chosen" or not _change_exposure(bench, factor):
        return ""
    return f"the exposure went from {before_s * 1e3:.3g} to {bench.exposure_s * 1e3:.3g} ms"
