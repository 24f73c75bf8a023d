"""Exposure, the spot's region, the dark and the gain."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import ceil, sqrt

import numpy as np

from aosense.control import spots
from aosense.control.bench import Bench
from aosense.control.calibration import Calibration, Dark
from aosense.control.devices import Region
from aosense.control.loop import Loop
from aosense.control.sensors.conditions import FILL, LONGEST_EXPOSURE_S, SIDE_PER_RADIUS, region_round
from aosense.control.sensors.exposure import expose_scene
from aosense.control.spots import Spot
from aosense.errors import InputError
from aosense_calibration.darkness import holds_light
from aosense_calibration.frames import dark_statistics, photon_gain

Ask = Callable[[str], bool]


class OptionalRequest(str):
    """A request that the operator may decline."""


_FILL_RANGE = (0.45, 0.85)
_FRAMES = 32
_BRIEF_FRAMES, _BRIEF_SHARE = 8, 0.01  # of the exposure


def look(bench: Bench) -> tuple[np.ndarray, Spot | None]:
    pixels = bench.grab().pixels
    return pixels, spots.locate(pixels, bench.sensing.optics.pixels_per_lambda_d)


def auto_exposure(loop: Loop) -> float:
    """Set the exposure at which the spot will fill about 70 % of the range once it is corrected.

    It then need not change, nor the dark with it, as the loop sharpens the spot. Returns the seconds.
    On an extended scene the brightest parts fill the range, and a closed loop keeps them there.
    """
    with loop.operation("finding the exposure") as bench:
        before = bench.exposure_s
        try:
            if bench.sensing.scene == "extended":
                expose_scene(bench)
            else:
                _expose(bench)
        except BaseException:
            if "camera" not in bench.lost and bench.exposure_s != before:
                bench.set_exposure(before)
            raise
        return bench.exposure_s


def _expose(bench: Bench) -> Spot:
    for _ in range(16):
        pixels, spot = look(bench)
        tried = bench.exposure_s
        saturated = spots.without_hot_pixels(pixels).max() >= bench.saturation
        if saturated:
            factor = 0.1
        elif spot is None:
            factor = 10.0
        else:
            peak = spots.corrected_peak(spot, bench.sensing.optics.pixels_per_lambda_d)
            fill = peak / (bench.saturation - spot.background)
            if _FILL_RANGE[0] <= fill <= _FILL_RANGE[1]:
                return spot
            factor = min(FILL / fill, 30.0)
        if (
            not tried
            or bench.set_exposure(min(max(tried * factor, 1e-9), max(LONGEST_EXPOSURE_S, tried))) == tried
        ):
            break
    if saturated:
        raise InputError(f"the camera saturates even at {tried * 1e3:.3g} ms: put a filter in the beam")
    if spot is None:
        raise InputError(f"no spot shows at exposures up to {tried:.3g} s: is the beam on the camera?")
    return spot


def find_spot(loop: Loop) -> Region:
    """Search the whole sensor, and centre a region on the spot. The exposure changes only if it must."""
    with loop.operation("finding the spot") as bench:
        if bench.sensing.scene == "extended":
            raise InputError("an extended scene has no spot to find: choose a region, or the whole sensor")
        region, exposure_s = bench.region, bench.exposure_s
        try:
            whole = bench.set_region(None)
            pixels, spot = look(bench)
            if spot is None or spots.without_hot_pixels(pixels).max() >= bench.saturation:
                spot = _expose(bench)
                pixels = bench.grab().pixels
            x, y, side = spot.x, spot.y, float(region_side(bench))
            if (light := _too_wide(bench, pixels, side)) is not None:
                x, y, side = light.x, light.y, SIDE_PER_RADIUS * light.radius
            return bench.set_region(region_round(bench, whole.x + x, whole.y + y, side))
        except BaseException:
            if "camera" not in bench.lost:
                bench.set_region(region)
                if bench.exposure_s != exposure_s:
                    bench.set_exposure(exposure_s)
            raise


def _too_wide(bench: Bench, pixels: np.ndarray, side: float) -> spots.Extent | None:
    """The light, if a region of this side cannot hold it."""
    light = spots.extent(pixels, bench.sensing.optics.pixels_per_lambda_d)
    return light if light is not None and SIDE_PER_RADIUS * light.radius > 1.1 * side else None


def region_side(bench: Bench) -> int:
    """Pixels that hold the spot, and the light that the mirror's finest ripple scatters."""
    field = max(spots.FIELD_LAMBDA_D, 2 * sqrt(bench.identity.actuators))
    return 8 * ceil(field * bench.sensing.optics.pixels_per_lambda_d / 8 - 0.1)


