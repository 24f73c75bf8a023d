"""The pupil's outline: where the beam is lit. Angles run from +x towards +y.

A moved edge is added as its difference from the given one, whose quadrature weights are more exact.
"""

from typing import Any

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import FitView, OutlineBlock, degrees, padded
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.grid import PupilGrid

Outline = tuple[np.ndarray, np.ndarray | None, np.ndarray]
Shadows = list[tuple[np.ndarray, np.ndarray]]
_ROUNDED = 1e-3  # takes the kink out of |(a, b)| at a circle


def _around(count: int) -> np.ndarray:
    return np.linspace(0, 2 * np.pi, count, endpoint=False)


class Oval(OutlineBlock):
    """(a, b): the rim is at 1 / r^2 = 1 + 2 (|(a, b)| - a cos 2t - b sin 2t), and so spans the disc.

    That has a kink at a circle. A fit that starts from one has a third number, in place of |(a, b)|.
    It reports `oval`, which is 1 - short axis / long axis, and the long axis's `oval_angle_deg`.
    """

    name, slots = "oval", 2
    width, wide, narrowest, step = 0.04, 0.06, 0.04, 0.04
    needs_sharp_frames = True

    def outline(self, grid: PupilGrid, weights: np.ndarray, numbers: np.ndarray) -> Outline:
        a, b, *mean = numbers.tolist()
        squared, plus, cross = grid.radius**2, grid.x**2 - grid.y**2, 2 * grid.x * grid.y
        root = (a**2 + b**2 + _ROUNDED**2) ** 0.5
        size = mean[0] if mean else (a**2 + b**2) / root
        reach = np.sqrt(np.maximum((1 + 2 * size) * squared - 2 * a * plus - 2 * b * cross, 1e-6))
        lit, rise = grid.edge(1 - reach)
        rise *= grid.full_weight / reach
        if mean:
            changes = [rise * plus, rise * cross, -rise * squared]
        else:
            growth = (1 + (_ROUNDED / root) ** 2) / root * squared
            changes = [rise * (plus - a * growth), rise * (cross - b * growth)]
        return weights + (lit - grid.edge(1 - grid.radius)[0]) * grid.full_weight, None, np.array(changes)

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        if not fit.sharp or not self.applies(fit.geometry):
            return 0
        return 3 if first_round and not fit.values.keys() & {self.name, "sampling"} else 2

    def starts(self, geometry: Geometry, observation: Observation) -> list[np.ndarray]:
        return [0.06 * np.array([np.cos(angle), np.sin(angle)]) for angle in _around(4)]

    def report(self, fit: FitView) -> dict[str, Any]:
        if not self.is_shown(fit):
            return {}
        a, b = fit.values[self.name][:2].tolist()
        ratio = (1 + 4 * float(np.hypot(a, b))) ** -0.5
        return {"oval": 1 - ratio, "oval_angle_deg": degrees(np.arctan2(b, a) / 2, 180)}


class Obscuration(OutlineBlock):
    """A central stop's radius beyond the given one, and its centre's x and y.

    It reports `obscuration`, over the pupil's diameter, and `obscuration_offset_radii`.
    """

    name, slots = "obscuration", 3
    width, wide, step = 0.02, 0.1, 0.04

    def outline(self, grid: PupilGrid, weights: np.ndarray, numbers: np.ndarray) -> Outline:
        more, x, y = numbers.tolist()
        distance = np.hypot(grid.x - x, grid.y - y) + np.float32(1e-6)
        lit, rise = grid.edge(distance - (grid.obscuration + more))
        given = grid.edge(grid.radius - grid.obscuration)[0] if grid.obscuration else 1
        changes = np.array([-rise, rise * (x - grid.x) / distance, rise * (y - grid.y) / distance])
        return weights + (lit - given) * grid.full_weight, None, changes * grid.full_weight

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        return self.slots * (fit.sharp and fit.geometry.setup.optics.obscuration > 0)

    def stays(self, fit: FitView) -> bool:
        given = fit.geometry.setup.optics.obscuration > 0
        return fit.sharp and (given or is_clear(fit, self.name, fit.values[self.name][0]))

    def starts(self, geometry: Geometry, observation: Observation) -> list[np.ndarray]:
        return [np.array([radius, 0, 0]) for radius in (0.25, 0.4) if not geometry.setup.optics.obscuration]

    def shadows(self, geometry: Geometry, x: np.ndarray, y: np.ndarray) -> Shadows:
        return [(np.array([radius, 0, 0]), np.hypot(x, y) < radius) for radius in np.arange(0.08, 0.7, 0.04)]

    def report(self, fit: FitView) -> dict[str, Any]:
        more, x, y = fit.values[self.name].tolist()
        size = fit.geometry.setup.optics.obscuration + more
        return {"obscuration": size, "obscuration_offset_radii": [x, y]} if self.is_shown(fit) else {}


