"""A camera whose counts go as a power of the light."""

from math import exp
from typing import Any

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import CameraBlock, FitView
from aosense.estimation.findings import Finding, graded
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry

_TOE = 1e-5  # of a typical peak. Below it the response is a straight line.
_USUAL_GAMMA = 1.9


class Gamma(CameraBlock):
    """The log of that power. `gamma` is its inverse, as cameras state it."""

    name = "gamma"
    width, wide, step = 0.02, 0.5, 0.15

    def response(
        self, geometry: Geometry, light: np.ndarray, numbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        power = exp(min(max(float(numbers[0]), -2), 1))
        level = np.maximum(light * (20 * float(geometry.sampling) ** 2), _TOE)
        logarithm = np.log(level)
        factor = np.exp((power - 1) * logarithm)
        counts = light * factor
        return (
            counts,
            factor * ((level > _TOE) * np.float32(power - 1) + 1),
            (counts * logarithm * power)[None],
        )

    def undone(self, counts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        return np.maximum(counts, 0) ** exp(-float(numbers[0]))

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        """A slight gamma can be told from other faults only where nothing else is left to explain."""
        return int(fit.crisp and not first_round and fit.unexplained_rad < thresholds.CLOSE_FIT_RAD)

    def stays(self, fit: FitView) -> bool:
        return abs(float(fit.values[self.name][0])) >= thresholds.GAMMA[1] / 2

    def starts(self, geometry: Geometry, observation: Observation) -> list[np.ndarray]:
        return [-np.log([_USUAL_GAMMA])]

    def report(self, fit: FitView) -> dict[str, Any]:
        return {"gamma": float(np.exp(-fit.values[self.name][0]))} if self.is_shown(fit) else {}

    def cause(self, fit: FitView) -> Finding | None:
        log_gamma = -float(fit.values[self.name][0])
        # An edge that was not found lifts the wings too.
        mimicked = abs(log_gamma) <= thresholds.GAMMA[1] and fit.amplitude_ripple > thresholds.RIPPLED
        if mimicked or not self.is_shown(fit):
            return None
        sentence = (
            f"The counts are not in proportion to the light, but fit a gamma of about {exp(log_gamma):.2g}: "
            "turn the camera's gamma off, and save raw frames."
        )
        return graded("nonlinear", abs(log_gamma), thresholds.GAMMA, sentence)
