"""One observation as the field solvers see it: |U x|^2 = y, with x the pupil field on a grid."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from aosense.estimation.geometry import Geometry, PupilGrid
from aosense.estimation.model import model_for
from aosense.estimation.prepare import Observation
from aosense.estimation.terms import CORE_NOLL, terms_for
from aosense.optics.propagation import Separable, intensity_of, phasor, propagator

_SPARE_WIDTHS = (18, 50)  # wavelength/D between the window and the next repeat of it
_LEAST_BINNED_SAMPLING = 1.7
_LEAST_BINNED_SIDE = 12


class Pupil(NamedTuple):
    """Flattened maps of unit flux. The amplitude includes the quadrature weights, and may be complex."""

    phase: np.ndarray
    amplitude: np.ndarray


class Propagation(NamedTuple):
    """U is `transform` after each plane's `diversity`. It lengthens no vector."""

    transform: Separable
    diversity: np.ndarray
    pixel_share: float  # from |U x|^2 to the share of the flux in one of the camera's pixels


class Scene:
    """The window, and a pupil grid to suit it. An oversampled camera is binned: finer pixels only cost.

    A `fine` grid is for steep wavefronts, whose rays would fold back into the window.
    """

    def __init__(self, geometry: Geometry, observation: Observation, fine: bool = False) -> None:
        self.geometry, self.observation = geometry, observation
        window = observation.window
        self.max_noll = max(geometry.setup.max_noll, CORE_NOLL)
        self.reach = window.reach_px / geometry.sampling  # in wavelength/D
        self.samples = geometry.samples_for(2 * self.reach + _SPARE_WIDTHS[fine], self.max_noll)
        widest = min(window.shape) // _LEAST_BINNED_SIDE
        self.binning = max(min(int(geometry.sampling / _LEAST_BINNED_SAMPLING), widest), 1)
        self.shape = (geometry.planes, window.shape[0] // self.binning, window.shape[1] // self.binning)

    @cached_property
    def grid(self) -> PupilGrid:
        return self.geometry.grid(self.samples)

    @cached_property
    def propagation(self) -> Propagation:
        window = self.observation.window
        key = ("propagation", window.shape, self.samples)
        return self.geometry.keep(key, self._build_propagation)

    def _build_propagation(self) -> Propagation:
        sampling = self.geometry.sampling
        v, u = (
            axis[: size * self.binning].reshape(size, -1).mean(axis=1) / sampling
            for axis, size in zip(self.observation.window.pixel_offsets(), self.shape[1:], strict=True)
        )
        plain = propagator(self.samples, v, u)
        gain = float(np.linalg.norm(plain.rows, 2) * np.linalg.norm(plain.columns, 2)) * self.shape[0] ** 0.5
        diversity = phasor(self.grid.known_phase).reshape(-1, self.samples, self.samples)
        return Propagation(propagator(self.samples, v, u, 1 / gain), diversity, (gain / sampling) ** 2)

    def binned(self, frames: np.ndarray) -> np.ndarray:
        """Means over the bins."""
        if self.binning == 1:
            return frames
        planes, rows, columns = self.shape
        whole = frames[:, : rows * self.binning, : columns * self.binning]
        by_rows = whole.reshape(planes, rows, self.binning, -1).mean(axis=2, dtype=np.float32)
        return np.mean([by_rows[..., start :: self.binning] for start in range(self.binning)], axis=0)

    def unbinned(self, marks: np.ndarray) -> np.ndarray:
        """Each bin's mark on its pixels. Those beyond the last whole bin are unmarked."""
        pixels = np.zeros(self.observation.signal.shape, bool)
        whole = marks.repeat(self.binning, axis=1).repeat(self.binning, axis=2)
        pixels[:, : whole.shape[1], : whole.shape[2]] = whole
        return pixels

    def at_centres(self, pupil: Pupil) -> np.ndarray:
        """|U x|^2, as shares of the flux."""
        transform, diversity, pixel_share = self.propagation
        field = (phasor(pupil.phase) * pupil.amplitude).reshape(self.samples, -1)
        return intensity_of(transform.forward(field * diversity)) * pixel_share

    def recorded(self, pupil: Pupil) -> np.ndarray:
        """The same as the camera would record it: with its pixels, the source's size and the band."""
        model = model_for(self.geometry, self.observation.window, self.samples)
        terms = terms_for(self.geometry, ())
        values = terms.spread_over_planes(np.zeros(terms.size))
        phase = pupil.phase + self.grid.known_phase
        return model.render_pupil(phase, pupil.amplitude, values, terms.layout).spots
