"""An extended scene as a `Problem`. Its coarse model has one transfer function for each cell of frequency."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.search import Found, Guess, Problem, Search, search
from aosense.estimation.inference.stored import Bench
from aosense.estimation.model.unknowns import point_of
from aosense.estimation.model.values import asked_for, distance_rad, opened, without
from aosense.estimation.progress import OutOfTime, announce
from aosense.estimation.scene.evidence import first_prior, with_evidence
from aosense.estimation.scene.fitting import Trial, loosest_steps, ray_reaches, spot_size
from aosense.estimation.scene.light import with_known_light
from aosense.estimation.scene.likelihood import CoarseLikelihood, SceneLikelihood
from aosense.estimation.scene.motion import steadiness
from aosense.estimation.scene.picture import Picture
from aosense.estimation.scene.spectra import Spectra, mixed
from aosense.estimation.scene.weights import coarse_weights, frames_power


class Stage(NamedTuple):
    """One descent of the coarse model: up to this frequency and mode, with so much misfit allowed for."""

    band: float
    last_noll: int
    steps: int
    misfit: float = 3e-3


_TOP = Stage(1.3, CORE_NOLL, 25, 1e-3)
# Coarse detail changes slowly with the wavefront, so it has few false minima. Which of the two ways up does
# better depends on how much of the aberration is in high orders.
_SCHEDULES = (
    (Stage(0.27, 15, 10), Stage(0.45, CORE_NOLL, 14), _TOP),
    (Stage(0.2, 10, 10), Stage(0.27, 15, 10), Stage(0.35, 21, 12), Stage(0.5, CORE_NOLL, 15), _TOP),
    (Stage(0.18, CORE_NOLL, 15), Stage(0.27, CORE_NOLL, 15), Stage(0.4, CORE_NOLL, 15), _TOP),
)
# A false minimum is mostly wrong in its high orders. A hop keeps the modes up to one, kicks them, and climbs.
_HOPS: tuple[tuple[int, float, tuple[Stage, ...]], ...] = (
    (CORE_NOLL, 1.0, (Stage(0.45, CORE_NOLL, 20), _TOP)),
    (21, 0.7, (Stage(0.3, 21, 10), Stage(0.5, CORE_NOLL, 15), _TOP)),
)
_STOOD = (4, 14)  # starts that a minimum must survive: if a plain bench explains the frames in it, and if not
_MOST_ROUNDS = 16
_LOOSE_AXES, _FAR_SIGMA = 3, 7.0
# RMS shares of the scene's detail that are unexplained. A false minimum seldom leaves as little as the
# first. The coarse model of a plain bench never leaves as much as the second.
_CLOSE, _ROUGH = 0.01, 0.04
_HOPED = 0.001  # such a share, which a good model leaves
_BORNE_OUT = 5.0
_RELAPSE = 2.0  # times the least misfit so far
_UNQUIET = 1.2  # times the noise's variance


class Previous(NamedTuple):
    """wavefront: Z2 to Z37, as they are modelled. misfit: that of the fit behind it, if that was ok."""

    wavefront: np.ndarray | None = None
    misfit: float | None = None


class Settled(NamedTuple):
    """A trial on the exact model, and the covariance of its unknowns."""

    trial: Trial
    covariance: np.ndarray

    @property
    def error_rad(self) -> float:
        """The RMS error over Z4 to Z37."""
        return float(np.sqrt(np.diag(self.covariance)[self.trial.unknowns.where["wavefront"]][2:].sum()))

    @property
    def plain(self) -> bool:
        """Whether it explains the frames closely, without the maps that could hide a false minimum."""
        trial = self.trial
        own_rad = np.linalg.norm(trial.values.get("air", 0.0)) / trial.likelihood.geometry.planes**0.5
        mapped = (
            trial.values.keys() & {"fine_phase", "fine_amplitude"} or own_rad > thresholds.PLAIN_BENCH_RAD
        )
        return trial.converged and not mapped and trial.weights.misfit < _CLOSE**2

    @property
    def hopeless(self) -> bool:
        """It explains the frames and is still uncertain, so they have too little detail for any start."""
        to_the_noise = self.trial.weights.dispersion < 1.1
        return self.plain and self.error_rad > thresholds.MOST_ERROR_RAD * (1.2 if to_the_noise else 3)

    @property
    def beyond_doubt(self) -> bool:
        """With so small an error, the misfit included, no false minimum could hide."""
        to_the_noise = self.trial.weights.dispersion < 1.5
        return self.plain and self.error_rad < thresholds.MOST_ERROR_RAD * (0.65 if to_the_noise else 0.4)


class SceneProblem(Problem[Settled]):
    """bench: what was learnt on a bead, which is held. If it is empty, the scene must show what it can."""

    most_guesses = 48

    def __init__(self, geometry: Geometry, picture: Picture, bench: Bench, earlier: Previous) -> None:
        self._geometry, self._picture, self._bench = geometry, picture, bench
        self._held = without(
            bench.values, *(name for name in BLOCKS if not BLOCKS[name].seen_in_scenes), *asked_for(geometry)
        )
        self._flat = opened(geometry, {}, wavefront=None, jitter=None, flux=None)
        self._spectra = Spectra(picture, 1.0, geometry.blur_radius + 1)
        self._coarse = CoarseLikelihood(
            geometry, self._spectra, spot_size(geometry, geometry.blur_radius + 6)
        )
        self._power = frames_power(self._spectra)
        self._earlier, self.frames_alike = earlier, self._frames_alike()

    def solve(self) -> Found[Settled]:
        with suppress(OutOfTime):
            announce("Finding the wavefront", 0.1)
            if self.frames_alike:
                trial = self._trial(self._descended(self._focused(), _SCHEDULES[0][:1]))
                return Found(Settled(trial, trial.covariance), None, 0.0, False, True)
            if found := self._followed():
                return found
        return search(self)

    def _followed(self) -> Found[Settled] | None:
        """The fit next to a trusted one, if it needs no search to vouch for it."""
        wavefront, misfit = self._earlier
        if misfit is None or wavefront is None:
            return None
        fit = self.refined(self._descended(wavefront, (_TOP,), tethered=True), patient=True)
        assert fit is not None
        moved_rad = distance_rad(fit.trial.values, {"wavefront": wavefront})
        as_before = moved_rad < thresholds.NEAR_RAD and fit.trial.weights.misfit < 2 * misfit + _CLOSE**2
        sure = as_before or fit.beyond_doubt
        return Found(fit, None, 0.0, sure, True) if sure or fit.hopeless else None

    def guesses(self, so_far: Search[Settled]) -> Iterator[Guess]:
        """Fresh starts, in turn with hops from the deepest minimum."""
        rng, focused, earlier = np.random.default_rng(0), self._focused(), self._earlier.wavefront
        yield (
            self._descended(focused, _SCHEDULES[0]) if earlier is None else self._descended(earlier, (_TOP,))
        )
        shape = BLOCKS["wavefront"].shape(CORE_NOLL - 1).clip(max=0.4)
        for turn in count():
            start = focused + (turn > 1) * (0.7, 1.4, 1.0)[turn % 3] * shape * rng.normal(size=len(shape))
            yield self._descended(start, _SCHEDULES[2 if turn % 4 == 1 else 1])
            last_noll, size, schedule = _HOPS[turn % 2]
            kept = so_far.deepest.values["wavefront"] * (np.arange(2, CORE_NOLL + 1) <= last_noll)
            yield self._descended(kept + size * shape * rng.normal(size=len(shape)), schedule)

    def refined(self, guess: Guess, patient: bool) -> Settled | None:
        announce("Fitting the scene", 0.3)
        trial = self._trial(guess)
        if not patient and trial.weights.misfit > _ROUGH**2:
            return None
        return self._settled(with_known_light(_hopeful(trial) or trial.descended(10, 5.0)))

    def rough(self, guess: Guess | None) -> Settled:
        trial = self._trial(guess or Guess(self._flat, np.inf))
        return Settled(trial, np.diag(trial.prior.moments(trial.unknowns)[1]))

    def _trial(self, guess: Guess) -> Trial:
        """On the exact model."""
        higher = max(self._geometry.setup.max_noll - CORE_NOLL, 0)
        values = opened(self._geometry, guess.values, asked_modes=higher)
        weights = coarse_weights(self._spectra, *self._power, _TOP.band, _TOP.misfit)
        trial = Trial(self._coarse, weights, values, self._held, first_prior(self._bench))
        return trial.reweighted(self._exact(trial))

    def values_of(self, fit: Settled) -> Values:
        return fit.trial.values

    def costs(self, fits: list[Settled]) -> list[tuple[float, float]]:
        closest = min(fits, key=lambda fit: fit.trial.weights.misfit).trial

        def cost(fit: Settled) -> float:
            trial = replace(fit.trial, likelihood=closest.likelihood, weights=closest.weights)
            trial = trial.descended(8, 0.5, fit.covariance)
            scale = trial.prior.moments(trial.unknowns)[1] ** -0.5
            return trial.cost - float(np.linalg.slogdet(fit.covariance * scale * scale[:, None])[1])

        return [(cost(fit), thresholds.DRAW) for fit in fits]

    def slack(self, deepest: Guess) -> float:
        return 0.03 * deepest.cost + thresholds.DRAW

    def is_certain(self, fit: Settled) -> bool:
        return fit.beyond_doubt

    def is_hopeless(self, fit: Settled) -> bool:
        return fit.hopeless

    def is_confirmed(self, fit: Settled | None, agreeing: int, stood: int) -> bool:
        return agreeing >= 3 and stood >= _STOOD[not (fit and fit.plain)]

    def _frames_alike(self) -> bool:
        """Whether the planes' contrast, at each frequency, differs far less than with no aberration."""
        spectra, model = self._spectra, self._coarse.model
        clear = (self._power[1] > 20) & (spectra.cell_radius > 0.1) & (spectra.cell_radius < 0.5)
        if np.count_nonzero(clear) < 30:
            return False
        seen = mixed(np.linalg.inv(spectra.mixing), spectra.principal[-1])
        flat = self._coarse.to_cells.forward(model.render(point_of(self._geometry, self._flat)).spots)
        logarithms = np.log(np.abs([seen[:, clear], flat[:, clear]]) + 1e-12)
        changes = (logarithms - logarithms.mean(axis=1, keepdims=True)).std(axis=2).max(axis=1)
        return bool(changes[0] < 0.2 * changes[1])

    def _focused(self) -> np.ndarray:
        """A wavefront that is flat in the sharpest plane, if that is not among the planes near zero."""
        wavefront, defocus = np.zeros(CORE_NOLL - 1), self._geometry.defocus_rad
        detail = np.einsum(
            "yx,yxkk->k", self._spectra.cell_radius**2 * (self._power[1] > 3), self._spectra.products
        )
        if abs(sharpest := defocus[np.argmax(detail.real)]) > 2:
            wavefront[2] = -sharpest
        return wavefront

    def _descended(self, wavefront: np.ndarray, schedule: tuple[Stage, ...], tethered: bool = False) -> Guess:
        """A `tethered` wavefront is known already, so the coarse model's bias must not draw it far away."""
        values = self._flat | {"wavefront": wavefront * (np.arange(len(wavefront)) >= 2)}
        prior = Prior({"wavefront": 1.5, "jitter": 1.5})
        if tethered:
            prior = Prior(
                {"wavefront": 0.2, "jitter": 1.5}, {"wavefront": (values["wavefront"], 0 * wavefront)}
            )
        for stage in schedule:
            weights = coarse_weights(self._spectra, *self._power, stage.band, stage.misfit)
            trial = Trial(self._coarse, weights, values, self._held, prior, stage.last_noll)
            trial = trial.descended(stage.steps, 0.5 if stage is _TOP else 2.0)
            values = trial.values
        return Guess(values, trial.cost)

    def moves(self, so_far: Search[Settled]) -> Iterator[Settled]:
        """Along the loosest axes. Where the scene is faint, the coarse model cannot tell minima apart."""
        found = so_far.best
        if not (found and so_far.confirmed and found.plain and not found.beyond_doubt):
            return
        if not 0.65 < found.error_rad / thresholds.MOST_ERROR_RAD < 1.3:
            return
        trial, others = found.trial, list[Trial]()
        for step in loosest_steps(found.covariance, trial.unknowns.places("wavefront")[2:], _LOOSE_AXES):
            for far in (-_FAR_SIGMA, _FAR_SIGMA):
                announce("Looking for other wavefronts", 0.9)
                end = replace(trial, values=trial.unknowns.unpack(trial.vector + far * step))
                end = end.descended(25, 0.5, found.covariance)
                new = all(
                    distance_rad(end.values, each.values) > thresholds.RIVAL_RAD for each in (trial, *others)
                )
                others += [end] * (new and end.cost < trial.cost + thresholds.DRAW)
        yield from map(self._settled, sorted(others, key=lambda end: end.cost)[: thresholds.MOST_CONTENDERS])

    def _settled(self, trial: Trial) -> Settled:
        """Weights, blocks and wavefront are each fitted in turn, until none changes the others."""
        most_misfit = 1.0
        for _ in range(_MOST_ROUNDS):
            dispersion = trial.weights.dispersion
            before, covariance = with_evidence(self._relearnt(trial, most_misfit), self._bench)
            # Detail that has once been explained keeps its say, or the fit could drift away from it.
            left = max(before.weights.misfit, before.weights.coarse_misfit, (_BORNE_OUT * _HOPED) ** 2)
            most_misfit = min(most_misfit, _RELAPSE * left)
            trial = before.descended(25, 0.5, covariance)
            moved, found = trial.vector - before.vector, Settled(trial, covariance)
            still = trial.converged and moved @ np.linalg.solve(covariance, moved) < 15
            hopeless = found.error_rad > 4 * thresholds.MOST_ERROR_RAD
            if (still or hopeless) and not 1.5 < trial.weights.dispersion < 0.93 * dispersion:
                break
        return Settled(trial, trial.checked(covariance))

    def _relearnt(self, trial: Trial, most_misfit: float) -> Trial:
        """With new weights. If more than noise is left, those leave out what has changed between frames."""
        trial = trial.reweighted(self._exact(trial), most_misfit)
        if trial.weights.dispersion < _UNQUIET:
            return trial
        last = trial.likelihood
        steady = steadiness(last.spectra, last.transfer(trial.rendered), trial.weights.root)
        if steady.min() > 0.5 and last.spectra.mask is last.spectra.whole_mask:
            return trial
        steadier = SceneLikelihood(self._geometry, last.spectra.trusting(steady), last.size)
        return trial.reweighted(steadier, most_misfit)

    def _exact(self, trial: Trial) -> SceneLikelihood:
        """The likelihood whose band, edges and spots suit this wavefront."""
        most, nearly_all = ray_reaches(self._geometry, trial.values)
        last, size = trial.likelihood, spot_size(self._geometry, nearly_all)
        if not isinstance(last, CoarseLikelihood) and most < 1.2 * last.spectra.blur_radius:
            return last if size <= last.size else SceneLikelihood(self._geometry, last.spectra, size)
        signal, radius = self._power[1], self._spectra.cell_radius
        band = min(float(radius[(signal > 0.3) & (radius < 1)].max(initial=0.15)) + 0.15, 1.0)
        return SceneLikelihood(self._geometry, Spectra(self._picture, band, most), size)


def _hopeful(trial: Trial) -> Trial | None:
    """A descent in which coarse detail has its full say, if the model then proves that good.

    Detail that is distrusted is left unexplained, which would keep it distrusted.
    """
    if trial.weights.dispersion < 1.02:
        return None
    trial = trial.reweighted(most_misfit=_HOPED**2).descended(10, 5.0).reweighted()
    return trial if trial.weights.coarse_misfit < (_BORNE_OUT * _HOPED) ** 2 else None
