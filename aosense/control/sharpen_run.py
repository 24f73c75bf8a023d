"""One closed run that needs no model of the image: try each mode at a few sizes, and keep the sharpest.

It suits confocal and two-photon microscopes, whose images are no convolution with the camera's spot. It costs
the sample three frames or more for each mode in each step.
"""

import time
from math import log
from typing import NamedTuple

import numpy as np
from scipy import fft

from aosense.control.corrector import CHECK_THE_MIRROR, Corrector
from aosense.control.records import Step
from aosense.control.run import WENT_BACK
from aosense.control.sensors.exposure import dark_level, expose_new_scene
from aosense.control.spots import without_hot_pixels
from aosense.errors import InputError
from aosense.optics.zernike import zernike_basis

_USUAL_NOLLS = range(4, 23)
_FIRST_RAD, _LEAST_RAD = 0.8, 0.35  # the trials' size
_MOST_REACH = 3  # a trial goes on in its direction up to so many times
_SETTLED_RAD = 0.12  # RMS change over a whole step
_CLEAR_SIGMA = 8.0
# Of the optics' cut-off. Coarser detail hardly changes, and finer detail is gone until the image is sharp.
_BAND = (0.04, 0.5)
# Without a calibration or a stroke, the first trials take this share of the mirror's limits.
_BLIND_LOAD = 0.1


class Sharpness(NamedTuple):
    value: float
    sigma: float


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


class SharpenRun:
    """Serves the loop as `Run` does. One step goes once through all the modes."""

    def __init__(self, corrector: Corrector) -> None:
        self._corrector, self._bench = corrector, corrector.bench
        self._mirror = self._bench.require_mirror()
        self.reason, self.still = "", False
        self.start_afresh()
        self._shapes()  # so that settings which cannot be met are refused before the loop closes

    def start_afresh(self) -> None:
        self._size_rad, self._settled = _FIRST_RAD, False

    def step(self, correct: bool) -> Step:
        """The record is of the shape that the step began with."""
        started, held = time.time(), self._mirror.held
        expose_new_scene(self._bench)
        frame, before = self._look()
        if not before.value > _CLEAR_SIGMA * before.sigma:
            self.reason = "the image shows nothing above its noise that could be sharpened."
        correct = correct and not (self._settled or self.reason)
        if correct:
            self._sharpen(before)
        return Step(
            self._corrector.steps,
            started,
            None,
            frame[None],
            self._bench.estimator,
            held,
            {},
            applied=correct and not self.reason,
            clipped=int(self._mirror.clipped.sum()),
            note=self.reason,
            sharpness=None if self.reason else before.value,
        )

    def _shapes(self) -> np.ndarray:
        """[mode, actuator] for about a radian of each mode."""
        settings, calibration = self._corrector.settings, self._corrector.calibration
        nolls, m_per_rad = settings.modes or _USUAL_NOLLS, self._corrector.m_per_rad
        if settings.target_m or min(nolls) < 4:
            raise InputError("sharpening measures no wavefront, so it can hold no target, tip or tilt")
        if calibration is not None:
            nolls = settings.modes or [noll for noll in nolls if noll <= calibration.max_noll]
            return np.array([calibration.command_for({noll: m_per_rad}) for noll in nolls])
        if (config := self._bench.config.mirror) is None:
            raise InputError("the modulator is not calibrated")
        # The same polynomials on the actuators' places. Their turn and their sign do not matter.
        places = self._mirror.positions - self._mirror.positions.mean(axis=0)
        radius = (config.pupil_pitches or max(float(np.ptp(places, axis=0).max()) - 1, 2)) / 2
        places = places / np.maximum(np.hypot(*places.T), radius)[:, None]
        shapes = zernike_basis(max(nolls), *places.T)[np.subtract(nolls, 1)][: self._mirror.actuators // 2]
        if config.stroke_m:
            return shapes * m_per_rad / (2 * config.stroke_m)  # neighbours about double an actuator's effect
        return (
            shapes * _BLIND_LOAD / _FIRST_RAD / max(self._mirror.bounds.load(shape) for shape in shapes[:3])
        )

    def _look(self, trial: np.ndarray | None = None) -> tuple[np.ndarray, Sharpness]:
        bench = self._bench
        bench.set_dither(trial)
        frames = [bench.grab().pixels for _ in range(bench.sensing.frames_per_plane)]
        frame = np.mean([without_hot_pixels(each) for each in frames], axis=0)
        if self._corrector.settings.sharpen == "contrast":
            return frames[0], contrast(frame, bench.sensing.optics.pixels_per_lambda_d)
        return frames[0], brightness(frame, dark_level(bench))

    def _sharpen(self, before: Sharpness) -> None:
        began_with, moves_rad, answered = self._mirror.held, [], False
        middle: Sharpness | None = before
        for shape in self._shapes() * self._size_rad:
            tried = {0: middle or self._look()[1], 1: self._look(shape)[1], -1: self._look(-shape)[1]}
            while (best := max(tried, key=lambda size: tried[size].value)) in (min(tried), max(tried)):
                if abs(best) == _MOST_REACH or not _clearly_above(tried[best], tried[best - np.sign(best)]):
                    break
                further = best + int(np.sign(best))
                tried[further] = self._look(further * shape)[1]
            ranked = sorted(tried.values())
            clear = _clearly_above(ranked[-1], ranked[0])
            size, answered, middle = _peak(tried, best) if clear else 0.0, answered or clear, None
            self._bench.set_dither(None, correction=self._mirror.held + size * shape - self._mirror.rest)
            moves_rad.append(size * self._size_rad)
        if not answered:
            self.reason = f"no trial shape changed the image by more than its noise. {CHECK_THE_MIRROR}"
            self.still = True
        elif self._look()[1].value < 0.9 * before.value:
            # Bleaching dims the image too, so the old shape is judged afresh.
            after, ended_with = self._look()[1], self._mirror.held
            self._corrector.hold(began_with)
            if _clearly_above(self._look()[1], after):
                self.reason = f"the trials made the image less sharp than it began. {WENT_BACK}"
            else:
                self._corrector.hold(ended_with)
        moved_rad = float(np.linalg.norm(moves_rad))
        self._size_rad = float(np.clip(moved_rad / 2, _LEAST_RAD, _FIRST_RAD))
        self._settled = moved_rad < _SETTLED_RAD  # further steps then only watch, at a frame each


def _clearly_above(first: Sharpness, second: Sharpness) -> bool:
    return first.value - second.value > 3 * float(np.hypot(first.sigma, second.sigma))


def _peak(tried: dict[int, Sharpness], best: int) -> float:
    """Of the Gaussian through the best trial and its neighbours, if it has both."""
    if not all(best + side in tried and tried[best + side].value > 0 for side in (-1, 1)):
        return best
    below, top, above = (log(tried[best + side].value) for side in (-1, 0, 1))
    return best + (above - below) / max(2 * (2 * top - above - below), 1e-30)
