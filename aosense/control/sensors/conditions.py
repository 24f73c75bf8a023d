"""Better conditions for the next stack, after one that gave no trusted estimate."""

from contextlib import suppress
from dataclasses import replace
from math import ceil, dist

import numpy as np

from aosense.control import spots
from aosense.control.bench import Bench
from aosense.control.bench.sensing import DEFAULT_DEFOCUS_WAVES
from aosense.control.config import Planes
from aosense.control.devices import Region
from aosense.errors import InputError
from aosense.estimation.result import Result

# The share of the camera's range that a corrected spot should fill.
FILL = 0.7
LONGEST_EXPOSURE_S = 2.0
MOST_FRAMES = 16
# The region's side over the RMS radius of the light that it must hold.
SIDE_PER_RADIUS = 6.0
_FAINT_FILL = 0.25
_NOISY_WAVES = 0.016  # an error bar of 0.1 rad
# A stage is never sent further than this many times the travel that the operator chose, or than the
# default planes lie.
_MORE_DEFOCUS = 2.0
_GOOD_STEPS_BEFORE_EASING = 10


def scaled(planes: Planes, factor: float) -> Planes:
    if planes.z is not None:
        return replace(planes, z=[factor * z for z in planes.z])
    return replace(planes, defocus=[factor * defocus for defocus in planes.defocus or ()])


def region_round(bench: Bench, x: float, y: float, side: float) -> Region:
    """A square about a place on the sensor, moved and cut to fit on it."""
    rows, columns = bench.sensor_shape
    width, height = (min(8 * ceil(side / 8 - 0.1), most) for most in (columns, rows))
    left = int(np.clip(round(x - (width - 1) / 2), 0, columns - width))
    top = int(np.clip(round(y - (height - 1) / 2), 0, rows - height))
    return Region(left, top, width, height)


def summed(frames: np.ndarray) -> np.ndarray:
    """[plane, y, x] mean counts, from a stack that may have repeats."""
    return frames if frames.ndim == 3 else frames.mean(axis=0)


def scale_exposure(bench: Bench, factor: float) -> str:
    """Says what was done, or "" if the exposure stayed as it was."""
    before_s = bench.exposure_s
    wanted_s = min(max(before_s * factor, 1e-9), max(LONGEST_EXPOSURE_S, before_s))
    if not before_s or factor == 1 or bench.set_exposure(wanted_s) == before_s:
        return ""
    return f"the exposure went from {before_s * 1e3:.3g} to {bench.exposure_s * 1e3:.3g} ms"


