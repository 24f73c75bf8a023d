"""A sensor that needs no model of the image: it tries each mode at a few sizes, and proposes the sharpest.

It suits confocal and two-photon microscopes, whose images are no convolution with the camera's spot. It costs
the sample three frames or more for each mode in each step.
"""

import time
from math import log
from typing import NamedTuple

import numpy as np
from scipy import fft

from aosense.control.law.controller import Controller
from aosense.control.records import Step
from aosense.control.sensors.exposure import clipped_share, dark_level, expose_new_scene
from aosense.control.sensors.sensor import Measurement, Sensor
from aosense.control.spots import without_hot_pixels

_USUAL_NOLLS = range(4, 23)
_FIRST_RAD, _LEAST_RAD = 0.8, 0.35  # the trials' size
_MOST_REACH = 3  # a trial goes on in its direction up to so many times
_SETTLED_RAD = 0.12  # RMS change over a whole step
_CLEAR_SIGMA = 8.0
_KEPT = 0.9  # Below this share of its sharpness, an image has become worse.
_MOST_CLIPPED = 0.1  # of the light
# Of the optics' cut-off. Coarser detail hardly changes, and finer detail is gone until the image is sharp.
_BAND = (0.04, 0.5)


class Sharpness(NamedTuple):
    """sigma: from the camera's noise alone."""

    value: float
    sigma: float

    def is_clearly_above(self, other: "Sharpness") -> bool:
        return self.value - other.value > 3 * float(np.hypot(self.sigma, other.sigma))


def contrast(frame: np.ndarray, sampling: float) -> Sharpness:
    """The power of the image's detail, less that of its noise, over the square of its mean."""
    taper = np.outer(*(np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 0.5 for side in frame.shape))
    mean = float(np.average(frame, weights=taper))
    power = np.abs(fft.rfft2((frame - mean) * taper / max(mean, 1e-30), norm="forward")) ** 2
    per_pixel = np.hypot(fft.fftfreq(frame.shape[0])[:, None], fft.rfftfreq(frame.shape[1]))
    radius = per_pixel * max(sampling, 1.0)
    noise = float(power[per_pixel > 0.55].mean())
    weights = radius * ((radius > _BAND[0]) & (radius < _BAND[1]))
    variance = np.sum(weights**2 * noise * np.maximum(2 * power - noise, noise))
    variance += (weights.sum() * noise) ** 2 / np.count_nonzero(per_pixel > 0.55)
    return Sharpness(float(np.sum(weights * (power - noise))), 1.2 * float(np.sqrt(variance)))


def brightness(frame: np.ndarray, dark_counts: float) -> Sharpness:
    """The mean signal, which in a confocal or two-photon microscope falls with any aberration."""
    noise = float(np.diff(np.diff(frame, axis=0), axis=1).std()) / 2
    return Sharpness(float(frame.mean()) - dark_counts, noise / frame.size**0.5)


