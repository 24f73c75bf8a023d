"""One maximum-likelihood fit of chosen terms, with its covariance and how well it explains the frames."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from aosense.estimation.descent import descend
from aosense.estimation.geometry import Geometry
from aosense.estimation.misfit import Likelihood, Misfit, RootMisfit
from aosense.estimation.model import Model, Rendered, model_for
from aosense.estimation.prepare import Observation
from aosense.estimation.terms import CORE_NOLL, Terms, Values, terms_for
from aosense.estimation.window import most_samples

# The pupil grid leaves about this much unexplained, in radians, however much light there is.
_MODEL_ERROR_RAD = 0.006
_FAR_RAD = 0.12
_SLIP_RAD = 1.5
_DIM = 0.6  # of the median amplitude
_RAY_STEP = 3  # cells


class Objective:
    """A misfit plus the terms' prior, as a function of the terms' vector. Keeps its last frames."""

    def __init__(self, model: Model, terms: Terms, misfit: Misfit, precision: np.ndarray) -> None:
        self._model, self._terms, self._misfit, self._precision = model, terms, misfit, precision
        self.rendered: Rendered
        self.misfit: float
        self._last: tuple[np.ndarray, tuple[float, np.ndarray]] | None = None

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        if self._last is None or self._last[0] is not vector:
            self._last = vector, self._evaluate(vector)
        return self._last[1]

    def _evaluate(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        values, layout = self._terms.spread_over_planes(vector), self._terms.layout
        self.rendered = self._model.render(values, layout)
        self.misfit, slope = self._misfit(self.rendered.frames)
        gradient = self._terms.gather(self._model.gradient(values, layout, self.rendered, slope))
        pull = self._precision * vector
        return self.misfit + float(pull @ vector), gradient + 2 * pull


@dataclass(frozen=True, eq=False)
class Fit:
    observation: Observation
    model: Model
    terms: Terms
    vector: np.ndarray
    covariance: np.ndarray
    rendered: Rendered
    deviance: float
    converged: bool

    @cached_property
    def values(self) -> Values:
        return self.terms.unpack(self.vector)

    @cached_property
    def mode_places(self) -> np.ndarray:
        """Where the wavefront's modes sit in `vector`, from Z2 upwards."""
        spans = [where for name, where in self.terms.where.items() if name == "wavefront" or "modes" in name]
        return np.concatenate([np.arange(span.start, span.stop) for span in spans])

    @cached_property
    def shading(self) -> np.ndarray:
        """The amplitude over that of the given pupil, on the fit's grid."""
        grid = self.model.grid
        if self.terms.layout.amplitude.start == self.terms.layout.amplitude.stop:
            return np.ones_like(grid.aperture)
        numbers = self.terms.spread_over_planes(self.vector)[0, self.terms.layout.amplitude]
        return np.exp(np.clip(numbers.astype(np.float32) @ grid.modes(len(numbers) + 1)[1:], -10, 5))

    @cached_property
    def dim_part(self) -> tuple[float, np.ndarray]:
        """The share of the pupil that is dim, and the cells that are not."""
        aperture = self.model.grid.aperture
        lit = self.shading > _DIM * np.median(self.shading[aperture > 0.5 * aperture.max()])
        return float(aperture[~lit].sum() / aperture.sum()), lit

    @property
    def fine_rad(self) -> float:
        """The RMS of the modes above Z37."""
        return float(np.linalg.norm(self.vector[self.mode_places[CORE_NOLL - 1 :]]))

    @property
    def defocus_jitter_rad(self) -> float:
        """How far, as RMS Z4, a plane typically is from where it was said to be."""
        errors = self.values.get("defocus_jitter")
        return 0.0 if errors is None else float(np.sqrt(np.mean(errors**2)))

    def may_have_slipped(self, since: Values | None = None) -> bool:
        """Whether the modes above Z37 could hide a whole wave in some patch of the pupil.

        Such a patch has the right field, and its steep border throws little light into the window, so the
        misfit hardly shows it. Its mark is a tall peak in the fine modes, or in their change `since`.
        """
        fine = (self.vector - self.terms.pack(since or {}))[self.mode_places[CORE_NOLL - 1 :]]
        if not fine.size:
            return False
        grid = self.model.grid
        phase = fine.astype(np.float32) @ grid.modes(CORE_NOLL + len(fine))[CORE_NOLL:]
        return bool(np.abs(phase * grid.aperture).max() > _SLIP_RAD)

    @property
    def source_px(self) -> float:
        """The source's diameter, given or fitted."""
        geometry = self.model.geometry
        extra = float(self.values["source_size"][0]) if "source_size" in self.values else 0.0
        return max(geometry.source_px**2 + extra * geometry.sampling**2, 0.0) ** 0.5

    @property
    def source_resolved(self) -> bool:
        """Such a source hides the finest detail that the optics pass, which is what tells the sampling."""
        return self.source_px > self.model.geometry.sampling

    @cached_property
    def _ray_distances(self) -> list[np.ndarray]:
        return [np.abs(landing) for landing in self.model.grid.ray_landings(self.rendered.phase, _RAY_STEP)]

    @property
    def rays_folded(self) -> float:
        """The share of the rays that the pupil grid wrongly folds back into the window."""
        edge = self.model.grid.samples - self.observation.window.reach_px / self.model.geometry.sampling
        return sum(np.count_nonzero(far > edge) / max(far.size, 1) for far in self._ray_distances)

    @cached_property
    def rays_lost(self) -> float:
        """The share of the light whose rays land outside the window, in the three planes that lose least.

        The part of the pupil that they come from is then hardly seen. Further planes that spill do no harm.
        """
        return self._share_lost(self._ray_distances)

    def rays_lost_from(self, lit: np.ndarray) -> float:
        """`rays_lost`, for the cells where `lit` is true."""
        pairs = zip(self._ray_distances, self.model.grid.ray_cells(_RAY_STEP), strict=True)
        return self._share_lost([distances[:, lit[cells]] for distances, cells in pairs])

    def _share_lost(self, distances: list[np.ndarray]) -> float:
        sampling, window = self.model.geometry.sampling, self.observation.window
        seen = np.ones(len(self.rendered.phase))
        for landing, size in zip(distances, window.shape, strict=True):
            seen = seen * (1 - (landing > size / 2 / sampling).sum(axis=1) / max(landing.shape[1], 1))
        best = sorted(seen.tolist())[-3:]
        return 1 - sum(best) / len(best)

    @cached_property
    def residuals(self) -> np.ndarray:
        """Data less model, in standard deviations, at every pixel."""
        observation, frames = self.observation, self.rendered.frames
        variance = np.maximum(frames + np.float32(observation.floor), np.float32(0.3 * observation.floor))
        return (observation.signal - frames) / np.sqrt(variance * np.float32(1 / observation.flux_e))

    @cached_property
    def pixels_used(self) -> int:
        return int(np.count_nonzero(self.observation.used))

    @cached_property
    def photons(self) -> float:
        """In the window, over all planes."""
        return max(float(self.rendered.spots.sum()) * self.observation.flux_e, 1e-9)

    @cached_property
    def _squares(self) -> tuple[float, float]:
        """The sum of squared residuals, and of the products of neighbouring ones."""
        flat = (self.residuals * self.observation.used).ravel()
        width = self.residuals.shape[-1]
        return float(flat @ flat), float(flat[1:] @ flat[:-1] + flat[width:] @ flat[:-width]) / 2

    @property
    def chi_square(self) -> float:
        """Reduced: 1 for noise alone."""
        return self._squares[0] / self.pixels_used

    @cached_property
    def excess(self) -> float:
        """The chi-square that noise does not account for.

        A fault of the model is smooth, whereas noise is not, so the products of neighbouring residuals
        show it even when the noise level is known only roughly.
        """
        squares, products = self._squares
        count = self.pixels_used
        smooth = 2 * (products - 3 * squares / np.sqrt(2 * count))
        rough = min(squares, self.deviance) - 1.3 * count
        return max(min(smooth, max(self.deviance - 0.7 * count, 0.05 * count)), rough, 0.0)

    @property
    def unexplained_rad(self) -> float:
        """The RMS error in the pupil field, relative to its size, that would leave this much misfit."""
        return float(np.sqrt(self.excess / (4 * self.photons)))

    @property
    def explained(self) -> bool:
        return self.converged and self.unexplained_rad < _MODEL_ERROR_RAD

    @cached_property
    def noise_rad(self) -> float:
        """The expected error over Z4 to Z37 from the noise alone."""
        return float(np.sqrt(np.diag(self.covariance)[self.terms.where["wavefront"]][2:].sum()))

    @property
    def mild(self) -> bool:
        """An aberration, focus aside, that is too weak to have many false minima."""
        return bool(np.linalg.norm(self.values["wavefront"][3:]) < 1.6)

    @property
    def precise(self) -> bool:
        """There is so much light that a false minimum could not hide in the noise."""
        return self.noise_rad < 0.02

    @property
    def dispersion(self) -> float:
        """How many times the noise's variance the misfit acts like, given that it is smooth."""
        return 1 + 4 * self.excess / self.pixels_used


