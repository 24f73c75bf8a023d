"""What one frame's estimate hands on to the next."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from aosense.estimation.focus.filter import FilterState, Motion, StateSpace
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.stored import Reader, checksum, fingerprint_of

MOST_FRAMES = 4


class Camera(NamedTuple):
    """What the frames have shown of the camera. `gain` is in electrons per count."""

    frame_shape: tuple[int, int]
    window: Window
    gain: float
    floor_counts2: float


class Hyperparameters(NamedTuple):
    """What is usual on this bench. These outlast a lost lock.

    misfit_rad: what the model leaves unexplained. dispersion: see `JointLikelihood`.
    """

    motion: Motion
    misfit_rad: float = 0.0
    dispersion: float = 1.0


@dataclass(frozen=True, eq=False)
class Lock:
    """trend: the filter's recent corrections, with the older ones fading. age: frames since capture.

    steady: the recent frames' mean estimate, in which the dither cancels.
    pattern: [y, x] what the recent frames' residuals have in common, as shares of the flux.
    first_misfit_rad: what the model left unexplained at capture, when a search vouched for it.
    """

    filtered: FilterState
    trend: np.ndarray
    steady: np.ndarray
    pattern: np.ndarray
    age: int
    first_misfit_rad: float


@dataclass(frozen=True, eq=False)
class RecentFrames:
    """The last few frames of a capture.

    guess_rad: the best modes for the last. changes_rad: [frame - 1, mode], the moves between them.
    counts: [frame, y, x] above the background, infinite where saturated, and NaN where otherwise left out.
    """

    guess_rad: np.ndarray
    changes_rad: np.ndarray
    counts: np.ndarray


@dataclass(frozen=True, eq=False)
class State:
    """frames: how many have been seen, which sets the dither's turn. It has a `lock` or `recent` frames."""

    frames: int
    camera: Camera
    hyper: Hyperparameters
    lock: Lock | None
    recent: RecentFrames | None

    @staticmethod
    def tag() -> int:
        return 1

    @staticmethod
    def fingerprint(geometry: Geometry) -> int:
        # The detector is left out: a new exposure changes the dark, and need not cost the lock.
        settings, pupil = geometry.setup.to_dict(), geometry.setup.optics.pupil
        return fingerprint_of([settings["optics"], settings["max_noll"]], *([] if pupil is None else [pupil]))

    @classmethod
    def from_version_2(cls, reader: Reader, bench_checksum: int, geometry: Geometry) -> Self | None:
        if reader.read(float) != -7:
            return None
        if reader.take(2).tolist() != [2, checksum(reader.rest, cls.fingerprint(geometry))]:
            raise ValueError
        size, frames, kept, age, camera, hyper, misfit_rad = reader.read(
            tuple[int, int, int, int, Camera, Hyperparameters, float]
        )
        if kept:
            phases = reader.take(kept, reader.rest.size / kept - np.prod(camera.window.shape))
            return cls(
                frames,
                camera,
                hyper,
                None,
                RecentFrames(phases[0], phases[1:], reader.take(kept, *camera.window.shape)),
            )
        rows, pattern = reader.take(size + 4, size + 1), reader.take(*camera.window.shape)
        lock = Lock(FilterState(rows[0], rows[1:-2]), rows[-2], rows[-1], pattern, age, misfit_rad)
        return cls(frames, camera, hyper, lock, None)

    def is_sound(self) -> bool:
        (frame_shape, window, gain, floor_counts2), (motion, misfit_rad, dispersion) = (
            self.camera,
            self.hyper,
        )
        usual = all(0 < rad <= 1 for rad in motion) and 0 <= misfit_rad <= 1 <= dispersion < 1e15
        return usual and window.lies_in(frame_shape) and 0 < gain < 1e15 and 0 <= floor_counts2 < 1e15

    def suits(self, space: StateSpace) -> bool:
        """Whether its arrays are such as this bench's unknowns could have left."""
        lock, recent, shape, size = self.lock, self.recent, self.camera.window.shape, space.size + 1
        if lock and not recent:
            arrays = lock.filtered.mean, lock.trend, lock.steady, lock.filtered.covariance, lock.pattern
            if [each.shape for each in arrays] != [(size,)] * 3 + [(size, size), shape] or lock.age < 0:
                return False
            return (
                sum(np.vdot(each, each) for each in arrays) < 1e12
                and lock.filtered.covariance.diagonal().min() > 0
            )
        if lock or not recent or not 0 < (kept := len(recent.counts)) <= MOST_FRAMES:
            return False
        if [each.shape for each in vars(recent).values()] != [
            (space.modes,),
            (kept - 1, space.modes),
            (kept, *shape),
        ]:
            return False
        too_many = (np.abs(recent.counts) > 1e15) & ~np.isposinf(recent.counts)
        return bool(np.abs([recent.guess_rad, *recent.changes_rad]).max() < 1e5 and not too_many.any())
