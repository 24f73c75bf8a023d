"""What every physical effect has: numbers, a prior, physics, starts, a report and a cause.

Phases are in radians, lengths in the image in wavelength/D, and lengths in the pupil in its radius.
A block derives from the class for the place where it acts, and overrides what it needs.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.findings import Finding
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.grid import PupilGrid
from aosense.optics.zernike import noll_to_nm

Values = dict[str, np.ndarray]  # each block's numbers, by its name


class FitView(Protocol):
    """What a block may ask of a fit. `inference.fit.Fit` explains each."""

    @property
    def geometry(self) -> Geometry: ...
    @property
    def values(self) -> Values: ...
    @property
    def unexplained_rad(self) -> float: ...
    @property
    def roughness_rad(self) -> float: ...
    @property
    def amplitude_ripple(self) -> float: ...
    @property
    def chi_square(self) -> float: ...
    @property
    def blur(self) -> float: ...
    @property
    def sharp(self) -> bool: ...
    @property
    def crisp(self) -> bool: ...
    @property
    def defocus_errors_rad(self) -> np.ndarray: ...
    def sigma(self, name: str) -> np.ndarray: ...
    def resolves_finest(self, name: str) -> bool: ...
    def most_ripples(self, cycles: tuple[float, ...]) -> list[int]: ...


class Block:
    """name: its key in `Values`, and in `fitted["terms"]`.
    lasts: how long its numbers hold. Those of the "bench" are carried from stack to stack.
    slots: how many numbers it usually has. most_slots: the most, if that can change.
    width: of its Gaussian prior, times `shape`. If `learnt`, the evidence starts from it, and keeps it
        from `narrowest` to `widest`: beyond that, a block could mimic any frames.
    wide: a width that does not hold back a large fault, while the search tries the block's `starts`.
    step: how far a descent may move a number at once.
    probe: for a block too costly to try in every round, a small first number for the score test.
    needs_sharp_frames: in blurred ones, it would only soak up what the blur's model lacks.
    seen_in_scenes: false for what cannot be told from an unknown object.
    """

    name: str
    lasts: Literal["bench", "stack", "frame"] = "bench"
    slots = 1
    most_slots: int | None = None
    width = 1.0
    wide = 0.0
    learnt = True
    narrowest = 0.0
    widest = np.inf
    step = 0.5
    probe = 0.0
    needs_sharp_frames = False
    seen_in_scenes = True

    def shape(self, slots: int) -> np.ndarray:
        """The prior's relative width for each number."""
        return np.ones(slots)

    def mix(self, geometry: Geometry) -> np.ndarray:
        """[row, plane]: how much of each row of the numbers each plane gets. It may have no rows."""
        return np.eye(geometry.planes) if self.lasts == "frame" else np.ones((1, geometry.planes))

    def is_positive(self, geometry: Geometry) -> bool:
        """Whether its first number has no meaning below zero."""
        return False

    def applies(self, geometry: Geometry) -> bool:
        """Whether a bench so described can have it at all."""
        return True

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        """How many numbers to try from zero in a round of learning; 0 for none. The evidence then decides
        whether they stay. The first round, whose fit is rough, has only what most benches need."""
        return 0

    def stays(self, fit: FitView) -> bool:
        """For a block that is in this fit: whether the next one may have it, unless it is wanted anyway."""
        return fit.sharp or not self.needs_sharp_frames

    def starts(self, geometry: Geometry, observation: Observation) -> list[np.ndarray]:
        """Numbers for a fault so large that no descent gets there from zero."""
        return []

    def report(self, fit: FitView) -> dict[str, Any]:
        """Its keys of `Result.fitted`, each ending in its unit, where the frames measure them."""
        return {}

    def cause(self, fit: FitView) -> Finding | None:
        """What to tell the user. It is asked only of a fit whose parameters are evidence."""
        return None

    def is_shown(self, fit: FitView, numbers: slice = slice(None)) -> bool:
        """Whether the user asked for it, or it stands clear of zero whatever the other blocks do."""
        scores = fit.values[self.name][numbers] / np.maximum(fit.sigma(self.name)[numbers], 1e-30)
        return self.name in fit.geometry.setup.fit or bool(scores @ scores > thresholds.SHOWN_SIGMA**2)


