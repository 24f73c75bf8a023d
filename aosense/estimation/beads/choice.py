"""Whether a stack is one spot, a field of separate beads, or too crowded for either."""

from typing import NamedTuple

import numpy as np

from aosense.errors import InputError
from aosense.estimation.beads.finding import CROWDED, FAINT, MOST_SPOTS, Spots, find_spots
from aosense.estimation.frames.window import Window, find_window, least_width, window_about
from aosense.estimation.geometry import Geometry

_SURELY_A_FIELD = 3  # single beads. Fewer may be lobes of one strongly aberrated spot.
_CROWD = 6
_LEAST_SINGLE_SHARE = 0.15


class Layout(NamedTuple):
    """window: to fit as one spot first, if any. chosen: the `spots` to fit as a field otherwise, if any."""

    window: Window | None
    spots: Spots | None = None
    chosen: tuple[int, ...] = ()


def choose(stack: np.ndarray, geometry: Geometry) -> Layout:
    if geometry.setup.spot is not None:
        return _at_spot(stack, geometry, *geometry.setup.spot)
    window = find_window(stack, geometry)
    if max(np.divide(stack.shape[2:], geometry.samplings)) < 1.15 * least_width(geometry):
        return Layout(window)
    spots = find_spots(stack, geometry)
    bright = np.array(spots.reasons) != FAINT
    beyond = np.count_nonzero(bright & ~_within(spots.places, window))
    single = tuple(spots.single)
    crowded = len(single) < _LEAST_SINGLE_SHARE * np.count_nonzero(bright) or len(bright) >= MOST_SPOTS
    if (crowded or spots.cluttered) and beyond >= _CROWD:
        raise InputError(CROWDED)
    if spots.cluttered:
        return Layout(window)
    if len(single) >= _SURELY_A_FIELD or (single and beyond):
        return Layout(None, spots, single)
    return Layout(window, spots, single if len(single) > 1 else ())


def _at_spot(stack: np.ndarray, geometry: Geometry, x: float, y: float) -> Layout:
    height, width = stack.shape[2:]
    if not (-0.5 <= x <= width - 0.5 and -0.5 <= y <= height - 0.5):
        raise InputError(f"spot {x:g},{y:g} is outside the frames, which are {width} wide and {height} high")
    spots, least = find_spots(stack, geometry), least_width(geometry)
    away = np.hypot(*((spots.places - (y, x)) / geometry.samplings).T)
    if not len(away) or away.min() > least / 2:
        nearest = (
            ": the nearest is at {1:.0f},{0:.0f}".format(*spots.places[away.argmin()]) if len(away) else ""
        )
        raise InputError(f"there is no spot near {x:g},{y:g} (column, row){nearest}")
    place = spots.places[chosen := int(away.argmin())]
    others = np.abs((spots.places - place) / geometry.samplings).max(axis=1) < least
    if np.count_nonzero(others & (spots.heights > 0.05 * spots.heights[chosen])) > 1:
        return Layout(None, spots, (chosen,))
    return Layout(window_about(place + 0.5, least, geometry, (height, width)))


def _within(places: np.ndarray, window: Window) -> np.ndarray:
    return np.all((places >= window.corner) & (places < np.add(window.corner, window.shape)), axis=1)
