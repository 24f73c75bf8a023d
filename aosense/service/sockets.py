"""Multipart messages, with less overhead than pyzmq's own helpers, and the return route in them."""

from collections.abc import Sequence
from typing import Any

import zmq

# Plain integers: combining pyzmq's enum flags costs more than the send itself.
_MORE = int(zmq.SNDMORE)
_MAX_HOPS = 8
_COPY_BELOW_BYTES = 1 << 16


def send_parts(socket: zmq.Socket, parts: Sequence[Any]) -> None:
    last = len(parts) - 1
    for index, part in enumerate(parts):
        socket.send(part, _MORE if index < last else 0, copy=len(part) < _COPY_BELOW_BYTES)


def receive_parts(socket: zmq.Socket) -> list[zmq.Frame]:
    """The next message, uncopied. Blocks until there is one."""
    parts = [socket.recv(copy=False)]
    while parts[-1].more:
        parts.append(socket.recv(copy=False))
    return parts


def split_route(parts: Sequence[Any]) -> tuple[list[bytes], Sequence[Any]]:
    """A ROUTER's message as the parts to send back before the reply, and the request.

    REQ sockets and proxies end the route with an empty part. A DEALER may send none.
    """
    route = [bytes(parts[0])]
    for part in parts[1 : _MAX_HOPS + 1]:
        if len(part) > 255 or _looks_like_json(bytes(part)):
            break
        route.append(bytes(part))
        if not route[-1]:
            return route, parts[len(route) :]
    return route[:1], parts[1:]


def _looks_like_json(part: bytes) -> bool:
    # ZeroMQ's own route parts are four or five arbitrary bytes.
    return len(part) > 5 and part.lstrip().startswith(b"{")
