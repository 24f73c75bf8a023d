"""What either stage, capturing or holding, makes of a frame."""

from typing import NamedTuple

import numpy as np

from aosense.estimation.fit.posterior import Fit
from aosense.estimation.focus.belief import Belief
from aosense.estimation.focus.state import Camera, Habits, Hunt, Lock

# Below this gain, the frames do not show the moves that the mirror is said to have made.
LEAST_GAIN = 0.5


class Doubt(NamedTuple):
    status: str
    sentence: str


class Outcome(NamedTuple):
    """fit: of the newest frame. belief: the wavefront in it, without its air.

    spread_rad: a further error, by mode, from other wavefronts that may be the true one.
    """

    fit: Fit
    belief: Belief
    spread_rad: np.ndarray
    doubt: Doubt | None
    camera: Camera
    habits: Habits
    known: Lock | Hunt
