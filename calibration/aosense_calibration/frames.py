"""What plain frames say about the spot and the camera. No devices here."""

from collections.abc import Sequence
from math import pi
from typing import NamedTuple

import numpy as np
from scipy import ndimage

# The width, in wavelength/D, that holds nearly all the light of a spot that can be solved.
FIELD_LAMBDA_D = 29.5


class Spot(NamedTuple):
    """x, y: the centroid, in the frame's pixels. peak, flux: counts above the background.

    spread: the mean squared distance of the light from the centroid, in pixels.
    """

    x: float
    y: float
    peak: float
    flux: float
    background: float
    spread: float


def robust_sigma(values: np.ndarray) -> float:
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def without_hot_pixels(frame: np.ndarray) -> np.ndarray:
    """Light comes through a lens and so lights its neighbours too. A hot pixel does not."""
    image = frame.astype(np.float32)
    sample = image[:: 1 + len(image) // 256]
    level, noise = np.median(sample), max(robust_sigma(sample), 0.5)
    neighbours = ndimage.maximum_filter(image, footprint=[[0, 1, 0], [1, 0, 1], [0, 1, 0]], mode="mirror")
    return np.where(image - level > 12 * np.maximum(neighbours - level, noise), neighbours, image)


def locate(frame: np.ndarray, sampling: float) -> Spot | None:
    """The brightest spot, or None if there is only noise."""
    image = without_hot_pixels(frame)
    smooth = ndimage.uniform_filter(ndimage.median_filter(image, 2), max(3, round(3 * sampling)))
    sample = smooth[:: 1 + len(smooth) // 256]
    # The upper half of a tight region is all light, so the noise is judged by the lower half.
    low, level = np.percentile(sample, [16, 50])
    if smooth.max() - level < 10 * max(level - low, 0.1):
        return None
    y, x = np.unravel_index(smooth.argmax(), smooth.shape)
    for _ in range(2):
        spot = _moments(image, float(x), float(y), FIELD_LAMBDA_D * sampling / 2)
        x, y = np.clip(spot.x, 0, image.shape[1] - 1), np.clip(spot.y, 0, image.shape[0] - 1)
    return spot if spot.flux > 0 else None


def _moments(image: np.ndarray, x: float, y: float, reach: float) -> Spot:
    top, left = max(0, round(y - reach)), max(0, round(x - reach))
    window = image[top : round(y + reach) + 1, left : round(x + reach) + 1].astype(float)
    rows, columns = np.indices(window.shape)
    distance = np.hypot(columns + left - x, rows + top - y)
    inside = distance <= min(reach, np.percentile(distance, 85))
    # A mean, because the median of whole counts can be half a count out in every pixel.
    background = window[~inside].mean()
    light = (window - background) * inside
    flux = max(light.sum(), 1e-9)
    x, y = (light * columns).sum() / flux, (light * rows).sum() / flux
    spread = (light * ((columns - x) ** 2 + (rows - y) ** 2)).sum() / flux
    return Spot(x + left, y + top, light.max(), light.sum(), background, spread)


def corrected_peak(spot: Spot, sampling: float) -> float:
    """The counts above the background that the brightest pixel can reach once the wavefront is flat."""
    return max(spot.peak, spot.flux * min(1.0, pi / 4 / sampling**2))


def defocus_from_spreads(spreads: Sequence[float], sampling: float) -> float:
    """The size, in radians RMS, of a defocus that was taken off and added, whatever else is in the beam.

    The spread is the mean squared slope of the phase, and Z4's is 24.
    """
    minus, zero, plus = spreads
    return pi / sampling * float(np.sqrt(max(plus + minus - 2 * zero, 0.0) / 48))


def change(first: np.ndarray, second: np.ndarray, level: float) -> float:
    """The squared difference between two frames, over the squared light in them."""
    first, second = first.astype(float) - level, second.astype(float) - level
    return float(2 * np.sum((first - second) ** 2) / max(np.sum(first**2 + second**2), 1e-30))


def dark_statistics(frames: np.ndarray, saturation: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean frame, the bad pixels, and the noise in counts RMS, of frames without light."""
    mean, variance = frames.mean(axis=0), frames.var(axis=0, ddof=1)
    typical = max(float(np.median(variance)), 1 / 12)
    offset = mean - ndimage.median_filter(mean, 5, mode="mirror")
    bad = (np.abs(offset) > 8 * max(robust_sigma(offset), np.sqrt(typical))) | (variance > 9 * typical)
    bad |= frames.max(axis=0) >= saturation
    if bad.mean() > 0.5:
        return mean, bad, float(np.sqrt(typical))
    return mean, bad, float(np.sqrt(variance[~bad].mean()))


def photon_gain(frames: np.ndarray, usable: np.ndarray) -> float | None:
    """Electrons per count, from how the variance of a steady spot's pixels grows with their light."""
    mean = frames.mean(axis=0)
    light = (mean - np.median(mean))[usable]
    deviations = (frames - mean)[:, usable]
    # The source flickers and the spot wanders. Neither is photon noise.
    shapes = np.column_stack([light, *(slope[usable] for slope in np.gradient(mean))])
    scale = 1 / np.sqrt(np.maximum(light, 0) + 0.01 * light.max())
    amounts = np.linalg.lstsq(shapes * scale[:, None], (deviations * scale).T, rcond=None)[0]
    variance = np.sum((deviations - (shapes @ amounts).T) ** 2, axis=0) / (len(frames) - 1)
    if np.median(variance) < 0.3:
        # With so little read noise, rounding to whole counts rules the variance of faint pixels.
        light, variance = light[light > 4], variance[light > 4]
    if len(light) < 20:
        return None
    design = np.column_stack([light, np.ones(len(light))])
    expected = np.maximum(light, 0) + 0.01 * light.max()
    for _ in range(4):
        line = np.linalg.lstsq(design / expected[:, None], variance / expected, rcond=None)[0]
        expected = np.maximum(design @ line, max(0.5 * np.percentile(variance, 20), 1e-3))
    return float(1 / line[0]) if line[0] * light.max() > max(line[1], 1e-3) else None
