"""The pupil, the planes' known phases and the modes, on one grid. Maps are flattened, in float32."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy.ndimage import distance_transform_edt

from aosense.errors import InputError
from aosense.estimation.setup import Setup
from aosense.optics.pupil import corner_modes, resample, sample_pupil
from aosense.optics.vector import depth_phase, dipole_pupils, smooth_depth_phase
from aosense.optics.zernike import pupil_coordinates, zernike_basis

_STEPS_PER_CELL = 32


def _edge_table() -> tuple[np.ndarray, np.ndarray]:
    """A step seen through Keys' cubic kernel. Unlike a grey edge, it does not dim the spot's wings."""
    t = np.abs((np.arange(4 * _STEPS_PER_CELL) + 0.5) / _STEPS_PER_CELL - 2)
    kernel = np.where(t < 1, 1.5 * t**3 - 2.5 * t**2 + 1, -0.5 * t**3 + 2.5 * t**2 - 4 * t + 2)
    rises = np.concatenate([[0], kernel / kernel.sum(), [0]])
    return (np.cumsum(rises) - rises).astype(np.float32), rises.astype(np.float32)


_LEVELS, _RISES = _edge_table()


class PupilGrid:
    """defocus_rad: how much of the defocus shape each plane has.

    dipoles: the vector model's factors on the pupil, as [pupil, cell], or None.
    """

    def __init__(self, setup: Setup, samples: int, defocus_rad: np.ndarray) -> None:
        self.samples, self._optics = samples, setup.optics
        grey, weights = sample_pupil(setup.optics, samples)
        if np.sum(grey**2) < 0.02 * samples**2:
            raise InputError("the pupil is almost closed: check the obscuration, spiders and pupil image")
        self.aperture = grey.astype(np.float32).ravel()
        self.obscuration = setup.optics.obscuration
        self.x, self.y = (axis.ravel().astype(np.float32) for axis in pupil_coordinates(samples))
        self.radius = np.hypot(self.x, self.y)
        # The cells that light can reach, with room for a central stop that is smaller than was given
        self.inside = (self.aperture > 0) | (self.radius < 1)
        self.reported = self.inside if setup.optics.lit_corners else self.radius <= 1
        self._x, self._y = (axis.ravel()[self.inside] for axis in pupil_coordinates(samples))
        # Scaled so that the intensity per (wavelength/D)^2 sums to one.
        scale = 1 / (samples * np.sqrt(np.sum(weights * grey)))
        self.weights = (weights * scale).astype(np.float32).ravel()
        self.full_weight = (self.inside * scale).astype(np.float32)

        # Row 0 is the shape that the planes' positions multiply, per unit of Z4. Row j is Z(j + 1).
        self._modes = np.zeros((1, samples**2), np.float32)
        self._modes[0, self.inside] = defocus_shape(setup, np.hypot(self._x, self._y))
        self.known_phase = np.outer(defocus_rad, self._modes[0]).astype(np.float32)
        if setup.diversity is not None:
            maps = np.array([resample(_filled_outside(opd), samples).ravel() for opd in setup.diversity])
            self.known_phase += maps * self.inside * (2 * np.pi / setup.optics.wavelength)
        self.dipoles: np.ndarray | None = None
        if setup.optics.sample_index is not None:
            dipoles = dipole_pupils(setup.optics, samples).reshape(-1, samples**2)
            power = np.sum(np.abs(dipoles) ** 2, axis=0) @ self.aperture**2 / np.sum(self.aperture**2)
            self.dipoles = (dipoles / np.sqrt(power)).astype(np.complex64)
            depth = smooth_depth_phase(setup.optics, self.radius.astype(float))
            depth -= depth[self.inside].mean() + depth_defocus_rad(setup) * self._modes[0]
            self.known_phase += depth * self.inside

    def edge(self, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each cell is lit, `depth` inside an edge; and the derivative of that in `depth`."""
        per_radius = _STEPS_PER_CELL * self.samples / 2
        place = np.fmin(np.fmax(depth * per_radius + (2 * _STEPS_PER_CELL + 1), 0), len(_LEVELS) - 1)
        index = place.astype(np.intp)
        rise = _RISES.take(index)
        return _LEVELS.take(index) + rise * (place - np.floor(place)), rise * per_radius

    def lit_share(self, weights: np.ndarray) -> np.ndarray:
        """How far each cell is lit, for an outline with these quadrature weights, which ripple at an edge."""
        return (self.aperture + (weights - self.weights) / self.full_weight.max()).clip(0, 1)

    def changed(self, weights: np.ndarray, known_phase: np.ndarray) -> "PupilGrid":
        """The same grid with another pupil and other planes."""
        grid = copy(self)
        vars(grid).pop("_lit_pairs", None)
        lit = self.lit_share(weights)
        kept = (lit > 0.1) | (np.abs(lit - self.aperture) < 0.01)
        grid.aperture, grid.weights, grid.known_phase = lit * kept, weights * kept, known_phase
        return grid

    def modes(self, count: int) -> np.ndarray:
        """The defocus shape, then Z2 to Z`count`. With lit corners or `beam_modes`, `corner_modes`."""
        modes = self._modes
        if len(modes) < count:
            basis = zernike_basis(count, self._x, self._y)
            modes = np.zeros((count, self.samples**2), np.float32)
            mixed = self._optics.lit_corners or self._optics.beam_modes
            modes[:, self.inside] = corner_modes(self._optics, count) @ basis if mixed else basis
            modes[0] = self._modes[0]
            self._modes = modes
        return modes[:count]

    @cached_property
    def _lit_pairs(self) -> list[tuple[np.ndarray, int]]:
        """For y and x, the lit cells whose next neighbour is lit too, and the step to that neighbour."""
        lit = self.aperture > 0.3 * self.aperture.max()
        if self.dipoles is not None:  # a deep bead sends no light beyond the critical angle
            lit &= np.sum(np.abs(self.dipoles) ** 2, axis=0) > 0.1
        lit = lit.reshape(self.samples, -1)
        index = np.arange(self.samples**2).reshape(lit.shape)
        return [(index[:-1][lit[:-1] & lit[1:]], self.samples), (index[:, :-1][lit[:, :-1] & lit[:, 1:]], 1)]

    def ray_landings(self, phase: np.ndarray) -> list[np.ndarray]:
        """Where the rays land along y and along x, in wavelength/D from the axis, each as [plane, ray]."""
        scale = np.float32(self.samples / (2 * np.pi))
        return [
            (phase.take(cells, 1) - phase.take(cells + step, 1)) * scale for cells, step in self._lit_pairs
        ]

    def ray_cells(self, every: int = 1) -> list[np.ndarray]:
        """Along y and along x, the two cells [end, ray] between which each ray leaves."""
        return [np.array([cells[::every], cells[::every] + step]) for cells, step in self._lit_pairs]