class Cut(OutlineBlock):
    """A straight edge that clips the beam: its distance from the centre, and the direction in which it lies.

    It reports them as `cut_radii` and `cut_angle_deg`.
    """

    name, slots = "cut", 2
    learnt, step = False, 0.1

    def shape(self, slots: int) -> np.ndarray:
        return padded((1, 10), slots)

    def outline(self, grid: PupilGrid, weights: np.ndarray, numbers: np.ndarray) -> Outline:
        distance, angle = numbers.tolist()
        along, across = _turned(grid.x, grid.y, angle)
        lit, rise = grid.edge(distance - along)
        return weights * lit, lit, np.array([rise, -rise * across]) * weights

    def stays(self, fit: FitView) -> bool:
        return is_clear(fit, self.name, 1 - fit.values[self.name][0])

    def starts(self, geometry: Geometry, observation: Observation) -> list[np.ndarray]:
        return [np.array([0.72, angle]) for angle in _around(8)]

    def shadows(self, geometry: Geometry, x: np.ndarray, y: np.ndarray) -> Shadows:
        distances = 1 - np.linspace(0.9, 0.28, 7) ** 2  # closer near the rim, where the area changes fastest
        return [
            (np.array([far, angle]), _turned(x, y, angle)[0] > far)
            for far in distances
            for angle in _around(24)
        ]

    def report(self, fit: FitView) -> dict[str, Any]:
        distance, angle = fit.values[self.name].tolist()
        return {"cut_radii": distance, "cut_angle_deg": degrees(angle, 360)}


class Vanes(OutlineBlock):
    """Their half-width, then each one's direction from the centre.

    It reports `vane_angles_deg`, and `vane_width` over the pupil's diameter.
    """

    name, slots, most_slots = "vanes", 0, 13
    learnt, step = False, 0.05

    def shape(self, slots: int) -> np.ndarray:
        return padded((0.05, 10), slots)

    def outline(self, grid: PupilGrid, weights: np.ndarray, numbers: np.ndarray) -> Outline:
        half_width, *angles = numbers.tolist()
        passed, in_width, in_angles = np.ones_like(grid.x), np.zeros_like(grid.x), []
        for angle in angles:
            along, across = _turned(grid.x, grid.y, angle)
            outwards = np.clip(along * (grid.samples / 2) + 0.5, 0, 1)
            (left, left_rise), (right, right_rise) = (grid.edge(half_width + s) for s in (across, -across))
            passed -= outwards * (left + right - 1)
            in_width -= outwards * (left_rise + right_rise)
            in_angles.append(outwards * along * (left_rise - right_rise))
        return weights * passed, passed, np.array([in_width, *in_angles]) * weights

    def stays(self, fit: FitView) -> bool:
        return is_clear(fit, self.name, fit.values[self.name][0])

    def shadows(self, geometry: Geometry, x: np.ndarray, y: np.ndarray) -> Shadows:
        angles = _around(144)
        single = np.array(
            [(a > 0) & (np.abs(b) < 0.035) for a, b in (_turned(x, y, each) for each in angles)]
        )
        steps = [len(angles) // count for count in (2, 3, 4, 6)]
        sets = [slice(first, None, step) for step in steps for first in range(step)]
        return [(np.array([0.012, *angles[each]]), single[each].max(axis=0)) for each in sets]

    def report(self, fit: FitView) -> dict[str, Any]:
        half_width, *angles = fit.values[self.name].tolist()
        return {"vane_angles_deg": sorted(degrees(angle, 360) for angle in angles), "vane_width": half_width}


def is_clear(fit: FitView, name: str, size: float) -> bool:
    """Whether a feature that was looked for in many places, whose first number is its size, is real."""
    return bool(size > thresholds.FEATURE_SIGMA * fit.sigma(name)[0])


def _turned(x: np.ndarray, y: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Each place's distance along this direction, and across it."""
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    return x * cos + y * sin, y * cos - x * sin
