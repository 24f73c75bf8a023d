"""Follow a wavefront from one stack to the next, on the bench that earlier stacks have taught."""

from dataclasses import replace
from math import log

import numpy as np

from aosense.errors import InputError
from aosense.estimation import thresholds
from aosense.estimation.frames.observation import Observation
from aosense.estimation.frames.prepare import prepare
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.coarse import low_orders, patient_guess
from aosense.estimation.inference.learning import learn
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.inference.refine import refine, refit
from aosense.estimation.inference.residuals import cleaned, without_stripes
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.inference.stored import Bench, for_sums
from aosense.estimation.model.values import distance_rad, opened
from aosense.estimation.points.certainty import beyond_doubt
from aosense.estimation.points.rim import has_cliff
from aosense.estimation.points.track import Track
from aosense.estimation.progress import announce, checkpoint

_STACKS_TO_LEARN_FROM = 4


def follow(geometry: Geometry, stack: np.ndarray, bench: Bench, track: Track) -> Posterior[SpotFit] | None:
    """The fit nearest to the last one, if it needs no search to vouch for it."""
    if track.frame_shape != stack.shape[2:]:
        return None
    # Rays in the corners can pass for a sloping background, so a new slope must first show as a misfit.
    sloping = "background_slope" in track.values
    try:
        observation = prepare(stack, geometry, track.window, track.gain, sloping)
        fit = _followed(geometry, observation, bench, track)
        if not (sloping or _as_good(fit, track)):
            observation = prepare(stack, geometry, track.window, track.gain)
            fit = _followed(geometry, observation, bench, track) if observation.sloped else fit
    except InputError:
        return None  # a search of the whole frame finds the spot, or says what is wrong
    if not _as_good(fit, track) or (
        distance_rad(fit.values, track.values) > thresholds.NEAR_RAD
        and fit.noise_rad > thresholds.PRECISE_RAD / 2
    ):
        fit = _with_second_opinion(fit)
    off_axis, before = (max(map(abs, each.values["wavefront"][:2].tolist())) for each in (fit, track))
    eighth_of_window = np.pi / 16 * min(track.window.shape) / geometry.sampling  # as a tilt
    if track.window.shape != track.frame_shape and off_axis > max(eighth_of_window, before):
        return None
    near = distance_rad(fit.values, track.values) < thresholds.NEAR_RAD and track.trusted_rad >= 0
    rim_rad = track.rim_rad if track.rim_rad and fit.rays_lost > thresholds.LOOSE_RIM else 0.0
    rim_rad = thresholds.RIVAL_RAD if has_cliff(fit) else rim_rad
    if _as_good(fit, track):
        # Another wavefront shows the bench from another side.
        novel = (
            bench.values
            and distance_rad(fit.values, {"wavefront": track.learnt_at}) > 2 * thresholds.NEAR_RAD
        )
        if not (novel and bench.stacks < _STACKS_TO_LEARN_FROM) and (near or _surely_right(fit)):
            return Posterior(fit, rim_rad=rim_rad)
    if not fit.unexplained_rad < thresholds.POOR_FIT_RAD + max(track.trusted_rad, 0):
        return None
    announce("Learning the bench", 0.05)
    before_rad, fit = (
        fit.irregular_rad,
        learn(fit, fresh=fit.unexplained_rad > 2 * max(track.trusted_rad, thresholds.TIGHT_FIT_RAD)),
    )
    checkpoint()
    as_before = (
        fit.converged and fit.unexplained_rad < track.trusted_rad and fit.irregular_rad < 1.3 * before_rad
    )
    return Posterior(fit, rim_rad=rim_rad) if beyond_doubt(fit) or (near and as_before) else None


def _as_good(fit: SpotFit, track: Track) -> bool:
    return fit.converged and fit.unexplained_rad < max(track.trusted_rad, thresholds.MODEL_ERROR_RAD)


def _with_second_opinion(fit: SpotFit) -> SpotFit:
    """A descent across a jump can leave a patch of the rim a whole wave out, and the bench would then be
    learnt to suit it. A start that frees the high orders last does not."""
    geometry, observation = fit.geometry, fit.observation
    start = fit.free | {"wavefront": low_orders(fit.free["wavefront"])}
    guess = patient_guess(geometry, observation, start, fit.held)
    start = {name: 0 * value for name, value in fit.free.items()} | guess.values
    start |= {name: fit.free[name] for name in fit.free if name.startswith("defocus_s")}
    if "asked_modes" in start:  # these too are freed by degrees
        tight = fit.prior.with_widths({"asked_modes": 0.1})
        start = refine(geometry, observation, start, tight, held=fit.held, rounds=1, tolerance=300.0).free
    other = refit(fit, start=start, covariance=fit.covariance)
    return other if other.converged and other.deviance < fit.deviance - 10 * fit.dispersion else fit


def _surely_right(fit: SpotFit) -> bool:
    """A held bench cannot bend to a false minimum, however rough it is."""
    close = fit.as_field_rad(fit.excess + fit.chance_excess) < 1.5 * thresholds.CLOSE_FIT_RAD
    diverse = fit.geometry.full_diversity_rad > 2 * thresholds.LITTLE_DIVERSITY_RAD
    return close and diverse and fit.rays_lost < thresholds.SPILLING


def _followed(geometry: Geometry, observation: Observation, bench: Bench, track: Track) -> SpotFit:
    # The window's corners give only a rough floor. If the last one no longer holds, `cleaned` finds that out.
    observation = observation.with_noise(
        observation.gain, track.floor_counts2 * observation.repeats, bench.scatter
    )
    if bench.scatter or any(track.model_variance) or observation.response is not None:
        observation = observation.with_model_variance(track.model_variance, observation.signal)
    start = {name: 0 * value if name in ("jitter", "air") else value for name, value in track.values.items()}
    covariance = track.covariance
    if observation.sloped and "background_slope" not in start:
        start, covariance = opened(geometry, start, background_slope=None), None
    moved_rad = distance_rad(start, {"wavefront": track.anchor})
    if abs(log(observation.flux_e / track.flux_e)) > 0.15 or moved_rad > thresholds.NEAR_RAD:
        covariance = None
    # No rival is compared with this fit, so its chi-square need not be exact. On a learnt bench, the
    # bench's own error outweighs what a further step would gain.
    tolerance = 100.0 if "fine_phase" in bench.values else 25.0
    prior = bench.prior(observation.repeats).with_widths(for_sums(track.widths, observation.repeats))
    fit = refine(
        geometry, observation, start, prior, held=bench.values, samples=track.samples,
        covariance=covariance, rounds=2, tolerance=tolerance,
    )  # fmt: skip
    if not fit.converged:
        return fit
    if track.striped:
        fit = replace(
            fit,
            observation=without_stripes(
                observation, observation.signal - fit.rendered.frames, fit.rendered.spots
            ),
        )
    return cleaned(fit, 4 * tolerance if bench.values else tolerance)
