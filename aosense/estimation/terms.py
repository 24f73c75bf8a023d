"""The parts of the fitting model. Each says how a few numbers set the planes' own parameters.

A new effect that is linear in the pupil's phase, its log amplitude or the background is one more entry
in `catalogue`: gradients, error bars and the choice of terms then follow.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from aosense.estimation.geometry import Geometry
from aosense.estimation.model import Layout
from aosense.optics.zernike import noll_to_nm

CORE_NOLL = 37
CORE_TERMS = ("wavefront", "flux", "background")
_BAND_ENDS = (66, 120, 231)  # the last Noll index of radial orders 10, 14 and 20

Values = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Term:
    """Numbers [row of `mix`, slot] that add `mix.T @ numbers` to `slots` of one kind in the `Layout`.

    spread: how large each slot is expected to be, as a Gaussian prior.
    needs: a term that must be fitted before this one can.
    """

    kind: str
    slots: range
    mix: np.ndarray
    spread: np.ndarray | float
    needs: str | None = None

    @property
    def size(self) -> int:
        return len(self.mix) * len(self.slots)


def distance_rad(first: Values, second: Values) -> float:
    """The RMS difference of two wavefronts over Z4 to Z37."""
    return float(np.linalg.norm(first["wavefront"][2:] - second["wavefront"][2:]))


def radial_orders(slots: range) -> np.ndarray:
    return np.array([noll_to_nm(slot + 1)[0] for slot in slots], dtype=float)


def catalogue(geometry: Geometry) -> dict[str, Term]:
    """Every term that this set-up can fit."""
    shared, each = np.ones((1, geometry.planes)), np.eye(geometry.planes)
    core = range(1, CORE_NOLL)
    terms = {
        "wavefront": Term("phase", core, shared, 30 / radial_orders(core)),
        "flux": Term("light", range(1), each, 3.0),
        "background": Term("light", range(1, 2), each, 10.0),
        "background_slope": Term("light", range(2, 4), each, 10.0),
        "amplitude": Term("amplitude", range(10), shared, 0.4 / radial_orders(range(1, 11))),
        "fine_amplitude": Term("amplitude", range(10, 36), shared, 0.05),
        "source_size": Term("imaging", range(1), shared, 10.0),
        "sampling": Term("imaging", range(1, 2), shared, 0.3),
        "second_source": Term("imaging", range(2, 5), shared, np.array([1.0, 100.0, 100.0])),
    }
    max_noll = max(geometry.setup.max_noll, CORE_NOLL)
    if max_noll > CORE_NOLL:
        asked = range(CORE_NOLL, max_noll)
        terms["asked_modes"] = Term("phase", asked, shared, 3 / radial_orders(asked))
    needs = None
    for first, last in pairwise([max_noll, *(end for end in _BAND_ENDS if end > max_noll)]):
        band = range(first, last)
        terms[f"modes_to_{last}"] = Term("phase", band, shared, 5 / radial_orders(band) ** 2, needs)
        needs = f"modes_to_{last}"
    if geometry.planes > 1:
        terms["jitter"] = Term("phase", range(1, 3), each, 1.0)
    if np.ptp(geometry.defocus_rad) > 0:
        along_defocus = geometry.defocus_rad[None]
        shape = range(1, max(max_noll, _BAND_ENDS[0]))
        terms["defocus_scale"] = Term("phase", range(1), along_defocus, 0.5)
        spread = np.where(np.array(shape) == 3, 1e-4, 1 / radial_orders(shape))  # Z4 is the scale's
        terms["defocus_shape"] = Term("phase", shape, along_defocus, spread, needs="defocus_scale")
        if geometry.planes > 2:
            # What all planes share is Z4, and what grows with their defocus is the scale.
            uneven = null_space(np.vstack([shared, along_defocus / np.abs(along_defocus).max()])).T
            terms["defocus_jitter"] = Term("phase", range(1), uneven, 0.5)
    return terms


class Terms:
    """Some terms together: the linear map from one vector of numbers to the planes' parameters."""

    def __init__(self, terms: Mapping[str, Term], planes: int) -> None:
        self.names = tuple(terms)
        self.planes = planes
        kinds = Layout._fields[:-1]
        widths = [max((t.slots.stop for t in terms.values() if t.kind == kind), default=0) for kind in kinds]
        phase, amplitude, light, imaging = (slice(*ends) for ends in pairwise(accumulate(widths, initial=0)))
        varying = [t.slots.stop for t in terms.values() if t.kind == "phase" and np.any(t.mix != 1)]
        self.layout = Layout(phase, amplitude, light, imaging, max(varying, default=0))
        self.width = sum(widths)
        self.reshapes_image = widths[-1] > 0
        ends = list(accumulate((term.size for term in terms.values()), initial=0))
        self.where = {name: slice(a, b) for name, (a, b) in zip(terms, pairwise(ends), strict=True)}
        self.size = ends[-1]
        spreads = [np.broadcast_to(t.spread, (len(t.mix), len(t.slots))).ravel() for t in terms.values()]
        self.precision = np.concatenate(spreads) ** -2.0

        self._by_plane = [self._links_of(terms, plane) for plane in range(planes)]
        entries = []
        for plane, (used, links) in enumerate(self._by_plane):
            rows, columns = np.nonzero(links)
            entries.append((links[rows, columns], plane * self.width + rows, used[columns]))
        factors, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        matrix = sparse.csr_array((factors, (rows, columns)), shape=(planes * self.width, self.size))
        small = matrix.shape[0] * matrix.shape[1] < 30_000  # a dense product then has less overhead
        self._matrix = matrix.toarray() if small else matrix
        self._transpose = self._matrix.T

    def _links_of(self, terms: Mapping[str, Term], plane: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers that bear on one plane, and the matrix from them to its parameters."""
        used, links = [], []
        for name, term in terms.items():
            first, count = getattr(self.layout, term.kind).start + term.slots.start, len(term.slots)
            for row in np.flatnonzero(term.mix[:, plane]):
                used.append(self.where[name].start + row * count + np.arange(count))
                links.append(term.mix[row, plane] * np.eye(self.width, count, -first))
        return np.concatenate(used), np.hstack(links)

    def spread_over_planes(self, vector: np.ndarray) -> np.ndarray:
        return (self._matrix @ vector).reshape(self.planes, self.width)

    def gather(self, gradient: np.ndarray) -> np.ndarray:
        """The adjoint of `spread_over_planes`."""
        return self._transpose @ gradient.ravel()

    def gather_information(self, information: np.ndarray) -> np.ndarray:
        total = np.zeros((self.size, self.size))
        for (used, links), of_plane in zip(self._by_plane, information, strict=True):
            total[np.ix_(used, used)] += links.T @ of_plane @ links
        return total

    def pack(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """A vector from values by term. Terms that are missing are zero."""
        vector = np.zeros(self.size)
        for name, where in self.where.items():
            if name in values:
                vector[where] = values[name]
        return vector

    def unpack(self, vector: np.ndarray) -> Values:
        return {name: vector[where] for name, where in self.where.items()}


def catalogue_of(geometry: Geometry) -> dict[str, Term]:
    return geometry.keep("catalogue", lambda: catalogue(geometry))


def terms_for(geometry: Geometry, names: Iterable[str]) -> Terms:
    """The core terms and these, in the catalogue's order."""
    chosen = frozenset((*CORE_TERMS, *names))

    def build() -> Terms:
        return Terms({n: term for n, term in catalogue_of(geometry).items() if n in chosen}, geometry.planes)

    return geometry.keep(chosen, build)
