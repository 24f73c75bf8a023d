"""Find the wavefront from the last few frames, with no lock to start from, and judge what was found."""

from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.findings import UNSEEN_RIM, Finding
from aosense.estimation.focus.filter import Motion, StateSpace, space_for
from aosense.estimation.focus.joint import Joint
from aosense.estimation.focus.outcome import LEAST_GAIN, WORDING, Outcome
from aosense.estimation.focus.problem import LEAST_FRAMES, FocusProblem
from aosense.estimation.focus.state import MOST_FRAMES, Camera, Hyperparameters, Lock, RecentFrames, State
from aosense.estimation.frames.prepare import prepare
from aosense.estimation.frames.window import find_window
from aosense.estimation.inference.features import ghost_in
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.model.values import only, without
from aosense.estimation.points.problem import solve
from aosense.estimation.verdict.causes import causes_in, named_faults
from aosense.estimation.verdict.judge import wrong_minimum
from aosense.estimation.verdict.wavefront import wavefront_of

_FASTEST = Motion(0.05, 0.15)  # that a failed capture may be put down to
_RIM_RAD = 2.0  # the error that has been seen, over the share of the rays that are lost


def capture(space: StateSpace, state: State | None, stack: np.ndarray, change_rad: np.ndarray) -> Outcome:
    hyper = state.hyper if state else Hyperparameters(space.motion)
    camera, recent = _with_frame(space, state, stack, change_rad)
    seed, causes = state.frames if state else 0, list[Finding]()
    problem = FocusProblem(space, camera, recent, hyper, seed)
    found = problem.solve()
    sure = found.confirmed and found.best.unexplained_rad < thresholds.CLOSE_FIT_RAD
    if problem.is_ready and not sure and (hot := _hot_pixel(found.best)) is not None:
        masked = replace(recent, counts=np.where(hot, np.float32(np.nan), recent.counts))
        retried = (other := FocusProblem(space, camera, masked, hyper, seed)).solve()
        if retried.confirmed and retried.best.unexplained_rad <= found.best.unexplained_rad:
            recent, problem, found = masked, other, retried
    if not _lack_of_diversity(space, problem) and _wants_a_block(found.best):
        learnt, causes = _as_a_stack(space, problem, found.best)
        if learnt is not space:
            space, problem = learnt, FocusProblem(learnt, camera, recent, hyper, seed)
            found = problem.solve()
    best, rival, fit, spread = found.best, found.rival, found.best.fits[-1], np.zeros(space.size + 1)
    fits = best.unexplained_rad < thresholds.FAIR_FIT_RAD
    own = _lack_of_diversity(space, problem) or (_of_the_moves(space, problem, best) if fits else None)
    findings = causes or ([own] if own else [])
    posterior = Posterior(fit, fits or not problem.is_ready, found.confirmed, found.rival_rad)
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
    lock, zeros = None, np.zeros(space.size + 1)
    if not doubt:
        filtered = replace(best.filtered, covariance=best.filtered.covariance + np.diag(spread**2))
        lock = Lock(filtered, zeros, zeros, np.zeros(camera.window.shape), 0, best.unexplained_rad)
        hyper = hyper._replace(misfit_rad=best.unexplained_rad, dispersion=fit.dispersion)
    elif len(recent.counts) == MOST_FRAMES or (state and state.lock):
        # The bench may simply move faster than was thought.
        faster = (max(min(1.3 * rad, most), rad) for rad, most in zip(hyper.motion, _FASTEST, strict=True))
        hyper = hyper._replace(motion=Motion(*faster))
    kept = None if lock else replace(recent, guess_rad=best.mean[: space.modes])
    state = State(seed + 1, camera, hyper, lock, kept)
    return Outcome(space, posterior, best.filtered, spread[: space.modes], findings, state)


def _rim_rad(joint: Joint) -> float:
    """The error from the steep part of the rim, whose light misses the window."""
    return _RIM_RAD * float(np.mean([fit.rays_lost for fit in joint.fits]))


