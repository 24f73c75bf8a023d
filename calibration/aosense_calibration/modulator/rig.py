"""Showing a pattern and taking a well-exposed frame of it, with no frame wasted."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aosense.control import spots
from aosense.control.bench import Bench
from aosense.control.correctors.modulator import GuardedModulator
from aosense.control.sensors.conditions import LONGEST_EXPOSURE_S
from aosense.errors import InputError
from aosense_calibration.modulator.light import background_of

FILL = 0.55
_FAINT = 0.12
_LIT_OVER_NOISE = 10.0
_MOST_TRIES = 12

View = tuple[slice, slice]


class Shot(NamedTuple):
    """A frame within the rig's view.

    pixels: as they came. light: above the background, with hot pixels mended. hot, full: those, and the
    saturated ones. fill: the brightest pixel's share of the camera's range. noise: counts RMS in the dark.
    exposure_s: 1 if the camera has no control of it.
    """

    pixels: np.ndarray
    light: np.ndarray
    hot: np.ndarray
    full: np.ndarray
    fill: float
    noise: float
    exposure_s: float

    @property
    def lit(self) -> bool:
        return bool(self.light.max() > _LIT_OVER_NOISE * self.noise)

    @property
    def rate(self) -> np.ndarray:
        """Counts a second where there is light, and zero where there is only noise."""
        return (
            self.light
            * (ndimage.uniform_filter(self.light, 3) > 1.5 * self.noise)
            / np.float32(self.exposure_s)
        )

    def within(self, view: View) -> "Shot":
        return self._replace(**{name: getattr(self, name)[view].copy() for name in self._fields[:4]})


class Rig:
    """frames: how many the camera has taken. discard: how many to drop after each change.

    view: the part of the camera's region that is kept. known_hot: its hot pixels, once they are known.
    """

    def __init__(self, bench: Bench, modulator: GuardedModulator, discard: int) -> None:
        self.bench, self.modulator, self.discard = bench, modulator, discard
        self.view: View = (slice(0, bench.region.height), slice(0, bench.region.width))
        self.known_hot: np.ndarray | None = None
        self.frames = 0
        self._seen_with: tuple[int, float] | None = None  # the panel's count of moves, and the exposure

    @property
    def corner(self) -> np.ndarray:
        """(x, y) of the view's first pixel, on the sensor."""
        return np.array([self.bench.region.x + self.view[1].start, self.bench.region.y + self.view[0].start])

    def narrow(self, centre: np.ndarray, reach: float) -> View:
        """Keep only what is within `reach` of a place in the view. Returns it as a part of the old view."""
        rows, columns = inner = tuple(
            slice(max(round(at - reach), 0), min(round(at + reach) + 1, part.stop - part.start))
            for at, part in zip(centre[::-1], self.view, strict=True)
        )
        down, along = (
            slice(o.start + i.start, o.start + i.stop) for o, i in zip(self.view, inner, strict=True)
        )
        self.view, self.known_hot = (down, along), None if self.known_hot is None else self.known_hot[inner]
        return rows, columns

    def show(self, pattern_rad: np.ndarray) -> None:
        self.bench.check_stop()
        with self.bench.using("mirror"):
            self.modulator.show(pattern_rad)
        self.bench.light_has_changed = True

    def expose(self, seconds: float) -> bool:
        """Returns whether the exposure changed."""
        before_s = self.bench.exposure_s
        if before_s:
            self.bench.set_exposure(min(max(seconds, 1e-9), max(LONGEST_EXPOSURE_S, before_s)))
        return self.bench.exposure_s != before_s

    def grab(self) -> Shot:
        bench, now = self.bench, (self.modulator.moves, self.bench.exposure_s)
        for _ in range(1 + self.discard * (now != self._seen_with)):
            whole = bench.grab(discard=0).pixels
            self.frames += 1
        self._seen_with = now
        level, noise = background_of(np.nan_to_num(whole))
        pixels = whole[self.view].copy()
        counts = np.nan_to_num(pixels.astype(np.float32), nan=level)
        mended = spots.without_hot_pixels(counts)
        hot = mended != counts
        if self.known_hot is not None:
            rows, columns = np.nonzero(self.known_hot)
            mended[rows, columns] = mended[rows, np.abs(columns - 1)]
            hot |= self.known_hot
        least_noise = 0.3 if bench.saturation > 100 else 1e-4 * bench.saturation
        fill = (mended.max() - level) / max(bench.saturation - level, 1e-9)
        light, full = mended - np.float32(level), mended >= bench.saturation
        return Shot(pixels, light, hot, full, float(fill), max(noise, least_noise), bench.exposure_s or 1.0)

    def well_exposed(self, faint: float = _FAINT, most_full: int = 0) -> Shot:
        """A frame of what is shown, taken again until it is neither `faint` nor saturated, if that can be."""
        too_long_s = np.inf
        for _ in range(_MOST_TRIES):
            shot = self.grab()
            if (full := int(shot.full.sum())) > most_full:
                too_long_s, factor = shot.exposure_s, 0.3 if full < 6 else 0.1 if full < 200 else 0.02
            elif shot.lit and shot.fill >= faint:
                break
            else:
                factor = min(FILL / shot.fill if shot.lit else 40.0, 0.5 * too_long_s / shot.exposure_s)
                if factor < 1.3:
                    break
            if not self.expose(factor * shot.exposure_s):
                break
        if shot.full.sum() > max(most_full, 0.02 * np.sum(shot.light > 0.1 * shot.light.max())):
            at = f" even at {shot.exposure_s * 1e3:.3g} ms" * bool(self.bench.exposure_s)
            raise InputError(f"the camera saturates{at}: put a filter in the beam")
        return shot
