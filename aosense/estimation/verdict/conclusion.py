"""From a solution to its result."""

from aosense.estimation.fit.named import as_fit, run_method
from aosense.estimation.fit.posterior import Solution
from aosense.estimation.fit.tracking import Start
from aosense.estimation.progress import announce
from aosense.estimation.result import Result
from aosense.estimation.verdict.judge import judge, refereed
from aosense.estimation.verdict.report import report
from aosense.estimation.verdict.state import state_of
from aosense.estimation.verdict.wavefront import wavefront_of


def concluded(solution: Solution, start: Start) -> Result:
    """`start` is what the solution began from. A method that was chosen by name is run here, and judged."""
    wavefront = wavefront_of(solution, start.track)
    fit, verdict = solution.fit, judge(solution, wavefront)
    state, geometry = state_of(solution, wavefront, verdict.right_valley, start), fit.geometry
    if geometry.setup.method != "auto":
        announce(f"Running {geometry.setup.method}", 0.85)
        fit = as_fit(run_method(fit), fit)
        verdict, wavefront = refereed(wavefront_of(Solution(fit), None), wavefront, verdict, geometry)
    return report(fit, wavefront, verdict, state)