def _with_frame(
    space: StateSpace, state: State | None, stack: np.ndarray, change_rad: np.ndarray
) -> tuple[Camera, RecentFrames]:
    """The earlier frames are kept for as long as their window holds the spot."""
    geometry, frame_shape = space.geometry, (stack.shape[2], stack.shape[3])
    window, earlier = find_window(stack, geometry), None
    if state and state.recent and state.camera.frame_shape == frame_shape:
        before = state.camera.window
        apart = np.subtract(window.axis_in_frame(frame_shape), before.axis_in_frame(frame_shape))
        if np.all(np.abs(apart) < np.divide(before.shape, 6)) and max(before.shape) < 2 * max(window.shape):
            window, earlier = before, state.recent
    observation = prepare(stack, geometry, window, state.camera.gain if state else None)
    counts = np.where(observation.used, observation.signal * np.float32(observation.flux_counts), np.nan)
    counts[observation.clipped] = np.inf
    camera = Camera(frame_shape, window, observation.gain, observation.floor_counts2)
    if earlier is None:
        return camera, RecentFrames(np.zeros(space.modes), np.zeros((0, space.modes)), counts)
    return camera, RecentFrames(
        earlier.guess_rad + change_rad,
        np.vstack([earlier.changes_rad, change_rad])[1 - MOST_FRAMES :],
        np.concatenate([earlier.counts, counts], dtype=np.float32)[-MOST_FRAMES:],
    )


def _hot_pixel(best: Joint) -> np.ndarray | None:
    """[y, x] of the one that is furthest above the fit in every frame. In the core of a coarsely sampled
    spot it is no sharper than light, so only a fit without it can tell."""
    above = np.min([np.where(fit.observation.used, fit.residuals, np.inf)[0] for fit in best.fits], axis=0)
    above[np.isinf(above)] = 0
    second, first = np.partition(above.ravel(), -2)[-2:]
    return above == first if first > max(2 * second, thresholds.OUTLIER_SIGMA) else None


def _wants_a_block(best: Joint) -> bool:
    """Whether the bench may have a fault that the filter's model lacks."""
    if not best.unexplained_rad < thresholds.CLOSE_FIT_RAD:
        return True
    ghost = ghost_in(best.fits[-1])
    return ghost is not None and ghost[0] > thresholds.SECOND_SOURCE[0] and best.fits[-1].excess > 0


def _as_a_stack(space: StateSpace, problem: FocusProblem, best: Joint) -> tuple[StateSpace, list[Finding]]:
    """The frames are a stack whose diversity is the moves, so a stack's search can name their fault.

    Returns the space on a bench with the faults that it names, in place of any that were held before; and the
    causes that would spoil a stack.
    """
    fit, bench = solve(problem.geometry, problem.stack, problem.most_guesses).fit, space.bench
    causes = [each for each in causes_in(fit, wavefront_of(fit)) if each.fatal]
    named = named_faults(fit)
    stale = only(bench.values, *named_faults(best.fits[-1])) if fit.is_evidence else {}
    if not (named or stale):
        return space, causes
    values = without(bench.values, *stale) | named
    variances = only(bench.variances, *values) | {name: fit.sigma(name) ** 2 for name in named}
    return space_for(space.geometry, replace(bench, values=values, variances=variances, packed=None)), causes


def _lack_of_diversity(space: StateSpace, problem: FocusProblem) -> Finding | None:
    if not problem.is_ready:
        sentence = f"The signs of the even modes need {LEAST_FRAMES} frames with a dither between them"
        return Finding("capturing", True, f"{sentence}, and this is frame {problem.distinct}.")
    evens = np.linalg.norm(problem.offsets_rad * space.even[: space.modes], axis=1)
    if evens.max() < thresholds.NO_DIVERSITY_RAD:
        sentence = "The mirror has made no even move between the frames: apply the dither."
        return Finding("no_diversity", True, sentence)
    return None


def _of_the_moves(space: StateSpace, problem: FocusProblem, best: Joint) -> Finding | None:
    """For frames that each fit: whether they differ as the mirror's moves say."""
    if best.mean[-1] < -LEAST_GAIN or problem.is_reversed(best):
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
    if not problem.explains(best):
        return Finding(
            "poor_fit",
            True,
            f"The frames change by {problem.stray_rad(best) * space.geometry.nm_per_rad:.0f} nm RMS more "
            "than the mirror's moves explain. The bench may be moving, or the moves may not be as given.",
        )
    return None
