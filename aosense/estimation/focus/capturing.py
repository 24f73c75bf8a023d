"""Find the wavefront from the last few frames, with no lock to start from."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.detector import Detector
from aosense.estimation.fit.capture import Guess, flat_start, patient_guess, quick_guess, shaken
from aosense.estimation.fit.residuals import remeasured, without_outliers
from aosense.estimation.focus.belief import Motion, Space
from aosense.estimation.focus.joint import Expectation, Frames, Joint
from aosense.estimation.focus.outcome import LEAST_GAIN, Doubt, Outcome
from aosense.estimation.focus.state import MOST_FRAMES, Camera, Habits, Hunt, Lock, State
from aosense.estimation.frames.prepare import prepare
from aosense.estimation.frames.window import Window, find_window
from aosense.estimation.geometry import Geometry
from aosense.estimation.model.groups import CORE_NOLL, Values
from aosense.estimation.progress import announce
from aosense.optics.zernike import zernike_map

# Two frames can be each other's twins, and then fit a wrong wavefront exactly. Three cannot.
LEAST_FRAMES = 3
_STARTS = 8  # for each new frame
_CORE = CORE_NOLL - 1
_MAP_SAMPLES = 48
_RIVAL_MARGIN = 30.0  # chi-square
# The frames may differ from the moves by this many times the expected RMS.
_STRAY_OVER_USUAL = 2.0


def capture(space: Space, state: State | None, stack: np.ndarray, change_rad: np.ndarray) -> Outcome:
    habits = state.habits if state else Habits(space.motion)
    camera, hunt = _with_frame(space, state, stack, change_rad)
    search = _Search(space, camera, hunt, habits)
    best = search.run(np.random.default_rng(state.frames if state else 0))
    rival = search.rival_of(best)
    doubt = search.doubt(best, rival)
    fit, spread = best.fits[-1], np.zeros(space.size + 1)
    if rival is not None:
        spread = rival.mean - best.mean
    elif doubt:
        spread = np.sqrt(space.drift_shares) * max(space.rms_rad(best.mean), thresholds.RIVAL_RAD)
    camera = camera._replace(gain=fit.observation.gain, floor_counts2=fit.observation.floor_counts2)
    known: Lock | Hunt = replace(hunt, guess_rad=best.mean[: space.modes])
    if not doubt:
        known = Lock(best.belief, np.zeros(space.size + 1), 0, np.zeros(camera.window.shape, np.float32))
        # Much of this misfit is from a strong aberration's fine detail, which the correction will remove.
        habits = habits._replace(misfit_rad=best.unexplained_rad, dispersion=fit.dispersion)
    elif len(hunt.counts) == MOST_FRAMES or (state and isinstance(state.known, Lock)):
        # The bench may simply move faster than was thought.
        habits = habits._replace(motion=Motion(min(1.3 * habits.motion[0], 0.05), habits.motion[1]))
    return Outcome(fit, best.belief, spread[: space.modes], doubt, camera, habits, known)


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


class _Search:
    """Guesses take the moves as exact, and so can use a stack's coarse descents. The best are refined."""

    def __init__(self, space: Space, camera: Camera, hunt: Hunt, habits: Habits) -> None:
        self._space, self._hunt, self._habits = space, hunt, habits
        self._count = len(hunt.counts)
        # What each frame's wavefront has beyond the last one's
        self._offsets = np.vstack([-np.cumsum(hunt.changes_rad[::-1], axis=0)[::-1], np.zeros(space.modes)])
        maps = zernike_map(self._offsets * (1e-9 * space.geometry.nm_per_rad), _MAP_SAMPLES)
        setup = replace(space.geometry.setup, defocus=None, diversity=maps, detector=Detector(camera.gain))
        self._geometry = Geometry(setup)
        whole = Window((0, 0), camera.window.shape)
        stack = prepare(hunt.counts[None], self._geometry, whole, camera.gain)
        self._stack = replace(stack, window=camera.window, frame_shape=camera.frame_shape)
        self._observations = [self._stack.of_planes(np.array([plane])) for plane in range(self._count)]
        self._expectation = Expectation(space, space.ignorance(), habits.motion, list(hunt.changes_rad))
        width = 2 * space.geometry.reach_of(camera.window.shape)
        self._samples = space.geometry.samples_for(width + 14, space.modes + 1)
        self._found: list[Joint] = []

    def run(self, rng: np.random.Generator) -> Joint:
        guesses: list[Guess] = []
        enough = self._count >= LEAST_FRAMES
        for number, guess in enumerate(islice(self._guesses(rng), _STARTS if enough else 2)):
            announce("Capturing the wavefront", number / _STARTS)
            seen = any(_apart(guess, other) < thresholds.RIVAL_RAD for other in guesses)
            guesses.append(guess)
            if enough and not seen and guess.misfit < 1.2 * min(other.misfit for other in guesses):
                self._refine(self._vector_of(guess.values))
                if self._explains(self._best()):
                    break
        if not enough:
            self._refine(self._vector_of(min(guesses, key=lambda guess: guess.misfit).values), rounds=1)
            return self._best()
        # The twin, about the frames' mean shape
        best = self._best()
        frames = best.vector.reshape(self._count, -1)
        middle = frames.mean(axis=0)
        self._refine((frames + self._space.twin(middle) - middle).ravel(), against=best)
        if not self._explains(best):  # as if the mirror had not moved
            self._refine(np.tile(frames[-1], self._count), against=best)
        return self._tidied(self._best())

    def _guesses(self, rng: np.random.Generator) -> Iterator[Guess]:
        geometry, stack, held = self._geometry, self._stack, self._space.held
        flat = flat_start(geometry, stack)
        if self._count == 1:  # In focus, a flat wavefront is a saddle.
            flat = shaken(flat, rng, 0.2, 2.0)
        else:
            yield quick_guess(geometry, stack, held, flat | {"wavefront": self._hunt.guess_rad[:_CORE]})
        yield patient_guess(geometry, stack, flat, held)
        while True:
            yield patient_guess(geometry, stack, shaken(flat, rng, rng.uniform(0.7, 2.5), 2.0), held)

    def _vector_of(self, values: Values) -> np.ndarray:
        space = self._space
        frames = np.zeros((self._count, space.size))
        frames[:, : space.modes] = self._offsets
        frames[:, :_CORE] += values["wavefront"]
        frames[:, space.light] = np.column_stack([values["flux"], values["background"]])
        return frames.ravel()

    def _refine(self, vector: np.ndarray, rounds: int = 4, against: Joint | None = None) -> None:
        frames = Frames(self._space, self._observations, self._samples, self._habits.dispersion)
        for _ in range(rounds):
            joint = frames.fitted(self._expectation, vector, 20, 2.0)
            moved, vector = np.abs(joint.vector - vector).reshape(self._count, -1), joint.vector
            hopeless = against is not None and joint.unexplained_rad > 0.15 + 2 * against.unexplained_rad
            if hopeless or (joint.fits[0].converged and max(map(self._space.rms_rad, moved)) < 0.15):
                break
        self._found.append(joint)

    def _tidied(self, joint: Joint) -> Joint:
        """Fitted again, without outliers and with the noise that the residuals show."""
        vector, space = joint.vector.reshape(self._count, -1).copy(), self._space
        observations = []
        for fit, numbers in zip(joint.fits, vector, strict=True):
            observation = without_outliers(fit)
            if self._explains(joint):
                observation, numbers[space.light[1]] = remeasured(fit, observation)[0], 0.0
            observations.append(observation)
        dispersion = float(np.mean([fit.dispersion for fit in joint.fits]))
        tidied = Frames(space, observations, self._samples, dispersion).fitted(
            self._expectation, vector.ravel(), 20, 2.0
        )
        return replace(tidied, cost=joint.cost)  # Its rivals were scored with the noise as it was.

    def _best(self) -> Joint:
        return min(self._found, key=lambda joint: joint.cost)

    def _most_misfit_rad(self) -> float:
        """Polish that no learnt bench accounts for leaves a misfit too."""
        usual_rad = thresholds.MOST_MISFIT_RAD[1] if self._space.bench.stacks else thresholds.FAIR_FIT_RAD
        return min(float(np.hypot(usual_rad, self._habits.misfit_rad)), thresholds.MOST_MISFIT_RAD[2])

    def _stray_rad(self, joint: Joint) -> tuple[float, float]:
        """How far the frames differ otherwise than the moves say, and how far they may."""
        space, motion = self._space, self._habits.motion
        changes = np.diff(joint.vector.reshape(self._count, -1)[:, : space.modes], axis=0)
        strays = changes - joint.mean[-1] * self._hunt.changes_rad
        usual = [space.ageing(motion, move)[2 : space.modes].sum() for move in self._hunt.changes_rad]
        most_rad = _STRAY_OVER_USUAL * np.sqrt(np.mean(usual) + 2 * motion.air_rad**2)
        return float(np.sqrt(np.mean(np.sum(strays[:, 2:] ** 2, axis=1)))), float(most_rad)

    def _explains(self, joint: Joint) -> bool:
        stray_rad, most_rad = self._stray_rad(joint)
        return joint.unexplained_rad < self._most_misfit_rad() and stray_rad < most_rad

    def rival_of(self, best: Joint) -> Joint | None:
        """The farthest other wavefront that fits about as well."""
        excess = sum(fit.excess for fit in best.fits) / self._habits.dispersion
        most = best.cost + _RIVAL_MARGIN + 0.3 * excess
        near = [joint for joint in self._found if joint.cost < most]
        rival = max(near, key=lambda joint: self._space.rms_rad(joint.mean - best.mean))
        return rival if self._space.rms_rad(rival.mean - best.mean) > thresholds.RIVAL_RAD else None

    def doubt(self, best: Joint, rival: Joint | None) -> Doubt | None:
        space, nm_per_rad = self._space, self._space.geometry.nm_per_rad
        if self._count < LEAST_FRAMES:
            return Doubt(
                "capturing",
                f"The signs of the even modes need {LEAST_FRAMES} frames with a dither between them, and "
                f"this is frame {self._count}.",
            )
        evens = np.linalg.norm(self._offsets * space.even[: space.modes], axis=1)
        if evens.max() < thresholds.NO_DIVERSITY_RAD:
            return Doubt(
                "no_diversity", "The mirror has made no even move between the frames: apply the dither."
            )
        fits = best.unexplained_rad < self._most_misfit_rad()
        if fits and best.mean[-1] < LEAST_GAIN:
            return Doubt("no_diversity", "The frames do not show the moves that the mirror was told to make.")
        if max(fit.rays_lost for fit in best.fits) > 2 * thresholds.SPILLING and fits:
            return Doubt(
                "truncated", "The frames do not pin down the part of the pupil whose light they miss."
            )
        if not fits:
            return Doubt(
                "poor_fit",
                f"The model leaves {min(best.unexplained_rad, 1):.0%} of the field unexplained. The cause is "
                "unknown: the aberration may be too strong, or the optics or the moves may not be as given.",
            )
        if not self._explains(best):
            return Doubt(
                "poor_fit",
                f"The frames change by {self._stray_rad(best)[0] * nm_per_rad:.0f} nm RMS more than the "
                "mirror's moves explain. The bench may be moving, or the moves may not be as given.",
            )
        if rival is not None:
            apart_nm = space.rms_rad(rival.mean - best.mean) * nm_per_rad
            return Doubt("ambiguous", f"Another wavefront, {apart_nm:.0f} nm away, fits the frames as well.")
        return None


def _apart(first: Guess, second: Guess) -> float:
    return float(np.linalg.norm((first.values["wavefront"] - second.values["wavefront"])[2:]))
