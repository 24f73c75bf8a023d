"""Whether a solution can be trusted, and if not, why.

It is trusted when the posterior is narrow, the residuals are too small for a false minimum, and no other
valley has comparable evidence. Causes are named apart from that, and only on evidence of their own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.fit.posterior import Fit, Solution
from aosense.estimation.fit.rim import hidden_rim
from aosense.estimation.fit.valleys import sure_but_for_rim
from aosense.estimation.geometry import Geometry
from aosense.estimation.verdict.bench import dark_share
from aosense.estimation.verdict.causes import CHECKS, Finding, wrong_sampling
from aosense.estimation.verdict.wavefront import Wavefront

_UNKNOWN = (
    "The cause is unknown: the aberration may be too strong for these frames, or the optics or the planes "
    "may not be as given."
)
_UNSEEN = Finding(
    "truncated", True, "The frames do not pin down the part of the pupil whose light they miss."
)

_TOO_STEEP = Finding(
    "ambiguous",
    True,
    "The wavefront is so steep at the pupil's rim that its light is spread too thinly to pin it down: "
    "reduce the aberration first.",
)


class Verdict(NamedTuple):
    """right_valley: nothing is in doubt, or only how precise the wavefront is. Tracking can go on from it."""

    status: str
    warnings: list[str]
    right_valley: bool


def judge(solution: Solution, wavefront: Wavefront) -> Verdict:
    fit = solution.fit
    findings = [finding for check in CHECKS if (finding := check(fit, wavefront))]
    if solution.better_sampling:  # the other findings are then only its shadows
        findings = [wrong_sampling(fit, solution.better_sampling, True)]
    doubt = _doubt(solution)
    causes = [found for found in findings if found.fatal]
    # A rim that is hardly seen makes the wavefront imprecise, but leaves its changes to be followed.
    known = sure_but_for_rim(fit) if doubt in (_UNSEEN, _TOO_STEEP) else not doubt
    narrow = wavefront.beam_error_rad < 2 * thresholds.MOST_ERROR_RAD + solution.rim_rad
    right_valley = known and narrow and not causes
    doubt = doubt or _imprecision(fit, wavefront)
    if doubt and not causes:
        causes = [found for found in findings if found.status] or [doubt]
        if causes == [doubt] and doubt.status == "poor_fit":
            findings.insert(0, Finding(None, False, _UNKNOWN))
    sentences = [found.sentence for found in (*causes, *([doubt] if doubt else []), *findings)]
    return Verdict(
        (causes[0].status if causes else None) or "ok", list(dict.fromkeys(sentences)), right_valley
    )


def _most_unexplained_rad(fit: Fit) -> float:
    """A false minimum leaves more misfit the more the planes differ, and less the more rays are lost."""
    geometry = fit.geometry
    most = 0.07 * (geometry.full_diversity_rad * (geometry.planes / 3) ** 0.5) ** 0.5
    least, for_few, for_many = thresholds.MOST_MISFIT_RAD
    most = min(max(most, least), for_few if geometry.planes < 5 else for_many)
    if fit.rays_lost <= 0.03:
        return most
    return float(np.interp(fit.rays_lost, (0.03, 0.08, 0.15), (most, min(most, 0.06), 0.02)))


def _nm(fit: Fit, radians: float) -> str:
    return f"{radians * fit.geometry.nm_per_rad:.0f} nm"


def _doubt(solution: Solution) -> Finding | None:
    fit = solution.fit
    # In very bright light, rounding can stop a descent that has nothing left to find.
    at_bottom = (
        fit.converged or fit.as_field_rad(fit.excess + fit.chance_excess) < 2 * thresholds.MODEL_ERROR_RAD
    )
    if not fit.unexplained_rad < _most_unexplained_rad(fit) or not at_bottom:
        sentence = f"The model leaves {min(fit.unexplained_rad, 1):.0%} of the field unexplained."
        return Finding("poor_fit", True, sentence)
    if not fit.pliant_rad < thresholds.MOST_PLIANT_RAD or fit.slipped:
        return Finding("poor_fit", True, "The frames fit only a pupil that is too irregular to believe.")
    if _outline_in_doubt(fit):
        sentence = "Part of the pupil is dim, in a shape that could not be traced"
        return Finding("wrong_pupil", True, f"{sentence}: centre the beam, or give the pupil's true shape.")
    if solution.rival_rad:
        sentence = f"Another wavefront, {_nm(fit, solution.rival_rad)} away, fits the frames as well"
        return Finding("ambiguous", True, f"{sentence}: use more defocus, more planes or more light.")
    if hidden_rim(fit) or solution.rim_rad > thresholds.MOST_ERROR_RAD:
        return _UNSEEN if fit.rays_lost > thresholds.SPILLING else _TOO_STEEP
    if not solution.confirmed:
        return Finding("ambiguous", True, "Separate starts did not agree on one wavefront.")
    return None


def _outline_in_doubt(fit: Fit) -> bool:
    """A mottle beside a dim part of the pupil may stand for an edge, past which the phase is a guess."""
    if fit.mottle < thresholds.MOTTLED / 2:
        return False
    pupil = fit.rendered.pupil
    shading = pupil.shading[pupil.outline > 0.5 * pupil.outline.max()]
    if not shading.size:
        return False
    if dark_share(fit) > thresholds.WIDELY_DARK and fit.mottle > 0.75 * thresholds.MOTTLED:
        return True
    faint = (
        np.mean(shading < thresholds.FAINT_AMPLITUDE * shading.max())
        if fit.mottle > 2 * thresholds.MOTTLED
        else 0
    )
    return fit.mottle > thresholds.MOTTLED and max(fit.dim_share, faint) > thresholds.MOST_DIM


def _imprecision(fit: Fit, wavefront: Wavefront) -> Finding | None:
    # Error bars are local. In faint light, a part of the pupil that is hardly seen has other minima too.
    if fit.rays_lost > 2 * thresholds.SPILLING and wavefront.beam_error_rad > thresholds.MOST_ERROR_RAD / 2:
        return _UNSEEN
    if not wavefront.beam_error_rad < thresholds.MOST_ERROR_RAD:
        return Finding(
            "ambiguous", True, f"The wavefront is uncertain by {_nm(fit, wavefront.beam_error_rad)} RMS."
        )
    if not wavefront.modes_error_rad < thresholds.MOST_ERROR_RAD:
        sentence = (
            f"Over the whole disc, the wavefront is uncertain by {_nm(fit, wavefront.modes_error_rad)} RMS."
        )
        return Finding("ambiguous", True, sentence)
    return None


def refereed(
    named: Wavefront, referee: Wavefront, verdict: Verdict, geometry: Geometry
) -> tuple[Verdict, Wavefront]:
    """A named method's wavefront, with `auto`'s verdict and error bars, worsened by their gap."""
    gap = named.coefficients - referee.coefficients
    on_disc, on_beam = float(gap[2:36] @ gap[2:36]), float(gap @ referee.metric @ gap)
    variance = referee.variance + np.append(np.full(len(gap), on_disc / 34), [on_disc, on_beam])
    named = replace(referee, coefficients=named.coefficients, variance=variance)
    if verdict.status == "ok" and not named.beam_error_rad < 1.25 * thresholds.MOST_ERROR_RAD:
        sentence = (
            f"Method {geometry.setup.method} stopped {on_beam**0.5 * geometry.nm_per_rad:.0f} nm from a "
            "wavefront that fits the frames better: use method auto."
        )
        verdict = Verdict("poor_fit", [sentence, *verdict.warnings], True)
    return verdict, named