class Conditions:
    """Changes the exposure and the region, and remembers what they were.

    stacks: whether it may change the frames to sum and the defocus too.
    """

    def __init__(self, bench: Bench, stacks: bool = True) -> None:
        self._bench, self._stacks = bench, stacks
        self._good_steps, self._ease_after = 0, _GOOD_STEPS_BEFORE_EASING
        # Each holds the setting before and after, so that one which the operator has changed since is left.
        self._region: tuple[Region, Region] | None = None
        self._exposure_s: tuple[float, float] | None = None
        self._planes: tuple[Planes, Planes] | None = None
        self._frames: tuple[int, int] | None = None

    def improve(self, frames: np.ndarray, result: Result | None, failures: int) -> str:
        """Mend what `frames` show to be wrong, and say what was done, or "" if nothing was.

        failures: how many stacks in a row have failed. One alone may be chance, and costs nothing to repeat.
        """
        bench, self._good_steps = self._bench, 0
        sampling = bench.sensing.optics.pixels_per_lambda_d
        stack, status = summed(frames), "unusable" if result is None else result.status
        if done := self.shorten_exposure(stack):
            return done
        found = [spot for frame in stack if (spot := spots.locate(frame, sampling))]
        if not found:
            return self._seek_spot()
        brightest = max(found, key=lambda spot: spot.peak)
        done = self._hold_all_light(stack, status) or self._lengthen_exposure(brightest)
        if done or (result is not None and "cliff_nm" in result.fitted):  # more light cannot show a cliff
            return done
        wavelength_nm = 1e9 * bench.sensing.optics.wavelength
        if status == "low_light" or (
            result is not None and (result.error_nm or 0) > _NOISY_WAVES * wavelength_nm
        ):
            return self.add_frames() or self.add_diversity()
        if status == "ambiguous" or (failures > 2 and status != "truncated"):
            return self.add_diversity() or self.add_frames()
        return self.add_frames() if failures > 1 else ""

    def keep(self) -> None:
        """The region and the exposure have proved good. In time, try without the other remedies."""
        self._region, self._exposure_s, self._good_steps = None, None, self._good_steps + 1
        if self._good_steps == self._ease_after and self.ease():
            self._good_steps, self._ease_after = 0, 2 * self._ease_after

    def ease(self) -> bool:
        """Take back any extra frames and defocus, which cost time and stroke. True if there were any."""
        bench, planes, frames = self._bench, self._planes, self._frames
        self._planes = self._frames = None
        if frames and bench.sensing.frames_per_plane == frames[1]:
            bench.configure(frames_per_plane=frames[0])
        if planes and bench.sensing.planes is planes[1]:
            with suppress(InputError):  # The limits may have been tightened since.
                bench.configure(planes=planes[0])
        return bool(planes or frames)

    def restore(self) -> None:
        self.ease()
        if self._region and self._bench.region == self._region[1]:
            self._bench.set_region(self._region[0])
        if self._exposure_s and self._bench.exposure_s == self._exposure_s[1]:
            self._bench.set_exposure(self._exposure_s[0])
        self._region = self._exposure_s = None

    def expose(self, factor: float) -> str:
        before_s = self._exposure_s[0] if self._exposure_s else self._bench.exposure_s
        if done := scale_exposure(self._bench, factor):
            self._exposure_s = (before_s, self._bench.exposure_s)
        return done

    def shorten_exposure(self, stack: np.ndarray) -> str:
        full = max(int(np.sum(spots.without_hot_pixels(frame) >= self._bench.saturation)) for frame in stack)
        core = self._bench.sensing.optics.pixels_per_lambda_d**2
        return self.expose(0.5 if full < core else 0.2 if full < 10 * core else 0.05) if full else ""

    def _lengthen_exposure(self, spot: spots.Spot) -> str:
        peak = spots.corrected_peak(spot, self._bench.sensing.optics.pixels_per_lambda_d)
        fill = peak / (self._bench.saturation - spot.background)
        return self.expose(min(FILL / fill, 30.0)) if fill < _FAINT_FILL else ""

    def _move_region(self, wanted: Region) -> str:
        before = self._bench.region
        if wanted == before or self._bench.set_region(wanted) == before:
            return ""
        self._region = (self._region[0] if self._region else before, self._bench.region)
        return f"the region went from {list(before)} to {list(self._bench.region)}"

    def _seek_spot(self) -> str:
        """A knock may have thrown the spot out of the region. A blocked beam changes nothing."""
        bench, region = self._bench, self._bench.region
        if (region.height, region.width) == tuple(bench.sensor_shape):
            return ""
        spot, side = bench.spot_on_sensor(), max(region.width, region.height)
        panel = bench.modulator and bench.modulator.panel
        if spot is None or (panel and dist((spot.x, spot.y), panel.zero_order_px) < side / 4):
            return ""  # A panel's zero order never shows its correction.
        return self._move_region(region_round(bench, spot.x, spot.y, side))

    def _hold_all_light(self, stack: np.ndarray, status: str) -> str:
        bench, region = self._bench, self._bench.region
        light = spots.extent(stack.mean(axis=0), bench.sensing.optics.pixels_per_lambda_d)
        if light is None:
            return ""
        room = min(light.x, light.y, region.width - 1 - light.x, region.height - 1 - light.y)
        if status != "truncated" and 2 * room > 0.8 * SIDE_PER_RADIUS * light.radius:
            return ""
        side = float(max(region.width, region.height))
        off_centre = 2 * room < 0.7 * min(region.width, region.height)
        side = max(side if off_centre else 1.5 * side, SIDE_PER_RADIUS * light.radius)
        # No wavefront that can be solved spreads its light further.
        side = min(
            side, max(region.width, 4 * spots.FIELD_LAMBDA_D * bench.sensing.optics.pixels_per_lambda_d)
        )
        return self._move_region(region_round(bench, region.x + light.x, region.y + light.y, side))

    def add_frames(self) -> str:
        before = self._bench.sensing.frames_per_plane
        if before >= MOST_FRAMES or not self._stacks:
            return ""
        self._bench.configure(frames_per_plane=(frames := min(4 * before, MOST_FRAMES)))
        self._frames = (self._frames[0] if self._frames else before, frames)
        return f"the frames summed in each plane went from {before} to {frames}"

    def add_diversity(self, name: str = "defocus") -> str:
        optics, before = self._bench.sensing.optics, self._bench.sensing.planes
        if (
            self._planes
            or not self._stacks
            or not (waves := np.ptp(before.defocus_m(optics)) / optics.wavelength)
        ):
            return ""
        for factor in (max(_MORE_DEFOCUS, float(np.ptp(DEFAULT_DEFOCUS_WAVES) / waves)), 1.4):
            with suppress(InputError):  # The mirror may not have the stroke.
                self._bench.configure(planes=scaled(before, factor))
                self._planes = (before, self._bench.sensing.planes)
                return f"the {name} was made {factor:.2g} times as large"
        return ""
