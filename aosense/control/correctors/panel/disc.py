"""The estimator's pupil, as it lies on a panel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aosense.control.correctors.panel.surface import Knots
from aosense.optics.zernike import pupil_coordinates

_INTERVALS_PER_RADIUS = 13


@dataclass(frozen=True, eq=False)
class Disc:
    """The unit disc holds all of the beam. Its axes are the camera's, however that is turned or flipped.

    to_camera: from a grating to the move (x, y) of its first order, in the camera's pixels.
    """

    shape: tuple[int, int]
    to_camera: np.ndarray
    centre: np.ndarray
    radius: float

    @property
    def sampling(self) -> float:
        """The camera's pixels per wavelength/D."""
        return float(np.sqrt(abs(np.linalg.det(self.to_camera))) / (2 * self.radius))

    @property
    def flipped(self) -> bool:
        return bool(np.linalg.det(self.to_camera) < 0)

    @property
    def rotation_deg(self) -> float:
        """The panel's axes are mirrored in x if `flipped`, and then turned so far from +x towards +y."""
        (a, b), (c, d) = self.to_camera * [-1 if self.flipped else 1, 1]
        return float(np.degrees(np.arctan2(c - b, a + d)))

    @property
    def _axes(self) -> np.ndarray:
        # A phase that rises along one of the pupil's axes moves the spot down that axis of the camera.
        return -self.to_camera.T / (2 * self.sampling)

    def points(self, samples: int) -> np.ndarray:
        """[(x, y), row, column]: the places on the panel of the cells of a pupil map."""
        return np.tensordot(self._axes, np.array(pupil_coordinates(samples)), 1) + self.centre[:, None, None]

    def in_pupil(self, points: np.ndarray) -> np.ndarray:
        """From places [(x, y), ...] on the panel to the same in pupil radii."""
        return (np.linalg.solve(self._axes, (points.reshape(2, -1).T - self.centre).T)).reshape(points.shape)

    def cover(self, samples: int) -> np.ndarray:
        """How much of each cell of a pupil map is on the panel and in the disc."""
        inside = (np.array(self.shape[::-1])[:, None, None] / 2 - np.abs(self.points(samples))) / self.radius
        depths = np.array([*inside, 1 - np.hypot(*pupil_coordinates(samples))])
        return np.prod(np.clip(depths * samples / 2 + 0.5, 0, 1), axis=0)

    @cached_property
    def knots(self) -> Knots:
        half, reach = np.array(self.shape[::-1]) / 2, np.linalg.norm(self._axes, axis=1)
        low, high = np.maximum(self.centre - reach, -half), np.minimum(self.centre + reach, half)
        return Knots.over(low, high, self.radius / _INTERVALS_PER_RADIUS)
