"""Everything about a set-up that does not depend on the frames, built once and kept."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from math import ceil
from typing import Any, TypeVar

import numpy as np

from aosense.estimation.grid import PupilGrid, defocus_shape, depth_defocus_rad
from aosense.estimation.setup import Setup
from aosense.optics.pupil import corner_modes
from aosense.optics.vector import PUPILS
from aosense.optics.zernike import noll_to_nm, zernike_basis

T = TypeVar("T")
_MOST_KEPT = 96


def plane_defocus_rad(setup: Setup) -> np.ndarray:
    """The Z4 that `defocus` or `z` adds to each plane."""
    if setup.z is not None:
        defocus_m = np.asarray(setup.z) * setup.optics.defocus_per_z
    else:
        defocus_m = np.zeros(setup.planes) if setup.defocus is None else np.asarray(setup.defocus)
    return defocus_m * (2 * np.pi / setup.optics.wavelength)


class Geometry:
    """A set-up's derived quantities, and a bounded store for the parts that are slow to build."""

    def __init__(self, setup: Setup, whole_stack: int = 0, origin_rad: float = 0.0) -> None:
        """`whole_stack` is how many planes there are, if `setup` has only some.

        `origin_rad` is the defocus, near the focus, from which the model counts the planes.
        """
        self.setup, self.origin_rad = setup, origin_rad
        self.planes, self.whole_stack = setup.planes, whole_stack or setup.planes
        self.sampling = setup.optics.pixels_per_lambda_d
        self.samplings = self.sampling / setup.optics.pixel_aspect, self.sampling  # along y and x
        self.nm_per_rad = setup.optics.wavelength * 1e9 / (2 * np.pi)
        self.defocus_rad = plane_defocus_rad(setup) - origin_rad
        self.source_px = setup.optics.source_size / (setup.optics.pixel_size or 1.0)
        self._kept: OrderedDict[Hashable, Any] = OrderedDict()

    def keep(self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, the first time that `key` is asked for."""
        if (found := self._kept.get(key)) is not None:
            self._kept.move_to_end(key)
            return found
        self._kept[key] = found = build()
        if len(self._kept) > _MOST_KEPT:
            self._kept.popitem(last=False)
        return found

    def grid(self, samples: int) -> PupilGrid:
        return self.keep(("grid", samples), lambda: PupilGrid(self.setup, samples, self.defocus_rad))

    def reach_of(self, shape: tuple[int, ...]) -> float:
        """From the middle of a window of this shape to its farthest edge, in wavelength/D."""
        return max(shape[0] / self.samplings[0], shape[1] / self.samplings[1]) / 2

    def tilt_for(self, row_px: float, column_px: float) -> np.ndarray:
        """The Z2 and Z3, in radians, that move the spot by so many pixels."""
        return -np.pi / 2 * np.array([column_px / self.samplings[1], row_px / self.samplings[0]])

    def to_zernikes(self, modes: int) -> np.ndarray | None:
        """From so many of the grid's modes, from the second on, to Zernikes. None if they are the same."""
        optics = self.setup.optics
        as_fitted = optics.beam_modes or not optics.lit_corners
        return None if as_fitted else corner_modes(optics, modes + 1)[1:, 1:].T

    def defocus_zernikes(self, modes: int) -> np.ndarray:
        """So many Zernikes, from Z2, of a unit of the defocus shape."""

        def build() -> np.ndarray:
            nodes, weights = np.polynomial.legendre.leggauss(200)
            radius = np.sqrt((nodes + 1) / 2)
            is_round = [noll_to_nm(noll)[1] == 0 for noll in range(1, modes + 2)]
            shape = defocus_shape(self.setup, radius)
            return (zernike_basis(modes + 1, radius, 0 * radius) @ (shape * weights / 2) * is_round)[1:]

        return self.keep(("defocus_zernikes", modes), build)

    def defocus_at_zero_rad(self, scale: float = 1.0) -> float:
        """The defocus that the wavefront at position zero has beyond the model's, at this fitted `scale`."""
        return -self.origin_rad * scale - self.keep("depth", lambda: depth_defocus_rad(self.setup))

    def as_modelled(self, zernikes_rad: np.ndarray, change: bool = False) -> np.ndarray:
        """The model's own numbers for a wavefront as it is reported, or for a `change` in one."""
        if not change and (defocus_rad := self.defocus_at_zero_rad()):
            zernikes_rad = zernikes_rad - defocus_rad * self.defocus_zernikes(len(zernikes_rad))
        mixing = self.to_zernikes(len(zernikes_rad))
        return zernikes_rad if mixing is None else np.linalg.solve(mixing, zernikes_rad)

    @cached_property
    def _blur_radii(self) -> list[float]:
        grid = self.grid(32)
        return np.abs(np.hstack(grid.ray_landings(grid.known_phase))).max(axis=1, initial=0).tolist()

    @property
    def blur_radius(self) -> float:
        """The radius, in wavelength/D, to which the diversity alone spreads the widest spot."""
        return max(self._blur_radii)

    @property
    def least_blur_radius(self) -> float:
        return min(self._blur_radii)

    @cached_property
    def full_diversity_rad(self) -> float:
        return self.diversity_rad(np.arange(self.planes))

    def diversity_rad(self, planes: np.ndarray) -> float:
        """The largest RMS difference between the even phases of these planes: only that fixes signs."""
        grid = self.grid(32)
        phase = grid.known_phase[planes]
        even = (phase + phase[:, ::-1]) / 2
        share = grid.aperture / grid.aperture.sum()
        even = even - (even @ share)[:, None]
        farthest = even[np.argmax((even - even.mean(axis=0)) ** 2 @ share)]
        return float(np.sqrt(np.max((even - farthest) ** 2 @ share)))

    def some_planes(self, most: int) -> np.ndarray:
        """Up to `most` planes, spread evenly through the defocus."""
        if self.planes <= most or self.setup.diversity is not None:
            return np.arange(self.planes)
        ranks = np.round(np.linspace(0, self.planes - 1, most)).astype(int)
        return np.sort(np.argsort(self.defocus_rad, kind="stable")[ranks])

    def of_planes(self, planes: np.ndarray) -> "Geometry":
        """The same set-up with only these planes."""
        given = {name: getattr(self.setup, name) for name in ("defocus", "z", "diversity")}
        fewer: dict[str, Any] = {name: each[planes] for name, each in given.items() if each is not None}
        return self.keep(
            ("planes", *planes.tolist()),
            lambda: Geometry(replace(self.setup, **fewer), self.planes, self.origin_rad),
        )

    def wavelengths_for(self, reach: float) -> int:
        """Enough across the band that a speckle `reach` wavelength/D out moves under a ring between them."""
        shortest, longest = self.setup.optics.band
        return ceil(1.5 + 1.6 * reach * (longest - shortest)) if longest > shortest else 1

    def fields_for(self, reach: float) -> int:
        """How many fields the model propagates for a window that reaches so far, over all planes."""
        dipoles = 1 if self.setup.optics.sample_index is None else PUPILS
        return self.planes * self.wavelengths_for(reach) * dipoles

    def samples_for(self, reach: float, max_noll: int) -> int:
        """A pupil grid whose focal field repeats only after `reach` wavelength/D, and holds these modes."""
        return 8 * ceil(max(reach, 4 * noll_to_nm(max_noll)[0]) / 8)
