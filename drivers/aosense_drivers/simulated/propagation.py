"""From the pupil's OPD to the share of the light that falls on each pixel.

poppy's `OpticalSystem` spends most of a frame's time on units and headers, so this calls the transform
beneath it. Padded twofold, that transform samples the intensity at its Nyquist rate, so the integral over
any pixel is exactly a weighted sum of the samples. A frame then costs the same on a sensor of any size.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from poppy.accel_math import fft_2d
from scipy import fft

from aosense.errors import InputError
from aosense_drivers.simulated.beam import Beam
from aosense_drivers.simulated.blur import Blur
from aosense_drivers.simulated.pupil import INSIDE, SAMPLES

_PADDED = 2 * SAMPLES
_BAND_SAMPLES = 7


def require_simulated(optics: Any) -> None:
    """Frames of simpler optics than the estimator is told of would give a wrong wavefront."""
    for name, given, instead in (
        ("pixel_aspect", optics.pixel_aspect != 1, "its pixels are square"),
        ("spectrum", optics.spectrum is not None, "its light has one wavelength or a flat bandwidth"),
        ("sample_index", optics.sample_index is not None, "its light has no polarisation"),
    ):
        if given:
            raise InputError(f"the simulated bench cannot simulate {name}, since {instead}: leave {name} out")


class Propagator:
    """Light reaches `reach` pixels from the axis, which is 64 wavelengths/D; the rest is dark."""

    def __init__(self, optics: Any, beam: Beam | None = None, blur: Blur | None = None) -> None:
        self.amplitude = (beam or Beam()).amplitude(optics)
        self.wavelength_m: float = optics.wavelength
        self.na: float | None = optics.na if optics.f_number is None else 0.5 / optics.f_number
        self.sampling = optics.sampling or optics.wavelength / (2 * self.na * optics.pixel_size)
        count = _BAND_SAMPLES if optics.bandwidth else 1
        self._colours = 1 + optics.bandwidth / optics.wavelength * ((np.arange(count) + 0.5) / count - 0.5)
        source_pixels = optics.source_size / optics.pixel_size if optics.source_size else 0.0
        blur = replace(blur or Blur(), source_diameter=source_pixels / self.sampling)
        cycles = 2 * (np.fft.rfftfreq(_PADDED) + 1j * np.fft.fftfreq(_PADDED)[:, None])
        self._transfers = [blur.transfer(cycles / colour) if blur else None for colour in self._colours]
        self._field_scale = (self.amplitude / np.linalg.norm(self.amplitude)).astype(np.float32)
        self.reach = int(self.sampling * self._colours[0] * SAMPLES / 2) - 1

    def image(self, opd_m: np.ndarray, rows: tuple[float, int], columns: tuple[float, int]) -> np.ndarray:
        """`rows` and `columns` are the first pixel's distance from the axis, and the number of pixels."""
        image = np.zeros((rows[1], columns[1]), np.float32)
        for colour, transfer in zip(self._colours, self._transfers, strict=True):
            sampling = self.sampling * colour
            intensity = self._intensity(opd_m * (2 * np.pi / (self.wavelength_m * colour)))
            if transfer is not None:
                intensity = fft.irfft2(fft.rfft2(intensity) * transfer)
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
