"""The test of a corrector and a camera that needs no estimate: tilt the beam, and watch the image move."""

from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from aosense.control.bench import Bench
from aosense.control.faults import DeafCorrector, ReversedCorrector
from aosense.control.law.controller import Controller
from aosense.control.spots import without_hot_pixels

LONGEST_LAG = 6  # frames
# RMS. It moves the image by 2.8 wavelength/D, which parts it from the light of any actuators that stick.
_TILT_RAD = 4.4
# The test tells nothing unless the tilt should change the image by this many times what noise does.
_OVER_NOISE = 8.0
_LEAST_NOISE = 0.002  # A noiseless simulator has none.
# How far the image may move, over what the calibration predicts. Hysteresis widens that.
_GAINS, _GAINS_WITH_HYSTERESIS = np.geomspace(0.92, 1.09, 3), np.geomspace(0.55, 1.8, 14)
_MOST_DISTORTION = 0.2  # of the change that the tilt should make


class Response(NamedTuple):
    """lag: how many more frames than was known still showed the old shape after a move.

    distorted: whether the tilt changed the image's shape, or moved it by the wrong amount.
    """

    lag: int = 0
    distorted: bool = False


def tilt_response(controller: Controller) -> Response:
    """Raises a fault if the corrector does not move, or moves the wrong way."""
    bench, mirror, calibration = controller.bench, controller.bench.require_mirror(), controller.calibration
    tilt, tilts_rad = controller.mode_commands([2, 3]).sum(axis=0), np.ones(2)
    size = _TILT_RAD / np.linalg.norm(
        calibration.beam.weights[:2, :2] @ tilts_rad if calibration else tilts_rad
    )
    # Within half the limits, and of the two signs the one that leads away from them.
    size = min(size, 0.5 / mirror.bounds.load(tilt)) * (-1 if tilt @ mirror.held > 0 else 1)
    (before,), tilted = _images(bench, None, 1), _images(bench, size * tilt, LONGEST_LAG + 2)
    made, tilts_rad = mirror.command - mirror.held, size * tilts_rad
    bench.set_dither(None)
    if calibration is not None:
        tilts_rad = calibration.response_m[:2] @ made / controller.m_per_rad
    shift_px = -2 / np.pi * tilts_rad[::-1] * bench.sensing.optics.pixels_per_lambda_d
    noise = max(float(np.median([_distance(*pair) for pair in pairwise(tilted)])), _LEAST_NOISE)
    expected = _distance(tilted[-1], _shifted(tilted[-2], shift_px))
    if not expected > _OVER_NOISE * noise:
        return Response()
    # A late camera shows an older shape in `before`, so the way back is watched as well.
    visible = (noise * expected) ** 0.5
    level = [before] if _distance(before, tilted[-1]) < visible else _images(bench, None, LONGEST_LAG + 2)
    if _distance(level[-1], tilted[-1]) < visible:
        raise DeafCorrector(mirror.kind, "a test tilt left the image where it was")
    lag = len(
        list(takewhile(lambda image: _distance(image, tilted[-1]) < _distance(image, level[-1]), level))
    )
    if calibration is None:
        return Response(lag)
    gains = _GAINS_WITH_HYSTERESIS if bench.sensing.has_hysteresis else _GAINS
    onward, backward = (
        min(_distance(_shifted(level[-1], sign * gain * shift_px), tilted[-1]) for gain in gains)
        for sign in (1, -1)
    )
    allowed = 2 * noise + _MOST_DISTORTION * expected
    if backward < allowed < onward:
        raise ReversedCorrector(mirror.kind)
    return Response(lag, distorted=onward > allowed)


def _images(bench: Bench, dither: np.ndarray | None, count: int) -> list[np.ndarray]:
    """Frames without their background, their finest noise and their flicker."""
    bench.set_dither(dither)
    sampling, images = bench.sensing.optics.pixels_per_lambda_d, []
    for _ in range(count):
        frame = without_hot_pixels(np.nan_to_num(bench.grab(discard=bench.stale_frames).pixels))
        detail = ndimage.gaussian_filter(frame, sampling / 4) - ndimage.gaussian_filter(frame, 2 * sampling)
        images.append(detail / max(float(np.linalg.norm(detail)), 1e-30))
    return images


def _shifted(image: np.ndarray, shift_px: np.ndarray) -> np.ndarray:
    return fft.ifft2(ndimage.fourier_shift(fft.fft2(image), shift_px)).real


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    """0 for the same image, and 2 for unrelated ones."""
    return float(np.sum((first - second) ** 2))
