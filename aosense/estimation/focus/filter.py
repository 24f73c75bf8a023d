"""What is known of the wavefront between frames, as a Gaussian, and how it ages from one to the next."""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.block import radial_orders
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.stored import Bench
from aosense.estimation.model.unknowns import unknowns_for
from aosense.estimation.model.values import opened

# With no learnt bench, these are fitted beside the wavefront.
_SMOOTH_BENCH = ("amplitude", "oval", "vibration", "sampling")
# A calibrated mirror misses a large move by about this share. Hysteresis grows as the square of the move,
# so a move below the second figure is missed by less.
_MOVE_ERROR, _LARGE_MOVE_RAD = 0.12, 0.5
_GAIN_WIDTH, _GAIN_DRIFT = 0.15, 0.001
_LEAST_JITTER_RAD = 0.3
_STRONGEST_RAD = 4.0  # the prior's width of a mode, times its radial order to the power 1.25


class Motion(NamedTuple):
    """RMS radians in each frame. The drift adds up from frame to frame, and the turbulence does not."""

    drift_rad: float = 0.01
    turbulence_rad: float = 0.03


@dataclass(frozen=True, eq=False)
class FilterState:
    """The numbers of a one-plane fit, and last the mirror's gain: its true moves over the given ones.

    Tilt counts from the axis of the window. Flux and background do not last, so here they stay at zero.
    """

    mean: np.ndarray
    covariance: np.ndarray

    @property
    def gain(self) -> float:
        return float(self.mean[-1])

    def tilted(self, tilt_rad: np.ndarray) -> "FilterState":
        mean = self.mean.copy()
        mean[:2] += tilt_rad
        return FilterState(mean, self.covariance)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a symmetric, positive matrix. Raises `LinAlgError` for any other."""
    factor, failed = lapack.dpotrf(matrix, lower=True, clean=True)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive")
    root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return root.T @ root


class StateSpace:
    """The unknowns of one frame on one bench, and the variances with which they change."""

    def __init__(self, geometry: Geometry, bench: Bench) -> None:
        self.geometry, self.bench = geometry, bench
        self.held = bench.values
        further = max(geometry.setup.max_noll - CORE_NOLL, 0)
        free = opened(geometry, {}, wavefront=None, asked_modes=further)
        if not bench.stacks:
            free = opened(geometry, free, **{name: None for name in _SMOOTH_BENCH if name not in self.held})
        self.unknowns = unknowns_for(geometry, free)
        self.size, self.modes = self.unknowns.size, CORE_NOLL - 1 + further
        self.light = self.unknowns.places("flux", "background")
        self.orders = radial_orders(range(1, self.modes + 1))
        self.even = self.padded(self.orders % 2 == 0).astype(bool)
        self.prior = bench.prior(1)
        self.motion = Motion(
            turbulence_rad=float(np.clip(bench.widths.get("air", Motion().turbulence_rad), 0.01, 0.3))
        )

    def padded(self, modes: np.ndarray) -> np.ndarray:
        """Numbers for the modes, with zeros for the rest of a filter state."""
        vector = np.zeros(self.size + 1)
        vector[: len(modes)] = modes
        return vector

    def _shares(self, widths: np.ndarray) -> np.ndarray:
        """Variances that sum to one over the modes from Z4."""
        variances = self.padded(widths**2 * (self.orders > 1))
        return variances / variances.sum()

    @cached_property
    def drift_shares(self) -> np.ndarray:
        return self._shares(self.orders**-1.25)

    @cached_property
    def turbulence_shares(self) -> np.ndarray:
        return self._shares(np.append([0, 0], BLOCKS["air"].shape(self.modes - 2)))

    @cached_property
    def _widths(self) -> np.ndarray:
        return self.padded(np.sqrt(Prior().moments(self.unknowns)[1]))

    def ignorance(self) -> FilterState:
        """The filter state before any frame."""
        widths = self._widths.copy()
        widths[2 : self.modes] = _STRONGEST_RAD * self.orders[2:] ** -1.25
        widths[self.light], widths[-1] = 1e-3, _GAIN_WIDTH
        return FilterState(np.append(np.zeros(self.size), 1.0), np.diag(widths**2))

    def passing(self, motion: Motion) -> np.ndarray:
        """The variances of what is new in each frame: turbulence, the spot's shift, the flux and so on."""
        variances = motion.turbulence_rad**2 * self.turbulence_shares + self._creep
        variances[:2] = max(self.bench.widths.get("jitter", 0.0), _LEAST_JITTER_RAD) ** 2
        variances[self.light] = self._widths[self.light] ** 2
        return variances[:-1]

    @cached_property
    def _creep(self) -> np.ndarray:
        """Variances by which the bench's own numbers may change in a frame."""
        return (1e-3 * self._widths) ** 2 * (np.arange(self.size + 1) >= self.modes)

    def ageing(self, motion: Motion, change_rad: np.ndarray) -> np.ndarray:
        """The variances that one frame's drift and one move of the mirror add."""
        move_rad = self.rms_rad(change_rad)
        missed_rad = _MOVE_ERROR * move_rad * min(move_rad / _LARGE_MOVE_RAD, 1.0)
        variances = (motion.drift_rad**2 + missed_rad**2) * self.drift_shares
        variances += self._creep
        variances[:2] = (0.2 * _LEAST_JITTER_RAD) ** 2 + missed_rad**2 + (_MOVE_ERROR * change_rad[:2]) ** 2
        variances[self.light], variances[-1] = 0.0, _GAIN_DRIFT**2
        return variances

    def moved(self, filtered: FilterState, motion: Motion, change_rad: np.ndarray) -> FilterState:
        """The filter state one frame on, after the mirror was told to add `change_rad`."""
        change, covariance = self.padded(change_rad), filtered.covariance
        pair = np.array([change, covariance[-1] + covariance[-1, -1] / 2 * change])
        covariance = covariance + pair.T @ pair[::-1].copy()
        covariance.ravel()[:: self.size + 2] += self.ageing(motion, change_rad)
        return FilterState(filtered.mean + filtered.gain * change, covariance)

    def twin(self, vector: np.ndarray) -> np.ndarray:
        """The numbers with the even modes flipped, which make the same image in focus."""
        return np.where(self.even[: len(vector)], -vector, vector)

    def rms_rad(self, vector: np.ndarray) -> float:
        """Of the modes from Z4."""
        modes = vector[2 : self.modes]
        return sqrt(modes @ modes)


def space_for(geometry: Geometry, bench: Bench) -> StateSpace:
    # The bench is itself kept by the geometry, and the space keeps it alive, so its identity is a safe key.
    return geometry.keep(("focus", id(bench)), lambda: StateSpace(geometry, bench))
