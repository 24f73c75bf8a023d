"""A fit: the most probable parameters, their covariance, and how well they explain the frames."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import hypot

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.copies import changed
from aosense.estimation.fit.prior import Prior
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.grid import PupilGrid
from aosense.estimation.model.forward import Model, Pupil, Rendered, blur_of, widest_blur
from aosense.estimation.model.groups import Values
from aosense.estimation.model.unknowns import Point, Unknowns

_RAY_STEP = 3  # cells
_OF_THE_RESIDUALS = ("residuals", "pixels_used", "telling_photons", "_squares", "excess")


@lru_cache(maxsize=4)
def _rays_of(grid: PupilGrid, pupil: Pupil) -> tuple[np.ndarray, list[np.ndarray]]:
    """The two cells [end, ray] whose phases aim each ray, along y and then x; and each axis's shares."""
    pairs = grid.ray_cells(_RAY_STEP)
    # By the outline alone: a false minimum can hide a part of the pupil by dimming it.
    lights = [np.abs(pupil.outline.take(ends[0])) for ends in pairs]
    return np.hstack(pairs), [light / max(float(light.sum()), 1e-30) for light in lights]


@dataclass(frozen=True, eq=False)
class Fit:
    """`vector` and `covariance` are of the `unknowns`. `held` has the groups that were left as they were."""

    observation: Observation
    model: Model
    unknowns: Unknowns
    held: Values
    prior: Prior
    vector: np.ndarray
    covariance: np.ndarray
    rendered: Rendered
    deviance: float
    converged: bool

    @property
    def geometry(self) -> Geometry:
        return self.model.geometry

    def believing(self, vector: np.ndarray, covariance: np.ndarray) -> "Fit":
        """The same frames and residuals, with another posterior."""
        fit = changed(self, vector=vector, covariance=covariance)
        vars(fit).update({name: vars(self)[name] for name in _OF_THE_RESIDUALS if name in vars(self)})
        return fit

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
        """Whether the frames hold the fine detail that shows the pupil's edges, the air and the sampling."""
        return widest_blur(self.geometry, self.values) < thresholds.SHARP_BLUR

    @property
    def crisp(self) -> bool:
        """Whether they hold even that which shows the finest ripples and a slight gamma."""
        return self.sharp and self.blur < thresholds.SLIGHT_BLUR

    def sigma(self, name: str) -> np.ndarray:
        """The standard errors of a group's numbers. Those of a held group are as they were carried."""
        if name not in self.free:
            return np.sqrt(self.prior.carried[name][1]) if name in self.prior.carried else 0 * self.held[name]
        return np.sqrt(np.maximum(self.covariance.diagonal()[self.unknowns.where[name]], 0))

    @cached_property
    def complexity(self) -> float:
        """What the free groups cost in evidence, in units of chi-square: their prior, and Occam's factor."""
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
    def mottle(self) -> float:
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
    def dim_share(self) -> float:
        return np.count_nonzero(self.dim_cells) / np.count_nonzero(self.model.grid.aperture)

    @cached_property
    def pliant_rad(self) -> float:
        """The RMS of the groups with which a wrong wavefront can be made to fit: the mottle and the air."""
        air = float(np.linalg.norm(self.values["air"])) if "air" in self.values else 0.0
        return hypot(air / self.geometry.planes**0.5, 0.7 * self.mottle)

    @property
    def irregular_rad(self) -> float:
        return hypot(self.fine_rad, self.pliant_rad)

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
    def _rays(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Along y and x: how far out the rays land, as [plane, ray], and each one's share of the light."""
        ends, shares = _rays_of(self.model.grid, self.rendered.pupil)
        phases = self.rendered.phase.take(ends, axis=1, mode="wrap")
        far = np.abs(phases[:, 0] - phases[:, 1])
        far *= np.float32(self.model.grid.samples / (2 * np.pi))
        return [(far[:, : len(shares[0])], shares[0]), (far[:, len(shares[0]) :], shares[1])]

    def ray_reach(self, but_for: float) -> float:
        """How far along either axis the rays land, in wavelength/D, but for this share of them."""
        reach = 0.0
        for far, light in self._rays:
            if (lit := far[:, light > 0.1 * light.max(initial=0)].ravel()).size:
                last = lit.size - 1 - int(min(but_for, 1) * lit.size / 2)
                reach = max(reach, float(np.partition(lit, last)[last]))
        return reach

    @property
    def rays_folded(self) -> float:
        """The share of the rays that the pupil grid wrongly folds back into the window."""
        edge = self.model.grid.samples - self.geometry.reach_of(self.observation.window.shape)
        return sum(
            float(np.mean((far > edge) @ light)) for far, light in self._rays if far.max(initial=0) > edge
        )

    @cached_property
    def rays_lost(self) -> float:
        """The share of the rays that land outside the window, in the three planes that lose least.

        The part of the pupil that they come from is then hardly seen. Further planes that spill do no harm.
        """
        (rows, columns), (in_y, in_x) = self.observation.window.shape, self.geometry.samplings
        return self.rays_beyond(rows / in_y / 2, columns / in_x / 2)

    def rays_beyond(self, *edges: float) -> float:
        """As `rays_lost`, for edges so many wavelength/D out along y and x."""
        lost = (((far > edge) @ light).tolist() for (far, light), edge in zip(self._rays, edges, strict=True))
        best = sorted((1 - in_y) * (1 - in_x) for in_y, in_x in zip(*lost, strict=True))[-3:]
        return 1 - sum(best) / len(best)

    @cached_property
    def cliff_rad(self) -> float:
        """The RMS owed to places that stand far above the rest, and whose rays are lost even in focus."""
        grid, variance = self.model.grid, 0.0
        ends, shares = _rays_of(grid, self.rendered.pupil)
        phases = (self.rendered.phase[0] - grid.known_phase[0]).take(ends, mode="wrap")
        far = np.abs(phases[0] - phases[1]) * grid.samples / (2 * np.pi)
        heights = phases.mean(axis=0) - np.median(phases)
        heights *= np.abs(heights) > thresholds.CLIFF_OVER_MEDIAN * np.median(np.abs(heights))
        along = slice(len(shares[0])), slice(len(shares[0]), None)
        edges = np.divide(self.observation.window.shape, self.geometry.samplings) / 2
        for axis, light, edge in zip(along, shares, edges, strict=True):
            variance += float(((far[axis] > edge) * heights[axis] ** 2) @ light)
        return variance**0.5

    @cached_property
    def residuals(self) -> np.ndarray:
        """Data less model, in standard deviations of the noise, at every pixel."""
        observation, frames = self.observation, self.rendered.frames
        variance = observation.variance_at(np.maximum(frames, np.float32(-0.7 * observation.floor)))
        return (observation.signal - frames) / np.sqrt(variance)

    @cached_property
    def pixels_used(self) -> int:
        return int(np.count_nonzero(self.observation.used))

    @cached_property
    def photons(self) -> float:
        """In the window, over all planes."""
        return max(float(self.rendered.spots.sum()) * self.observation.flux_e, 1e-9)

    @cached_property
    def telling_photons(self) -> float:
        """`photons`, each counted as far as it stands above the read noise and the background."""
        spots = np.maximum(self.rendered.spots, 0).ravel()
        return max(
            float(spots @ (spots / (spots + np.float32(self.observation.floor)))) * self.observation.flux_e,
            1e-9,
        )

    @cached_property
    def _squares(self) -> tuple[float, float]:
        """The sum of squared residuals, and of the products of neighbouring ones."""
        observation = self.observation
        flat = (self.residuals * observation.used).ravel()
        # Light where the model is dark would count without bound. Take its own shot noise into account.
        if (far := (flat > 4).nonzero()[0]).size:
            light = np.maximum(self.rendered.frames.ravel()[far], 0) + observation.floor
            flat[far] /= np.sqrt(1 + (flat[far] - 4) / (3 * np.sqrt(light * observation.flux_e)))
        width = self.residuals.shape[-1]
        return float(flat @ flat), float(flat[1:] @ flat[:-1] + flat[width:] @ flat[:-width]) / 2

    @property
    def chi_square(self) -> float:
        """Reduced: 1 for noise alone."""
        return self._squares[0] / self.pixels_used

    @property
    def chance_excess(self) -> float:
        """The smooth chi-square that noise could fake, or hide."""
        return 6 * self._squares[0] / (2 * self.pixels_used) ** 0.5

    @cached_property
    def excess(self) -> float:
        """The chi-square that noise does not account for.

        A fault of the model is smooth, whereas noise is not, so the products of neighbouring residuals
        show it even when the noise level is known only roughly.
        """
        (squares, products), count = self._squares, self.pixels_used
        smooth = min(2 * products - self.chance_excess, max(squares - 0.7 * count, 0.05 * count))
        return max(smooth, squares - 1.3 * count, 0.0)

    def as_field_rad(self, chi_square: float) -> float:
        """The RMS error in the pupil field, relative to its size, that would leave this much misfit."""
        return float(np.sqrt(chi_square / (4 * self.telling_photons))) if chi_square else 0.0

    @property
    def unexplained_rad(self) -> float:
        return self.as_field_rad(self.excess)

    @property
    def explained(self) -> bool:
        return self.converged and self.unexplained_rad < thresholds.MODEL_ERROR_RAD

    @cached_property
    def noise_rad(self) -> float:
        """The RMS error over Z4 to Z37 of the wavefront's own group."""
        return hypot(*self.sigma("wavefront")[2:].tolist())

    @property
    def _aberration_rad(self) -> float:
        return hypot(*self.values["wavefront"][3:].tolist())

    @property
    def mild(self) -> bool:
        """An aberration, focus aside, that is too weak to have many false minima."""
        return self.geometric or self._aberration_rad < thresholds.MILD_RAD

    @property
    def geometric(self) -> bool:
        """The defocus far outweighs the aberration. Rays then do not cross, and one wavefront fits."""
        aberration_rad = max(self._aberration_rad, thresholds.MILD_RAD)
        return self.geometry.full_diversity_rad > thresholds.GEOMETRIC * aberration_rad

    @property
    def dispersion(self) -> float:
        """How many times the noise's variance the misfit acts like, unless it has been allowed for."""
        return 1.0 if any(self.observation.allowance) else 1 + 4 * self.excess / self.pixels_used


@dataclass(frozen=True)
class Solution:
    """A fit, and what the search learnt beside it.

    confirmed: it explains the frames with a plain bench, or separate starts agreed on it.
    rival_rad: how far off another wavefront is that fits as well.
    better_sampling: a very different sampling that fits much better.
    rim_rad: the further uncertainty from the part of the pupil whose rays miss the window.
    """

    fit: Fit
    confirmed: bool = True
    rival_rad: float = 0.0
    better_sampling: float | None = None
    rim_rad: float = 0.0
