"""The last few frames in focus as a `Problem`.

Its guesses take the mirror's moves as exact, and so can use a stack's coarse model. Its fits do not.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.detector import Detector
from aosense.estimation.focus.filter import StateSpace
from aosense.estimation.focus.joint import Joint, JointLikelihood, Prediction
from aosense.estimation.focus.state import MOST_FRAMES, Camera, Hyperparameters, RecentFrames
from aosense.estimation.frames.prepare import prepare
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.coarse import flat_start, low_orders, patient_guess, quick_guess, shaken
from aosense.estimation.inference.residuals import remeasured, samples_needed, without_outliers
from aosense.estimation.inference.search import Found, Guess, Problem, Search, search
from aosense.optics.zernike import zernike_map

# Two frames can be each other's twins, and then fit a wrong wavefront exactly. Three cannot.
LEAST_FRAMES = 3
_ROUNDS = 4
# False minima have left 0.06 rad and more. A fit that leaves less than this, with all that noise could hide,
# needs no other start to vouch for it.
_BEYOND_DOUBT_RAD = 0.05
_FAINT_RINGS_RAD = 0.8
_CORE = CORE_NOLL - 1
_MAP_SAMPLES = 48
# The frames may differ from the moves by this many times the expected RMS.
_STRAY_OVER_USUAL = 2.0


class FocusProblem(Problem[Joint]):
    """offsets_rad: [frame, mode], what each frame's wavefront has beyond the last one's.

    distinct: how many frames differ by a dither. Those of a lock that was just lost hardly do.
    """

    most_guesses = 6  # A search that fails goes on with the next frame, from other starts.

    def __init__(
        self, space: StateSpace, camera: Camera, recent: RecentFrames, hyper: Hyperparameters, seed: int
    ) -> None:
        self._space, self._recent, self._hyper, self.count = space, recent, hyper, len(recent.counts)
        self.offsets_rad = np.vstack(
            [-np.cumsum(recent.changes_rad[::-1], axis=0)[::-1], np.zeros(space.modes)]
        )
        moves_rad = np.linalg.norm(recent.changes_rad * space.even[: space.modes], axis=1)
        self.distinct = 1 + np.count_nonzero(moves_rad >= moves_rad.max(initial=0) / 2)
        self.is_ready = self.distinct >= LEAST_FRAMES or self.count == MOST_FRAMES
        maps = zernike_map(self.offsets_rad * (1e-9 * space.geometry.nm_per_rad), _MAP_SAMPLES)
        setup = replace(space.geometry.setup, defocus=None, diversity=maps, detector=Detector(camera.gain))
        self.geometry = Geometry(setup)
        stack = prepare(recent.counts[None], self.geometry, Window((0, 0), camera.window.shape), camera.gain)
        self.stack = replace(
            stack,
            window=camera.window,
            frame_shape=camera.frame_shape,
            clipped=np.isposinf(recent.counts),
            stack=None,
        )
        observations = [self.stack.of_planes(np.array([plane])) for plane in range(self.count)]
        samples = space.geometry.samples_for(
            2 * space.geometry.reach_of(camera.window.shape) + 14, space.modes + 1
        )
        self._frames = JointLikelihood(space, observations, samples, hyper.dispersion)
        self._prediction = Prediction(space, space.ignorance(), hyper.motion, list(recent.changes_rad))
        self._rng = np.random.default_rng(seed)

    def solve(self) -> Found[Joint]:
        if not self.is_ready:
            return Found(self.rough(None), None, 0.0, True, True)
        found = search(self)
        fits = found.best.unexplained_rad < thresholds.FAIR_FIT_RAD
        return found._replace(best=self._cleaned(found.best)) if fits else found

    def rough(self, guess: Guess | None) -> Joint:
        """For too few frames: an answer that sets the dither, and starts the next search."""
        flat = shaken(flat_start(self.geometry, self.stack), np.random.default_rng(0), 0.2, 2.0)
        descend = quick_guess if self.count == 1 else patient_guess
        guess = guess or descend(self.geometry, self.stack, start=flat, held=self._space.held)
        return self._frames.fitted(self._prediction, self._vector_of(guess), 3, 2.0)

    def guesses(self, so_far: Search[Joint]) -> Iterator[Guess]:
        geometry, stack, held, rng = self.geometry, self.stack, self._space.held, self._rng
        flat = flat_start(geometry, stack)
        yield quick_guess(geometry, stack, held, flat | {"wavefront": self._recent.guess_rad[:_CORE]})
        yield patient_guess(geometry, stack, flat, held)
        while True:
            yield patient_guess(geometry, stack, shaken(flat, rng, rng.uniform(0.7, 2.5), 2.0), held)

    def refined(self, guess: Guess, patient: bool) -> Joint:
        return self._with_rim_checked(self._refined(self._vector_of(guess)))

    def moves(self, so_far: Search[Joint]) -> Iterator[Joint]:
        def frames() -> np.ndarray:
            assert so_far.best is not None
            return so_far.best.vector.reshape(self.count, -1)

        space, middle = self._space, frames().mean(axis=0)
        if not (so_far.best and self.explains(so_far.best)):  # As if the mirror had not moved
            yield self._refined(np.tile(frames()[-1], self.count))
            return
        yield self._refined((frames() + space.twin(middle) - middle).ravel())
        if space.rms_rad(middle) < _FAINT_RINGS_RAD:
            # Near flat, each radial order lights a ring of its own, and can take the wrong sign by itself.
            for order in np.unique(space.orders[space.orders % 2 == 0]):
                ring = frames().mean(axis=0) * (space.padded(space.orders)[:-1] == order)
                if space.rms_rad(ring) > thresholds.RIVAL_RAD / 3:
                    yield self._refined((frames() - 2 * ring).ravel())

    def values_of(self, fit: Joint) -> Values:
        return {"wavefront": fit.mean[:_CORE]}

    def costs(self, fits: list[Joint]) -> list[tuple[float, float]]:
        """The model's misfit may hide a better fit to the frames, but cannot excuse ignoring the moves."""
        excess = (
            sum(fit.excess for fit in min(fits, key=lambda joint: joint.cost).fits) / self._hyper.dispersion
        )
        return [
            (each.cost, 1.5 * thresholds.DRAW + 0.3 * excess * self._follows_the_moves(each)) for each in fits
        ]

    def slack(self, deepest: Guess) -> float:
        return 0.3 * deepest.cost

    def is_certain(self, fit: Joint) -> bool:
        hidden = sum(each.excess + each.chance_excess for each in fit.fits)
        close = hidden < 4 * _BEYOND_DOUBT_RAD**2 * sum(each.telling_photons for each in fit.fits)
        return close and self.explains(fit)

    def is_confirmed(self, fit: Joint | None, agreeing: int, stood: int) -> bool:
        return fit is not None and agreeing > 1 and self.explains(fit)

    def _vector_of(self, guess: Guess) -> np.ndarray:
        space = self._space
        frames = np.zeros((self.count, space.size))
        frames[:, : space.modes] = self.offsets_rad
        frames[:, :_CORE] += guess.values["wavefront"]
        frames[:, space.light] = np.column_stack([guess.values["flux"], guess.values["background"]])
        return frames.ravel()

    def _refined(self, vector: np.ndarray) -> Joint:
        for _ in range(_ROUNDS):
            joint = self._frames.fitted(self._prediction, vector, 20, 2.0)
            moved, vector = (joint.vector - vector).reshape(self.count, -1), joint.vector
            settled = joint.fits[0].converged and max(map(self._space.rms_rad, moved)) < 0.15
            if settled or not joint.unexplained_rad < thresholds.POOR_FIT_RAD:
                break
        return joint

    def _with_rim_checked(self, joint: Joint) -> Joint:
        """A descent can leave a patch of the rim a whole wave out, which has the right field and fits nearly
        as well. A start that frees the high orders last does not."""
        if (
            self._space.rms_rad(joint.mean) < thresholds.NEAR_RAD
            or not joint.unexplained_rad < thresholds.POOR_FIT_RAD
        ):
            return joint
        flux = joint.vector.reshape(self.count, -1)[:, self._space.light[0]]
        start = {"wavefront": low_orders(joint.mean), "flux": flux}
        guess = patient_guess(self.geometry, self.stack, start, self._space.held, stages=2)
        if _alike(guess, joint.mean):
            return joint
        return min(joint, self._refined(self._vector_of(guess)), key=lambda each: each.cost)

    def _cleaned(self, joint: Joint) -> Joint:
        """Again: without outliers, with the noise that the residuals show, on a grid that holds the rays."""
        vector = joint.vector.reshape(self.count, -1).copy()
        vector[:, self._space.light[1]] = 0  # `remeasured` takes the background off
        observations = [remeasured(fit, without_outliers(fit))[0] for fit in joint.fits]
        samples = max(samples_needed(fit) for fit in joint.fits)
        dispersion = float(np.mean([fit.dispersion for fit in joint.fits]))
        frames = JointLikelihood(
            self._space, observations, max(samples, self._frames.model.grid.samples), dispersion
        )
        return frames.fitted(self._prediction, vector.ravel(), 20, 2.0)

    def stray_rad(self, joint: Joint) -> float:
        """How far the frames differ otherwise than the moves say."""
        changes = np.diff(joint.vector.reshape(self.count, -1)[:, : self._space.modes], axis=0)
        strays = changes - joint.mean[-1] * self._recent.changes_rad
        return float(np.sqrt(np.mean(np.sum(strays[:, 2:] ** 2, axis=1))))

    def is_reversed(self, joint: Joint) -> bool:
        """Whether the odd modes went against the moves. The even ones, as their twins, would hide that."""
        odd = (self._space.orders % 2 == 1) & (self._space.orders > 1)
        moves = self._recent.changes_rad * odd
        changes = np.diff(joint.vector.reshape(self.count, -1)[:, : self._space.modes], axis=0)
        size_rad = float(np.linalg.norm(moves))
        return (
            size_rad > 2 * self._hyper.motion.turbulence_rad and np.vdot(changes, moves) < -0.3 * size_rad**2
        )

    def explains(self, joint: Joint) -> bool:
        """Both the frames, and the changes between them."""
        return joint.unexplained_rad < thresholds.FAIR_FIT_RAD and self._follows_the_moves(joint)

    def _follows_the_moves(self, joint: Joint) -> bool:
        space, motion = self._space, self._hyper.motion
        usual = [space.ageing(motion, move)[2 : space.modes].sum() for move in self._recent.changes_rad]
        most_rad = _STRAY_OVER_USUAL * np.sqrt(np.mean(usual) + 2 * motion.turbulence_rad**2)
        return bool(self.stray_rad(joint) < most_rad)


def _alike(guess: Guess, modes_rad: np.ndarray) -> bool:
    return bool(np.linalg.norm((guess.values["wavefront"] - modes_rad[:_CORE])[2:]) < thresholds.RIVAL_RAD)
