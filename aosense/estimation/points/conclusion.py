"""From a solution to its result."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.findings import UNSEEN_RIM, Finding
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.points.certainty import sure_but_for_rim
from aosense.estimation.points.named import as_fit, beside_auto, run_method
from aosense.estimation.points.rim import hidden_rim
from aosense.estimation.points.state import state_of
from aosense.estimation.points.track import Start
from aosense.estimation.points.tracking import follow
from aosense.estimation.progress import OutOfTime, announce
from aosense.estimation.result import Result
from aosense.estimation.verdict.causes import diversity_of
from aosense.estimation.verdict.judge import Verdict, judge
from aosense.estimation.verdict.report import report
from aosense.estimation.verdict.wavefront import Wavefront, wavefront_of

_TOO_STEEP = Finding(
    "ambiguous",
    True,
    "The wavefront is so steep at the pupil's rim that its light is spread too thinly to pin it down: "
    "reduce the aberration first.",
)


def concluded(posterior: Posterior[SpotFit], start: Start) -> Result:
    """`start` is what the search began from."""
    wavefront = wavefront_of(posterior.fit, posterior.rim_rad)
    return _result(posterior, wavefront, judge_stack(posterior, wavefront), start)


def tracked(geometry: Geometry, stack: np.ndarray, start: Start) -> Result | None:
    """The result that follows on from `start`, unless it is in doubt: the start may then be to blame."""
    with suppress(OutOfTime):
        if start.bench and start.track and (posterior := follow(geometry, stack, start.bench, start.track)):
            wavefront = wavefront_of(posterior.fit, posterior.rim_rad, start.track.bench_variance)
            if (verdict := judge_stack(posterior, wavefront)).right_minimum or verdict.status == "saturated":
                return _result(posterior, wavefront, verdict, start)
    return None


def _result(posterior: Posterior[SpotFit], wavefront: Wavefront, verdict: Verdict, start: Start) -> Result:
    """A method that was chosen by name is run here, and judged."""
    fit, geometry = posterior.fit, posterior.fit.geometry
    state = state_of(posterior, wavefront, verdict.right_minimum, start)
    cliff = hidden_rim(fit) and fit.cliff_rad > thresholds.CLIFF_RAD
    further = {"cliff_nm": fit.cliff_rad * geometry.nm_per_rad} if cliff else {}
    if geometry.setup.method != "auto":
        try:
            announce(f"Running {geometry.setup.method}", 0.85)
            fit = as_fit(run_method(fit), fit)
            verdict, wavefront = beside_auto(wavefront_of(fit), wavefront, verdict, geometry)
        except OutOfTime:
            verdict = judge(replace(posterior, finished=False), wavefront)
    return report(fit, wavefront, verdict, state, further)


def judge_stack(posterior: Posterior[SpotFit], wavefront: Wavefront) -> Verdict:
    fit = posterior.fit
    unsettled = hidden_rim(fit) or posterior.rim_rad > thresholds.MOST_ERROR_RAD
    # Error bars are local. In faint light, a part of the pupil that is hardly seen has other minima too.
    faint = (
        fit.rays_lost > 2 * thresholds.SPILLING and wavefront.beam_error_rad > thresholds.MOST_ERROR_RAD / 2
    )
    loose = UNSEEN_RIM if fit.rays_lost > thresholds.SPILLING else _TOO_STEEP
    posterior = replace(posterior, explained=explains(fit), loose=loose if unsettled or faint else None)
    verdict = judge(posterior, wavefront, [diversity_of(fit)])
    # A rim that is hardly seen makes the wavefront imprecise, but may leave its changes to be followed.
    return verdict._replace(right_minimum=False) if unsettled and not sure_but_for_rim(fit) else verdict


def explains(fit: SpotFit) -> bool:
    # In very bright light, rounding can stop a descent that has nothing left to find.
    exact = fit.as_field_rad(fit.excess + fit.chance_excess) < 2 * thresholds.MODEL_ERROR_RAD
    return (fit.converged or exact) and fit.unexplained_rad < _most_unexplained_rad(fit)


def _most_unexplained_rad(fit: SpotFit) -> float:
    """A false minimum leaves more misfit the more the planes differ, and less the more rays are lost."""
    geometry = fit.geometry
    most = 0.07 * (geometry.full_diversity_rad * (geometry.planes / 3) ** 0.5) ** 0.5
    least, for_few, for_many = thresholds.MOST_MISFIT_RAD
    most = min(max(most, least), for_few if geometry.planes < 5 else for_many)
    if fit.rays_lost <= 0.03:
        return most
    return float(np.interp(fit.rays_lost, (0.03, 0.08, 0.15), (most, min(most, 0.06), 0.02)))
