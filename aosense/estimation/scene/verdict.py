"""Whether a scene's wavefront can be trusted, and if not, why. The conditions are those of a spot's."""

from dataclasses import dataclass

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.fit.posterior import Fit
from aosense.estimation.scene.fitting import Trial, diversity_modes_rad
from aosense.estimation.scene.search import Found
from aosense.estimation.verdict.causes import Finding, _defocus_scale, _pupil, _sampling, _scalar_model
from aosense.estimation.verdict.judge import Verdict
from aosense.estimation.verdict.wavefront import Wavefront

_SLIGHT = 0.01  # of the detail. So small a misfit is not why a wavefront is uncertain.
_STRIPED = 0.12  # the detail across a scene's main direction, over that along it
_MIRROR_ERROR = 0.2  # the share by which a mirror's defocus and astigmatism may be off
_RARE = 2.5  # minus the log of a chance
_USUAL_REACH = 1.4  # in error bars, of an error that is spread over some twenty modes
_ALIKE = Finding(
    "no_diversity",
    True,
    "The frames are all alike, though their diversity should differ: check that the stage or mirror moved.",
)
_UNKNOWN = (
    "The cause is unknown: the aberration may be too strong, the sample may be thick or may have moved, or "
    "the optics or the planes may not be as given."
)


@dataclass(frozen=True, eq=False)
class SceneFit(Fit):
    """A fit whose frames are a scene's. Its weights allow for its misfit, so its covariance does too."""

    misfit_rad: float = 0.0

    @property
    def unexplained_rad(self) -> float:
        return self.misfit_rad

    @property
    def dispersion(self) -> float:
        return 1.0

    @property
    def pliant_rad(self) -> float:
        """A mirror whose diversity is a little too large, or a little turned, does not make a fit pliant."""
        if "air" not in self.values or self.geometry.setup.diversity is None:
            return super().pliant_rad
        own = self.values["air"].reshape(self.geometry.planes, -1)
        given = np.linalg.norm(diversity_modes_rad(self.geometry)[:, :3], axis=1)
        excess = np.linalg.norm(own[:, :3], axis=1) - _MIRROR_ERROR * given
        air = np.hypot(np.linalg.norm(own[:, 3:]), np.linalg.norm(np.maximum(excess, 0))) / len(own) ** 0.5
        return float(np.hypot(air, 0.7 * self.mottle))


def judge_scene(found: Found, fit: SceneFit, wavefront: Wavefront) -> Verdict:
    checks = (_sampling, _pupil, _defocus_scale, _own_wavefronts, _scalar_model)
    # A parameter is evidence only in the right valley.
    sure = found.confirmed and wavefront.beam_error_rad < 2 * thresholds.MOST_ERROR_RAD
    findings = [finding for check in checks if sure and (finding := check(fit, wavefront))]
    findings += filter(None, [_saturation(found.trial), _motion(found.trial)])
    causes = [each for each in findings if each.fatal]
    doubt = _doubt(found, fit, wavefront)
    if doubt and not causes:
        named = [*[_ALIKE] * found.alike, *(each for each in findings if each.status)]
        causes = named or [doubt]
        if not named and doubt.status == "poor_fit":
            findings.insert(0, Finding(None, False, _UNKNOWN))
        elif named and doubt.status == "no_detail":
            doubt = None  # it is the other cause's shadow
    sentences = [each.sentence for each in (*causes, *filter(None, [doubt]), *findings)]
    return Verdict((causes[0].status if causes else None) or "ok", list(dict.fromkeys(sentences)), not causes)


