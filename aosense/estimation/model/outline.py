"""The pupil's outline: where the beam is lit. It starts from the given pupil. Lengths are in its radius.

oval: (a, b). The rim is at 1 / r^2 = 1 + 2 (|(a, b)| - a cos 2t - b sin 2t), so the long axis spans the disc.
    That has a kink at a circle. A fit that starts from one adds a third number, in place of |(a, b)|.
obscuration: a central stop's radius beyond the given one, and its centre's x and y.
cut: a straight edge's distance from the centre, and the direction in which it lies.
vanes: their half-width, then each one's direction from the centre.
"""

from collections.abc import Collection

import numpy as np

from aosense.estimation.grid import PupilGrid
from aosense.estimation.model.groups import Values

OUTLINE_GROUPS = ("oval", "obscuration", "cut", "vanes")
_ROUNDED = 1e-3  # takes the kink out of |(a, b)| at a circle
_STEPS_PER_CELL = 32


def _edge_table() -> tuple[np.ndarray, np.ndarray]:
    """A step seen through Keys' cubic kernel. Unlike a grey edge, it does not dim the spot's wings."""
    t = np.abs((np.arange(4 * _STEPS_PER_CELL) + 0.5) / _STEPS_PER_CELL - 2)
    kernel = np.where(t < 1, 1.5 * t**3 - 2.5 * t**2 + 1, -0.5 * t**3 + 2.5 * t**2 - 4 * t + 2)
    rises = np.concatenate([[0], kernel / kernel.sum(), [0]])
    return (np.cumsum(rises) - rises).astype(np.float32), rises.astype(np.float32)


_LEVELS, _RISES = _edge_table()


def edge(grid: PupilGrid, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each cell is lit, `depth` inside an edge; and the derivative of that in `depth`."""
    per_radius = _STEPS_PER_CELL * grid.samples / 2
    place = np.fmin(np.fmax(depth * per_radius + (2 * _STEPS_PER_CELL + 1), 0), len(_LEVELS) - 1)
    index = place.astype(np.intp)
    rise = _RISES.take(index)
    return _LEVELS.take(index) + rise * (place - np.floor(place)), rise * per_radius


def oval_axes(oval: np.ndarray) -> tuple[float, float]:
    """The short axis over the long one, and the long one's angle in radians from +x towards +y."""
    return float((1 + 4 * np.hypot(*oval)) ** -0.5), float(np.arctan2(oval[1], oval[0]) / 2)


def outline_of(grid: PupilGrid, values: Values, free: Collection[str] = ()) -> tuple[np.ndarray, Values]:
    """Quadrature weights of the lit part, and their derivatives [number, cell] in the `free` groups.

    A moved edge is added as its difference from the given one, whose weights are more exact.
    """
    weights, changes = grid.weights, {}
    if "oval" in values:
        weights, change = _oval(grid, *values["oval"].tolist())
        changes["oval"] = np.array(change)
    if "obscuration" in values:
        difference, change = _obscuration(grid, *values["obscuration"].tolist())
        weights = weights + difference * grid.full_weight
        changes["obscuration"] = np.array(change) * grid.full_weight
    for name, shadow in (("cut", _cut), ("vanes", _vanes)):
        if name in values:
            passed, change = shadow(grid, *values[name].tolist())
            changes = {other: each * passed for other, each in changes.items()}
            changes[name] = np.array(change) * weights
            weights = weights * passed
    return weights, {name: change for name, change in changes.items() if name in free}


def _oval(grid: PupilGrid, a: float, b: float, *mean: float) -> tuple[np.ndarray, list[np.ndarray]]:
    squared, plus, cross = grid.radius**2, grid.x**2 - grid.y**2, 2 * grid.x * grid.y
    root = (a**2 + b**2 + _ROUNDED**2) ** 0.5
    size = mean[0] if mean else (a**2 + b**2) / root
    reach = np.sqrt(np.maximum((1 + 2 * size) * squared - 2 * a * plus - 2 * b * cross, 1e-6))
    lit, rise = edge(grid, 1 - reach)
    rise *= grid.full_weight / reach
    if mean:
        changes = [rise * plus, rise * cross, -rise * squared]
    else:
        growth = (1 + (_ROUNDED / root) ** 2) / root * squared
        changes = [rise * (plus - a * growth), rise * (cross - b * growth)]
    return grid.weights + (lit - edge(grid, 1 - grid.radius)[0]) * grid.full_weight, changes


def _obscuration(grid: PupilGrid, more: float, x: float, y: float) -> tuple[np.ndarray, list[np.ndarray]]:
    distance = np.hypot(grid.x - x, grid.y - y) + np.float32(1e-6)
    lit, rise = edge(grid, distance - (grid.obscuration + more))
    given = edge(grid, grid.radius - grid.obscuration)[0] if grid.obscuration else 1
    return lit - given, [-rise, rise * (x - grid.x) / distance, rise * (y - grid.y) / distance]


def _turned(grid: PupilGrid, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's distance along this direction, and across it."""
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    return grid.x * cos + grid.y * sin, grid.y * cos - grid.x * sin


def _cut(grid: PupilGrid, distance: float, angle: float) -> tuple[np.ndarray, list[np.ndarray]]:
    along, across = _turned(grid, angle)
    lit, rise = edge(grid, distance - along)
    return lit, [rise, -rise * across]


def _vanes(grid: PupilGrid, half_width: float, *angles: float) -> tuple[np.ndarray, list[np.ndarray]]:
    passed, in_width, in_angles = np.ones_like(grid.x), np.zeros_like(grid.x), []
    for angle in angles:
        along, across = _turned(grid, angle)
        outwards = np.clip(along * (grid.samples / 2) + 0.5, 0, 1)
        (left, left_rise), (right, right_rise) = (edge(grid, half_width + side) for side in (across, -across))
        passed -= outwards * (left + right - 1)
        in_width -= outwards * (left_rise + right_rise)
        in_angles.append(outwards * along * (left_rise - right_rise))
    return passed, [in_width, *in_angles]
