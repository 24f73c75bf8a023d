"""Multipart messages between the server and one worker, on a plain loopback socket.

ZeroMQ would pass each message through two more threads, which costs a fifth of a tracking estimate.
A message is a table of its parts' lengths, then the parts.
"""

import socket
import struct
from collections import deque
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

MAX_PARTS = 20
_TABLE = struct.Struct(f"<{1 + MAX_PARTS}Q")
_JOIN_BELOW_BYTES = 1 << 20


class Channel:
    """On a blocking socket each call completes. On the server's, each does what it can without waiting."""

    def __init__(self, connection: socket.socket, max_bytes: float = float("inf")) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = connection
        self.max_bytes = max_bytes
        self.unsent: deque[memoryview] = deque()
        self._lengths: Sequence[int] | None = None
        self._expect(_TABLE.size)

    def send(self, parts: Sequence[Any]) -> None:
        lengths = [len(part) for part in parts]
        pieces = [_TABLE.pack(len(parts), *lengths, *[0] * (MAX_PARTS - len(parts))), *parts]
        self.unsent.extend(
            map(memoryview, [b"".join(pieces)] if sum(lengths) < _JOIN_BELOW_BYTES else pieces)
        )
        self.flush()

    def flush(self) -> None:
        while self.unsent:
            try:
                sent = self.socket.send(self.unsent[0])
            except BlockingIOError:
                return
            rest = self.unsent.popleft()[sent:]
            if rest:
                self.unsent.appendleft(rest)

    def receive(self) -> list[memoryview] | None:
        """The next message, or None if it has not all arrived. Raises OSError once the peer has gone."""
        if self._lengths is None:
            if not self._fill():
                return None
            count, *lengths = _TABLE.unpack(self._buffer)
            if not 0 < count <= MAX_PARTS or sum(lengths) > self.max_bytes:
                raise ConnectionError("the peer does not speak this protocol")
            self._lengths = lengths[:count]
            self._expect(sum(self._lengths))
        if not self._fill():
            return None
        parts = [self._buffer[begin:end] for begin, end in pairwise(accumulate(self._lengths, initial=0))]
        self._lengths = None
        self._expect(_TABLE.size)
        return parts

    def _expect(self, size: int) -> None:
        self._buffer = self._missing = memoryview(bytearray(size))

    def _fill(self) -> bool:
        while self._missing:
            try:
                count = self.socket.recv_into(self._missing)
            except BlockingIOError:
                return False
            if not count:
                raise ConnectionError("the peer has gone")
            self._missing = self._missing[count:]
        return True
