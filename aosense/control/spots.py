"""What plain frames say about the spot. No devices here."""

from collections.abc import Sequence
from math import pi
from typing import NamedTuple

import numpy as np
from scipy import ndimage

# The width, in wavelength/D, that holds nearly all the light of a spot that can be solved.
FIELD_LAMBDA_D = 29.5
_ALIKE = 0.02
_WINDOW = 14.0  # wavelength/D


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


class Extent(NamedTuple):
    """x, y: the centroid. radius: the light's RMS distance from it. All are in pixels."""

    x: float
    y: float
    radius: float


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
    # The median takes out hot pixels that touch, unless the spot itself is as small.
    plain = ndimage.median_filter(image, 3 if sampling > 1.5 else 2)
    smooth = ndimage.uniform_filter(plain, max(3, round(3 * sampling)))
    sample = smooth[:: 1 + len(smooth) // 256]
    # The upper half of a tight region is all light, so the noise is judged by the lower half.
    low, dark, level = np.percentile(sample, [16, 25, 50])
    reach, top = FIELD_LAMBDA_D * sampling / 2, smooth.max()
    y, x = np.unravel_index(smooth.argmax(), smooth.shape)
    # A spot that covers much of the frame passes for noise, and its brightest lobe is far from its middle.
    lit_px = np.mean(sample - dark > 0.1 * (top - dark)) * smooth.size
    if lit_px > pi * (0.4 * reach) ** 2 and (whole := extent(plain, sampling)):
        x, y, reach = whole.x, whole.y, max(reach, 2 * whole.radius)
    elif top - level < 10 * max(level - low, 0.1):
        return None
    for _ in range(3):
        spot = _moments(image, float(x), float(y), reach)
        # Light that fills the circle goes on beyond it.
        reach *= 1.5 if spot.spread > (0.42 * reach) ** 2 else 1.0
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


def extent(frame: np.ndarray, sampling: float) -> Extent | None:
    """The middle and the size of all the light, however wide, but for its faintest wings.

    None if there is only noise.
    """
    image = without_hot_pixels(frame)
    step = max(1, int(sampling))
    rows, columns = (side // step for side in image.shape)
    binned = image[: rows * step, : columns * step].reshape(rows, step, columns, step).mean(axis=(1, 3))
    blur = sampling / step
    smooth = ndimage.gaussian_filter(binned, blur)
    low, level = np.percentile(smooth, [5, 25])
    light, noise = smooth - level, max(level - low, 0.02)
    if light.max() < 20 * noise:
        return None
    # Faint light far out would rule the radius, and is mostly noise.
    light = np.maximum(light - max(5 * noise, 0.004 * light.max()), 0)
    patches, _ = ndimage.label(ndimage.maximum_filter(light, 5) > 0)
    light *= patches == patches.flat[light.argmax()]
    y, x = ndimage.center_of_mass(light)
    down, along = np.indices(light.shape)
    squared = np.sum(light * ((along - x) ** 2 + (down - y) ** 2)) / light.sum() - 2 * blur**2
    return Extent((x + 0.5) * step - 0.5, (y + 0.5) * step - 0.5, step * float(np.sqrt(max(squared, 0.0))))


def darkest_level(frame: np.ndarray, sampling: float) -> float:
    """The background of a frame that light may nearly fill."""
    smooth = ndimage.uniform_filter(frame.astype(float), round(6 * sampling))
    return float(np.percentile(smooth, 15))


def soft_spread(light: np.ndarray, sampling: float) -> float:
    """The mean squared radius, in (wavelength/D)^2, of a frame without its background.

    A wide Gaussian window keeps the far noise out. A threshold would reward throwing light into faint wings.
    """
    rows, columns = (np.arange(side) / sampling for side in light.shape)
    y, x = rows.mean(), columns.mean()
    for _ in range(3):
        down, along = (np.exp(-0.5 * (offsets / _WINDOW) ** 2) for offsets in (rows - y, columns - x))
        by_row, by_column = down * (light @ along), along * (down @ light)
        if (flux := by_row.sum()) <= 0:
            return 2 * _WINDOW**2
        y, x = np.clip(by_row @ rows / flux, 0, rows[-1]), np.clip(by_column @ columns / flux, 0, columns[-1])
    return float((by_row @ (rows - y) ** 2 + by_column @ (columns - x) ** 2) / flux)


def largest_change(frames: np.ndarray, reference: int) -> float:
    """The largest `change` from one of the frames [frame, y, x] to another."""
    images = [without_hot_pixels(frame) for frame in frames]
    level = float(np.median(images[reference]))
    return max(change(image, images[reference], level) for image in images)


def planes_are_alike(stack: np.ndarray, defocus_rad: np.ndarray, sampling: float) -> bool:
    """Whether the frames [plane, y, x] show a spot, and far less change than their defocus must make."""
    nearest = int(np.argmin(np.abs(defocus_rad)))
    # A defocus of d radians changes a sharp spot by some d^2 / 10, and a blurred one by less.
    apart_rad = np.abs(defocus_rad - defocus_rad[nearest]).max()
    if apart_rad < 0.5 or largest_change(stack, nearest) > _ALIKE * min(apart_rad, 1.5) ** 2:
        return False
    return locate(stack[nearest], sampling) is not None
