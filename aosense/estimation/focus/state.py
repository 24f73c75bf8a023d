"""What one frame's estimate hands on to the next, and its form as an array of numbers.

The array begins with the bench, as a stack's state does, so either kind can start the other. What follows
may have come from anywhere: a checksum catches damage, and every size and range is checked besides.
"""

import json
import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aosense.estimation.focus.belief import Belief, Motion, Space
from aosense.estimation.frames.window import Window

_MARK, _VERSION = -7.0, 2
MOST_FRAMES = 4
_LEAST_SIDE = 12
_HEADER = 20


class Camera(NamedTuple):
    """What the frames have shown of the camera. `gain` is in electrons per count."""

    frame_shape: tuple[int, int]
    window: Window
    gain: float
    floor_counts2: float


class Habits(NamedTuple):
    """What is usual on this bench. These outlast a lost lock.

    misfit_rad: what the model leaves unexplained. dispersion: see `Frames`.
    """

    motion: Motion
    misfit_rad: float = 0.0
    dispersion: float = 1.0


@dataclass(frozen=True, eq=False)
class Lock:
    """trend: the filter's recent corrections, with the older ones fading. age: frames since capture.

    pattern: [y, x] what the recent frames' residuals have in common, as shares of the flux.
    steady: the recent frames' mean belief, in which the dither cancels.
    first_misfit_rad: what the model left unexplained at capture, when a search vouched for it.
    """

    belief: Belief
    trend: np.ndarray
    age: int
    pattern: np.ndarray
    first_misfit_rad: float
    steady: np.ndarray


@dataclass(frozen=True, eq=False)
class Hunt:
    """The last few frames of a capture.

    counts: [frame, y, x] above the background, infinite where saturated, and NaN where otherwise left out.
    changes_rad: [frame - 1, mode], the moves between them. guess_rad: the best modes for the last.
    """

    counts: np.ndarray
    changes_rad: np.ndarray
    guess_rad: np.ndarray


@dataclass(frozen=True, eq=False)
class State:
    """frames: how many have been seen, which sets the dither's turn."""

    frames: int
    camera: Camera
    habits: Habits
    known: Lock | Hunt


def _checksum(numbers: np.ndarray, space: Space) -> float:
    def fingerprint() -> int:
        # The detector is left out: a new exposure changes the dark, and need not cost the lock.
        settings = space.geometry.setup.to_dict()
        checksum = zlib.crc32(json.dumps([settings["optics"], settings["max_noll"]], default=str).encode())
        pupil = space.geometry.setup.optics.pupil
        return checksum if pupil is None else zlib.crc32(pupil.tobytes(), checksum)

    return float(zlib.crc32(numbers.data, space.geometry.keep("focus fingerprint", fingerprint)))


def pack(state: State, space: Space, bench: np.ndarray) -> np.ndarray:
    camera, habits, known = state.camera, state.habits, state.known
    if isinstance(known, Lock):
        kind = 0, known.age, known.first_misfit_rad
        arrays: tuple[np.ndarray, ...] = (
            known.belief.mean,
            known.belief.covariance.ravel(),
            known.trend,
            known.steady,
            known.pattern.ravel(),
        )
    else:
        kind = len(known.counts), 0, 0.0
        arrays = known.guess_rad, known.changes_rad.ravel(), known.counts.ravel()
    header = [
        _MARK,
        _VERSION,
        0,
        space.size,
        state.frames,
        *kind[:2],
        *camera.frame_shape,
        *camera.window.corner,
    ]
    header += [*camera.window.shape, camera.gain, camera.floor_counts2, *habits.motion, *habits[1:], kind[2]]
    numbers = np.concatenate([bench, header, *arrays])
    numbers[len(bench) + 2] = _checksum(numbers[len(bench) + 3 :], space)
    return numbers


def is_in_focus(numbers: np.ndarray) -> bool:
    """Whether what follows the bench in a state claims to be from an in-focus estimate."""
    return bool(len(numbers)) and numbers[0] == _MARK


def unpack(numbers: np.ndarray, space: Space) -> State | None:
    """From what follows the bench. None if it is damaged, or from another set-up or release."""
    if len(numbers) < _HEADER or numbers[1] != _VERSION or numbers[2] != _checksum(numbers[3:], space):
        return None
    header, body = numbers[3:_HEADER].tolist(), numbers[_HEADER:]
    if not all(0 <= number < 1e15 for number in header):
        return None
    size, frames, kept, age, height, width, row, column, rows, columns = map(int, header[:10])
    gain, floor_counts2, drift_rad, air_rad, misfit_rad, dispersion, first_misfit_rad = header[10:]
    inside = row + rows <= height and column + columns <= width and min(rows, columns) >= _LEAST_SIDE
    usual = 0 < drift_rad <= 1 and 0 < air_rad <= 1 and misfit_rad <= 1 and dispersion >= 1
    if not (inside and usual and gain > 0 and size == space.size and kept <= MOST_FRAMES):
        return None
    known = (
        _hunt(body, space, kept, (rows, columns))
        if kept
        else _lock(body, space, age, (rows, columns), first_misfit_rad)
    )
    camera = Camera((height, width), Window((row, column), (rows, columns)), gain, floor_counts2)
    if known is None:
        return None
    return State(frames, camera, Habits(Motion(drift_rad, air_rad), misfit_rad, dispersion), known)


def _lock(body: np.ndarray, space: Space, age: int, shape: tuple[int, int], misfit_rad: float) -> Lock | None:
    size = space.size + 1
    if len(body) != size * (size + 3) + shape[0] * shape[1] or not body @ body < 1e12:
        return None
    square, pattern = body[: size * (size + 3)].reshape(-1, size), body[size * (size + 3) :]
    if not square[1:-2].diagonal().min() > 0:
        return None
    return Lock(
        Belief(square[0], square[1:-2]),
        square[-2],
        age,
        pattern.reshape(shape).astype(np.float32),
        misfit_rad,
        square[-1],
    )


def _hunt(body: np.ndarray, space: Space, frames: int, shape: tuple[int, int]) -> Hunt | None:
    phases, counts = body[: frames * space.modes], body[frames * space.modes :]
    if len(counts) != frames * shape[0] * shape[1] or not np.abs(phases).max() < 1e5:
        return None
    if np.any((np.abs(counts) > 1e15) & ~np.isposinf(counts)):
        return None
    phases = phases.reshape(frames, -1)
    return Hunt(counts.reshape(frames, *shape).astype(np.float32), phases[1:], phases[0])
