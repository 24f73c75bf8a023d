"""From the pupil's OPD to the share of the light that falls on each pixel.

poppy's `OpticalSystem` spends most of a frame's time on units and headers, so this calls the transform
beneath it. Padded twofold, that transform samples the intensity at its Nyquist rate, so the integral over
any pixel is exactly a weighted sum of the samples. A frame then costs the same on a sensor of any size.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from poppy.accel_math import fft_2d
from scipy.special import j1

from aosense_drivers.simulated.pupil import INSIDE, SAMPLES, transmission

_PADDED = 2 * SAMPLES
_BAND_SAMPLES = 7


class Propagator:
    """Light reaches `reach` pixels from the axis, which is 64 wavelengths/D; the rest is dark."""

    def __init__(self, optics: Any) -> None:
        self.amplitude = transmission(optics)
        self.wavelength_m: float = optics.wavelength
        self.na: float | None = optics.na if optics.f_number is None else 0.5 / optics.f_number
        self._sampling = optics.sampling or optics.wavelength / (2 * self.na * optics.pixel_size)
        count = _BAND_SAMPLES if optics.bandwidth else 1
        self._colours = 1 + optics.bandwidth / optics.wavelength * ((np.arange(count) + 0.5) / count - 0.5)
        self._source_pixels = optics.source_size / optics.pixel_size if optics.source_size else 0.0
        self._field_scale = (self.amplitude / np.linalg.norm(self.amplitude)).astype(np.float32)
        self.reach = int(self._sampling * self._colours[0] * SAMPLES / 2) - 1

    def image(self, opd_m: np.ndarray, rows: tuple[float, int], columns: tuple[float, int]) -> np.ndarray:
        """`rows` and `columns` are the first pixel's distance from the axis, and the number of pixels."""
        image = np.zeros((rows[1], columns[1]), np.float32)
        for colour in self._colours:
            sampling = self._sampling * colour
            intensity = self._intensity(opd_m * (2 * np.pi / (self.wavelength_m * colour)))
            if self._source_pixels:
                intensity = _blur_by_disc(intensity, self._source_pixels / sampling)
            image += _pixel_weights(*rows, sampling) @ intensity @ _pixel_weights(*columns, sampling).T
        return np.maximum(image, 0) / len(self._colours)

    def _intensity(self, phase: np.ndarray) -> np.ndarray:
        phase = phase.astype(np.float32)
        field = np.zeros((_PADDED, _PADDED), np.complex64)
        field[:SAMPLES, :SAMPLES][INSIDE] = self._field_scale * (np.cos(phase) + 1j * np.sin(phase))
        # In poppy, light travels forward by the inverse transform. The axis stays at index 0.
        focal = fft_2d(field, forward=False, fftshift=False)
        return focal.real**2 + focal.imag**2


@lru_cache(maxsize=32)
def _pixel_weights(first: float, count: int, sampling: float) -> np.ndarray:
    """[pixel, sample]: the integral over each pixel of the interpolant of the samples."""
    cycles_per_pixel = np.fft.fftfreq(_PADDED) * 2 / sampling
    waves = np.exp(2j * np.pi * np.outer(first + np.arange(count), cycles_per_pixel))
    weights = np.fft.fft(waves * np.sinc(cycles_per_pixel), axis=1).real / (SAMPLES * sampling)
    return weights.astype(np.float32)


def _blur_by_disc(intensity: np.ndarray, diameter_lambda_d: float) -> np.ndarray:
    frequency = 2 * np.hypot(np.fft.fftfreq(_PADDED)[:, None], np.fft.rfftfreq(_PADDED))
    argument = np.maximum(np.pi * diameter_lambda_d * frequency, 1e-9)
    return np.fft.irfft2(np.fft.rfft2(intensity) * 2 * j1(argument) / argument)
