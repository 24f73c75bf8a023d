"""The only verdict, for every sensor. A wavefront is trusted if three questions have the answer yes.

Are the residuals what the model expects? Is there no rival of like evidence? Is the posterior narrow?
Causes are named apart from that, and only on evidence of their own.
"""

from collections.abc import Iterable
from typing import NamedTuple

from aosense.estimation import thresholds
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.findings import STATUSES, Finding, note
from aosense.estimation.inference.fit import Fit
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.verdict.bench import dark_share
from aosense.estimation.verdict.causes import causes_in
from aosense.estimation.verdict.wavefront import Wavefront


class Wording(NamedTuple):
    """Where a sensor's advice differs. data: what a misfit is a share of. suspects: of an unexplained misfit.
    remedy: for a rival. for_precision: a clause on what lessens the error.
    """

    data: str = "the field"
    suspects: str = (
        "the aberration may be too strong for these frames, or the optics or the planes may not be as given"
    )
    remedy: str = "more defocus, more planes or more light"
    for_precision: str = ""

    @property
    def unknown(self) -> str:
        return f"The cause is unknown: {self.suspects}."


_OF_A_STACK = Wording()


class Verdict(NamedTuple):
    """right_minimum: at most the wavefront's precision is in doubt, so tracking can go on from it."""

    status: str
    warnings: list[str]
    right_minimum: bool


def judge(
    posterior: Posterior[Fit],
    wavefront: Wavefront,
    own: Iterable[Finding | None] = (),
    wording: Wording = _OF_A_STACK,
) -> Verdict:
    """`own` are the findings of tests that only this sensor can make."""
    fit = posterior.fit
    if not posterior.finished:  # What an unfinished fit seems to show is no evidence.
        sentence = f"The search was cut short by the time limit of {fit.geometry.setup.time_limit:g} s"
        return Verdict("out_of_time", [f"{sentence}: allow more with --time-limit."], False)
    findings = [*filter(None, own), *causes_in(fit, wavefront)]
    wrong = wrong_minimum(posterior, wording)
    loose = posterior.loose or _imprecision(fit, wavefront, wording)
    fatal = any(each.fatal for each in findings)
    if not any(each.status for each in findings):
        findings += filter(None, [fit.why_imprecise(wavefront.beam_error_rad, bool(loose))])
    doubt, blamed = wrong or loose, _in_order(each for each in findings if each.fatal or not fatal)
    if doubt and not blamed:
        blamed = [doubt]
        if doubt.status == "poor_fit":
            findings.insert(0, note(wording.unknown))
    if not (doubt or fatal):
        blamed = []
    sentences = [each.sentence for each in (*blamed, *filter(None, [doubt]), *findings)]
    narrow = wavefront.beam_error_rad < 2 * thresholds.MOST_ERROR_RAD + posterior.rim_rad
    status = (blamed[0].status if blamed else None) or "ok"
    return Verdict(status, list(dict.fromkeys(sentences)), narrow and not (wrong or fatal))


def _in_order(findings: Iterable[Finding]) -> list[Finding]:
    return sorted((each for each in findings if each.status), key=lambda each: STATUSES.index(each.status))


def _nm(fit: Fit, radians: float) -> str:
    return f"{radians * fit.geometry.nm_per_rad:.0f} nm"


def wrong_minimum(posterior: Posterior[Fit], wording: Wording) -> Finding | None:
    """The first two questions: why this may not be the right local minimum at all."""
    fit = posterior.fit
    if not posterior.explained:
        sentence = f"The model leaves {min(fit.unexplained_rad, 1):.0%} of {wording.data} unexplained."
        return Finding("poor_fit", True, sentence)
    if not fit.flexible_rad < thresholds.MOST_FLEXIBLE_RAD or fit.slipped:
        return Finding("poor_fit", True, "The frames fit only a pupil that is too irregular to believe.")
    if _outline_in_doubt(fit):
        sentence = "Part of the pupil is dim, in a shape that could not be traced"
        return Finding("wrong_pupil", True, f"{sentence}: centre the beam, or give the pupil's true shape.")
    if posterior.rival_rad:
        sentence = f"Another wavefront, {_nm(fit, posterior.rival_rad)} away, fits the frames as well"
        return Finding("ambiguous", True, f"{sentence}: use {wording.remedy}.")
    if not posterior.confirmed:
        return Finding("ambiguous", True, "Separate starts did not agree on one wavefront.")
    return None


def _outline_in_doubt(fit: Fit) -> bool:
    """Ripple beside a dim part of the pupil may stand for an edge, past which the phase is a guess."""
    if fit.amplitude_ripple < thresholds.RIPPLED / 2:
        return False
    if dark_share(fit) > thresholds.WIDELY_DARK and fit.amplitude_ripple > 0.75 * thresholds.RIPPLED:
        return True
    faint = fit.faint_share * (fit.amplitude_ripple > 2 * thresholds.RIPPLED)
    return fit.amplitude_ripple > thresholds.RIPPLED and max(fit.dim_share, faint) > thresholds.MOST_DIM


def _imprecision(fit: Fit, wavefront: Wavefront, wording: Wording) -> Finding | None:
    """The third question."""
    # An error that lies mostly in one mode strays further from its bar than one that is spread over many.
    tail = float(wavefront.variance[2:-2][: CORE_NOLL - 3].max()) * thresholds.ONE_MODE_SIGMA**2
    for error_rad, opening in (
        (wavefront.beam_error_rad, "The wavefront"),
        (wavefront.modes_error_rad, "Over the whole disc, the wavefront"),
    ):
        if not (error_rad < thresholds.MOST_ERROR_RAD and error_rad**2 + tail < thresholds.WRONG_RAD**2):
            return Finding(
                "ambiguous",
                True,
                f"{opening} is uncertain by {_nm(fit, error_rad)} RMS{wording.for_precision}.",
            )
    return None
