"""The set-ups that a worker has built, within a bound."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Generic, TypeVar

import numpy as np

from aosense.errors import InputError

T = TypeVar("T")


class Cache(Generic[T]):
    """The most recently used values, keyed by the very bytes that describe them.

    Keys are compared, not hashed: with a dark frame in the key that is many times faster, and cannot collide.
    """

    def __init__(self, max_entries: int = 16, max_bytes: int = 1 << 28) -> None:
        self._entries: list[tuple[list[bytes], T]] = []
        self._max_entries = max_entries
        self._max_bytes = max_bytes

    def __len__(self) -> int:
        return len(self._entries)

    @contextmanager
    def borrow(self, key: list[bytes], build: Callable[[], T]) -> Iterator[T]:
        """The value for `key`. One whose use is interrupted may be half made, so it is not kept."""
        index = next((index for index, entry in enumerate(self._entries) if entry[0] == key), None)
        entry = (key, build()) if index is None else self._entries.pop(index)
        try:
            yield entry[1]
        except InputError:
            # A blocked beam says nothing against the set-up.
            if index is not None:
                self._entries.insert(index, entry)
            raise
        self._entries.insert(0, entry)
        if index is None:
            self._trim()

    def _trim(self) -> None:
        """Values grow as they are used, so all are weighed afresh. The newest stays, whatever its size."""
        totals = accumulate(_bytes_held(entry, set()) for entry in self._entries[: self._max_entries])
        kept = max(1, sum(total <= self._max_bytes for total in totals))
        if kept < len(self._entries):
            del self._entries[kept:]
            # An estimator and its geometry refer to each other.
            gc.collect()

    def clear(self) -> None:
        self._entries.clear()
        gc.collect()


def _bytes_held(value: object, seen: set[int]) -> int:
    """The size of the arrays and bytes within containers and aosense's own objects."""
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, bytes):
        return len(value)
    if isinstance(value, dict):
        members = list(value.values())
    elif isinstance(value, list | tuple):
        members = list(value)
    else:
        ours = type(value).__module__.startswith("aosense")
        members = list(getattr(value, "__dict__", {}).values()) if ours else []
    return sum(_bytes_held(member, seen) for member in members)
