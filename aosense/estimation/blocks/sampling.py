"""Pixels that are not the given share of wavelength/D."""

from math import exp
from typing import Any

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Block, FitView, Values
from aosense.estimation.findings import Finding, graded
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry


class Sampling(Block):
    """The log of the true sampling over the given one.

    It reports `sampling`, with `f_number`, `na` or `plate_scale_rad`, whichever was given.
    """

    name = "sampling"
    width, wide, step = 0.02, 0.1, 0.05
    needs_sharp_frames = True

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        # In the first round, the third number of a new oval does its work.
        by_oval = first_round and fit.geometry.setup.optics.pupil is None and "oval" not in fit.values
        return int(fit.sharp and not by_oval)

    def starts(self, geometry: Geometry, observation: Observation) -> list[np.ndarray]:
        """Up to a forgotten binning, either way, in steps that a descent can span."""
        return [np.array([step * np.log(2) / 3]) for step in (-3, -2, -1, 1, 2, 3)]

    def report(self, fit: FitView) -> dict[str, Any]:
        if not self.is_shown(fit):
            return {}
        optics, stretch = fit.geometry.setup.optics, stretch_of(fit.values)
        given = {
            "f_number": (optics.f_number, 1),
            "plate_scale_rad": (optics.plate_scale, -1),
            "na": (optics.na, -1),
        }
        fitted = {key: value * stretch**power for key, (value, power) in given.items() if value is not None}
        return {"sampling": fit.geometry.sampling * stretch} | fitted

    def cause(self, fit: FitView) -> Finding | None:
        if not self.is_shown(fit) or self.name in fit.geometry.setup.fit:
            return None
        error, (notable, fatal) = abs(float(fit.values[self.name][0])), thresholds.SAMPLING
        limits = notable + 2 * fit.unexplained_rad / 3, fatal
        found = fit.geometry.sampling * stretch_of(fit.values)
        sentence = (
            f"The frames fit a sampling of {found:.3f} pixels per wavelength/D, not the "
            f"{fit.geometry.sampling:.3f} given: check the f-number or NA, the pixel size, the binning "
            "and the wavelength."
        )
        return graded("wrong_sampling", error, limits, sentence)


def stretch_of(values: Values) -> float:
    """The fitted sampling over the given one."""
    return exp(min(max(float(values["sampling"][0]), -1), 1)) if "sampling" in values else 1.0
