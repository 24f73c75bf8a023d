"""Light of more than one wavelength, where no band was given."""

from math import ceil
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from aosense.estimation.blocks.block import FitView, SpectrumBlock
from aosense.estimation.findings import Finding, note
from aosense.estimation.geometry import Geometry

_SPANS = (
    0.1,
    0.14,
    0.2,
    0.28,
    0.4,
    0.56,
)  # of the wavelengths that are propagated. Narrower bands matter little.


class Bandwidth(SpectrumBlock):
    """The square of a flat band's width over the wavelength. It reports `bandwidth_m`."""

    name = "bandwidth"
    width, step, probe = 0.05, 0.02, 0.002
    needs_sharp_frames = True

    def is_positive(self, geometry: Geometry) -> bool:
        return True

    def applies(self, geometry: Geometry) -> bool:
        shortest, longest = geometry.setup.optics.band
        return shortest == longest

    def wavelengths(self, numbers: np.ndarray, reach: float) -> tuple[float, ...]:
        """Gauss's nodes, with room for the band to grow, in steps so that a fit seldom needs a new model."""
        span = next((each for each in _SPANS if each**2 > 1.5 * numbers[0]), _SPANS[-1])
        return tuple((1 + span / 2 * legendre.leggauss(ceil(1.5 + reach * span) | 1)[0]).tolist())

    def shares(self, wavelengths: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those that give the band's moments, which are powers of the number and so pass through zero."""
        unit, powers = wavelengths[-1] - 1, np.arange(len(wavelengths))
        squared, halves = float(numbers[0]) / (2 * unit) ** 2, powers // 2
        even = (powers % 2 == 0) / (powers + 1)
        moments = [
            even * squared**halves,
            even * halves * squared ** np.maximum(halves - 1, 0) / (2 * unit) ** 2,
        ]
        shares, change = np.linalg.solve(
            ((wavelengths - 1) / unit) ** powers[:, None], np.transpose(moments)
        ).T
        return shares, change[None]

    def report(self, fit: FitView) -> dict[str, Any]:
        width_m = max(float(fit.values[self.name][0]), 0) ** 0.5 * fit.geometry.setup.optics.wavelength
        return {"bandwidth_m": width_m} if self.is_shown(fit) else {}

    def cause(self, fit: FitView) -> Finding | None:
        if (width_m := self.report(fit).get("bandwidth_m", 0)) < _SPANS[
            0
        ] * fit.geometry.setup.optics.wavelength:
            return None
        return note(f"The light fits a band about {width_m * 1e9:.0f} nm wide: give it with --bandwidth.")
