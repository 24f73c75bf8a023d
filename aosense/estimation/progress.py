"""How a long estimate tells of its progress, how it is cancelled, and how it keeps to its time limit."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf

Progress = Callable[[str, float], None]
_INTERVAL_S = 0.1


@dataclass
class _Watch:
    listener: Progress
    due: float
    doing: str = "Finding the spot"
    fraction: float = 0.0


_WATCH: ContextVar[_Watch | None] = ContextVar("watch", default=None)
_DEADLINE: ContextVar[float] = ContextVar("deadline", default=inf)


@contextmanager
def watched_by(listener: Progress | None) -> Iterator[None]:
    """Within this block, `checkpoint` calls `listener(doing, fraction)`, about ten times a second."""
    token = _WATCH.set(_Watch(listener, time.monotonic() + _INTERVAL_S) if listener else None)
    try:
        yield
    finally:
        _WATCH.reset(token)


def announce(doing: str, fraction: float) -> None:
    """Name the step that begins. The share that is done never runs backwards."""
    if watch := _WATCH.get():
        watch.doing, watch.fraction = doing, max(watch.fraction, fraction)
    checkpoint()


def checkpoint() -> None:
    """Called from every long loop. Raises `OutOfTime`, or whatever the listener raises to cancel."""
    if (watch := _WATCH.get()) and (now := time.monotonic()) >= watch.due:
        watch.due = now + _INTERVAL_S
        watch.listener(watch.doing, watch.fraction)
    if time_is_up():
        raise OutOfTime


class OutOfTime(Exception):
    """Unwinds to whatever holds the best answer so far. It never leaves an estimator."""


def time_is_up() -> bool:
    return time.monotonic() > _DEADLINE.get()


@contextmanager
def deadline_in(seconds: float) -> Iterator[None]:
    token = _DEADLINE.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def no_deadline() -> AbstractContextManager[None]:
    """For the little work without which there would be no result at all."""
    return deadline_in(inf)
