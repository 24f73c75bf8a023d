"""A solution with no track to follow, from what else an earlier result offers."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Values
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.learning import first_fit, learn
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.inference.residuals import cleaned
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.inference.stored import Bench
from aosense.estimation.model.values import CORE_BLOCKS, distance_rad, only
from aosense.estimation.points.certainty import beyond_doubt, sure_but_for_rim
from aosense.estimation.points.framing import in_wider_window
from aosense.estimation.points.problem import solve, with_bench
from aosense.estimation.points.rim import with_rim_settled
from aosense.estimation.points.track import Start
from aosense.estimation.progress import OutOfTime, announce, checkpoint
from aosense.estimation.verdict.wavefront import axis_tilt_rad


def resume(geometry: Geometry, observation: Observation, start: Start) -> Posterior[SpotFit]:
    """The solution from no track: by way of the start's wavefront if that fits, or else by a search."""
    bench = start.bench or Bench()
    if start.wavefront is not None:
        wavefront = start.wavefront.copy()
        wavefront[:2] -= axis_tilt_rad(geometry, observation.window, observation.frame_shape, bench.values)
        guess = {"wavefront": wavefront, "flux": np.log(observation.plane_flux)}
        with suppress(OutOfTime):
            fit = _on_bench(geometry, observation, guess, bench)
            # A steep rim is where a prediction is worst, and the rim gets a search of its own.
            if fit and distance_rad(fit.values, guess) < thresholds.NEAR_RAD * (1 if fit.mild else 3):
                return with_rim_settled(Posterior(fit))
    # A known bench does not shorten the search: held, it draws a first guess into false minima at the rim.
    posterior = solve(geometry, observation)
    if bench.values and beyond_doubt(found := posterior.fit):
        guess = only(found.values, *CORE_BLOCKS, "asked_modes")
        with suppress(OutOfTime):
            fit = _on_bench(geometry, found.observation, guess, bench)
            if fit and distance_rad(fit.values, guess) < thresholds.RIVAL_RAD:
                return replace(posterior, fit=fit)
    return posterior


def _on_bench(geometry: Geometry, observation: Observation, guess: Values, bench: Bench) -> SpotFit | None:
    """The fit from `guess` that refines `bench`, if it is beyond doubt but for a steep rim."""
    fit = first_fit(geometry, observation, guess, bench.values, bench.prior(observation.repeats))
    if not fit.unexplained_rad < thresholds.POOR_FIT_RAD:
        return None
    announce("Learning the bench", 0.05)
    fresh = fit.unexplained_rad > thresholds.FAIR_FIT_RAD
    fit = learn(fit, fresh=fresh) if bench.values else with_bench(cleaned(fit))
    fit = in_wider_window(fit) or fit
    checkpoint()
    return fit if beyond_doubt(fit) or sure_but_for_rim(fit) else None
