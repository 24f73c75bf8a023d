"""The socket on which the service or a hosted bench takes requests, with its keys and its connections."""

from collections.abc import Callable, Container, Sequence
from pathlib import Path
from typing import Any

import zmq

from aosense.errors import ServiceError
from aosense.service.address import check_vacant, endpoint
from aosense.service.connections import Connections
from aosense.service.keys import Gate
from aosense.service.sockets import receive_parts, send_parts, split_route

_FLUSH_MS = 2000


class Front:
    """Binds when made. `on_closed` is called with each connection whose client has gone.

    watched: what to poll, and then to give to `attend`.
    """

    def __init__(
        self, address: str, keys: Path | None, most_bytes: int, on_closed: Callable[[int], None]
    ) -> None:
        self._context = zmq.Context()
        self._context.linger = 0
        try:
            self._socket = self._context.socket(zmq.ROUTER)
            self._gate = Gate(self._socket, keys) if keys is not None else None
            self.connections = Connections(self._socket, on_closed)
            self._socket.rcvhwm = 16
            self.address = _bind(self._socket, address, most_bytes)
        except BaseException:
            self._context.destroy()
            raise
        sockets = [self._socket, self.connections.socket, *([self._gate.socket] if self._gate else [])]
        self.watched = [(socket, int(zmq.POLLIN)) for socket in sockets]

    def publisher(self, address: str) -> tuple[zmq.Socket, str]:
        """A PUB socket that lets in the same clients, and its address. It closes with this."""
        socket = self._context.socket(zmq.PUB)
        if self._gate is not None:
            self._gate.protect(socket)
        return socket, _bind(socket, address, 1024)  # Listeners send nothing but subscriptions.

    def attend(self, ready: Container[Any]) -> bool:
        """Note who has come and gone. Returns whether a request waits."""
        if self.connections.socket in ready:
            self.connections.catch_up()
        if self._gate and self._gate.socket in ready:
            self._gate.answer()
        return self._socket in ready

    def receive(self) -> tuple[list[bytes], Sequence[Any]]:
        """The way back, and the request."""
        return split_route(receive_parts(self._socket))

    def send(self, route: list[bytes], reply: Sequence[Any]) -> None:
        send_parts(self._socket, [*route, *reply])

    def close(self) -> None:
        self.connections.close()
        self._socket.close(_FLUSH_MS)
        self._context.destroy()


def _bind(socket: zmq.Socket, address: str, most_bytes: int) -> str:
    address = endpoint(address, binding=True)
    socket.maxmsgsize = most_bytes
    socket.ipv6 = "[" in address
    # Frees the connections of clients whose machine vanished, and their workers, within half a minute.
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 10, 2, 10
    check_vacant(address)
    try:
        socket.bind(address)
    except zmq.ZMQError as error:
        raise ServiceError(f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}") from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)
