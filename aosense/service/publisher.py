"""The loop's records on a ZeroMQ PUB socket."""

import json
from collections.abc import Mapping
from typing import Any, Self

import zmq

from aosense.errors import InputError
from aosense.io.logs import VERSION


def message_of(record: Mapping[str, Any]) -> list[bytes]:
    """Two parts: the record's kind, then its JSON."""
    return [record["kind"].encode(), json.dumps({"v": VERSION, **record}).encode()]


class Publisher:
    """A slow listener loses records."""

    def __init__(self, address: str) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.setsockopt(zmq.LINGER, 200)
        self._socket.setsockopt(zmq.IPV6, "[" in address)
        # Listeners send nothing but subscriptions.
        self._socket.setsockopt(zmq.MAXMSGSIZE, 1024)
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot publish on {address}: {error.strerror}") from None
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def write(self, record: Mapping[str, Any]) -> None:
        self._socket.send_multipart(message_of(record))

    def close(self) -> None:
        self._socket.close()
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
