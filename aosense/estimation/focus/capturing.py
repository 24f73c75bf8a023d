"""Find the wavefront from the last few frames, with no lock to start from, and judge what was found."""

from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.focus.belief import Motion, Space
from aosense.estimation.focus.joint import Joint
from aosense.estimation.focus.outcome import LEAST_GAIN, Doubt, Outcome
from aosense.estimation.focus.search import LEAST_FRAMES, Search
from aosense.estimation.focus.state import MOST_FRAMES, Camera, Habits, Hunt, Lock, State
from aosense.estimation.frames.prepare import prepare
from aosense.estimation.frames.window import find_window

_FASTEST = Motion(0.05, 0.15)  # that a failed capture may be put down to
_RIM_RAD = 2.0  # the error that has been seen, over the share of the rays that are lost


def capture(space: Space, state: State | None, stack: np.ndarray, change_rad: np.ndarray) -> Outcome:
    habits = state.habits if state else Habits(space.motion)
    camera, hunt = _with_frame(space, state, stack, change_rad)
    search = Search(space, camera, hunt, habits)
    rng = np.random.default_rng(state.frames if state else 0)
    best = search.thorough(rng) if search.is_ready else search.rough()
    rival = search.rival_of(best)
    doubt = _doubt(space, search, best, rival)
    fit, spread = best.fits[-1], np.zeros(space.size + 1)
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
    return Outcome(fit, best.belief, spread[: space.modes], doubt, camera, habits, known)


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
    camera = Camera(frame_shape, window, observation.gain, observation.floor_counts2)
    if earlier is None:
        return camera, Hunt(counts, np.zeros((0, space.modes)), np.zeros(space.modes))
    return camera, Hunt(
        np.concatenate([earlier.counts, counts])[-MOST_FRAMES:],
        np.vstack([earlier.changes_rad, change_rad])[1 - MOST_FRAMES :],
        earlier.guess_rad + change_rad,
    )


def _doubt(space: Space, search: Search, best: Joint, rival: Joint | None) -> Doubt | None:
    nm_per_rad = space.geometry.nm_per_rad
    if not search.is_ready:
        return Doubt(
            "capturing",
            f"The signs of the even modes need {LEAST_FRAMES} frames with a dither between them, and "
            f"this is frame {search.distinct}.",
        )
    evens = np.linalg.norm(search.offsets_rad * space.even[: space.modes], axis=1)
    if evens.max() < thresholds.NO_DIVERSITY_RAD:
        return Doubt("no_diversity", "The mirror has made no even move between the frames: apply the dither.")
    fits = best.unexplained_rad < thresholds.FAIR_FIT_RAD
    if fits and (best.mean[-1] < -LEAST_GAIN or search.is_reversed(best)):
        return Doubt(
            "poor_fit",
            "The frames show coma moving against the mirror's moves: check their sign, "
            "and that the image is not turned by 180 degrees.",
        )
    if fits and best.mean[-1] < LEAST_GAIN:
        return Doubt("no_diversity", "The frames do not show the moves that the mirror was told to make.")
    if fits and _rim_rad(best) > 0.9 * thresholds.MOST_ERROR_RAD:
        return Doubt("truncated", "The frames do not pin down the part of the pupil whose light they miss.")
    if not fits:
        return Doubt(
            "poor_fit",
            f"The model leaves {min(best.unexplained_rad, 1):.0%} of the field unexplained. The cause is "
            "unknown: the aberration may be too strong, or the optics or the moves may not be as given.",
        )
    if not search.explains(best):
        return Doubt(
            "poor_fit",
            f"The frames change by {search.stray_rad(best) * nm_per_rad:.0f} nm RMS more than the "
            "mirror's moves explain. The bench may be moving, or the moves may not be as given.",
        )
    if rival is not None:
        apart_nm = space.rms_rad(rival.mean - best.mean) * nm_per_rad
        return Doubt("ambiguous", f"Another wavefront, {apart_nm:.0f} nm away, fits the frames as well.")
    if not search.is_confirmed(best):
        return Doubt("ambiguous", "Separate starts did not agree on one wavefront.")
    return None
