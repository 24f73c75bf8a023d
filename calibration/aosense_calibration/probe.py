"""Put shapes on the mirror and see what they do."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import pi
from typing import Any, Self

import numpy as np

from aosense.control.bench import Bench
from aosense.control.bench.solver import Start, start_at
from aosense.control.law.beam import Beam, gram_of, sigma_of
from aosense.control.sensors.conditions import Conditions
from aosense.errors import InputError
from aosense.estimation.estimator import Estimator
from aosense.estimation.result import Result

MOST_LOAD = 0.5
_POKE_RAD = (0.2, 0.6)
_POKE_OVER_NOISE = 15
_TRIES = 5
_PATTERNS_PER_REST = 8
_MERELY_UNCERTAIN, _MOST_ERROR_RAD = ("ambiguous", "truncated", "wrong_pupil"), 0.35
# The error bars of any other estimate that is not ok are not to be taken at their word.
_DOUBT = 4.0
_FAILURES_IN_A_ROW = 6
_STACKS_FOR_THE_BENCH = 6  # in pairs of a push and a pull, whose ripples cancel


class _Unusable(InputError):
    """The estimator refused a stack."""


@dataclass(frozen=True, eq=False)
class Pokes:
    """commands [pattern, actuator], and the Zernikes seen_m [pattern, mode] that they made.

    sigma_m: the standard errors of `seen_m`. doubts: a sentence for each pattern whose estimate told little.
    """

    commands: np.ndarray
    seen_m: np.ndarray
    sigma_m: np.ndarray
    doubts: tuple[str, ...] = ()

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        arrays = (
            np.vstack([getattr(part, name) for part in parts]) for name in ("commands", "seen_m", "sigma_m")
        )
        commands, seen_m, sigma_m = arrays
        return cls(commands, seen_m, sigma_m, tuple(doubt for part in parts for doubt in part.doubts))


class Probe:
    """Works in the mirror's offset channel, about whatever the other channels hold.

    last: the latest estimate that `informs`. Each starts from it, with what it learnt of the bench.
    response_m: the best response so far. It tells the estimator where to look after a move.
    remedies: what had to be changed to get such estimates.
    """

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.mirror = bench.require_mirror()
        self.m_per_rad = bench.sensing.optics.wavelength / (2 * pi)
        self.conditions = Conditions(bench)
        self.last: Result | None = None
        self.response_m: np.ndarray | None = None
        self._last_held = self.mirror.held
        self._guess_m: np.ndarray | None = None  # until there is a response
        self.frames = np.empty((0, 0, 0))
        self.remedies: list[str] = []
        self._failures, self._why = 0, ""
        self._recent: deque[tuple[Estimator, np.ndarray, Result]] = deque(maxlen=_STACKS_FOR_THE_BENCH)

    def hold(self, pattern: np.ndarray | None = None) -> np.ndarray:
        """Returns the whole shape that the limits let through."""
        self.bench.set_mirror(offset=self.mirror.zeros if pattern is None else pattern)
        return self.mirror.held

    def work_about(self, command: np.ndarray) -> None:
        self.bench.set_mirror(correction=command - self.mirror.channels["flat"], offset=self.mirror.zeros)

    def _start(self) -> Start:
        if self.last is None:
            return None
        if self.response_m is None:
            return start_at(self.last.state, self._guess_m)
        change_m = self.response_m @ (self.mirror.held - self._last_held)
        return start_at(self.last.state, self.last.coefficients_m + change_m)

    def measure(self, learn: bool = True, **changes: Any) -> Result | None:
        """An estimate, which may not be ok. None if the stack could not be used at all.

        learn: whether later estimates start from this one. A pattern's fine ripple is no part of the bench.
        """
        try:
            return self.solve(self.bench.acquire(), learn, **changes)
        except _Unusable:
            return None

    def solve(self, frames: np.ndarray, learn: bool = True, **changes: Any) -> Result:
        self.frames, start = (
            frames,
            self._start() if self._failures < 2 else None,
        )  # Then the start may be at fault.
        try:
            result = self.bench.solve(frames, start, **changes)
        except InputError as error:
            self._failures, self._why = self._failures + 1, f"The stack could not be used: {error}"
            raise _Unusable(str(error)) from None
        if result.status != "ok":
            self._why = f"The estimate was {result.status!r}. {' '.join(result.warnings)}".strip()
        if not self.informs(result):
            self._failures += 1
            return result
        self._failures = 0
        if result.status == "ok" and not changes:
            self._recent.append((self.bench.estimator, frames, result))
        if learn and (result.status == "ok" or self.last is None or self.last.status != "ok"):
            self.last, self._last_held = result, self.mirror.held
        if not self.mirror.channels["offset"].any():
            self._guess_m = result.coefficients_m
        return result

    def informs(self, result: Result) -> bool:
        """Whether it is ok, or only too uncertain for that. Many such still make a good response."""
        narrow = 1e-9 * (result.error_nm or np.inf) < _MOST_ERROR_RAD * self.m_per_rad
        return result.status == "ok" or (result.status in _MERELY_UNCERTAIN and narrow)

    def note(self, remedy: str) -> bool:
        """Returns whether there is one."""
        self.remedies += [remedy] * bool(remedy)
        return bool(remedy)

    def trusted(self, doing: str, rough: bool = False, **changes: Any) -> Result:
        """An estimate that is ok, in better conditions if need be, or an error that says why not.

        rough: one that `informs` will do, if the second is no better. So it will of a steep rim, which
        no change of conditions can help.
        """
        for tries in range(1, _TRIES + 1):
            result = self.measure(**changes)
            will_do = result is not None and tries > 1 and (rough or "cliff_nm" in result.fitted)
            if result is not None and (result.status == "ok" or (will_do and self.informs(result))):
                return result
            if tries < _TRIES:
                self.note(self.conditions.improve(self.frames, result, tries))
        raise self._stopped(doing)

    @contextmanager
    def summing(self, frames: int) -> Iterator[None]:
        """So many frames in each plane for a while, unless a remedy finds that more are needed."""
        before = self.bench.sensing.frames_per_plane
        self.bench.configure(frames_per_plane=frames)
        yield
        if (now := self.bench.sensing.frames_per_plane) == frames or now < before:
            self.bench.configure(frames_per_plane=before)

    def _stopped(self, doing: str) -> InputError:
        tried = f" It did not help that {', or that '.join(self.remedies[-3:])}." * bool(self.remedies)
        return InputError(f"calibration stopped while {doing}. {self._why}{tried}")

    def beam(self) -> Beam:
        assert self.last is not None
        modes = len(self.last.zernike_nm)
        return Beam(gram_of(self.last.amplitude, modes + 1) if self.last.amplitude.size else np.eye(modes))

    def learnt_bench(self) -> np.ndarray:
        """What `last` knows of the bench, refined by the latest stacks, which are fitted together."""
        assert self.last is not None
        if not (self._recent and self.last.bench.size):
            return self.last.bench
        estimator = self._recent[-1][0]
        alike = [(frames, result) for used, frames, result in self._recent if used is estimator]
        starts = [start_at(self.last.bench, result.coefficients_m) for _, result in alike]
        bench = estimator.learn_bench([frames for frames, _ in alike], starts)
        return bench if bench.size else self.last.bench

    def noise_rad(self) -> float:
        """The RMS error of the last trusted estimate, over the beam."""
        assert self.last is not None
        return self.beam().noise_m(self.last) / self.m_per_rad

    def poke_m(self) -> float:
        """A pattern's RMS: small, so that the estimator can track, unless the frames are noisy."""
        return float(np.clip(_POKE_OVER_NOISE * self.noise_rad(), *_POKE_RAD)) * self.m_per_rad

    def within_limits(self, pattern: np.ndarray) -> np.ndarray:
        """The pattern, scaled down if it would take more than half of a limit."""
        return pattern / max(1.0, self.mirror.held_bounds.load(pattern) / MOST_LOAD)

    def push_pull(
        self,
        patterns: Sequence[np.ndarray] | np.ndarray,
        doing: str,
        progress: Callable[[float], None] | None = None,
    ) -> Pokes:
        """Half the difference between each pattern and its negative, which cancels what stays or drifts."""
        parts = []
        for done, pattern in enumerate(patterns):
            if progress is not None:
                progress(done / len(patterns))
            if done % _PATTERNS_PER_REST == 0 and self.response_m is not None:
                self._rest()
            parts.append(self._pair(self.within_limits(pattern), doing))
        self.hold()
        return Pokes.joined(parts)

    def _rest(self) -> None:
        """Follow a drift, and give the patterns a start in the present set-up. Only an ok one is quick."""
        self.hold()
        for _ in range(3):
            if (result := self.measure()) is None or result.status == "ok" or not self.informs(result):
                return

    def _pair(self, pattern: np.ndarray, doing: str) -> Pokes:
        # Both halves are taken again, since a new region or exposure must not come between them.
        rest_m = self._guess_m
        for last_try in (False, True):
            halves = []
            for sign in (1, -1):
                # The patterns before there is a response are smooth ones.
                command, result = self.hold(sign * pattern), self.measure(learn=self.response_m is None)
                # A pull is the push's mirror image, and the next push starts from rest.
                self._guess_m = rest_m
                if sign > 0 and not self._failures and result is not None and rest_m is not None:
                    self._guess_m = 2 * rest_m - result.coefficients_m
                halves.append((command, result))
                if self._failures >= _FAILURES_IN_A_ROW:
                    raise self._stopped(doing)
                if self._failures and not last_try:
                    self.note(self.conditions.improve(self.frames, result, self._failures))
                    break
            else:
                break
        (pushed, push), (pulled, pull) = halves
        if push is None or pull is None or not np.isfinite([push.coefficients_m, pull.coefficients_m]).all():
            none = np.empty((0, self.bench.sensing.max_noll - 1))
            return Pokes(np.empty((0, len(pattern))), none, none, (self._why,))
        trusted = self.informs(push) and self.informs(pull)
        return Pokes(
            (pushed - pulled)[None] / 2,
            (push.coefficients_m - pull.coefficients_m)[None] / 2,
            np.hypot(sigma_of(push), sigma_of(pull))[None] / 2 * (1 if trusted else _DOUBT),
            () if trusted else (self._why,),
        )
