"""One vector for the blocks that a fit frees, and the way from it to each plane's own parameters."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.block import Values
from aosense.estimation.geometry import Geometry
from aosense.estimation.model.values import PLANE_BLOCKS


class Point(NamedTuple):
    """A bench at one moment, as the forward model takes it.

    phase: [plane, mode] radians of `PupilGrid.modes`. Only the first `varying` differ between planes.
    light: [plane, slot] log flux, background and its slopes.
    shared: the blocks that are neither. Derivatives are wanted in those that are `free`, in that order.
    """

    phase: np.ndarray
    light: np.ndarray
    shared: Values
    free: tuple[str, ...]
    varying: int


class Unknowns:
    """The blocks of these sizes. Those that add to a plane's phase or light come first in the vector."""

    def __init__(self, geometry: Geometry, sizes: dict[str, int]) -> None:
        self.planes, self.names = geometry.planes, tuple(sizes)
        ends = list(accumulate(sizes.values(), initial=0))
        self.where = {name: slice(*span) for name, span in zip(sizes, pairwise(ends), strict=True)}
        self.size = ends[-1]
        self._places: dict[tuple[str, ...], np.ndarray] = {}
        mixes = {name: BLOCKS[name].mix(geometry) for name in sizes}
        slots = {name: size // len(mixes[name]) for name, size in sizes.items()}
        self.shape = np.concatenate([np.tile(BLOCKS[n].shape(slots[n]), len(mixes[n])) for n in sizes])
        self.steps = np.repeat([BLOCKS[name].step for name in sizes], list(sizes.values()))

        linear = {name: PLANE_BLOCKS[name] for name in sizes if name in PLANE_BLOCKS}
        self.shared = self.names[len(linear) :]
        self._linear = sum(sizes[name] for name in linear)
        stops = {name: linear[name].first + slots[name] for name in linear}
        phases = [name for name in linear if linear[name].adds_to == "phase"]
        self.modes = max(stops[name] for name in phases)
        self._varying = max(
            (stops[name] for name in phases if not linear[name].same_in_all_planes), default=0
        )
        self._width = self.modes + max(stops[name] for name in linear if name not in phases)

        # Each number sets one slot of a plane, times a factor: (number, slot, factor) for each plane.
        self._links = []
        for plane in range(self.planes):
            links = [
                (
                    self.where[name].start + row * slots[name] + np.arange(slots[name]),
                    self.modes * (name not in phases) + np.arange(linear[name].first, stops[name]),
                    np.full(slots[name], mixes[name][row, plane]),
                )
                for name in linear
                for row in np.flatnonzero(mixes[name][:, plane])
            ]
            self._links.append(tuple(np.concatenate(part) for part in zip(*links, strict=True)))
        numbers, places, factors = (np.concatenate(part) for part in zip(*self._links, strict=True))
        places = places + np.repeat(np.arange(self.planes) * self._width, [len(n) for n, _, _ in self._links])
        matrix = sparse.csr_array((factors, (places, numbers)), (self.planes * self._width, self._linear))
        small = matrix.shape[0] * matrix.shape[1] < 30_000  # a dense product then has less overhead
        self._matrix = matrix.toarray() if small else matrix
        self._transpose = self._matrix.T
        self._as_they_are = (  # one plane, whose own numbers are the unknowns
            self.planes == 1
            and not self.shared
            and np.array_equal(places, np.arange(1, self._width))
            and np.array_equal(numbers, np.arange(self.size))
            and bool(np.all(factors == 1))
        )

    def point(self, vector: np.ndarray, held: Values) -> Point:
        """`held` has shared blocks that the fit leaves as they are."""
        if self._as_they_are:
            own = np.zeros((1, self._width), np.float32)
            own[0, 1:] = vector
        else:
            own = (self._matrix @ vector[: self._linear]).astype(np.float32).reshape(self.planes, -1)
        shared = held | {name: vector[self.where[name]] for name in self.shared} if self.shared else held
        return Point(own[:, : self.modes], own[:, self.modes :], shared, self.shared, self._varying)

    def gather(self, own: np.ndarray, shared: list[np.ndarray]) -> np.ndarray:
        """The adjoint of `point`, for a gradient in each plane's own numbers and in the shared blocks."""
        linear = own[0, 1:] if self._as_they_are else self._transpose @ own.ravel()
        return np.concatenate([linear, *shared]) if shared else linear

    def add_information(self, total: np.ndarray, plane: int, information: np.ndarray) -> None:
        """Add one plane's Fisher matrix, of its phase, its light and then the shared blocks, to `total`."""
        if self._as_they_are:
            total += information[1:, 1:]
            return
        numbers, places, factors = self._links[plane]
        rows, width, linear = information[places] * factors[:, None], self._width, self._linear
        total.ravel()[(numbers[:, None] * self.size + numbers).ravel()] += (
            rows.take(places, 1) * factors
        ).ravel()
        if self.shared:
            total[numbers, linear:] += rows[:, width:]
            total[linear:, numbers] += rows[:, width:].T
            total[linear:, linear:] += information[width:, width:]

    def pack(self, values: Values) -> np.ndarray:
        """Blocks that are missing are zero."""
        vector = np.zeros(self.size)
        for name, where in self.where.items():
            if name in values:
                vector[where] = values[name]
        return vector

    def unpack(self, vector: np.ndarray) -> Values:
        return {name: vector[where] for name, where in self.where.items()}

    def places(self, *names: str) -> np.ndarray:
        """Where those of these blocks that are free sit in the vector."""
        if (found := self._places.get(names)) is None:
            spans = [self.where[name] for name in names if name in self.where]
            found = np.concatenate([np.arange(0), *(np.arange(span.start, span.stop) for span in spans)])
            found.flags.writeable = False
            self._places[names] = found
        return found


def unknowns_for(geometry: Geometry, values: Values) -> Unknowns:
    """The blocks of `values`, with each plane's flux and background."""
    sizes = {name: len(value) for name, value in values.items()}
    sizes |= {"flux": geometry.planes, "background": geometry.planes}
    key = frozenset(sizes.items())

    def build() -> Unknowns:
        names = sorted((name for name in BLOCKS if name in sizes), key=lambda name: name not in PLANE_BLOCKS)
        return Unknowns(geometry, {name: sizes[name] for name in names})

    return geometry.keep(key, build)


def point_of(geometry: Geometry, values: Values) -> Point:
    unknowns = unknowns_for(geometry, {name: v for name, v in values.items() if name in PLANE_BLOCKS})
    return unknowns.point(unknowns.pack(values), {n: v for n, v in values.items() if n not in PLANE_BLOCKS})