def _doubt(found: Found, fit: SceneFit, wavefront: Wavefront) -> Finding | None:
    error_rad = max(wavefront.beam_error_rad, wavefront.modes_error_rad)
    nm_per_rad, imprecise = fit.geometry.nm_per_rad, not error_rad * _tail(fit) < thresholds.MOST_ERROR_RAD
    uncertain = f"the wavefront is uncertain by {error_rad * nm_per_rad:.0f} nm RMS"
    weights = found.trial.weights
    if imprecise and _own_wavefronts(fit, wavefront):
        return Finding(
            "poor_fit", True, f"The frames do not differ quite as their diversity says, so {uncertain}."
        )
    if imprecise and (weights.dispersion < 2 or fit.misfit_rad < _SLIGHT):
        return Finding("no_detail", True, _lack_of_detail(found.trial, uncertain))
    if imprecise or not fit.misfit_rad < thresholds.FAIR_FIT_RAD or not fit.converged:
        sentence = f"The model leaves {min(fit.misfit_rad, 1):.0%} of the scene's detail unexplained"
        return Finding("poor_fit", True, f"{sentence}, so {uncertain}." if imprecise else f"{sentence}.")
    if not (coarse := weights.coarse_misfit**0.5) < thresholds.POOR_FIT_RAD:
        sentence = f"The model leaves {min(coarse, 1):.0%} of the scene's coarse detail unexplained."
        return Finding("poor_fit", True, sentence)
    if not fit.pliant_rad < thresholds.MOST_PLIANT_RAD:
        return Finding("poor_fit", True, "The frames fit only a pupil that is too irregular to believe.")
    if found.rival_rad:
        sentence = f"Another wavefront, {found.rival_rad * nm_per_rad:.0f} nm away, fits the frames as well"
        return Finding("ambiguous", True, f"{sentence}: use more diversity, more planes or more light.")
    if not found.confirmed:
        return Finding("ambiguous", True, "Separate starts did not agree on one wavefront.")
    return None


def _tail(fit: Fit) -> float:
    """How much further the error's rare values reach than if it were spread over many modes.

    The bound on a sum of squares is that of Laurent and Massart (Annals of Statistics 28, 2000).
    """
    modes = fit.unknowns.places("wavefront")[2:]
    shares = np.linalg.eigvalsh(fit.covariance[np.ix_(modes, modes)])
    shares /= shares.sum()
    reach = np.sqrt(1 + 2 * np.sqrt(_RARE * shares @ shares) + 2 * _RARE * shares[-1])
    return max(float(reach) / _USUAL_REACH, 1.0)


def _lack_of_detail(trial: Trial, uncertain: str) -> str:
    spectra, sums = trial.likelihood.spectra, np.maximum(trial.weights.telling, 0)
    if np.count_nonzero(trial.weights.signal > 1) < 8:
        return "The frames show no detail above their noise: find the sample, focus it, or use more light."
    frequencies = np.array(np.meshgrid(spectra.cell_fx, spectra.cell_fy)).reshape(2, -1)
    across, along = np.linalg.eigvalsh((frequencies * sums.ravel()) @ frequencies.T)
    if across < _STRIPED * along:
        return f"The scene's detail runs in one direction, so {uncertain}: choose another region."
    return (
        f"The scene has too little fine detail above the noise, so {uncertain}: use more light, a larger "
        "region, or one with finer structure."
    )


def _own_wavefronts(fit: Fit, wavefront: Wavefront) -> Finding | None:
    own = fit.values.get("air", np.zeros(fit.geometry.planes)).reshape(fit.geometry.planes, -1)
    worst_rad = float(np.linalg.norm(own, axis=1).max())
    if worst_rad < thresholds.MOST_ERROR_RAD or not fit.unexplained_rad < thresholds.FAIR_FIT_RAD:
        return None
    sentence = (
        f"The frames fit a diversity up to {worst_rad * fit.geometry.nm_per_rad:.0f} nm RMS from that given. "
        "It may not be as calibrated, or the wavefront may change with time, depth or place (see --tiles)."
    )
    return Finding(None, False, sentence)


def _motion(trial: Trial) -> Finding | None:
    spectra = trial.likelihood.spectra
    inside = spectra.whole_mask * spectra.local_noise > 0.5
    if (share := np.sum(inside & (spectra.mask < 0.5 * spectra.whole_mask)) / max(inside.sum(), 1)) < 0.01:
        return None
    return Finding(
        None, False, f"{share:.0%} of the scene was left out, since it changes between the frames."
    )


def _saturation(trial: Trial) -> Finding | None:
    picture = trial.likelihood.spectra.picture
    if (count := np.count_nonzero(picture.clipped & picture.holes)) < 4 * len(picture.counts):
        return None
    lost = float(np.mean(picture.depth < trial.likelihood.spectra.blur_radius + 2))
    sentence = f"{count} saturated pixels were left out, and with them {lost:.0%} of the scene"
    return Finding(
        "saturated" if lost > thresholds.SATURATED[0] else None, False, f"{sentence}: shorten the exposure."
    )
