"""What a result hands on to the next estimate."""

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks import BLOCKS
from aosense.estimation.frames.window import Window
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.inference.residuals import samples_for_rays
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.inference.stored import Bench, for_sums, pack_state
from aosense.estimation.model.values import lasting
from aosense.estimation.points.framing import window_for_rays
from aosense.estimation.points.track import Start, Track
from aosense.estimation.verdict.wavefront import Wavefront, reported_rad

_MOST_CARRIED = 260  # unknowns whose covariance is worth sending


def state_of(solution: Posterior[SpotFit], wavefront: Wavefront, trusted: bool, start: Start) -> np.ndarray:
    """`start` is what the fit began from. A bench is handed on only from a fit in the right minimum."""
    fit, earlier = solution.fit, start.track
    geometry, observation = fit.geometry, fit.observation
    learnt = bool(lasting(fit.free, "bench")) or earlier is None or start.bench is None
    bench = (bench_of(fit, start.bench) if learnt else start.bench) if trusted else start.bench
    if learnt and not trusted:
        return pack_state(bench or Bench(), None, geometry)

    values, samples = lasting(fit.free, "stack", "frame"), fit.model.grid.samples
    anchor = learnt_at = fit.values["wavefront"]
    flux_e = observation.flux_e
    if learnt or not earlier:
        trusted_rad = _misfit_to_expect(fit)
    else:
        learnt_at, trusted_rad = earlier.learnt_at, max(earlier.trusted_rad, 0)
        if fit.covariance is earlier.covariance:
            anchor, flux_e = earlier.anchor, earlier.flux_e
        else:  # as a loop flattens the wavefront, a coarser grid will do
            samples = min(samples, samples_for_rays(fit))
    window, covariance = observation.window, wavefront.conditional
    if earlier and fit.covariance is not earlier.covariance and (smaller := _smaller_window(fit)):
        window, samples = smaller, samples_for_rays(fit, smaller)
    carried = window is observation.window and len(covariance) <= _MOST_CARRIED
    widths = {name: width for name, width in fit.prior.widths.items() if name in values}
    striped = observation.stripes is not None or bool(earlier and earlier.striped and not learnt)
    floor_counts2 = observation.floor_counts2 / observation.repeats
    track = Track(
        observation.frame_shape, window, observation.gain, floor_counts2, flux_e, samples,
        trusted_rad if trusted else -1.0, solution.rim_rad, striped, observation.model_variance,
        anchor, learnt_at, values, for_sums(widths, 1 / observation.repeats), reported_rad(fit, wavefront),
        wavefront.bench_variance, covariance if carried else None,
    )  # fmt: skip
    return pack_state(bench or Bench(), track, geometry)


def _smaller_window(fit: SpotFit) -> Window | None:
    """One on the same axis, if the spot has shrunk so far that it is much cheaper."""
    present, needed = fit.observation.window, window_for_rays(fit)
    frame_shape = fit.observation.frame_shape
    same_axis = present.axis_in_frame(frame_shape) == needed.axis_in_frame(frame_shape)
    plain = fit.crisp and fit.values.get("second_source", [0])[0] < thresholds.SECOND_SOURCE[0]
    return needed if same_axis and plain and 1.7 * np.prod(needed.shape) < np.prod(present.shape) else None


def bench_of(fit: SpotFit, earlier: Bench | None, stacks: int = 1) -> Bench:
    """From a fit of so many `stacks`, whose prior may have been the `earlier` bench."""
    values = lasting(fit.values, "bench")
    widths = {name: fit.prior.width(name) for name in lasting(fit.values, "frame") if BLOCKS[name].learnt}
    stacks += earlier.stacks if earlier and fit.prior.carried else 0
    variances = {name: fit.sigma(name) ** 2 for name in values}
    return Bench(
        values, variances, for_sums(widths, 1 / fit.observation.repeats), fit.observation.scatter, stacks
    )


def _misfit_to_expect(fit: SpotFit) -> float:
    """The bench has taken up some of this stack's noise, which the next stack will not share."""
    bench = fit.unknowns.places(*lasting(fit.free, "bench"))
    measured = np.sum(1 - np.diag(fit.covariance)[bench] / fit.prior.moments(fit.unknowns)[1][bench])
    finer_rad = 0.3 * fit.prior.width("air") * ("air" in fit.values)  # above the modes that are fitted
    return float(np.hypot(fit.as_field_rad(1.7 * fit.excess + 6 * max(float(measured), 0)), finer_rad))
