"""A client's connection, which knows whether anyone is at the other end."""

import struct
from collections.abc import Sequence

import zmq

from aosense.errors import InputError, ServiceError
from aosense.service.keys import ClientKeys
from aosense.service.sockets import receive_parts, send_parts

_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH
_GARBLED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class Link:
    """One connection. Once it is lost it is not used again, so nothing stale is sent or received."""

    def __init__(self, address: str, keys: ClientKeys | None) -> None:
        self.address = address
        self.up = self.lost = self.garbled = False
        # Its own context, so that closing can wait for the last message to leave.
        self._context = zmq.Context()
        socket: zmq.Socket = self._context.socket(zmq.DEALER)
        self._socket = socket
        socket.linger = 0
        # With no high-water mark a send never blocks. There is only one request in flight.
        socket.sndhwm = 0
        socket.reconnect_ivl = 50
        socket.ipv6 = "[" in address
        if keys is not None:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = keys
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSED | _GARBLED
        socket.monitor("inproc://monitor", events)
        self._monitor = self._context.socket(zmq.PAIR)
        # A monitor that filled up while the client was idle would block ZeroMQ's own thread.
        self._monitor.rcvhwm = 0
        self._monitor.connect("inproc://monitor")
        self._watched = [(socket, int(zmq.POLLIN)), (self._monitor, int(zmq.POLLIN))]
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot connect to {address}: {error}") from None

    def send(self, parts: Sequence[bytes]) -> None:
        send_parts(self._socket, parts)

    def receive(self, wait_s: float) -> list[zmq.Frame] | None:
        """A message, or None after `wait_s` or a change in the connection's state."""
        ready = [socket for socket, _ in zmq.zmq_poll(self._watched, round(1e3 * wait_s))]
        if not ready:
            return None
        # A service that is stopping replies and then hangs up: the reply comes first.
        if ready[0] is self._socket or self._socket.poll(0):
            return receive_parts(self._socket)
        self._note(struct.unpack_from("=H", self._monitor.recv_multipart()[0])[0])
        return None

    def _note(self, event: int) -> None:
        if event == _REFUSED:
            self.lost = True
            raise ServiceError(f"the service at {self.address} does not allow this client's key", "refused")
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.up = True
        elif event & _GARBLED:
            self.garbled = True
        elif self.up:
            self.lost = True

    def close(self) -> None:
        self._socket.monitor(None, 0)
        self._monitor.close(0)
        # Long enough for a last `cancel` to leave.
        self._socket.close(100 if self.up and not self.lost else 0)
        self._context.term()
