"""The part of the given pupil that the beam does not fill: a clipped or oval beam, an obscuration, dust.

Smooth modes cannot draw a shadow's edge. They leave some light inside it, so the Fisher matrix takes that
part as seen, and fine modes of the phase then bend the leftover light out of the frames.
"""

import numpy as np

from aosense.estimation.fit import Fit, inverse_of
from aosense.estimation.terms import CORE_NOLL

_LEAST_SHARE = 0.01
# On simulated shadows, the error over Z4 to Z37 was 1.4 to 3.5 times the RMS of the fine modes.
_ERROR_PER_FINE_RAD = 2.5


def shadow_of(fit: Fit) -> tuple[float, np.ndarray] | None:
    """The dim part, if it has an edge. A smooth taper is no shadow."""
    return fit.dim_part if "fine_amplitude" in fit.values and fit.dim_part[0] > _LEAST_SHARE else None


def with_shadow(fit: Fit, variance: np.ndarray) -> np.ndarray:
    """The `variance` of each mode from Z2, raised for having to carry the wavefront on into a shadow."""
    shadow = shadow_of(fit)
    if shadow is None:
        return variance
    grid = fit.model.grid
    modes = np.vstack([grid.modes(CORE_NOLL)[1:], grid.inside]).astype(float)
    from_all, from_lit = (
        np.diag(inverse_of((modes * weights) @ modes.T))[:-1]
        for weights in (grid.aperture, grid.aperture * shadow[1])
    )
    growth = np.pad(from_lit / from_all, (0, len(variance) - len(from_all)), mode="mean")
    return variance * growth + (_ERROR_PER_FINE_RAD * fit.fine_rad) ** 2 / (CORE_NOLL - 3)
