"""A first idea of the beam, from two lenses of opposite sign.

A lens sends each ray to a place on the camera that tells where it met the panel. Whatever the aberration,
the light's centroid then moves with the beam's place, and its covariance grows with the beam's. What
differs between the two lenses is the aberration's own focus and astigmatism.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_sylvester

from aosense_calibration.modulator.light import Blob

_MOST_ROUNDS = 4


class Outline(NamedTuple):
    """The beam's centroid and covariance on the panel, and a lens that takes out most of its curvature.

    A lens is a matrix, from a place to the grating there.
    """

    centre: np.ndarray
    covariance: np.ndarray
    lens: np.ndarray

    def whitening(self) -> np.ndarray:
        variances, axes = np.linalg.eigh(self.covariance)
        return axes / np.sqrt(variances) @ axes.T


Phase = Callable[[np.ndarray], np.ndarray]


def lens_phase(lens: np.ndarray, centre: np.ndarray) -> Phase:
    def phase(points: np.ndarray) -> np.ndarray:
        offsets = np.moveaxis(points, 0, -1) - centre
        return np.pi * np.sum(offsets @ lens * offsets, axis=-1)

    return phase


def outline_beam(
    look: Callable[[Phase], Blob], plain: Blob, shape: tuple[int, int], to_camera: np.ndarray, room_px: float
) -> Outline:
    """`look` shows a phase and returns the first order's light. `plain` is that with no phase."""
    to_panel, scale = np.linalg.inv(to_camera), abs(np.linalg.det(to_camera)) ** 0.5
    sides = np.array(shape[::-1], float)
    found = Outline(np.zeros(2), np.eye(2) * (0.19 * sides.min()) ** 2, np.zeros((2, 2)))
    for count in range(_MOST_ROUNDS):
        if count:
            plain = look(lens_phase(found.lens, found.centre))
        diffraction_px = scale / (4 * np.pi * np.linalg.det(found.covariance) ** 0.25)
        spread_px = min(max(1.1 * plain.size, 7 * diffraction_px, 5.0), room_px / 4)
        test = found.whitening() * spread_px / scale
        plus, minus = (look(lens_phase(found.lens + sign * test, found.centre)) for sign in (1, -1))

        from_test = np.linalg.inv(test) @ to_panel
        centre = np.clip(found.centre + from_test @ (plus.centre - minus.centre) / 2, -sides / 2, sides / 2)
        grown = (plus.covariance + minus.covariance) / 2 - plain.covariance
        shares, axes = np.linalg.eigh(to_panel @ grown @ to_panel.T * (scale / spread_px) ** 2)
        # A beam much smaller than was thought is lost in the aberration. Stronger lenses will show it.
        root = from_test @ to_camera @ axes * np.sqrt(shares.clip(0.06, 16)) * spread_px / scale
        covariance, lens = root @ root.T, found.lens
        if clear := shares[0] > 0.12:
            uneven = to_panel @ (plus.covariance - minus.covariance) @ to_panel.T / 2
            lens = lens - solve_sylvester(test @ covariance, covariance @ test, uneven)
        found = Outline(centre, covariance, lens)
        if clear and (max(plus.size, minus.size) < room_px / 2.2 or count):
            break
    return found
