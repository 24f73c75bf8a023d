"""From a picture to its wavefront: find the valley on a sketch, then fit it exactly and learn the bench."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.memory import Bench
from aosense.estimation.inference.prior import Prior
from aosense.estimation.model.unknowns import point_of
from aosense.estimation.model.values import asked_for, distance_rad, opened, without
from aosense.estimation.progress import announce
from aosense.estimation.scene.evidence import first_prior, with_evidence
from aosense.estimation.scene.fitting import Trial, loosest_steps, ray_reaches, spot_size
from aosense.estimation.scene.light import with_known_light
from aosense.estimation.scene.likelihood import Likelihood, Sketch
from aosense.estimation.scene.motion import steadiness
from aosense.estimation.scene.picture import Picture
from aosense.estimation.scene.spectra import Spectra, mixed
from aosense.estimation.scene.weights import frames_power, sketch_weights


class Rung(NamedTuple):
    """One descent of the sketch: up to this frequency and this mode, with so much misfit allowed for."""

    band: float
    last_noll: int
    steps: int
    misfit: float = 3e-3


_TOP = Rung(1.3, CORE_NOLL, 25, 1e-3)
# Coarse detail changes slowly with the wavefront, so it has few false minima. Which of the two ways up does
# better depends on how much of the aberration is in high orders.
_LADDERS = (
    (Rung(0.27, 15, 10), Rung(0.45, CORE_NOLL, 14), _TOP),
    (Rung(0.2, 10, 10), Rung(0.27, 15, 10), Rung(0.35, 21, 12), Rung(0.5, CORE_NOLL, 15), _TOP),
    (Rung(0.18, CORE_NOLL, 15), Rung(0.27, CORE_NOLL, 15), Rung(0.4, CORE_NOLL, 15), _TOP),
)
# A false minimum is mostly wrong in its high orders. A hop keeps the modes up to one, kicks them, and climbs.
_HOPS: tuple[tuple[int, float, tuple[Rung, ...]], ...] = (
    (CORE_NOLL, 1.0, (Rung(0.45, CORE_NOLL, 20), _TOP)),
    (21, 0.7, (Rung(0.3, 21, 10), Rung(0.5, CORE_NOLL, 15), _TOP)),
)
_STOOD = (4, 14)  # starts that a valley must survive: if a plain bench explains the frames in it, and if not
_MOST_STARTS = 48
_MOST_ROUNDS = 16
_LOOSE_AXES, _FAR_SIGMA = 3, 7.0
_DRAW = 20.0  # valleys whose costs differ by less are both possible
_NEAR_RAD = 0.5
_ONE_VALLEY_RAD = 0.4  # for the sketch, whose descents stop early
# RMS shares of the scene's detail that are unexplained. A false minimum seldom leaves as little as the
# first. The sketch of a plain bench never leaves as much as the second.
_CLOSE, _ROUGH = 0.01, 0.04
_HOPED = 0.001  # such a share, which a good model leaves
_BORNE_OUT = 5.0
_RELAPSE = 2.0  # times the least misfit so far
_UNQUIET = 1.2  # times the noise's variance


class Guess(NamedTuple):
    """wavefront: Z2 to Z37, as they are modelled. misfit: that of the fit behind it, if that was ok."""

    wavefront: np.ndarray | None = None
    misfit: float | None = None


class Found(NamedTuple):
    """covariance: of the trial's unknowns. confirmed, rival_rad: as in a `Solution`.

    alike: the frames do not differ as their diversity must make them.
    """

    trial: Trial
    covariance: np.ndarray
    confirmed: bool = False
    rival_rad: float = 0.0
    alike: bool = False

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


class Search:
    """bench: what was learnt on a bead, which is held. If it is empty, the scene must show what it can."""

    def __init__(self, geometry: Geometry, picture: Picture, bench: Bench) -> None:
        self._geometry, self._picture, self._bench = geometry, picture, bench
        self._held = without(
            bench.values, *(name for name in BLOCKS if not BLOCKS[name].seen_in_scenes), *asked_for(geometry)
        )
        self._flat = opened(geometry, {}, wavefront=None, jitter=None, flux=None)
        self._spectra = Spectra(picture, 1.0, geometry.blur_radius + 1)
        self._sketch = Sketch(geometry, self._spectra, spot_size(geometry, geometry.blur_radius + 6))
        self._power = frames_power(self._spectra)

    def run(self, guess: Guess) -> Found:
        announce("Finding the wavefront", 0.1)
        focused = self._focused()
        if self._frames_alike():
            trial = self._climbed(focused, _LADDERS[0][:1])
            trial = trial.reweighted(self._exact(trial))
            return Found(trial, trial.covariance, alike=True)
        if guess.wavefront is None:
            first = self._climbed(focused, _LADDERS[0])
        elif found := self._followed(guess):
            return found
        else:
            first = self._climbed(guess.wavefront, (_TOP,))
        best = self._finished(first, patient=False)
        if best and (best.beyond_doubt or best.hopeless):
            return best._replace(confirmed=best.beyond_doubt)
        return self._among_valleys(first, best, focused)

    def _followed(self, guess: Guess) -> Found | None:
        """The fit next to a trusted one, if it needs no search to vouch for it."""
        if guess.misfit is None or guess.wavefront is None:
            return None
        found = self._finished(self._climbed(guess.wavefront, (_TOP,), tethered=True), patient=True)
        assert found is not None
        moved_rad = distance_rad(found.trial.values, {"wavefront": guess.wavefront})
        as_before = moved_rad < _NEAR_RAD and found.trial.weights.misfit < 2 * guess.misfit + _CLOSE**2
        sure = as_before or found.beyond_doubt
        return found._replace(confirmed=sure) if sure or found.hopeless else None

    def _frames_alike(self) -> bool:
        """Whether the planes' contrast, at each frequency, differs far less than with no aberration."""
        spectra, model = self._spectra, self._sketch.model
        clear = (self._power[1] > 20) & (spectra.cell_radius > 0.1) & (spectra.cell_radius < 0.5)
        if np.count_nonzero(clear) < 30:
            return False
        seen = mixed(np.linalg.inv(spectra.mixing), spectra.principal[-1])
        flat = self._sketch.to_cells.forward(model.render(point_of(self._geometry, self._flat)).spots)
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

    def _climbed(self, wavefront: np.ndarray, ladder: tuple[Rung, ...], tethered: bool = False) -> Trial:
        """A `tethered` wavefront is known already, so the sketch's bias must not draw it far away."""
        values = self._flat | {"wavefront": wavefront * (np.arange(len(wavefront)) >= 2)}
        prior = Prior({"wavefront": 1.5, "jitter": 1.5})
        if tethered:
            prior = Prior(
                {"wavefront": 0.2, "jitter": 1.5}, {"wavefront": (values["wavefront"], 0 * wavefront)}
            )
        for rung in ladder:
            weights = sketch_weights(self._spectra, *self._power, rung.band, rung.misfit)
            trial = Trial(self._sketch, weights, values, self._held, prior, rung.last_noll)
            trial = trial.descended(rung.steps, 0.5 if rung is _TOP else 2.0)
            values = trial.values
        return trial

    def _among_valleys(self, first: Trial, found: Found | None, focused: np.ndarray) -> Found:
        """Start afresh, and hop from the deepest valley, until that has stood for long enough."""
        rng, ends, finished = np.random.default_rng(0), [first], [(first, found)] if found else []
        shape = BLOCKS["wavefront"].shape(CORE_NOLL - 1).clip(max=0.4)
        deepest, stood, confirmed = first, 0, False
        for count in range(_MOST_STARTS):
            announce("Looking for other wavefronts", 0.4 + 0.5 * count / _MOST_STARTS)
            kick, turn = shape * rng.normal(size=len(shape)), count // 2
            if count % 2:
                last_noll, size, ladder = _HOPS[turn % 2]
                start = deepest.values["wavefront"] * (np.arange(2, CORE_NOLL + 1) <= last_noll) + size * kick
            else:
                ladder = _LADDERS[2 if turn % 4 == 1 else 1]
                start = focused + (turn > 1) * (0.7, 1.4, 1.0)[turn % 3] * kick
            ends.append(end := self._climbed(start, ladder))
            stood += 1
            if end.cost < deepest.cost:
                stood *= distance_rad(end.values, deepest.values) < _ONE_VALLEY_RAD
                deepest = end
                if _is_new(end, finished) and (found := self._finished(end, patient=False)):
                    if found.beyond_doubt or found.hopeless:
                        return found._replace(confirmed=found.beyond_doubt)
                    finished.append((end, found))
            agreeing = sum(distance_rad(each.values, deepest.values) < _ONE_VALLEY_RAD for each in ends)
            plain = any(found.plain and not _is_new(deepest, [(end, found)]) for end, found in finished)
            if confirmed := agreeing >= 3 and stood >= _STOOD[not plain]:
                break
        # The sketch is biased, so a valley that is nearly as deep on it may be the deeper one.
        for end in sorted(ends, key=lambda each: each.cost):
            near = end.cost < 1.03 * deepest.cost + 20 and len(finished) < 2
            if (near or end is deepest) and _is_new(end, finished):
                found = self._finished(end, patient=True)
                assert found is not None
                finished.append((end, found))
        fits = [found for _, found in finished]
        best = _likeliest(fits)
        if confirmed and (others := self._beside(best)):
            best = _likeliest(fits + others)
        return best._replace(confirmed=confirmed)

    def _beside(self, found: Found) -> list[Found]:
        """Fits in valleys close by. Where the scene is faint the sketch cannot tell them apart."""
        if not (found.plain and 0.65 < found.error_rad / thresholds.MOST_ERROR_RAD < 1.3):
            return []
        trial, others = found.trial, list[Trial]()
        for step in loosest_steps(found.covariance, trial.unknowns.places("wavefront")[2:], _LOOSE_AXES):
            for far in (-_FAR_SIGMA, _FAR_SIGMA):
                announce("Looking for other wavefronts", 0.9)
                end = replace(trial, values=trial.unknowns.unpack(trial.vector + far * step))
                end = end.descended(25, 0.5, found.covariance)
                new = all(
                    distance_rad(end.values, each.values) > thresholds.RIVAL_RAD for each in (trial, *others)
                )
                others += [end] * (new and end.cost < trial.cost + _DRAW)
        return [self._settled(end) for end in sorted(others, key=lambda end: end.cost)[:2]]

    def _finished(self, sketched: Trial, patient: bool) -> Found | None:
        """The exact fit. Unless `patient`, it gives up on a valley that only a rough bench could explain."""
        announce("Fitting the scene", 0.3)
        geometry = self._geometry
        values = opened(geometry, sketched.values, asked_modes=max(geometry.setup.max_noll - CORE_NOLL, 0))
        trial = replace(sketched, values=values, prior=first_prior(self._bench))
        trial = trial.reweighted(self._exact(trial))
        if not patient and trial.weights.misfit > _ROUGH**2:
            return None
        return self._settled(with_known_light(_hopeful(trial) or trial.descended(10, 5.0)))

    def _settled(self, trial: Trial) -> Found:
        """Weights, groups and wavefront are each fitted in turn, until none changes the others."""
        most_misfit = 1.0
        for _ in range(_MOST_ROUNDS):
            dispersion = trial.weights.dispersion
            before, covariance = with_evidence(self._relearnt(trial, most_misfit), self._bench)
            # Detail that has once been explained keeps its say, or the fit could drift away from it.
            left = max(before.weights.misfit, before.weights.coarse_misfit, (_BORNE_OUT * _HOPED) ** 2)
            most_misfit = min(most_misfit, _RELAPSE * left)
            trial = before.descended(25, 0.5, covariance)
            moved, found = trial.vector - before.vector, Found(trial, covariance)
            still = trial.converged and moved @ np.linalg.solve(covariance, moved) < 15
            hopeless = found.error_rad > 4 * thresholds.MOST_ERROR_RAD
            if (still or hopeless) and not 1.5 < trial.weights.dispersion < 0.93 * dispersion:
                break
        return Found(trial, trial.checked(covariance))

    def _relearnt(self, trial: Trial, most_misfit: float) -> Trial:
        """With new weights. If more than noise is left, those leave out what has changed between frames."""
        trial = trial.reweighted(self._exact(trial), most_misfit)
        if trial.weights.dispersion < _UNQUIET:
            return trial
        last = trial.likelihood
        steady = steadiness(last.spectra, last.transfer(trial.rendered), trial.weights.root)
        if steady.min() > 0.5 and last.spectra.mask is last.spectra.whole_mask:
            return trial
        steadier = Likelihood(self._geometry, last.spectra.trusting(steady), last.size)
        return trial.reweighted(steadier, most_misfit)

    def _exact(self, trial: Trial) -> Likelihood:
        """The likelihood whose band, edges and spots suit this wavefront."""
        most, nearly_all = ray_reaches(self._geometry, trial.values)
        last, size = trial.likelihood, spot_size(self._geometry, nearly_all)
        if not isinstance(last, Sketch) and most < 1.2 * last.spectra.blur_radius:
            return last if size <= last.size else Likelihood(self._geometry, last.spectra, size)
        signal, radius = self._power[1], self._spectra.cell_radius
        band = min(float(radius[(signal > 0.3) & (radius < 1)].max(initial=0.15)) + 0.15, 1.0)
        return Likelihood(self._geometry, Spectra(self._picture, band, most), size)