class SharpnessSensor(Sensor):
    """A step records the shape that it began with, and then goes once through all the modes.

    Once that changes nothing, steps only watch, at a frame each, until the image becomes worse.
    """

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._mirror = self.bench.require_mirror()
        self._sharpest = self._mirror.held
        self.forget()

    def forget(self) -> None:
        self._size_rad, self._settled_at, self._watched = _FIRST_RAD, np.inf, np.nan

    def measure(self, last: bool) -> Measurement:
        started, self._sharpest = time.time(), self._mirror.held
        expose_new_scene(self.bench)
        frame, before = self._look(self._sharpest)
        if clipped_share(self.bench, frame) > _MOST_CLIPPED:
            return Measurement(self.step_of(started, frame[None], note="the camera is saturated"))
        if not before.value > _CLEAR_SIGMA * before.sigma:
            note = "the image shows nothing above its noise that could be sharpened"
            return Measurement(self.step_of(started, frame[None], note=note))
        # The very same value again may be a frozen camera, which only a move can show.
        settled = _KEPT * self._settled_at < before.value != self._watched
        self._watched = before.value
        moved = None if last or settled else self._try_modes(before)
        if moved is False:
            note = "no trial shape changed the image by more than it changes by itself"
            return Measurement(self.step_of(started, frame[None], note=note), moved)
        return Measurement(self.step_of(started, frame[None], sharpness=before.value), moved)

    def next_command(self, step: Step) -> np.ndarray:
        return self._sharpest

    def improve(self, step: Step, doubts: int) -> str:
        return self.conditions.shorten_exposure(step.frames)

    def _look(self, command: np.ndarray) -> tuple[np.ndarray, Sharpness]:
        bench = self.bench
        bench.set_dither(command - self._mirror.held)
        frames = [bench.grab().pixels for _ in range(bench.sensing.frames_per_plane)]
        frame = np.mean([without_hot_pixels(each) for each in frames], axis=0)
        if self.controller.settings.sharpen == "contrast":
            return frames[0], contrast(frame, bench.sensing.optics.pixels_per_lambda_d)
        return frames[0], brightness(frame, dark_level(bench))

    def _try_modes(self, before: Sharpness) -> bool:
        """Find the sharpest shape. Returns whether the image answered the trials, to the very end."""
        calibration, began_with = self.controller.calibration, self._mirror.held
        most = calibration.max_noll if calibration else 3 + self._mirror.actuators // 2
        nolls = self.controller.settings.modes or [noll for noll in _USUAL_NOLLS if noll <= most]
        shapes, command = self.controller.mode_commands(nolls), began_with
        if np.isfinite(self._settled_at):  # Something has knocked the beam.
            self.forget()
        sizes: list[float] = []
        effects: list[float] = []
        for shape in shapes * self._size_rad:
            size, effect = self._best_size(command, shape, None if sizes else before)
            command = self._mirror.held_bounds.limit(command + size * shape)
            sizes.append(size)
            effects.append(effect)
        # Air and vibration change the image too, but not in step with a trial that comes and goes.
        trial = 1.5 * _FIRST_RAD * shapes[np.argmax(effects)]
        trial *= -1 if trial @ command > 0 else 1  # away from the limits
        looks = [self._look(command + shown * trial)[1] for shown in (0, 1, 0, 1, 0, 1, 0)]
        without, with_trial = ([look.value for look in looks[first::2]] for first in (0, 1))
        gap = max(min(without) - max(with_trial), min(with_trial) - max(without))
        if gap <= max(np.ptp(without), np.ptp(with_trial)):
            return False
        # Bleaching dims the image too, so the old shape is judged afresh.
        worse = looks[-1].value < _KEPT * before.value and self._look(began_with)[1].is_clearly_above(
            looks[-1]
        )
        self._sharpest, moved_rad = began_with if worse else command, self._size_rad * np.linalg.norm(sizes)
        self._size_rad = float(np.clip(moved_rad / 2, _LEAST_RAD, _FIRST_RAD))
        self._settled_at = float(np.mean(without)) if moved_rad < _SETTLED_RAD else np.inf
        return True

    def _best_size(
        self, start: np.ndarray, shape: np.ndarray, middle: Sharpness | None
    ) -> tuple[float, float]:
        """How much of `shape` to add to `start`, and how far the trials changed the sharpness."""
        tried = {0: middle or self._look(start)[1]}
        tried |= {size: self._look(start + size * shape)[1] for size in (1, -1)}
        while (best := max(tried, key=lambda size: tried[size].value)) in (min(tried), max(tried)):
            if abs(best) == _MOST_REACH or not tried[best].is_clearly_above(tried[best - np.sign(best)]):
                break
            further = best + int(np.sign(best))
            tried[further] = self._look(start + further * shape)[1]
        dullest = min(tried.values())
        clear = tried[best].is_clearly_above(dullest)
        return _peak(tried, best) if clear else 0.0, 1 - dullest.value / max(tried[best].value, 1e-30)


def _peak(tried: dict[int, Sharpness], best: int) -> float:
    """Of the Gaussian through the best trial and its neighbours, if it has both."""
    if not all(best + side in tried and tried[best + side].value > 0 for side in (-1, 1)):
        return best
    below, top, above = (log(tried[best + side].value) for side in (-1, 0, 1))
    return best + (above - below) / max(2 * (2 * top - above - below), 1e-30)
