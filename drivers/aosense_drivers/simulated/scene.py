"""A fluorescent sample in place of the bead. It bleaches, it drifts, and layers out of focus add a haze."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from aosense.control.config import SimulationConfig
from aosense.control.devices import Region
from aosense_drivers.simulated.propagation import Propagator
from aosense_drivers.simulated.pupil import mode

_SPOT_RADIUS = 36  # wavelength/D
_LARGEST_SIDE = 1024  # pixels. On a larger sensor the sample repeats.
_HAZE_DEFOCUS_RAD = 7.0

Drawing = Callable[[np.random.Generator, int, float], np.ndarray]


def _dots(side: int, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Points x + iy, each shared between the four nearest pixels, on a square that wraps round."""
    image = np.zeros(side * side)
    for down, along in np.ndindex(2, 2):
        row, column = np.floor(places.imag) + down, np.floor(places.real) + along
        share = (1 - np.abs(places.imag - row)) * (1 - np.abs(places.real - column))
        image += np.bincount(
            (row % side * side + column % side).astype(int).ravel(), (weights * share).ravel(), side**2
        )
    return image.reshape(side, side)


def _anywhere(rng: np.random.Generator, side: int, *shape: int) -> np.ndarray:
    return side * (rng.random(shape) + 1j * rng.random(shape))


def beads(rng: np.random.Generator, side: int, sampling: float) -> np.ndarray:
    """Too crowded to fit one by one: one in every 5 x 5 wavelength/D."""
    count = round((side / sampling / 5) ** 2) + 1
    return _dots(side, _anywhere(rng, side, count), rng.lognormal(0, 0.4, count))


def fibres(rng: np.random.Generator, side: int, sampling: float) -> np.ndarray:
    """Thin, gently curved filaments, 50 wavelength/D long."""
    count, steps = round((side / sampling / 16) ** 2) + 1, round(100 * sampling)
    angles = rng.uniform(0, 2 * np.pi, (count, 1)) + rng.normal(
        0, 0.06 / sampling**0.5, (count, steps)
    ).cumsum(1)
    paths = _anywhere(rng, side, count, 1) + 0.5 * np.exp(1j * angles).cumsum(1)
    return _dots(side, paths, rng.lognormal(0, 0.3, (count, 1)) * np.hanning(steps) ** 0.3)


def cells(rng: np.random.Generator, side: int, sampling: float) -> np.ndarray:
    """Bodies with a bright membrane, which hold filaments and vesicles."""
    field = ndimage.gaussian_filter(rng.normal(size=(side, side)), 6 * sampling, mode="wrap")
    field = field / field.std() + 0.5
    body = 1 / (1 + np.exp(-np.clip(40 * field, -30, 30)))
    parts = (body, body * (1 - body), body * fibres(rng, side, sampling), body * beads(rng, side, sampling))
    return sum(share * part / part.mean() for share, part in zip((0.3, 0.2, 0.3, 0.2), parts, strict=True))  # type: ignore[return-value]


def stripes(rng: np.random.Generator, side: int, sampling: float) -> np.ndarray:
    cycles = np.rint(side / (6 * sampling) * np.exp(1j * rng.uniform(0, np.pi)))
    rows, columns = np.indices((side, side))
    return 1 + np.cos(2 * np.pi * (cycles.real * columns + cycles.imag * rows) / side)


DRAWINGS: dict[str, Drawing] = {
    "cells": cells,
    "fibres": fibres,
    "beads": beads,
    "stripes": stripes,
    "blank": lambda rng, side, sampling: np.ones((side, side)),
}


class Specimen:
    """It reaches beyond the sensor, so light comes in across the edges of a frame."""

    def __init__(self, propagator: Propagator, settings: SimulationConfig, rng: np.random.Generator) -> None:
        self._propagator, self._settings, self._rng = propagator, settings, rng
        self._radius = min(
            round(_SPOT_RADIUS * propagator.sampling), propagator.reach, _LARGEST_SIDE // 2 - 1
        )
        self._side = min(fft.next_fast_len(max(settings.sensor) + 2 * self._radius + 1, True), _LARGEST_SIDE)
        self._step = settings.scene_drift * np.exp(2j * np.pi * rng.random())
        self._place, self._left = 0j, 1.0

    @cached_property
    def _layers(self) -> list[tuple[float, np.ndarray]]:
        """Each layer's defocus, and its spectrum."""
        haze, defocus_m = self._settings.haze, _HAZE_DEFOCUS_RAD * self._propagator.wavelength_m / (2 * np.pi)
        shares = {0.0: 1 - haze} | ({defocus_m: haze / 2, -1.4 * defocus_m: haze / 2} if haze else {})
        draw = DRAWINGS[self._settings.scene]
        layers = [draw(self._rng, self._side, self._propagator.sampling) for _ in shares]
        return [
            (defocus_m, fft.rfft2((share / layer.mean() * layer).astype(np.float32)))
            for (defocus_m, share), layer in zip(shares.items(), layers, strict=True)
        ]

    def image(self, opd_m: np.ndarray, region: Region) -> np.ndarray:
        """The share of the bead's photons that each pixel of the region gets."""
        side, span = self._side, (-self._radius, 2 * self._radius + 1)
        spectrum = sum(
            layer * fft.rfft2(self._propagator.image(opd_m + defocus_m * mode(4), span, span), (side, side))
            for defocus_m, layer in self._layers
        )
        down, along = self._place.imag - self._radius, self._place.real - self._radius
        moved = np.outer(
            np.exp(-2j * np.pi * down * fft.fftfreq(side)), np.exp(-2j * np.pi * along * fft.rfftfreq(side))
        )
        image = fft.irfft2(spectrum * moved.astype(np.complex64), (side, side))
        image = image.take(region.y + np.arange(region.height), 0, mode="wrap")
        image = image.take(region.x + np.arange(region.width), 1, mode="wrap")
        return np.maximum(image, 0) * np.float32(self._settings.scene_brightness * self._left)

    def expose(self, seconds: float) -> None:
        self._left *= float(np.exp(-self._settings.bleaching_per_s * seconds))
        self._place += self._step
