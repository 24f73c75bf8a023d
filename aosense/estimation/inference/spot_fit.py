"""A fit of a point's frames, with what its residuals and its rays show."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.defocus import defocus_scale_of
from aosense.estimation.blocks.sampling import stretch_of
from aosense.estimation.copies import changed
from aosense.estimation.findings import Finding, graded, saturation
from aosense.estimation.frames.observation import Observation
from aosense.estimation.frames.window import Window
from aosense.estimation.grid import PupilGrid
from aosense.estimation.inference.fit import Fit, Images, relative_residuals
from aosense.estimation.model.forward import Pupil

_RAY_STEP = 3  # cells
_OF_THE_RESIDUALS = ("residuals", "pixels_used", "telling_photons", "squares", "excess")


@lru_cache(maxsize=4)
def _rays_of(grid: PupilGrid, pupil: Pupil) -> tuple[np.ndarray, list[np.ndarray]]:
    """The two cells [end, ray] whose phases aim each ray, along y and then x; and each axis's shares."""
    pairs = grid.ray_cells(_RAY_STEP)
    # By the outline alone: a false minimum can hide a part of the pupil by dimming it.
    lights = [np.abs(pupil.outline.take(ends[0])) for ends in pairs]
    return np.hstack(pairs), [light / max(float(light.sum()), 1e-30) for light in lights]


