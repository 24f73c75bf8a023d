"""Whether a solution can be trusted, and if not, why."""

from typing import NamedTuple

import numpy as np

from aosense.estimation.fit import Fit
from aosense.estimation.search import Solution


class Verdict(NamedTuple):
    status: str
    warnings: list[str]


def widening(fit: Fit) -> float:
    return float(np.sqrt(max(fit.chi_square, 1.0) * fit.dispersion))


def judge(solution: Solution) -> Verdict:
    fit = solution.fit
    geometry = fit.model.geometry
    if geometry.planes == 1:
        return Verdict("single_plane", ["One plane cannot tell the sign of the even modes."])
    if geometry.diversity_rad(np.arange(geometry.planes)) < 0.02:
        return Verdict("no_diversity", ["All planes have the same defocus."])
    if fit.unexplained_rad > 0.25:
        return Verdict("poor_fit", ["The model does not explain the frames."])
    return Verdict("ok", [])
