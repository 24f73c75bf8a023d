"""Find the wavefront from the last few frames, with no lock to start from, and judge what was found."""

from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.sampling import sampling_sentence
from aosense.estimation.findings import UNSEEN_RIM, Finding
from aosense.estimation.focus.belief import Motion, Space, space_for
from aosense.estimation.focus.joint import Joint
from aosense.estimation.focus.outcome import LEAST_GAIN, WORDING, Outcome
from aosense.estimation.focus.search import LEAST_FRAMES, Search
from aosense.estimation.focus.state import MOST_FRAMES, Camera, Habits, Hunt, Lock, State
from aosense.estimation.frames.prepare import prepare
from aosense.estimation.frames.window import find_window
from aosense.estimation.inference.features import ghost_in
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.model.values import only, without
from aosense.estimation.points.search import search as stack_search
from aosense.estimation.verdict.causes import causes_in, named_faults
from aosense.estimation.verdict.judge import wrong_minimum
from aosense.estimation.verdict.wavefront import wavefront_of

_FASTEST = Motion(0.05, 0.15)  # that a failed capture may be put down to
_RIM_RAD = 2.0  # the error that has been seen, over the share of the rays that are lost


def capture(space: Space, state: State | None, stack: np.ndarray, change_rad: np.ndarray) -> Outcome:
    habits = state.habits if state else Habits(space.motion)
    camera, hunt = _with_frame(space, state, stack, change_rad)
    rng = np.random.default_rng(state.frames if state else 0)
    search = Search(space, camera, hunt, habits)
    best, causes = search.thorough(rng) if search.is_ready else search.rough(), list[Finding]()
    if not _lack_of_diversity(space, search) and _wants_a_block(best):
        learnt, causes = _as_a_stack(space, search, best)
        if learnt is not space:
            space, search = learnt, Search(learnt, camera, hunt, habits)
            best = search.thorough(rng)
    rival, fit, spread = search.rival_of(best), best.fits[-1], np.zeros(space.size + 1)
    fits = best.unexplained_rad < thresholds.FAIR_FIT_RAD
    found = _lack_of_diversity(space, search) or (_of_the_moves(space, search, best) if fits else None)
    findings = causes or ([found] if found else [])
    posterior = Posterior(fit)
    if search.is_ready:
        rival_rad = 0.0 if rival is None else space.rms_rad(rival.mean - best.mean)
        posterior = Posterior(fit, fits, search.is_confirmed(best), rival_rad)
    doubt = findings or wrong_minimum(posterior, WORDING)
    if rival is not None:
        spread = rival.mean - best.mean
    elif not doubt:
        spread = np.sqrt(space.drift_shares) * _rim_rad(best)
    else:
        spread = np.sqrt(space.drift_shares) * max(space.rms_rad(best.mean), thresholds.RIVAL_RAD)
    # One frame of a sharp spot has too few bright pixels to tell the gain by.
    gain = float(np.median([camera.gain, *(each.observation.gain for each in best.fits)]))
    camera = camera._replace(gain=gain, floor_counts2=fit.observation.floor_counts2)
    known: Lock | Hunt = replace(hunt, guess_rad=best.mean[: space.modes])
    if not doubt:
        belief = replace(best.belief, covariance=best.belief.covariance + np.diag(spread**2))
        known = Lock(
            belief,
            np.zeros(space.size + 1),
            0,
            np.zeros(camera.window.shape, np.float32),
            best.unexplained_rad,
            np.zeros(space.size + 1),
        )
        habits = habits._replace(misfit_rad=best.unexplained_rad, dispersion=fit.dispersion)
    elif len(hunt.counts) == MOST_FRAMES or (state and isinstance(state.known, Lock)):
        # The bench may simply move faster than was thought.
        faster = (max(min(1.3 * rad, most), rad) for rad, most in zip(habits.motion, _FASTEST, strict=True))
        habits = habits._replace(motion=Motion(*faster))
    return Outcome(space, posterior, best.belief, spread[: space.modes], findings, camera, habits, known)


def _rim_rad(joint: Joint) -> float:
    """The error from the steep part of the rim, whose light misses the window."""
    return _RIM_RAD * float(np.mean([fit.rays_lost for fit in joint.fits]))


