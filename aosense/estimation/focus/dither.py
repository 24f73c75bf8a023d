"""The next dither: its shape, and a size that suits the light and the drift."""

from functools import cache
from math import log, sqrt

import numpy as np

from aosense.estimation.blocks.block import radial_orders
from aosense.estimation.focus.filter import StateSpace
from aosense.estimation.focus.outcome import Outcome
from aosense.estimation.focus.state import Lock

_SHAPES = 16
# Z4 to Z8. The coma shows the sign of the mirror's response. With even moves alone, a response of the
# wrong sign would fit the twin.
_CAPTURING = np.array([[0.93, 0, 0, 0.37, 0], [0, 0.93, 0, 0, 0.37], [0, 0, 0.93, -0.26, -0.26]])
_LEAST_RAD, _LEAST_CAPTURING_RAD, _MOST_CAPTURING_RAD = 0.04, 0.45, 0.7
# The even modes show as their product with the dither. That outweighs their own square, whose sign is
# lost, while the dither is this many times their expected error.
_OVER_ERROR, _OVER_LEFT = 1.3, 2.0
_PLAIN_SIGN_RAD = 0.04  # a larger mode, such as a target, shows its sign with any dither


def rad_for_cost(cost: float) -> float:
    """The RMS that costs this share of the Strehl ratio."""
    return sqrt(-log(1 - cost))


def next_dither_rad(space: StateSpace, outcome: Outcome, cost: float) -> np.ndarray:
    """Modes from Z2, for the next frame."""
    most_rad, motion, frames = rad_for_cost(cost), outcome.state.hyper.motion, outcome.state.frames
    if lock := outcome.state.lock:
        variances = (
            outcome.filtered.covariance.diagonal() + motion.turbulence_rad**2 * space.turbulence_shares
        )
        error_rad = sqrt(float(variances @ space.even) + motion.drift_rad**2)
        size_rad = max(_OVER_ERROR * error_rad, _LEAST_RAD)
        shape = _holding_shapes(space.modes)[frames // 4 % _SHAPES]
        if frames // 2 % 2 == 0 and (left_rad := space.rms_rad(left := _left_over(space, lock))):
            shape, size_rad = left / left_rad, max(size_rad, _OVER_LEFT * left_rad)
        size_rad = min(size_rad, most_rad)
    else:  # A spot that is spoilt already has little to lose.
        least_rad = min(3 * most_rad, _LEAST_CAPTURING_RAD)
        size_rad = max(min(space.rms_rad(outcome.filtered.mean) / 2, _MOST_CAPTURING_RAD), least_rad)
        shape = np.pad(_CAPTURING[frames % 3], (2, space.modes - 7))
        finer = _holding_shapes(space.modes)[frames % _SHAPES] * (space.orders > 2)
        shape += finer * (0.5 * least_rad / size_rad / np.linalg.norm(finer))
        shape /= np.linalg.norm(shape)
    return shape * (size_rad * (-1) ** frames)


def _left_over(space: StateSpace, lock: Lock) -> np.ndarray:
    """The even modes that seem to remain, which every other pair of dithers probes.

    They may be light that the model lacks, or have the wrong sign, and correcting them would then build up
    their twin. A larger dither of their own shape reverses them in one frame of the two. If that frame is
    the worse one, the filter state is drawn through zero.
    """
    return (lock.steady * space.even)[: space.modes].clip(-_PLAIN_SIGN_RAD, _PLAIN_SIGN_RAD)


@cache
def _holding_shapes(modes: int) -> np.ndarray:
    """[shape, mode], each of unit RMS.

    An even mode's sign shows only where the dither puts light on its speckles. So the dither has all the
    even modes, in sizes that fall as those of a drift do, and with signs that change from pair to pair.
    """
    orders = radial_orders(range(1, modes + 1))
    sizes = (orders % 2 == 0) / orders
    return np.random.default_rng(0).choice([-1, 1], (_SHAPES, modes)) * sizes / np.linalg.norm(sizes)
