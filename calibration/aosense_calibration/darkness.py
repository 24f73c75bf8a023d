"""Whether light reached the camera during a dark. No devices here.

A black level may have any shape, so the mean frame alone cannot tell. Light brings photon noise with it.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

# Electrons a second in a pixel of a warm, uncooled sensor. Its dark current has photon noise too.
_MOST_DARK_CURRENT = 100.0
_NOISIER = 1.6  # times the variance of darkness. Two taps of one sensor differ by less.
_SIGMAS = 5.0  # by which chance cannot raise the variance anywhere on a large sensor
_BRIGHTER = 3.0  # times the noise
_SPOT_PEAK = 20.0  # times the noise
_SPOT_WIDTH = 8.0  # wavelength/D
_LEAST_NOISE_COUNTS = 0.5


class _Burst(NamedTuple):
    """The median, round each pixel, of the frames' mean and variance. Hot pixels are gone from both."""

    level: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, frames: np.ndarray) -> Self:
        figures = frames.mean(axis=0), frames.var(axis=0, ddof=1)
        return cls(*(ndimage.median_filter(figure, 3, mode="mirror") for figure in figures))


def holds_light(
    frames: np.ndarray, saturation: float, sampling: float, exposure_s: float, brief: np.ndarray | None = None
) -> bool:
    """`frames` are [frame, y, x]. Only `brief` ones, of a far shorter exposure, show up an even light."""
    burst = _Burst.of(frames)
    if burst.level.max() >= saturation:
        return True
    darkest = burst if brief is None else _Burst.of(brief)
    level, variance = _darkness_in(darkest)
    noise = max(float(np.sqrt(variance)), _LEAST_NOISE_COUNTS)
    signal, extra_variance = burst.level - level, burst.variance - variance
    # Patches three pixels apart share no pixel, so they show how far the variance scatters by chance.
    log_variance = np.log(np.maximum(burst.variance, _LEAST_NOISE_COUNTS**2))
    scatter = _spread(log_variance - np.roll(log_variance, 3, axis=1)) / np.sqrt(2)
    noisier = burst.variance > _NOISIER * np.exp(_SIGMAS * scatter) * noise**2
    lit = noisier & (signal > _BRIGHTER * noise)
    # Photon noise counts the electrons, whatever the gain. Under one, the light came and went.
    electrons = signal[lit] ** 2 / extra_variance[lit]
    if electrons.size and not 1 <= np.median(electrons) <= _MOST_DARK_CURRENT * exposure_s:
        return True
    pattern_noise = _spread(frames.mean(axis=0) - burst.level)
    return _spot_height(burst.level, sampling) > _SPOT_PEAK * max(noise, pattern_noise)


def _spread(values: np.ndarray) -> float:
    """The standard deviation about zero, but for outliers."""
    return 1.4826 * float(np.median(np.abs(values)))


def _darkness_in(burst: _Burst) -> tuple[float, float]:
    """The level and the variance of the darkest quarter. Noise that is cut off at zero looks too small."""
    whole = burst.level > 2 * np.sqrt(burst.variance)
    level, variance = (figure[whole] if whole.mean() > 0.5 else figure for figure in burst)
    darkest = level <= np.quantile(level, 0.25)
    return float(np.median(level[darkest])), float(np.median(variance[darkest]))


def _spot_height(level: np.ndarray, sampling: float) -> float:
    """Of whatever is as compact as a spot. Slopes, steps, rows and columns of the black level are not."""
    width = max(round(_SPOT_WIDTH * sampling), 9)
    along, down = (ndimage.grey_opening(level, size) for size in ((1, width), (width, 1)))
    return float((level - np.maximum(along, down)).max())