def defocus_shape(setup: Setup, radius: np.ndarray) -> np.ndarray:
    """What the planes' positions multiply, per unit of Z4."""
    if setup.z is None:
        return np.sqrt(3) * (2 * radius**2 - 1)
    optics = setup.optics
    assert optics.numerical_aperture is not None
    rim = (
        float(np.clip(0.97 * optics.index / optics.numerical_aperture, 1, 1.5)) if optics.lit_corners else 1.0
    )
    # Rim cells lie just outside the disc. Carry the slope on, or the quadrature sees a kink.
    at_rim, mirrored = np.full(1, rim), 2 * rim - np.maximum(radius, rim)
    opd = optics.stage_opd(radius, rim) + optics.stage_opd(at_rim, rim) - optics.stage_opd(mirrored, rim)
    return opd / optics.defocus_per_z


def depth_defocus_rad(setup: Setup) -> float:
    """How much of the defocus shape a bead's depth adds: the stage takes that out when it is focused."""
    if not setup.optics.depth:
        return 0.0
    radius = np.sqrt((np.arange(500) + 0.5) / 500)
    phase = depth_phase(setup.optics, radius)
    return float(np.polyfit(defocus_shape(setup, radius), phase.real, 1, w=np.exp(-phase.imag) + 1e-9)[0])


def _filled_outside(opd: np.ndarray) -> np.ndarray:
    """A map that is zero outside the disc would ring at the rim when resampled: continue it outwards."""
    radius = np.hypot(*pupil_coordinates(len(opd)))
    if np.any(opd[radius > 1 + 3 / len(opd)]):
        return opd
    nearest = distance_transform_edt(radius > 1 - 1 / len(opd), return_distances=False, return_indices=True)
    mirrored = np.clip(2 * nearest - np.indices(opd.shape), 0, len(opd) - 1)
    return 2 * opd[tuple(nearest)] - opd[tuple(mirrored)]