def can_darken(bench: Bench, ask: Ask | None) -> bool:
    return ask is not None or callable(getattr(bench.devices.camera, "set_shutter", None))


def take_dark(loop: Loop, ask: Ask | None = None) -> Dark | None:
    """Measure the dark, the bad pixels and the read noise at this exposure and region, and use them.

    ask: shows the operator a request, and returns whether it was done. A camera with a shutter needs
    none. The answer is None if the operator declines.
    """
    with loop.operation("taking a dark") as bench:
        if not can_darken(bench, ask):
            raise InputError("the camera has no shutter, so a dark needs an operator to block the beam")
        with _darkness(bench, ask) as dark_now:
            if not dark_now:
                return None
            frames = _burst(bench)
            # A scene may light every pixel alike. Round a spot, even light is the room's, and may stay.
            brief = _brief_burst(bench) if bench.sensing.scene == "extended" and bench.exposure_s else None
        counts, bad, noise = dark_statistics(frames, bench.saturation)
        sampling = bench.sensing.optics.pixels_per_lambda_d
        if bad.mean() > 0.5 or holds_light(frames, bench.saturation, sampling, bench.exposure_s, brief):
            raise InputError("light still reached the camera during the dark: block the beam and try again")
        dark = Dark(counts, bad, noise, bench.exposure_s, bench.region)
        bench.configure(dark=dark)
        return dark


@contextmanager
def _darkness(bench: Bench, ask: Ask | None) -> Iterator[bool]:
    if set_shutter := getattr(bench.devices.camera, "set_shutter", None):
        try:
            with bench.using("camera"):
                set_shutter(True)
            yield True
        finally:
            with bench.using("camera"):
                set_shutter(False)
            bench.note_change()
    elif ask is not None and ask(OptionalRequest("Block the beam, for a dark.")):
        yield True
        ask("Unblock the beam.")
        bench.note_change()
    else:
        yield False


def _burst(bench: Bench, most: int = _FRAMES) -> np.ndarray:
    bench.note_change()
    # Fewer frames of a whole large sensor, to bound the memory.
    count = int(np.clip(2**25 // (bench.region.width * bench.region.height), 8, most))
    return np.array([bench.grab().pixels for _ in range(count)], np.float32)


def _brief_burst(bench: Bench) -> np.ndarray:
    exposure_s = bench.exposure_s
    try:
        bench.set_exposure(max(_BRIEF_SHARE * exposure_s, 1e-9))
        return _burst(bench, _BRIEF_FRAMES)
    finally:
        if "camera" not in bench.lost:
            bench.set_exposure(exposure_s)


def measure_gain(bench: Bench) -> float | None:
    """Electrons per count, or None if the light is too faint to tell."""
    frames = _burst(bench)
    mean = frames.mean(axis=0)
    usable = (frames.max(axis=0) < bench.saturation) & (spots.without_hot_pixels(mean) == mean)
    sampling = bench.sensing.optics.pixels_per_lambda_d
    return photon_gain(frames, usable, sampling) if usable.sum() > 50 else None


def aim(loop: Loop) -> None:
    """Find the region and the exposure, where the bench file leaves them open and they do not suit."""
    with loop.operation("finding the spot") as bench:
        config = loop.config.camera
        assert config is not None
        if config.region is None and not _centred(bench, loop.state.calibration):
            exposure_s = bench.exposure_s
            find_spot(loop)
            # The search may need another exposure, but one that the lab chose must come back.
            if config.exposure_s is not None and bench.exposure_s != exposure_s:
                bench.set_exposure(exposure_s)
        if config.exposure_s is None and bench.exposure_s:
            auto_exposure(loop)


def _centred(bench: Bench, calibration: Calibration | None) -> bool:
    _, _, width, height = bench.region
    pixels, spot = look(bench)
    usual = region_side(bench)
    if spot is None or _too_wide(bench, pixels, min(width, height)):
        return False
    calibrated = calibration is not None and calibration.region == bench.region
    if max(width, height) > 1.5 * usual and not calibrated and not _too_wide(bench, pixels, usual):
        return False
    return abs(spot.x - width / 2) < width / 10 and abs(spot.y - height / 2) < height / 10
