"""The set-ups that a worker has built, within a bound."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

T = TypeVar("T")


class Cache(Generic[T]):
    """The most recently used values, keyed by the very bytes that describe them.

    Keys are compared, not hashed: with a dark frame in the key that is many times faster, and cannot collide.
    """

    def __init__(self, max_entries: int = 16, max_key_bytes: int = 1 << 26) -> None:
        self._entries: list[tuple[list[bytes], T]] = []
        self._max_entries = max_entries
        self._max_key_bytes = max_key_bytes

    def __len__(self) -> int:
        return len(self._entries)

    @contextmanager
    def borrow(self, key: list[bytes], build: Callable[[], T]) -> Iterator[T]:
        """The value for `key`. It is kept only if the block ends well, or it may be half made."""
        index = next((index for index, entry in enumerate(self._entries) if entry[0] == key), None)
        entry = (key, build()) if index is None else self._entries.pop(index)
        yield entry[1]
        self._entries.insert(0, entry)
        while index is None and len(self._entries) > 1 and self._too_full():
            self._entries.pop()

    def _too_full(self) -> bool:
        key_bytes = sum(len(part) for key, _ in self._entries for part in key)
        return len(self._entries) > self._max_entries or key_bytes > self._max_key_bytes

    def clear(self) -> None:
        self._entries.clear()
