"""The next dither: its shape, and a size that suits the light and the drift."""

from functools import cache
from math import log, sqrt

import numpy as np

from aosense.estimation.focus.belief import Space
from aosense.estimation.focus.outcome import Outcome
from aosense.estimation.focus.state import Lock
from aosense.estimation.model.groups import radial_orders

_SHAPES = 16
# Z4 to Z8. The coma shows the sign of the mirror's response. With even moves alone, a response of the
# wrong sign would fit the twin.
_CAPTURING = np.array([[0.93, 0, 0, 0.37, 0], [0, 0.93, 0, 0, 0.37], [0, 0, 0.93, -0.26, -0.26]])
_LEAST_RAD, _MOST_CAPTURING_RAD = 0.04, 0.7
# The even modes show as their product with the dither. That outweighs their own square, whose sign is
# lost, while the dither is this many times their expected error.
_OVER_ERROR = 1.3


def rad_for_cost(cost: float) -> float:
    """The RMS that costs this share of the Strehl ratio."""
    return sqrt(-log(1 - cost))


def next_dither_rad(space: Space, outcome: Outcome, frames: int, cost: float) -> np.ndarray:
    """Modes from Z2, for the frame after so many `frames`."""
    most_rad, motion = rad_for_cost(cost), outcome.habits.motion
    if isinstance(outcome.known, Lock):
        variances = outcome.belief.covariance.diagonal() + motion.air_rad**2 * space.air_shares
        error_rad = sqrt(float(variances @ space.even) + motion.drift_rad**2)
        size_rad = min(max(_OVER_ERROR * error_rad, _LEAST_RAD), most_rad)
        shape = _holding_shapes(space.modes)[frames // 2 % _SHAPES]
    else:  # A spot that is spoilt already has little to lose.
        size_rad = max(min(space.rms_rad(outcome.belief.mean) / 2, _MOST_CAPTURING_RAD), min(most_rad, 0.3))
        shape = np.pad(_CAPTURING[frames % 3], (2, space.modes - 7))
    return shape * (size_rad * (-1) ** frames)


@cache
def _holding_shapes(modes: int) -> np.ndarray:
    """[shape, mode], each of unit RMS.

    An even mode's sign shows only where the dither puts light on its speckles. So the dither has all the
    even modes, in sizes that fall as those of a drift do, and with signs that change from pair to pair.
    """
    orders = radial_orders(range(1, modes + 1))
    sizes = (orders % 2 == 0) / orders
    return np.random.default_rng(0).choice([-1, 1], (_SHAPES, modes)) * sizes / np.linalg.norm(sizes)