def grid_samples(geometry: Geometry, observation: Observation, spare: float, modes: int = 37) -> int:
    """A pupil grid whose repeats of the spot lie `spare` wavelength/D beyond the window's width."""
    optics = geometry.setup.optics
    width = (
        2 * observation.window.reach_px / geometry.sampling / (1 - optics.bandwidth / optics.wavelength / 2)
    )
    return min(geometry.samples_for(width + spare, modes), most_samples(geometry, observation.window))


def model_of(
    geometry: Geometry, observation: Observation, terms: Terms, samples: int, stride: int = 1
) -> Model:
    return model_for(geometry, observation.window, samples, stride, margin=3 if terms.reshapes_image else 1)


def information_of(
    geometry: Geometry,
    observation: Observation,
    terms: Terms,
    vector: np.ndarray,
    frames: np.ndarray,
    samples: int,
) -> np.ndarray:
    """The Fisher matrix from one pixel per wavelength/D: a fifth of the cost, 5 % in the error bars."""
    stride = max(int(geometry.sampling + 0.1), 1)
    samples = geometry.samples_for(
        min(samples - 24, grid_samples(geometry, observation, 34)), terms.layout.phase.stop
    )
    scale = observation.flux_e * stride**2
    if stride == 1 or geometry.source_px or terms.reshapes_image:
        model = model_of(geometry, observation, terms, samples, stride)
    else:
        model = model_for(geometry, observation.window, samples, stride, integrate=False)
        scale *= np.sinc(0.5 / geometry.sampling) ** 2  # what a pixel's width costs at a middling frequency
    variance = np.maximum(frames[model.pixels], 0) + np.float32(observation.floor)
    weights = observation.used[model.pixels] * np.float32(scale) / variance
    return terms.gather_information(
        model.information(terms.spread_over_planes(vector), terms.layout, weights)
    )