def _with_frame(
    space: Space, state: State | None, stack: np.ndarray, change_rad: np.ndarray
) -> tuple[Camera, Hunt]:
    """The earlier frames are kept for as long as their window holds the spot."""
    geometry, frame_shape = space.geometry, (stack.shape[2], stack.shape[3])
    window, earlier = find_window(stack, geometry), None
    if state and isinstance(state.known, Hunt) and state.camera.frame_shape == frame_shape:
        before = state.camera.window
        apart = np.subtract(window.axis_in_frame(frame_shape), before.axis_in_frame(frame_shape))
        if np.all(np.abs(apart) < np.divide(before.shape, 6)) and max(before.shape) < 2 * max(window.shape):
            window, earlier = before, state.known
    observation = prepare(stack, geometry, window, state.camera.gain if state else None)
    counts = np.where(observation.used, observation.signal * np.float32(observation.flux_counts), np.nan)
    counts[observation.clipped] = np.inf
    camera = Camera(frame_shape, window, observation.gain, observation.floor_counts2)
    if earlier is None:
        return camera, Hunt(counts, np.zeros((0, space.modes)), np.zeros(space.modes))
    return camera, Hunt(
        np.concatenate([earlier.counts, counts])[-MOST_FRAMES:],
        np.vstack([earlier.changes_rad, change_rad])[1 - MOST_FRAMES :],
        earlier.guess_rad + change_rad,
    )


def _wants_a_block(best: Joint) -> bool:
    """Whether the bench may have a fault that the filter's model lacks."""
    if not best.unexplained_rad < thresholds.CLOSE_FIT_RAD:
        return True
    ghost = ghost_in(best.fits[-1])
    return ghost is not None and ghost[0] > thresholds.SECOND_SOURCE[0] and best.fits[-1].excess > 0


def _as_a_stack(space: Space, search: Search, best: Joint) -> tuple[Space, list[Finding]]:
    """The frames are a stack whose diversity is the moves, so a stack's search can name their fault.

    Returns the space on a bench with the faults that it names, in place of any that were held before; and the
    causes that would spoil a stack.
    """
    posterior = stack_search(search.geometry, search.stack)
    fit, bench = posterior.fit, space.bench
    if found := posterior.better_sampling:
        return space, [Finding("wrong_sampling", True, sampling_sentence(found, fit.geometry.sampling))]
    causes = [each for each in causes_in(fit, wavefront_of(fit)) if each.fatal]
    named = named_faults(fit)
    stale = only(bench.values, *named_faults(best.fits[-1])) if fit.is_evidence else {}
    if not (named or stale):
        return space, causes
    values = without(bench.values, *stale) | named
    variances = only(bench.variances, *values) | {name: fit.sigma(name) ** 2 for name in named}
    return space_for(space.geometry, replace(bench, values=values, variances=variances, packed=None)), causes


def _lack_of_diversity(space: Space, search: Search) -> Finding | None:
    if not search.is_ready:
        sentence = f"The signs of the even modes need {LEAST_FRAMES} frames with a dither between them"
        return Finding("capturing", True, f"{sentence}, and this is frame {search.distinct}.")
    evens = np.linalg.norm(search.offsets_rad * space.even[: space.modes], axis=1)
    if evens.max() < thresholds.NO_DIVERSITY_RAD:
        sentence = "The mirror has made no even move between the frames: apply the dither."
        return Finding("no_diversity", True, sentence)
    return None


def _of_the_moves(space: Space, search: Search, best: Joint) -> Finding | None:
    """For frames that each fit: whether they differ as the mirror's moves say."""
    if best.mean[-1] < -LEAST_GAIN or search.is_reversed(best):
        return Finding(
            "poor_fit",
            True,
            "The frames show coma moving against the mirror's moves: check their sign, "
            "and that the image is not turned by 180 degrees.",
        )
    if best.mean[-1] < LEAST_GAIN:
        return Finding(
            "no_diversity", True, "The frames do not show the moves that the mirror was told to make."
        )
    if _rim_rad(best) > 0.9 * thresholds.MOST_ERROR_RAD:
        return UNSEEN_RIM
    if not search.explains(best):
        return Finding(
            "poor_fit",
            True,
            f"The frames change by {search.stray_rad(best) * space.geometry.nm_per_rad:.0f} nm RMS more "
            "than the mirror's moves explain. The bench may be moving, or the moves may not be as given.",
        )
    return None
