"""Families of shapes that an actuator may make, and what a beam's Zernikes see of them.

A family is a few terms whose amounts are fitted, so the data decide how much of each there is.
"""

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aosense.control.calibration import Geometry
from aosense.control.law.beam import Beam, gram_of
from aosense.optics.zernike import noll_to_nm, pupil_coordinates, zernike_basis

# plate: a local bump on a skirt. sheet: a membrane or a bimorph, which each electrode curves, so that all
# of it moves. held plate: a bump on a plate that also feels its rim.
FAMILIES = ("plate", "sheet", "held plate")
_SKIRTS = (2.0, 4.5)  # widths, over the bump's
_RIM_HARMONICS = 6
_CELLS_PER_PITCH = 3.2


class Shape(NamedTuple):
    """A bump is exp(-(r / width)^power), with r in pitches. On a sheet, `width` is the electrode's size."""

    width: float = 0.9
    power: float = 2.0


class MirrorModel:
    """A mirror with these `positions`, under a beam with this map of `amplitude`."""

    def __init__(self, positions: np.ndarray, max_noll: int, amplitude: np.ndarray | None = None) -> None:
        self.positions = positions
        self._centres = positions @ [1, 1j]
        if amplitude is None or not amplitude.size:
            amplitude = (np.hypot(*pupil_coordinates(128)) <= 1).astype(float)
        self.beam = Beam(gram_of(amplitude, max_noll))
        across = np.ptp(positions, axis=0).max()
        samples = ceil(max(32, _CELLS_PER_PITCH * across, 3 * noll_to_nm(max_noll)[0]))
        x, y = pupil_coordinates(samples)
        coarse = _resampled(amplitude, samples)
        lit = (coarse > 0.02 * coarse.max()) & (np.hypot(x, y) < 1)
        self._points, self._share = (x + 1j * y)[lit], coarse[lit] / coarse[lit].sum()
        self._basis = zernike_basis(max_noll, x[lit], y[lit])
        weighted = self._basis * self._share
        self._fit = np.linalg.pinv(weighted @ self._basis.T, 1e-8, hermitian=True) @ weighted
        self._project = (self.beam.weights @ self._fit[1:]).astype(np.float32)

    def terms(self, geometry: Geometry, shape: Shape) -> np.ndarray:
        """[term, mode of the beam, actuator]."""
        points = geometry.on_mirror(self._points)
        local = [self._project @ term for term in self._local(geometry.family, shape, points)]
        rim = [(self._project @ left) @ right for left, right in self._rim(geometry.family, points)]
        return np.array([*local, *rim], float)

    def maps(self, geometry: Geometry, shape: Shape, amounts: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[point, actuator] OPD at a command of 1, with points as x + iy on the mirror."""
        rim = (left @ right for left, right in self._rim(geometry.family, points))
        terms = (*self._local(geometry.family, shape, points), *rim)
        return sum((amount * term for amount, term in zip(amounts, terms, strict=True)), np.zeros(1))

    def unseen_m(self, geometry: Geometry, shape: Shape, amounts: np.ndarray) -> np.ndarray:
        """What the actuators make beyond the measured modes, as `Calibration.unseen_m`."""
        maps = self.maps(geometry, shape, amounts, geometry.on_mirror(self._points))
        beyond = maps - self._basis.T @ (self._fit @ maps)
        values, vectors = np.linalg.eigh((beyond.T * self._share) @ beyond)
        return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

    def stroke_and_coupling(
        self, geometry: Geometry, shape: Shape, amounts: np.ndarray
    ) -> tuple[float, float]:
        """The middle actuator's height over the beam's edge, and the share of that left a pitch away."""
        ring = np.exp(2j * np.pi * np.arange(12) / 12)
        middle = int(np.abs(self._centres - geometry.on_mirror(np.zeros(1, complex))).argmin())
        centre = self._centres[middle]
        points = np.concatenate([np.full(12, centre), centre + ring, geometry.on_mirror(ring)])
        peak, near, edge = self.maps(geometry, shape, amounts, points)[:, middle].reshape(3, -1).mean(axis=1)
        return float(peak - edge), float((near - edge) / ((peak - edge) or 1.0))

    def _from_middle(self, points: np.ndarray) -> np.ndarray:
        middle = self._centres.mean()
        return (points - middle) / (np.abs(self._centres - middle).max() + 0.5)

    def _local(self, family: str, shape: Shape, points: np.ndarray) -> Iterator[np.ndarray]:
        offsets = points.astype(np.complex64)[:, None] - self._centres.astype(np.complex64)
        squared = (offsets.real**2 + offsets.imag**2) / np.float32(shape.width**2)
        if family == "sheet":
            yield (cone := -np.log1p(4 * squared))
            # Electrodes in rings are larger the further out they lie.
            yield cone * np.abs(self._from_middle(self._centres)).astype(np.float32) ** 2
            return
        # The floor keeps far tails from becoming denormal numbers, which are slow.
        yield np.exp(-np.minimum(squared ** np.float32(shape.power / 2), 30))
        for skirt in _SKIRTS:
            yield np.exp(-np.minimum(squared / np.float32(skirt**2), 30))

    def _rim(self, family: str, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """How a round rim answers a load, as factors [point, 2] and [2, actuator] for each harmonic."""
        if family == "plate":
            return
        here, there = self._from_middle(points), self._from_middle(self._centres)
        bent = np.abs(here) ** 2
        pairs = [(here**m, there**m) for m in range(1, _RIM_HARMONICS + 1)]
        pairs += [(bent * here**m, there**m) for m in range(4)] + [(bent + 0j, np.abs(there) ** 2 + 0j)]
        for left, right in pairs:
            yield (
                np.column_stack([left.real, left.imag]).astype(np.float32),
                np.array([right.real, right.imag]),
            )


def _resampled(amplitude: np.ndarray, samples: int) -> np.ndarray:
    cells = (np.array(pupil_coordinates(4 * samples)[::-1]) + 1) * len(amplitude) / 2 - 0.5
    fine = ndimage.map_coordinates(amplitude.astype(float), cells, order=0, mode="nearest")
    return fine.reshape(samples, 4, samples, 4).mean(axis=(1, 3))