@dataclass(frozen=True, eq=False)
class SpotFit(Fit):
    """deviance: of the likelihood, without the prior."""

    observation: Observation
    deviance: float

    @property
    def window(self) -> Window:
        return self.observation.window

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.observation.frame_shape

    def with_posterior(self, vector: np.ndarray, covariance: np.ndarray) -> "Fit":
        """The same frames and residuals, with another posterior."""
        fit = changed(self, vector=vector, covariance=covariance)
        vars(fit).update({name: vars(self)[name] for name in _OF_THE_RESIDUALS if name in vars(self)})
        return fit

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
        stretch = stretch_of(self.values)
        return self.rays_beyond(rows / in_y / stretch / 2, columns / in_x / stretch / 2)

    def rays_beyond(self, *edges: float) -> float:
        """As `rays_lost`, for edges so many wavelength/D out along y and x."""
        lost = (((far > edge) @ light).tolist() for (far, light), edge in zip(self._rays, edges, strict=True))
        best = sorted((1 - in_y) * (1 - in_x) for in_y, in_x in zip(*lost, strict=True))[-3:]
        return 1 - sum(best) / len(best)

    @cached_property
    def cliff_rad(self) -> float:
        """The RMS owed to places that stand far above the rest, if the way up loses rays even in focus."""
        grid = self.model.grid
        ends, shares = _rays_of(grid, self.rendered.pupil)
        phases = (self.rendered.phase[0] - grid.known_phase[0]).take(ends, mode="wrap")
        far = np.abs(phases[0] - phases[1]) * grid.samples / (2 * np.pi)
        heights = phases.mean(axis=0) - np.median(phases)
        heights *= np.abs(heights) > thresholds.CLIFF_OVER_MEDIAN * np.median(np.abs(heights))
        edges = np.repeat(np.divide(self.window.shape, self.geometry.samplings) / 2, list(map(len, shares)))
        light = np.concatenate(shares) / 2
        return float(heights**2 @ light) ** 0.5 if (far > edges) @ light else 0.0

    @cached_property
    def residuals(self) -> np.ndarray:
        """Data less model, in standard deviations of the noise, at every pixel."""
        observation, frames = self.observation, self.rendered.frames
        variance = observation.variance_at(np.maximum(frames, np.float32(-0.7 * observation.floor)))
        return (observation.signal - frames) / np.sqrt(variance)

    @property
    def weights(self) -> np.ndarray:
        """Each pixel's inverse variance, the model's own error included."""
        seen = self.observation
        return seen.counted * seen.flux_e / (np.maximum(self.rendered.spots, 0) + np.float32(seen.floor))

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
    def squares(self) -> tuple[float, float]:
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
        return self.squares[0] / self.pixels_used

    @property
    def chance_excess(self) -> float:
        """The smooth chi-square that noise could fake, or hide."""
        return 6 * self.squares[0] / (2 * self.pixels_used) ** 0.5

    @cached_property
    def excess(self) -> float:
        """The chi-square that noise does not account for.

        A fault of the model is smooth, whereas noise is not, so the products of neighbouring residuals
        show it even when the noise level is known only roughly.
        """
        (squares, products), count = self.squares, self.pixels_used
        smooth = min(2 * products - self.chance_excess, max(squares - 0.7 * count, 0.05 * count))
        return max(smooth, squares - 1.3 * count, 0.0)

    @property
    def misfit_under_rounding(self) -> bool:
        """Rounding to a few bits is allowed for amply, and can hide a misfit that is much of the residual."""
        return self.chi_square < 1 and self.excess > self.squares[0] / 3

    def as_field_rad(self, chi_square: float) -> float:
        """The RMS error in the pupil field, relative to its size, that would leave this much misfit."""
        return float(np.sqrt(chi_square / (4 * self.telling_photons))) if chi_square else 0.0

    @property
    def unexplained_rad(self) -> float:
        return self.as_field_rad(self.excess)

    @property
    def explained(self) -> bool:
        return self.converged and self.unexplained_rad < thresholds.MODEL_ERROR_RAD

    @property
    def dispersion(self) -> float:
        """How many times the noise's variance the misfit acts like, unless it has been allowed for."""
        return 1.0 if any(self.observation.model_variance) else 1 + 4 * self.excess / self.pixels_used

    @property
    def is_evidence(self) -> bool:
        return self.sharp and self.unexplained_rad < thresholds.FAIR_FIT_RAD and not self._too_faint

    @property
    def _too_faint(self) -> bool:
        """Whether noise would hide the misfit of any model."""
        return self.as_field_rad(self.chance_excess) > thresholds.POOR_FIT_RAD

    def images(self) -> Images:
        observation, spots = self.observation, self.rendered.spots
        measured = observation.signal - (self.rendered.frames - spots)
        whole = self.pixels_used == measured.size
        kept, lit = (measured, spots) if whole else (measured * observation.used, spots * observation.used)
        floor, rise, curve = observation.noise
        noise = floor * self.pixels_used + rise * float(lit.sum()) + curve * float(np.vdot(lit, lit))
        residuals = relative_residuals(kept, lit, noise)
        to_counts = np.float32(observation.flux_counts)
        measured *= to_counts
        if not whole:
            measured[~observation.used] = np.nan
        return Images(measured, spots * to_counts, *residuals)

    def camera_report(self) -> dict[str, Any]:
        """`gain` is in electrons per count, and `photons` are a plane's, in the window. The other keys are
        the camera's stripes, its pixels' uneven response, and that of a mosaic's colours."""
        observation, fitted = self.observation, dict[str, Any]()
        if getattr(self.geometry.setup.detector, "gain", None) is None:
            fitted["gain"] = float(observation.gain)
        for key, size in zip(
            ("row_noise_counts", "column_noise_counts"), observation.stripe_sizes, strict=True
        ):
            if size:
                fitted[key] = size * observation.flux_counts
        if observation.scatter and self.unexplained_rad < thresholds.CLOSE_FIT_RAD:
            fitted["pixel_scatter"] = float(observation.scatter)
        if observation.response is not None:
            first = np.mod(observation.window.corner, 2)  # as for the frame's own corner
            fitted["colour_response"] = np.roll(
                observation.response[0, :2, :2], tuple(first), (0, 1)
            ).tolist()
        return fitted | {"photons": self.photons / self.geometry.planes}

    def frames_alike(self, planes: np.ndarray) -> bool:
        if self.unexplained_rad < thresholds.CLOSE_FIT_RAD and defocus_scale_of(self) > 0.2:
            return False  # the model's planes differ, and it fits
        observation = self.observation
        frames = observation.signal[planes] * observation.used[planes].all(axis=0)
        frames = frames - frames.mean(axis=(1, 2), keepdims=True)
        noise = (observation.floor * frames[0].size + observation.plane_flux[planes]) / observation.flux_e
        power = np.square(frames).sum(axis=(1, 2))
        if np.any(power < 4 * noise):
            return False
        unit = frames.reshape(len(planes), -1) / np.sqrt(power - noise)[:, None]
        return bool(np.min(unit[1:] @ unit[0]) > 0.995)

    def data_findings(self) -> list[Finding | None]:
        return [self.truncation(), saturation_in([self]), self.outliers()]

    def truncation(self) -> Finding | None:
        # The rays of a wrong wavefront say nothing. Light at the window's edge does, and is quicker to test.
        signal = self.observation.filled
        sides = (signal[:, :2], signal[:, -2:], signal[:, :, :2], signal[:, :, -2:])
        at_edge = max(side.sum(axis=(1, 2)).max() * len(side) / side.size for side in sides)
        if (
            at_edge < thresholds.SPILLING * signal.mean()
            or self.rays_lost < thresholds.SPILLING
            or self._too_faint
        ):
            return None
        sentence = (
            f"The spot is cut by the frame's edge, with {self.rays_lost:.0%} of its light outside: "
            "centre it, enlarge the region or use less defocus."
        )
        return Finding("truncated", self.rays_lost > thresholds.MOST_LOST, sentence)

    @property
    def saturated(self) -> tuple[int, float]:
        """How many pixels are, and the photons that they should have."""
        clipped = self.observation.clipped
        if not (count := int(np.count_nonzero(clipped))):
            return 0, 0.0
        # A tie at the top that the model does not rise above was chance, or a noise-free symmetric spot.
        tied = self.explained or count < 2 * self.geometry.planes
        if tied and self.residuals[clipped].min() > -thresholds.OUTLIER_SIGMA:
            return 0, 0.0
        return count, float(self.rendered.spots[clipped].sum()) * self.observation.flux_e

    def outliers(self) -> Finding | None:
        share = 1 - self.pixels_used / np.count_nonzero(self.observation.usable)
        sentence = f"{share:.1%} of the pixels were left out as hot, dead or struck by cosmic rays."
        return graded("poor_fit", share, thresholds.OUTLIERS, sentence)

    def hold_light(self, planes: np.ndarray) -> np.ndarray:
        seen = self.observation
        if seen.stack is None:
            return super().hold_light(planes)
        counts = np.nansum(seen.stack[:, :, *seen.window.slices], axis=(0, 2, 3), dtype=float)
        backgrounds = counts - self.rendered.spots.sum(axis=(1, 2)) * seen.flux_counts
        return planes[backgrounds[planes] - np.delete(backgrounds, planes).min() > seen.flux_counts / 2]

    def why_imprecise(self, error_rad: float, spoilt: bool) -> Finding | None:
        geometry, observation = self.geometry, self.observation
        # More light does not cure the rounding of a camera with few bits.
        rounding = observation.rounding_counts2 * observation.gain**2
        floor_e = max(observation.floor * observation.flux_e - rounding, 0) * geometry.sampling**2 * 100
        plenty = self.photons**2 / (self.photons + floor_e * geometry.planes) > thresholds.PLENTY_OF_PHOTONS
        if error_rad < thresholds.NOTABLE_ERROR_RAD or plenty or self.excess > self.pixels_used:
            return None
        return Finding(
            "low_light",
            False,
            f"With about {float(f'{self.photons / geometry.planes:.2g}'):,.0f} photons a plane, noise leaves "
            f"{error_rad * geometry.nm_per_rad:.0f} nm RMS: lengthen the exposure or sum more frames.",
        )


def evidence_costs(fits: Sequence[SpotFit]) -> list[tuple[float, float]]:
    """As `Problem.costs`, for fits in one window."""
    closest = min(fits, key=lambda fit: fit.roughness_rad)
    weights = closest.weights
    margin = thresholds.DRAW + 0.25 * closest.excess * float(np.mean(closest.observation.counted))
    misfits = (np.sum(weights * np.square(fit.observation.signal - fit.rendered.frames)) for fit in fits)
    return [(float(misfit) + fit.complexity, margin) for misfit, fit in zip(misfits, fits, strict=True)]


def saturation_in(fits: Sequence[SpotFit]) -> Finding | None:
    counts, photons = zip(*(fit.saturated for fit in fits), strict=True)
    if not (count := sum(counts)):
        return None
    share = sum(photons) / sum(fit.photons for fit in fits)
    return saturation(share, f"{count} saturated pixels, with {share:.0%} of the light, were left out")
