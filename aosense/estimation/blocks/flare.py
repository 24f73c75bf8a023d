"""Stray light: a reflection so far from focus that it is only a glow beside the spot."""

from math import factorial
from typing import Any

import numpy as np

from aosense.estimation.blocks.block import BlurBlock, FitView, Frequencies
from aosense.estimation.geometry import Geometry

_RADIUS, _ORDERS = 3.0, 4  # wavelength/D RMS. Further out a glow is background, and further in a blur.


class Flare(BlurBlock):
    """Gauss-Hermite moments of the glow. The first is its share of the light, which `flare` reports."""

    name, slots = "flare", _ORDERS * (_ORDERS + 1) // 2
    width, step = 0.01, 0.1
    needs_sharp_frames = True

    def transfer(self, frequencies: Frequencies, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shapes = frequencies.geometry.keep((self.name, frequencies), lambda: _shapes(frequencies))
        return 1 + np.tensordot(numbers.astype(np.complex64), shapes, 1), shapes

    def is_positive(self, geometry: Geometry) -> bool:
        return True

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        return self.slots * (fit.sharp and not first_round)

    def report(self, fit: FitView) -> dict[str, Any]:
        return {"flare": float(fit.values[self.name][0])} if self.is_shown(fit) else {}


def _shapes(frequencies: Frequencies) -> np.ndarray:
    glow = np.exp(np.maximum(-2 * (np.pi * _RADIUS) ** 2 * frequencies.moments[0], -40))
    x, y = (-2j * np.pi * _RADIUS * along for along in (frequencies.x, frequencies.y))
    powers = [(a, order - a) for order in range(_ORDERS) for a in range(order + 1)]
    return np.array(
        [glow * x**a * y**b / (factorial(a) * factorial(b)) ** 0.5 for a, b in powers], np.complex64
    )
