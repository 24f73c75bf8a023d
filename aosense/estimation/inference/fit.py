"""A local minimum of any problem: the most probable parameters there, and their covariance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from math import hypot
from typing import Any, NamedTuple

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Values
from aosense.estimation.findings import Finding
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.prior import Prior
from aosense.estimation.model.forward import Model, Rendered
from aosense.estimation.model.unknowns import Point, Unknowns
from aosense.estimation.model.values import blur_of, widest_blur
from aosense.optics.ripples import ripples_up_to

_MOST_JACOBIAN = 6e7  # elements of the finer maps' part, over all planes


class Images(NamedTuple):
    """As in a `Result`."""

    measured: np.ndarray
    model: np.ndarray
    residual: float
    excess_residual: float


@dataclass(frozen=True, eq=False)
class Fit(ABC):
    """`vector` and `covariance` are of the `unknowns`. `held` has the blocks that were left as they were.

    What is abstract here depends on the data term: see `SpotFit` and `SceneFit`.
    """

    model: Model
    unknowns: Unknowns
    held: Values
    prior: Prior
    vector: np.ndarray
    covariance: np.ndarray
    rendered: Rendered
    converged: bool

    @property
    @abstractmethod
    def window(self) -> Window: ...

    @property
    @abstractmethod
    def frame_shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def unexplained_rad(self) -> float:
        """The misfit beyond the noise, as the RMS error of the pupil's field that would leave as much."""

    @property
    @abstractmethod
    def chi_square(self) -> float:
        """Reduced: 1 for noise alone."""

    @property
    @abstractmethod
    def dispersion(self) -> float:
        """How many times too small `covariance` is, for a misfit that has not been allowed for."""

    @property
    @abstractmethod
    def is_evidence(self) -> bool:
        """Whether it fits so well that its parameters say something of the bench."""

    @abstractmethod
    def images(self) -> Images: ...

    @abstractmethod
    def camera_report(self) -> dict[str, Any]:
        """The keys of `Result.fitted` that tell of the frames, and not of any block."""

    @abstractmethod
    def frames_alike(self, planes: np.ndarray) -> bool:
        """Whether these planes fail to differ as their diversity must make them."""

    @abstractmethod
    def data_findings(self) -> list[Finding | None]:
        """What direct tests of the frames show, such as saturation."""

    @abstractmethod
    def why_imprecise(self, error_rad: float, spoilt: bool) -> Finding | None:
        """What in the frames leaves so large an error, which may have `spoilt` the result."""

    def hold_light(self, planes: np.ndarray) -> np.ndarray:
        """Those of these planes, fitted as dark, whose frames hold the light as a higher background."""
        return planes[:0]

    @property
    def geometry(self) -> Geometry:
        return self.model.geometry

    @cached_property
    def free(self) -> Values:
        return self.unknowns.unpack(self.vector)

    @cached_property
    def values(self) -> Values:
        return self.held | self.free

    @property
    def point(self) -> Point:
        return self.unknowns.point(self.vector, self.held)

    @property
    def blur(self) -> float:
        """RMS, in wavelength/D."""
        return blur_of(self.geometry, self.values)

    @property
    def sharp(self) -> bool:
        """Whether the frames hold the detail that shows the pupil's edges, turbulence and the sampling."""
        return widest_blur(self.geometry, self.values) < thresholds.SHARP_BLUR

    @property
    def crisp(self) -> bool:
        """Whether they hold even that which shows the finest ripples and a slight gamma."""
        return self.sharp and self.blur < thresholds.SLIGHT_BLUR

    def sigma(self, name: str) -> np.ndarray:
        """The standard errors of a block's numbers. Those of a held block are as they were carried."""
        if name not in self.free:
            return np.sqrt(self.prior.carried[name][1]) if name in self.prior.carried else 0 * self.held[name]
        return np.sqrt(np.maximum(self.covariance.diagonal()[self.unknowns.where[name]], 0))

    @cached_property
    def complexity(self) -> float:
        """What the free blocks cost in evidence, in units of chi-square: their prior, and Occam's factor."""
        mean, variance = self.prior.moments(self.unknowns)
        scale = variance**-0.5
        narrowing = -np.linalg.slogdet(self.covariance * scale * scale[:, None])[1]
        return float(np.sum((self.vector - mean) ** 2 / variance) + narrowing)

    @cached_property
    def fine_rad(self) -> float:
        """The RMS of the fine phase over the beam."""
        pupil = self.rendered.pupil
        if pupil.fine_phase is None:
            return 0.0
        light = np.square(pupil.amplitude)
        return float(np.sqrt(light @ pupil.fine_phase**2 / max(float(light.sum()), 1e-30)))

    @cached_property
    def amplitude_ripple(self) -> float:
        """The RMS of the fine map of log amplitude."""
        return (
            float(np.linalg.norm(self.values["fine_amplitude"])) if "fine_amplitude" in self.values else 0.0
        )

    @cached_property
    def dim_cells(self) -> np.ndarray:
        """Inside the outline, where the beam has under half the amplitude that its taper would give it."""
        grid, pupil = self.model.grid, self.rendered.pupil
        lit = pupil.outline > 0.5 * pupil.outline.max()
        if "amplitude" not in self.values:
            return lit & False
        taper = np.array([np.ones_like(grid.x), grid.x, grid.y, grid.radius**2], float)
        weighted, logarithm = taper * (pupil.amplitude * lit) ** 2, np.log(pupil.shading)
        smooth = np.linalg.lstsq(weighted @ taper.T, weighted @ logarithm)[0] @ taper
        return lit & (logarithm < smooth - np.log(2))

    @property
    def faint_share(self) -> float:
        """Of the lit pupil, where the beam is too faint to show its phase well."""
        pupil = self.rendered.pupil
        shading = pupil.shading[pupil.outline > 0.5 * pupil.outline.max()]
        return float(np.mean(shading < thresholds.FAINT_AMPLITUDE * shading.max())) if shading.size else 0.0

    @property
    def dim_share(self) -> float:
        return np.count_nonzero(self.dim_cells) / np.count_nonzero(self.model.grid.aperture)

    @cached_property
    def flexible_rad(self) -> float:
        """The RMS of the blocks that can make a wrong wavefront fit: amplitude ripple and turbulence."""
        own_rad = float(np.linalg.norm(self.values["air"])) if "air" in self.values else 0.0
        return hypot(own_rad / self.geometry.planes**0.5, 0.7 * self.amplitude_ripple)

    @property
    def irregular_rad(self) -> float:
        return hypot(self.fine_rad, self.flexible_rad)

    @property
    def roughness_rad(self) -> float:
        """All that a smooth, steady bench does not explain."""
        return hypot(self.unexplained_rad, self.irregular_rad)

    @property
    def slipped(self) -> bool:
        """Whether the fine map could hide a whole wave in some patch of the pupil.

        Such a patch has the right field, and its steep border throws little light into the window, so the
        misfit hardly shows it. Its mark is a tall peak in the map.
        """
        pupil = self.rendered.pupil
        if pupil.fine_phase is None:
            return False
        return bool(
            np.abs(pupil.fine_phase[pupil.outline > 0.5 * pupil.outline.max()]).max() > thresholds.SLIP_RAD
        )

    @cached_property
    def noise_rad(self) -> float:
        """The RMS error over Z4 to Z37 of the wavefront's own block."""
        return hypot(*self.sigma("wavefront")[2:].tolist())

    @property
    def mild(self) -> bool:
        return is_mild(self.geometry, self.values)

    @property
    def geometric(self) -> bool:
        return is_geometric(self.geometry, self.values)

    @property
    def defocus_errors_rad(self) -> np.ndarray:
        """How far each plane is from where it was said to be."""
        return self.point.phase[:, 0]

    def most_ripples(self, cycles: tuple[float, ...]) -> list[int]:
        """The sizes of maps up to these `cycles`. Ripples whose light leaves the window cannot be seen."""
        reach = self.geometry.reach_of(self.window.shape)
        finest = max(min(reach, self.model.grid.samples / 3.4), 3)
        pixels = min(self.geometry.planes, 7) * (2.7 * reach) ** 2
        first, *others = (ripples_up_to(min(each, finest)) for each in cycles)
        return [first, *(size for size in others if size * pixels < _MOST_JACOBIAN)]

    def resolves_finest(self, name: str) -> bool:
        """Whether the frames measure the finest quarter of a map's ripples."""
        if name not in self.free:
            return False
        finest = slice(-len(self.free[name]) // 4, None)
        before = self.prior.moments(self.unknowns)[1][self.unknowns.where[name]][finest]
        return bool(np.mean(self.sigma(name)[finest] ** 2 / before) < 0.7)


def relative_residuals(data: np.ndarray, model: np.ndarray, noise: float) -> tuple[float, float]:
    """|model - data| / |data|; and the same with `noise`, the sum of the variances, taken from both."""
    misfit = data - model
    whole, left = float(np.vdot(data, data)), float(np.vdot(misfit, misfit))
    return (left / max(whole, 1e-30)) ** 0.5, (max(left - noise, 0) / max(whole - noise, left, 1e-30)) ** 0.5


def is_mild(geometry: Geometry, values: Values) -> bool:
    """Whether the aberration, focus aside, is too weak to have many false minima."""
    return hypot(*values["wavefront"][3:].tolist()) < thresholds.MILD_RAD or is_geometric(geometry, values)


def is_geometric(geometry: Geometry, values: Values) -> bool:
    """Whether the defocus far outweighs the aberration. Rays then do not cross, and one wavefront fits."""
    aberration_rad = max(hypot(*values["wavefront"][3:].tolist()), thresholds.MILD_RAD)
    return geometry.full_diversity_rad > thresholds.GEOMETRIC * aberration_rad