class PlaneBlock(Block):
    """Adds to each plane's own numbers, from slot `first` on. Those of the "phase" are the shape that the
    planes' positions multiply, then Z2 upwards. Those of the "light" are the log of the flux, then the
    background and its slopes, as the share of the flux that they put in the window.

    same_in_all_planes: spares the model a phase map for each plane.
    """

    adds_to: Literal["phase", "light"] = "phase"
    first = 0
    same_in_all_planes = False


class OutlineBlock(Block, ABC):
    """Moves an edge of the pupil."""

    def applies(self, geometry: Geometry) -> bool:
        return geometry.setup.optics.pupil is None

    @abstractmethod
    def outline(
        self, grid: PupilGrid, weights: np.ndarray, numbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """The quadrature `weights` with this edge; the share of them that it passes, if it casts a shadow;
        and the derivatives [number, cell]."""

    def shadows(
        self, geometry: Geometry, x: np.ndarray, y: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Candidates for a matched filter: numbers, and which of these places they would darken."""
        return []


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Of an image's spectrum on the half plane, in cycles per wavelength/D: `y` is a column, `x` a row."""

    y: np.ndarray
    x: np.ndarray
    geometry: Geometry

    @cached_property
    def moments(self) -> np.ndarray:
        """x^2 + y^2, x^2 - y^2 and 2 x y, as [3, 1, y, x]."""
        moments = np.array([self.x**2 + self.y**2, self.x**2 - self.y**2, 2 * self.x * self.y])
        moments[2, len(self.y) // 2] = moments[2, :, -1] = 0  # the Nyquist frequency has no sign
        return moments[:, None]


class BlurBlock(Block):
    """Multiplies the image's spectrum. It must pass smoothly through zero, which a fit needs.

    Give either `exponents` or `transfer`. Arrays are [plane, y, x], with one plane if all are alike.
    """

    seen_in_scenes = False

    def exponents(self, frequencies: Frequencies) -> np.ndarray | None:
        """[number, plane, y, x]: the log of the transfer function per unit of each number."""
        return None

    def transfer(self, frequencies: Frequencies, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transfer function, and its derivatives [number, plane, y, x]."""
        raise NotImplementedError

    def variance(self, numbers: np.ndarray) -> float:
        """Of the blur along one axis, if it widens the spot in focus."""
        return 0.0

    def of_variance(self, variance: float) -> np.ndarray | None:
        """The inverse of `variance`."""
        return None


class SpectrumBlock(Block, ABC):
    """Shares the light out between wavelengths, in units of the given one."""

    seen_in_scenes = False

    @abstractmethod
    def wavelengths(self, numbers: np.ndarray, reach: float) -> tuple[float, ...]:
        """Enough for numbers like these, in a window that reaches so many wavelength/D from its middle."""

    @abstractmethod
    def shares(self, wavelengths: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each one's share of the light, and the derivatives [number, wavelength]."""


class CameraBlock(Block, ABC):
    """Changes each pixel's counts by a function of its own light."""

    seen_in_scenes = False

    @abstractmethod
    def response(
        self, geometry: Geometry, light: np.ndarray, numbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The counts, and their derivatives in the light and in the numbers, as [number, plane, y, x]."""

    def undone(self, counts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Roughly the light behind these counts, up to a factor."""
        return counts


def radial_orders(slots: range) -> np.ndarray:
    """Slot j of the phase is Z(j + 1)."""
    return np.array([noll_to_nm(slot + 1)[0] for slot in slots], dtype=float)


def padded(widths: tuple[float, ...], slots: int) -> np.ndarray:
    """These widths, with the last repeated for any further slots."""
    return np.array([widths[min(slot, len(widths) - 1)] for slot in range(slots)])


def degrees(angle_rad: float, turn: int) -> float:
    return float(np.degrees(angle_rad) % turn)
