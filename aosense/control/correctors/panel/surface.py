"""Smooth maps over a panel, as cubic splines. Unlike polynomials, they stay tame where no light holds them.

Fits are penalised splines: P. H. C. Eilers and B. D. Marx, Statistical Science 11, 89 (1996).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil, comb
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

# The four uniform cubic B-splines over one interval, as [power, spline]
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def panel_axes(shape: tuple[int, int]) -> list[np.ndarray]:
    """x of each column, and y of each row."""
    return [np.arange(side) - (side - 1) / 2 for side in shape[::-1]]


@dataclass(frozen=True)
class Knots:
    """So many `intervals` along x and y, from `corner`. Beyond them a surface goes on as a parabola."""

    corner: tuple[float, float]
    spacing: float
    intervals: tuple[int, int]

    @classmethod
    def over(cls, low: np.ndarray, high: np.ndarray, spacing: float) -> Self:
        along, down = (max(ceil(span / spacing), 1) for span in high - low)
        x, y = (low + high - spacing * np.array([along, down])) / 2
        return cls((float(x), float(y)), float(spacing), (along, down))

    @property
    def shape(self) -> tuple[int, int]:
        """Of a surface's coefficients."""
        return self.intervals[1] + 3, self.intervals[0] + 3

    def _near(self, axis: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices and the values, each [place, 4], of the splines that reach each place."""
        at = (places - self.corner[axis]) / self.spacing
        first = np.clip(np.floor(at), 0, self.intervals[axis] - 1).astype(int)
        t = at - first
        cubed = t**3 - (t - np.clip(t, 0, 1)) ** 3
        return first[:, None] + np.arange(4), np.column_stack([t**0, t, t**2, cubed]) @ _CUBIC

    def along(self, axis: int, places: np.ndarray) -> np.ndarray:
        """[place, spline] on one axis: 0 is x."""
        matrix = np.zeros((len(places), self.intervals[axis] + 3))
        np.put_along_axis(matrix, *self._near(axis, places), axis=1)
        return matrix

    def design(self, points: np.ndarray) -> sparse.csr_array:
        """[point, coefficient], for points [(x, y), ...]."""
        (columns, in_x), (rows, in_y) = (self._near(axis, points[axis].ravel()) for axis in (0, 1))
        index = rows[:, :, None] * self.shape[1] + columns[:, None]
        values = in_y[:, :, None] * in_x[:, None]
        parts = (values.ravel(), index.ravel(), 16 * np.arange(len(rows) + 1))
        return sparse.csr_array(parts, shape=(len(rows), self.shape[0] * self.shape[1]))

    @cached_property
    def roughness(self) -> np.ndarray:
        """The quadratic form of the fourth derivatives, and a little of the third.

        A surface then goes on into a beam's faint wings as a cubic, and further out as a parabola.
        """
        form = np.zeros((self.shape[0] * self.shape[1],) * 2)
        for order, weight in ((4, 1.0), (3, 0.02)):
            for in_y in range(order + 1):
                steps = zip(self.shape, (in_y, order - in_y), strict=True)
                down, along = (np.diff(np.eye(side), times, axis=0) for side, times in steps)
                form += weight * comb(order, in_y) * np.kron(down.T @ down, along.T @ along)
        return form

    def fit(
        self, design: sparse.csr_array, values: np.ndarray, weights: np.ndarray, stiffness: float
    ) -> np.ndarray:
        """Coefficients [..., y, x] for `values` [..., row of `design`], by weighted least squares."""
        weighted = sparse.csr_array(design.multiply(weights[:, None]))
        normal = (design.T @ weighted).toarray() + stiffness * self.roughness
        normal.flat[:: len(normal) + 1] += 1e-12 * normal.diagonal().max()
        return cho_solve(cho_factor(normal), weighted.T @ values.T).T.reshape(*values.shape[:-1], *self.shape)


@lru_cache(maxsize=4)
def _to_panel(knots: Knots, shape: tuple[int, int]) -> list[np.ndarray]:
    return [knots.along(axis, places).astype(np.float32) for axis, places in enumerate(panel_axes(shape))]


@dataclass(frozen=True, eq=False)
class Surface:
    """A phase in radians."""

    knots: Knots
    coefficients: np.ndarray

    @classmethod
    def of(cls, knots: Knots, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        """The surface nearest to a function of points [(x, y), ...], over all of the knots."""
        pairs = zip(knots.corner, knots.intervals, strict=True)
        axes = [start + knots.spacing * np.linspace(0, count, 3 * count + 4) for start, count in pairs]
        along, down = (np.linalg.pinv(knots.along(axis, places)) for axis, places in enumerate(axes))
        return cls(knots, down @ function(np.array(np.meshgrid(*axes))) @ along.T)

    def at(self, points: np.ndarray) -> np.ndarray:
        return (self.knots.design(points) @ self.coefficients.ravel()).reshape(points.shape[1:])

    def on_panel(self, shape: tuple[int, int]) -> np.ndarray:
        along, down = _to_panel(self.knots, shape)
        return down @ self.coefficients.astype(np.float32) @ along.T
