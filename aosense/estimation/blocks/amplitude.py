"""The beam's amplitude across the pupil, as its log."""

from typing import Any

import numpy as np

from aosense.estimation.blocks.block import Block, FitView, padded
from aosense.estimation.blocks.fine_phase import RippleMap
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry


class Taper(Block):
    """Z2 to Z11, of which Z4 is a Gaussian beam's. It reports `edge_amplitude` and `beam_offset_radii`."""

    name, slots = "amplitude", 10
    width, wide, widest = 0.25, 0.4, 1.0

    def shape(self, slots: int) -> np.ndarray:
        return padded((0.5, 0.5, 1, 0.3, 0.3, 0.15, 0.15, 0.15, 0.15, 0.25), slots)

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        return self.slots

    def starts(self, geometry: Geometry, observation: Observation) -> list[np.ndarray]:
        """A Gaussian beam that underfills the pupil."""
        return [np.log(at_edge) / (2 * 3**0.5) * np.eye(self.slots)[2] for at_edge in (0.4, 0.15)]

    def report(self, fit: FitView) -> dict[str, Any]:
        if not self.is_shown(fit, slice(3)):
            return {}
        along_x, along_y, taper = fit.values[self.name][:3].tolist()
        at_edge = 2 * 3**0.5 * taper
        fitted: dict[str, Any] = {"edge_amplitude": float(np.exp(min(at_edge, 10)))}
        if taper < -0.05:  # a flatter beam has no peak to speak of
            fitted["beam_offset_radii"] = [-along_x / at_edge, -along_y / at_edge]
        return fitted


class AmplitudeRipple(RippleMap):
    """Dust and fringes. `mottle` is their RMS."""

    name, cycles = "fine_amplitude", (3.5, 6, 9, 12)
    width, widest = 0.03, 0.25

    def report(self, fit: FitView) -> dict[str, Any]:
        return {"mottle": fit.amplitude_ripple}


def gaussian_part(amplitude: np.ndarray) -> np.ndarray:
    """Of a taper's numbers, those of a Gaussian beam. The rest may stand for an edge that was not found."""
    return amplitude * (np.arange(len(amplitude)) < 3)