def _hopeful(trial: Trial) -> Trial | None:
    """A descent in which coarse detail has its full say, if the model then proves that good.

    Detail that is distrusted is left unexplained, which would keep it distrusted.
    """
    if trial.weights.dispersion < 1.02:
        return None
    trial = trial.reweighted(most_misfit=_HOPED**2).descended(10, 5.0).reweighted()
    return trial if trial.weights.coarse_misfit < (_BORNE_OUT * _HOPED) ** 2 else None


def _is_new(end: Trial, finished: list[tuple[Trial, Found]]) -> bool:
    return all(distance_rad(end.values, other.values) > _ONE_VALLEY_RAD for other, _ in finished)


def _likeliest(fits: list[Found]) -> Found:
    """Of fits in several valleys, the most probable, with how far off any other is that draws with it."""
    if len(fits) == 1:
        return fits[0]
    judge = min(fits, key=lambda found: found.trial.weights.misfit).trial

    def cost(found: Found) -> float:
        """Minus twice the log of its evidence, under the weights of `judge`."""
        trial = replace(found.trial, likelihood=judge.likelihood, weights=judge.weights)
        trial = trial.descended(8, 0.5, found.covariance)
        scale = trial.prior.moments(trial.unknowns)[1] ** -0.5
        return trial.cost - float(np.linalg.slogdet(found.covariance * scale * scale[:, None])[1])

    (least, best), *others = sorted(((cost(found), found) for found in fits), key=lambda pair: pair[0])
    draws = [
        distance_rad(best.trial.values, found.trial.values) for each, found in others if each < least + _DRAW
    ]
    rival_rad = max(draws, default=0.0)
    return best._replace(rival_rad=rival_rad if rival_rad > thresholds.RIVAL_RAD else 0.0)
