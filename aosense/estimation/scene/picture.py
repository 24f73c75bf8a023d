"""Raw frames of a scene to a picture: the window, each frame's drift, the pixels to leave out, the noise."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from scipy import fft, ndimage

from aosense.estimation.detector import Detector
from aosense.estimation.frames.counts import without_mosaic
from aosense.estimation.frames.observation import around, filled, places_of
from aosense.estimation.frames.prepare import calibrated
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.scene.detail import binned

# Lengths in wavelength/D
_GAP = 16.0  # between the picture and its periodic copy
_NEAR = 6.0  # over which the light sets a place's noise
_SMALL_DRIFT = 2.0  # the model's own tilts take up this much
_SPIKE_SIGMA = 5.0


@dataclass(frozen=True, eq=False)
class Picture:
    """counts: [plane, y, x], with a neighbour's value in the pixels that are not `usable`.

    shifts: [plane, (row, column)] whole pixels of drift, by which each frame's window was moved.
    holes: [y, x] where some plane is saturated, or lacks too many pixels to fill in.
    samplings: pixels per wavelength/D along y and x.
    """

    window: Window
    frame_shape: tuple[int, int]
    counts: np.ndarray
    usable: np.ndarray
    clipped: np.ndarray
    holes: np.ndarray
    shifts: np.ndarray
    samplings: tuple[float, float]

    @cached_property
    def padded_shape(self) -> tuple[int, int]:
        rows, columns = (
            2 * fft.next_fast_len(ceil((size + min(_GAP * sampling, size / 2)) / 2), True)
            for size, sampling in zip(self.window.shape, self.samplings, strict=True)
        )
        return rows, columns

    @cached_property
    def spectra(self) -> np.ndarray:
        """[plane, y, x] on the half plane, without the mean. White noise keeps its variance."""
        varying = self.counts - self.counts.mean(axis=(1, 2), keepdims=True)
        return fft.rfft2(_periodic(varying, self.padded_shape), norm="ortho")

    @cached_property
    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """Of `spectra` along y and x, in cycles per wavelength/D. The optics pass none above 1."""
        (rows, columns), (along_y, along_x) = self.padded_shape, self.samplings
        return along_y * fft.fftfreq(rows), along_x * fft.rfftfreq(columns)

    @cached_property
    def grain(self) -> np.ndarray:
        """[plane, y, x] detail too fine to have come through the optics, with the variance of the noise."""
        (fy, fx), (along_y, along_x) = self.frequencies, self.samplings
        # Where the pixels are too coarse to leave any such detail, the finest will have to do.
        beyond = (np.hypot(fy[:, None], fx) > 1) | (np.hypot(fy[:, None] / along_y, fx / along_x) > 0.58)
        share = np.average(beyond.mean(axis=0), weights=np.r_[1, np.full(len(fx) - 2, 2), 1])
        grain = fft.irfft2(self.spectra * (beyond / share**0.5).astype(np.float32), norm="ortho")
        return grain[:, : self.window.shape[0], : self.window.shape[1]]

    @cached_property
    def noise(self) -> np.ndarray:
        """[plane, plane] covariance in counts. The pixels' uneven response is a noise that planes share."""
        grain = self.grain[:, ~self.holes] if 0 < self.holes.mean() < 0.9 else self.grain
        grain = grain.reshape(len(grain), -1)
        covariance = (grain @ grain.T).astype(float) / grain.shape[1]
        own = np.diag(np.diag(covariance))
        shared = covariance - own
        # What chance alone would give is left out, and so is the little that would make the matrix singular.
        chance = 12 * np.outer(np.diag(own), np.diag(own)) / grain.shape[1]
        if np.sum(shared**2) < chance.sum() - np.trace(chance):
            shared *= 0
        # Beyond this the model, not the noise, limits the answer.
        least = (1e-3 * float(self.counts.std())) ** 2 + 1e-30
        return own + 0.99 * shared + least * np.eye(len(own))

    @cached_property
    def local_noise(self) -> np.ndarray:
        """[y, x] variance over its mean. It is a line in the light round each place, since light is noisy."""
        light = self.counts.mean(axis=0)
        squares = np.square(self.grain).mean(axis=0)
        weights, above = (
            ~self.holes + np.float32(1e-6),
            light - np.float32(np.quantile(light[::3, ::3], 0.02)),
        )
        design = np.array([np.ones_like(light), np.maximum(above, 0)])[:, ::2].reshape(2, -1)
        target, counted = squares[::2].ravel(), weights[::2].ravel()
        mean = float(np.average(squares, weights=weights)) + 1e-30
        line = np.array([1.0, 0.0])
        for _ in range(2):
            weighted = design * (counted / np.maximum(line @ design, 0.05) ** 2)
            line = np.maximum(np.linalg.lstsq(weighted @ design.T, weighted @ target / mean)[0], 0)
        for _ in range(2):
            above = ndimage.uniform_filter(
                above, [2 * round(_NEAR * each / 2) + 1 for each in self.samplings]
            )
        variance = np.maximum(line[0] + line[1] * np.maximum(above, 0), 0.1)
        return (variance / np.average(variance, weights=weights)).astype(np.float32)

    @cached_property
    def depth(self) -> np.ndarray:
        """[y, x] wavelength/D to the nearest hole."""
        if not self.holes.any():
            return np.full(self.window.shape, np.inf, np.float32)
        return ndimage.distance_transform_edt(~self.holes, np.reciprocal(self.samplings)).astype(np.float32)


