"""What either stage, capturing or holding, makes of a frame."""

from typing import NamedTuple

import numpy as np

from aosense.estimation.findings import Finding
from aosense.estimation.focus.filter import FilterState, StateSpace
from aosense.estimation.focus.state import State
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.verdict.judge import Wording

# Below this gain, the frames do not show the moves that the mirror is said to have made.
LEAST_GAIN = 0.5


WORDING = Wording(
    suspects="the aberration may be too strong, or the optics or the moves may not be as given",
    remedy="more light or a larger dither",
    for_precision=": use more light, or allow a larger dither",
)


class Outcome(NamedTuple):
    """posterior: of the newest frame. filtered: the wavefront in it, without its turbulence.
    spread_rad: a further error, by mode, from other wavefronts that may be the true one.
    findings: of the tests that only frames in focus allow.
    """

    space: StateSpace
    posterior: Posterior[SpotFit]
    filtered: FilterState
    spread_rad: np.ndarray
    findings: list[Finding]
    state: State