def inverse_of(information: np.ndarray) -> np.ndarray:
    """The inverse of a Fisher matrix, with as little damping as its float32 origin calls for."""
    scale = np.diag(information) ** -0.5
    scaled = information * scale * scale[:, None]
    for damping in (1e-9, 1e-6, 1e-3, 1.0):
        factor, failed = lapack.dpotrf(scaled + damping * np.eye(len(scale)))
        if not failed:
            upper = lapack.dpotri(factor)[0]
            return (upper + np.triu(upper, 1).T) * scale * scale[:, None]
    return np.diag(scale**2)


def polish(
    geometry: Geometry,
    observation: Observation,
    names: Iterable[str],
    start: Values,
    *,
    samples: int | None = None,
    covariance: np.ndarray | None = None,
    dispersion: float = 1.0,
    rounds: int = 3,
    steps: int = 20,
    tolerance: float = 4.0,
) -> Fit:
    """Descend on the likelihood from `start`, which must be in the right valley.

    `covariance`, from a fit near by, spares the Fisher matrix. `dispersion` keeps the prior's weight and
    the stopping rule in step with a misfit above the noise. `tolerance` is the chi-square that the last,
    unchecked step may promise.
    """
    terms = terms_for(geometry, names)
    modes = terms.layout.phase.stop
    samples = min(samples or 0, most_samples(geometry, observation.window))
    samples = max(samples, grid_samples(geometry, observation, 26, modes))
    model = model_of(geometry, observation, terms, samples)
    precision = terms.precision * dispersion
    objective = Objective(model, terms, Likelihood(observation), precision)
    vector = terms.pack(start)

    def covariance_here(frames: np.ndarray) -> np.ndarray:
        information = information_of(geometry, observation, terms, vector, frames, samples)
        return inverse_of(information + np.diag(precision))

    for _ in range(rounds):
        if covariance is None:
            objective(vector)
            covariance = covariance_here(objective.rendered.frames)
        anchor, gradient = vector, objective(vector)[1]
        if gradient @ covariance @ gradient > 16 * observation.flux_e * geometry.planes * _FAR_RAD**2:
            # From afar, the likelihood's steep walls at dark pixels throw a descent into side valleys.
            gentle = Objective(model, terms, RootMisfit(observation, model), precision)
            vector = descend(gentle, vector, covariance / 2, steps, 4 * dispersion, 0.05, 0.5).vector
        vector, _, _, converged = descend(
            objective, vector, covariance / 2, steps, tolerance * dispersion, 1e-4, 0.5
        )
        moved = np.linalg.norm((vector - anchor)[terms.where["wavefront"]][2:])
        if converged and moved < 0.35:
            break
        covariance = None
    if covariance is None:
        covariance = covariance_here(objective.rendered.frames)
    return Fit(observation, model, terms, vector, covariance, objective.rendered, objective.misfit, converged)