def _periodic(frames: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Frames lengthened to `shape` by their mirror images, which fade into each other without a step."""
    for axis, length in zip((1, 2), shape, strict=True):
        size = frames.shape[axis]
        steps = np.arange(length - size)
        fade = np.sin(np.pi / 2 * (steps + 0.5) / len(steps)).astype(np.float32) ** 2
        fade = fade[:, None] if axis == 1 else fade
        after, before = (frames.take(at, axis, mode="clip") for at in (size - 1 - steps, steps[::-1]))
        frames = np.concatenate([frames, after + fade * (before - after)], axis)
    return frames


def picture_of(stack: np.ndarray, geometry: Geometry, window: Window) -> Picture:
    """The picture in this window of a stack [repeat, plane, y, x]."""
    detector, frame_shape = geometry.setup.detector or Detector(), (stack.shape[2], stack.shape[3])
    counts, usable, clipped = calibrated(stack, window, detector)
    if detector.mosaic:
        counts = without_mosaic(counts)
    spikes = _spikes(counts, min(geometry.samplings))
    counts, usable = filled(counts, spikes), usable & ~spikes
    # A hot pixel may be saturated too, and needs no hole round it.
    holes = clipped & ~spikes
    if not usable.all():
        missing = ~usable
        holes[:, 1:, 1:] |= missing[:, 1:, 1:] & missing[:, :-1, 1:] & missing[:, 1:, :-1]

    shifts = _drift(counts, geometry)
    first, shape = -shifts.min(axis=0), np.array(window.shape) - np.ptp(shifts, axis=0)
    parts = [Window(tuple(first + shift), tuple(shape)).slices for shift in shifts]
    counts, usable, clipped, holes = (
        np.array([frame[part] for frame, part in zip(frames, parts, strict=True)])
        for frames in (counts, usable, clipped, holes)
    )
    (row, column), (rows, columns) = (first + window.corner).tolist(), shape.tolist()
    window = Window((row, column), (rows, columns))
    return Picture(
        window,
        frame_shape,
        counts,
        usable,
        clipped,
        np.asarray(holes.any(axis=0)),
        shifts,
        geometry.samplings,
    )


def _spikes(counts: np.ndarray, sampling: float) -> np.ndarray:
    """Hot and dead pixels: they stand out from all their neighbours further than the optics allow."""
    padded = np.pad(counts, ((0, 0), (1, 1), (1, 1)), "reflect")
    beside = padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]
    bend = counts - (beside[0] + beside[1] + beside[2] + beside[3]) / 4
    noise = 1.33 * np.median(np.abs(bend[:, ::5, ::3]), axis=(1, 2), keepdims=True)
    places = places_of(np.abs(bend) > _SPIKE_SIGMA * noise)
    spikes = np.zeros(counts.shape, bool)
    if len(places[0]):
        sign = np.sign(bend[places])[:, None]
        near = np.sort(np.delete(around(counts, places, 1), 4, axis=1) * sign, axis=1)
        # The sharpest spot at 2 pixels per wavelength/D rises above its neighbours about as far as they
        # rise above the pixels beyond. The brightest neighbour may be a spike as well.
        contrast = near[:, -2] - np.sort(around(counts, places, 2, 2) * sign, axis=1)[:, 1]
        sharpest = 1.5 * max(2 / sampling, 1) ** 4
        beyond = counts[places] * sign[:, 0] - near[:, -2]
        spikes[places] = beyond > sharpest * np.maximum(contrast, 0) + 3 * noise[places[0], 0, 0]
    return spikes


def _drift(counts: np.ndarray, geometry: Geometry) -> np.ndarray:
    """[plane, (row, column)] whole pixels, from detail so coarse that no diversity reverses its contrast."""
    block = max(int(1.5 * min(geometry.samplings)), 1)
    coarse = binned(counts, block)
    shape = np.array(coarse.shape[1:])
    taper = np.outer(*(np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 0.5 for size in shape))
    # Neither a slope of the light nor the taper itself may match up.
    width = max(geometry.blur_radius / 2, 2.0) * geometry.sampling / block
    coarse = coarse - ndimage.gaussian_filter(coarse, (0, 2 * width, 2 * width), truncate=3)
    spectra = fft.rfft2(coarse * taper.astype(np.float32))
    squared = fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
    order = np.argsort(geometry.defocus_rad, kind="stable")
    pairs = spectra[order[1:]] * spectra[order[:-1]].conj()
    matches = fft.irfft2(pairs * np.exp(-2 * np.pi**2 * width**2 * squared), tuple(shape))
    shifts = np.zeros((len(counts), 2))
    for before, plane, match in zip(order, order[1:], matches, strict=False):
        peak = np.array(np.unravel_index(match.argmax(), match.shape))
        step = (peak + shape // 2) % shape - shape // 2
        # Along a stripe or round a lattice, many shifts match as well as none does.
        clear = match.max() > max(1.15 * match[0, 0], 4 * match.std()) and np.all(np.abs(step) < shape / 4)
        shifts[plane] = shifts[before] + step * block * clear
    if np.abs(shifts).max() < _SMALL_DRIFT * geometry.sampling or np.any(
        np.ptp(shifts, axis=0) > block * shape / 2
    ):
        return np.zeros(shifts.shape, int)
    return (shifts - shifts[np.argmin(np.abs(geometry.defocus_rad))]).astype(int)
