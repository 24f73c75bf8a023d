"""The search for the wavefront that explains a few frames in focus, from several starts.

Guesses take the mirror's moves as exact, and so can use a stack's coarse descents. The best are refined.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.detector import Detector
from aosense.estimation.focus.belief import Space
from aosense.estimation.focus.joint import Expectation, Frames, Joint
from aosense.estimation.focus.state import MOST_FRAMES, Camera, Habits, Hunt
from aosense.estimation.frames.prepare import prepare
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.coarse import Guess, flat_start, patient_guess, quick_guess, shaken
from aosense.estimation.inference.residuals import remeasured, samples_needed, without_outliers
from aosense.estimation.progress import announce
from aosense.optics.zernike import zernike_map

# Two frames can be each other's twins, and then fit a wrong wavefront exactly. Three cannot.
LEAST_FRAMES = 3
# For each new frame. A search that fails goes on with the next frame, from other starts.
_STARTS, _MOST_REFINED, _ROUNDS = 6, 3, 4
_WORTH_REFINING = 1.3  # times the least misfit of any guess
# False minima have left 0.06 rad and more. A fit that leaves less than this, with all that noise could hide,
# needs no other start to vouch for it.
_BEYOND_DOUBT_RAD = 0.05
_NO_SLIP_RAD, _LOW_MODES = 0.5, 10
_FAINT_RINGS_RAD = 0.8
_CORE = CORE_NOLL - 1
_MAP_SAMPLES = 48
_RIVAL_MARGIN = 30.0  # chi-square
# The frames may differ from the moves by this many times the expected RMS.
_STRAY_OVER_USUAL = 2.0


class Search:
    """offsets_rad: [frame, mode], what each frame's wavefront has beyond the last one's.

    distinct: how many frames differ by a dither. Those of a lock that was just lost hardly do.
    """

    def __init__(self, space: Space, camera: Camera, hunt: Hunt, habits: Habits) -> None:
        self._space, self._hunt, self._habits, self.count = space, hunt, habits, len(hunt.counts)
        self.offsets_rad = np.vstack(
            [-np.cumsum(hunt.changes_rad[::-1], axis=0)[::-1], np.zeros(space.modes)]
        )
        moves_rad = np.linalg.norm(hunt.changes_rad * space.even[: space.modes], axis=1)
        self.distinct = 1 + np.count_nonzero(moves_rad >= moves_rad.max(initial=0) / 2)
        self.is_ready = self.distinct >= LEAST_FRAMES or self.count == MOST_FRAMES
        maps = zernike_map(self.offsets_rad * (1e-9 * space.geometry.nm_per_rad), _MAP_SAMPLES)
        setup = replace(space.geometry.setup, defocus=None, diversity=maps, detector=Detector(camera.gain))
        self.geometry = Geometry(setup)
        stack = prepare(hunt.counts[None], self.geometry, Window((0, 0), camera.window.shape), camera.gain)
        self.stack = replace(
            stack,
            window=camera.window,
            frame_shape=camera.frame_shape,
            clipped=np.isposinf(hunt.counts),
            stack=None,
        )
        observations = [self.stack.of_planes(np.array([plane])) for plane in range(self.count)]
        samples = space.geometry.samples_for(
            2 * space.geometry.reach_of(camera.window.shape) + 14, space.modes + 1
        )
        self._frames = Frames(space, observations, samples, habits.dispersion)
        self._expectation = Expectation(space, space.ignorance(), habits.motion, list(hunt.changes_rad))
        self._found: list[Joint] = []
        self._reached: list[tuple[Guess, Joint]] = []  # where each promising start has led

    def rough(self) -> Joint:
        """For too few frames: an answer that sets the dither, and starts the next search."""
        flat = shaken(flat_start(self.geometry, self.stack), np.random.default_rng(0), 0.2, 2.0)
        guess = (quick_guess if self.count == 1 else patient_guess)(
            self.geometry, self.stack, start=flat, held=self._space.held
        )
        return self._frames.fitted(self._expectation, self._vector_of(guess), 3, 2.0)

    def thorough(self, rng: np.random.Generator) -> Joint:
        least, refined = np.inf, 0
        for number, guess in enumerate(islice(self._guesses(rng), _STARTS)):
            announce("Capturing the wavefront", number / _STARTS)
            least = min(least, guess.misfit)
            same = [joint for other, joint in self._reached if _alike(guess, other.values["wavefront"])]
            if same:
                self._reached.append((guess, same[0]))
            elif guess.misfit == least or (
                guess.misfit < _WORTH_REFINING * least and refined < _MOST_REFINED
            ):
                self._reached.append((guess, self._with_rim_checked(self._refined(self._vector_of(guess)))))
                refined += 1
            if self.is_confirmed(self._best()):
                break
        frames = self._best().vector.reshape(self.count, -1)
        if self.explains(self._best()):  # Its twin, about the frames' mean shape
            middle = frames.mean(axis=0)
            flip = self._space.twin(middle) - middle
            self._refined((frames + flip).ravel())
            if self._space.rms_rad(middle) < _FAINT_RINGS_RAD:
                self._with_rings_flipped()
        else:  # As if the mirror had not moved
            self._refined(np.tile(frames[-1], self.count))
        best = self._best()
        return self._tidied(best) if best.unexplained_rad < thresholds.FAIR_FIT_RAD else best

    def _with_rings_flipped(self) -> None:
        """Near flat, each radial order lights a ring of its own, and can take the wrong sign by itself."""
        space = self._space
        orders = space.padded(space.orders)[:-1]
        for order in np.unique(space.orders[space.orders % 2 == 0]):
            frames = self._best().vector.reshape(self.count, -1)
            ring = frames.mean(axis=0) * (orders == order)
            if space.rms_rad(ring) > thresholds.RIVAL_RAD / 3:
                self._refined((frames - 2 * ring).ravel())

    def _guesses(self, rng: np.random.Generator) -> Iterator[Guess]:
        geometry, stack, held = self.geometry, self.stack, self._space.held
        flat = flat_start(geometry, stack)
        yield quick_guess(geometry, stack, held, flat | {"wavefront": self._hunt.guess_rad[:_CORE]})
        yield patient_guess(geometry, stack, flat, held)
        while True:
            yield patient_guess(geometry, stack, shaken(flat, rng, rng.uniform(0.7, 2.5), 2.0), held)

    def _vector_of(self, guess: Guess) -> np.ndarray:
        space = self._space
        frames = np.zeros((self.count, space.size))
        frames[:, : space.modes] = self.offsets_rad
        frames[:, :_CORE] += guess.values["wavefront"]
        frames[:, space.light] = np.column_stack([guess.values["flux"], guess.values["background"]])
        return frames.ravel()

    def _refined(self, vector: np.ndarray) -> Joint:
        for _ in range(_ROUNDS):
            joint = self._frames.fitted(self._expectation, vector, 20, 2.0)
            moved, vector = (joint.vector - vector).reshape(self.count, -1), joint.vector
            settled = joint.fits[0].converged and max(map(self._space.rms_rad, moved)) < 0.15
            if settled or not joint.unexplained_rad < thresholds.POOR_FIT_RAD:
                break
        self._found.append(joint)
        return joint

    def _with_rim_checked(self, joint: Joint) -> Joint:
        """A descent can leave a patch of the rim a whole wave out, which has the right field and fits nearly
        as well. A start that frees the high orders last does not."""
        if (
            self._space.rms_rad(joint.mean) < _NO_SLIP_RAD
            or not joint.unexplained_rad < thresholds.POOR_FIT_RAD
        ):
            return joint
        flux = joint.vector.reshape(self.count, -1)[:, self._space.light[0]]
        start = {"wavefront": joint.mean[:_CORE] * (np.arange(_CORE) < _LOW_MODES), "flux": flux}
        guess = patient_guess(self.geometry, self.stack, start, self._space.held, stages=2)
        if _alike(guess, joint.mean):
            return joint
        return min(joint, self._refined(self._vector_of(guess)), key=lambda each: each.cost)

    def _tidied(self, joint: Joint) -> Joint:
        """Again: without outliers, with the noise that the residuals show, on a grid that holds the rays."""
        vector = joint.vector.reshape(self.count, -1).copy()
        vector[:, self._space.light[1]] = 0  # `remeasured` takes the background off
        observations = [remeasured(fit, without_outliers(fit))[0] for fit in joint.fits]
        samples = max(samples_needed(fit) for fit in joint.fits)
        dispersion = float(np.mean([fit.dispersion for fit in joint.fits]))
        frames = Frames(self._space, observations, max(samples, self._frames.model.grid.samples), dispersion)
        # Its rivals were scored with the noise as it was.
        return replace(frames.fitted(self._expectation, vector.ravel(), 20, 2.0), cost=joint.cost)

    def _best(self) -> Joint:
        return min(self._found, key=lambda joint: joint.cost)

    def stray_rad(self, joint: Joint) -> float:
        """How far the frames differ otherwise than the moves say."""
        changes = np.diff(joint.vector.reshape(self.count, -1)[:, : self._space.modes], axis=0)
        strays = changes - joint.mean[-1] * self._hunt.changes_rad
        return float(np.sqrt(np.mean(np.sum(strays[:, 2:] ** 2, axis=1))))

    def is_reversed(self, joint: Joint) -> bool:
        """Whether the odd modes went against the moves. The even ones, as their twins, would hide that."""
        odd = (self._space.orders % 2 == 1) & (self._space.orders > 1)
        moves = self._hunt.changes_rad * odd
        changes = np.diff(joint.vector.reshape(self.count, -1)[:, : self._space.modes], axis=0)
        size_rad = float(np.linalg.norm(moves))
        return size_rad > 2 * self._habits.motion.air_rad and np.vdot(changes, moves) < -0.3 * size_rad**2

    def explains(self, joint: Joint) -> bool:
        """Both the frames, and the changes between them."""
        return joint.unexplained_rad < thresholds.FAIR_FIT_RAD and self._follows_the_moves(joint)

    def _follows_the_moves(self, joint: Joint) -> bool:
        space, motion = self._space, self._habits.motion
        usual = [space.ageing(motion, move)[2 : space.modes].sum() for move in self._hunt.changes_rad]
        most_rad = _STRAY_OVER_USUAL * np.sqrt(np.mean(usual) + 2 * motion.air_rad**2)
        return bool(self.stray_rad(joint) < most_rad)

    def is_confirmed(self, joint: Joint) -> bool:
        """Whether it leaves less than any false minimum would, or separate starts agree on it."""
        if not self.explains(joint):
            return False
        hidden = sum(fit.excess + fit.chance_excess for fit in joint.fits)
        if np.sqrt(hidden / (4 * sum(fit.telling_photons for fit in joint.fits))) < _BEYOND_DOUBT_RAD:
            return True
        apart_rad = [self._space.rms_rad(other.mean - joint.mean) for _, other in self._reached]
        return sum(each < thresholds.RIVAL_RAD for each in apart_rad) > 1

    def rival_of(self, best: Joint) -> Joint | None:
        """The farthest other wavefront that fits about as well."""
        excess = sum(fit.excess for fit in best.fits) / self._habits.dispersion
        # The model's misfit may hide a better fit to the frames, but cannot excuse ignoring the moves.
        near = [
            joint
            for joint in self._found
            if joint.cost < best.cost + _RIVAL_MARGIN + 0.3 * excess * self._follows_the_moves(joint)
        ]
        rival = max([best, *near], key=lambda joint: self._space.rms_rad(joint.mean - best.mean))
        return rival if self._space.rms_rad(rival.mean - best.mean) > thresholds.RIVAL_RAD else None


def _alike(guess: Guess, modes_rad: np.ndarray) -> bool:
    return bool(np.linalg.norm((guess.values["wavefront"] - modes_rad[:_CORE])[2:]) < thresholds.RIVAL_RAD)
