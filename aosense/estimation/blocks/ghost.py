"""A second source, or a ghost reflection: a shifted copy of the spot."""

from typing import Any

import numpy as np
from scipy import fft

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import BlurBlock, FitView, Frequencies, padded
from aosense.estimation.blocks.outline import is_clear
from aosense.estimation.findings import Finding, graded
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry

LEAST_SEPARATION = 2.0  # wavelength/D; a nearer source is part of the first


class Ghost(BlurBlock):
    """Its relative brightness, then its place along y and x. It reports `ghost` and `ghost_offset_px`."""

    name, slots, learnt = "second_source", 3, False

    def shape(self, slots: int) -> np.ndarray:
        return padded((1, 100), slots)

    def transfer(self, frequencies: Frequencies, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        brightness, y, x = numbers.tolist()
        along_y, along_x = (-2j * np.pi * f for f in (frequencies.y, frequencies.x))
        shift = (np.exp(along_y * y) * np.exp(along_x * x)).astype(np.complex64)[None]
        changes = [shift, *(brightness * shift * along for along in (along_y, along_x))]
        return 1 + brightness * shift, np.array(changes)

    def stays(self, fit: FitView) -> bool:
        return is_clear(fit, self.name, fit.values[self.name][0])

    def starts(self, geometry: Geometry, observation: Observation) -> list[np.ndarray]:
        if (shift := echo(geometry, observation)) is None:
            return []
        return [np.array([brightness, *(sign * shift)]) for brightness in (0.15, 0.6) for sign in (1, -1)]

    def report(self, fit: FitView) -> dict[str, Any]:
        (brightness, y, x), (along_y, along_x) = fit.values[self.name].tolist(), fit.geometry.samplings
        return {"ghost": brightness, "ghost_offset_px": [x * along_x, y * along_y]}

    def cause(self, fit: FitView) -> Finding | None:
        brightness, *place = fit.values[self.name].tolist()
        brightness = min(brightness, 1 / max(brightness, 1e-9))
        away_px = np.hypot(*place) * fit.geometry.sampling
        sentence = f"A second source, {brightness:.0%} as bright, lies {away_px:.0f} pixels from the first."
        return graded("second_source", brightness, thresholds.SECOND_SOURCE, sentence)


def echo(geometry: Geometry, observation: Observation) -> np.ndarray | None:
    """The separation (rows, columns) of two sources in wavelength/D, up to its sign.

    A copy multiplies every plane's spectrum by the same fringes, whatever the wavefront, and so makes
    one sharp peak in the cepstrum.
    """
    along_y, along_x = geometry.samplings
    shape = tuple(2 * size for size in observation.window.shape)
    power = (np.abs(fft.rfft2(observation.filled, shape)) ** 2).sum(axis=0)
    frequency = np.hypot(along_y * fft.fftfreq(shape[0])[:, None], along_x * fft.rfftfreq(shape[1]))
    logarithm, ring = np.log(power + 1e-12 * power.max()), (frequency * 24).astype(int)
    logarithm -= _ring_means(ring, logarithm)[ring]
    cepstrum = fft.irfft2(logarithm * np.maximum(1 - frequency / 0.8, 0), shape)
    y, x = _offsets(shape, geometry)
    distance = np.hypot(y, x)
    # The aberration's own cepstrum fades with distance, so judge each peak against its ring.
    ring = distance.astype(int)
    scatter = _ring_means(ring, np.abs(cepstrum))
    allowed = (distance >= LEAST_SEPARATION) & (distance < 1.4 * geometry.reach_of(observation.window.shape))
    clear = cepstrum > 4.5 * (scatter[ring] + scatter[min(8, len(scatter) - 1)])
    peaks = np.where(allowed & clear, cepstrum, 0)
    peak = np.unravel_index(np.argmax(peaks), shape)
    return np.array([y[peak], x[peak]]) if peaks[peak] > 0 else None


def faint_ghost(
    fit: FitView, residual: np.ndarray, weights: np.ndarray, spots: np.ndarray
) -> np.ndarray | None:
    """Its numbers, if a matched filter finds a shifted copy of the `spots` in the `residual`."""
    shape = residual.shape[1:]

    def correlated(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return fft.irfft2(np.sum(fft.rfft2(first) * fft.rfft2(second).conj(), axis=0), shape)

    pull, information = (
        correlated(weights * residual, spots),
        np.maximum(correlated(weights, spots**2), 1e-30),
    )
    y, x = _offsets(shape, fit.geometry)
    scores = np.where(np.hypot(y, x) > 3 + 3 * fit.blur, pull / np.sqrt(information), 0)
    best = np.unravel_index(np.argmax(scores), shape)
    if not scores[best] > thresholds.FEATURE_SIGMA * max(1.0, float(scores.std())):
        return None
    return np.array([pull[best] / information[best], y[best], x[best]])


def _offsets(shape: tuple[int, ...], geometry: Geometry) -> tuple[np.ndarray, ...]:
    """Of each element of a correlation, along y and x, in wavelength/D."""
    axes = (fft.fftfreq(size, each / size) for size, each in zip(shape, geometry.samplings, strict=True))
    return tuple(np.meshgrid(*axes, indexing="ij"))


def _ring_means(ring: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(ring.ravel(), values.ravel()) / np.maximum(np.bincount(ring.ravel()), 1)
