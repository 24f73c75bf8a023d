"""One observation as the field solvers see it: |U x|^2 = y, with x the pupil field on a grid."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.grid import PupilGrid
from aosense.estimation.model import forward
from aosense.estimation.model.forward import outline_of
from aosense.estimation.model.unknowns import point_of
from aosense.estimation.model.values import without
from aosense.optics.propagation import Separable, intensity_of, phasor, propagator

T = TypeVar("T")
_SPARE_WIDTHS = (18, 50)  # wavelength/D between the window and the next repeat of it
_LEAST_BINNED_SAMPLING = 1.7
_LEAST_BINNED_SIDE = 12


class PupilField(NamedTuple):
    """Flattened maps of unit flux. The amplitude includes the quadrature weights, and may be complex."""

    phase: np.ndarray
    amplitude: np.ndarray


class Propagation(NamedTuple):
    """U is `transform` after each plane's `diversity`. It lengthens no vector."""

    transform: Separable
    diversity: np.ndarray
    pixel_share: float  # from |U x|^2 to the share of the flux in one of the camera's pixels


class Setting:
    """The window, and a pupil grid to suit it. An oversampled camera is binned: finer pixels only cost.

    `bench` has the learnt blocks to take as known. A `fine` grid is for steep wavefronts, whose rays
    would fold back into the window.
    """

    def __init__(
        self, geometry: Geometry, observation: Observation, bench: Values, fine: bool = False
    ) -> None:
        self.geometry, self.observation, self.bench = geometry, observation, without(bench, "amplitude")
        self._point = point_of(geometry, self.bench | {"wavefront": np.zeros(CORE_NOLL - 1)})
        self._kept: dict[Hashable, Any] = {}
        window = observation.window
        self.max_noll = max(geometry.setup.max_noll, CORE_NOLL)
        self.reach = geometry.reach_of(window.shape)  # in wavelength/D
        self.samples = geometry.samples_for(2 * self.reach + _SPARE_WIDTHS[fine], self.max_noll)
        widest = min(window.shape) // _LEAST_BINNED_SIDE
        self.binning = max(min(int(min(geometry.samplings) / _LEAST_BINNED_SAMPLING), widest), 1)
        self.shape = (geometry.planes, window.shape[0] // self.binning, window.shape[1] // self.binning)

    @cached_property
    def grid(self) -> PupilGrid:
        """With the learnt outline as its pupil, and each frame's shift in its known phase."""
        grid = self.geometry.grid(self.samples)
        if not self.bench:
            return grid
        shifts = self._point.phase @ grid.modes(self._point.phase.shape[1])
        return grid.changed(outline_of(grid, self.bench)[0], grid.known_phase + shifts)

    def keep(self, key: Hashable, build: Callable[[], T]) -> T:
        """What rests on a learnt bench serves this setting alone."""
        if not self.bench:
            return self.geometry.keep(key, build)
        return self._kept[key] if key in self._kept else self._kept.setdefault(key, build())

    @cached_property
    def propagation(self) -> Propagation:
        window = self.observation.window
        key = ("propagation", window.shape, self.samples)
        return self.keep(key, self._build_propagation)

    def _build_propagation(self) -> Propagation:
        samplings = np.multiply(self.geometry.samplings, forward.stretch_of(self.bench)).tolist()
        v, u = (
            axis[: size * self.binning].reshape(size, -1).mean(axis=1) / sampling
            for axis, size, sampling in zip(
                self.observation.window.pixel_offsets(), self.shape[1:], samplings, strict=True
            )
        )
        plain = propagator(self.samples, v, u)
        gain = float(np.linalg.norm(plain.rows, 2) * np.linalg.norm(plain.columns, 2)) * self.shape[0] ** 0.5
        diversity = phasor(self.grid.known_phase).reshape(-1, self.samples, self.samples)
        return Propagation(
            propagator(self.samples, v, u, 1 / gain), diversity, gain**2 / (samplings[0] * samplings[1])
        )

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

    def at_centres(self, pupil: PupilField) -> np.ndarray:
        """|U x|^2, as shares of the flux."""
        transform, diversity, pixel_share = self.propagation
        field = (phasor(pupil.phase) * pupil.amplitude).reshape(self.samples, -1)
        return intensity_of(transform.forward(field * diversity)) * pixel_share

    def recorded(self, pupil: PupilField) -> np.ndarray:
        """The same as the camera would record it: with its pixels, the blur and the band."""
        model = forward.exact_model(self.geometry, self.observation.window, self.samples, self.bench)
        whole = forward.Pupil(pupil.amplitude, pupil.amplitude, pupil.amplitude, None, {})
        return model.render_pupil(self._point, pupil.phase + self.grid.known_phase, whole).spots
