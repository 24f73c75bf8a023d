"""Which clients are still connected. A ROUTER socket does not say, but its monitor does."""

from collections.abc import Callable

import zmq
from zmq.utils.monitor import parse_monitor_message


class Connections:
    """A connection is known by its descriptor, which a later one may be given again.

    Make this before `front` is bound. `on_closed` is called with each descriptor whose client has gone.
    """

    def __init__(self, front: zmq.Socket, on_closed: Callable[[int], None]) -> None:
        self._front, self._on_closed = front, on_closed
        self._open: set[int] = set()
        front.monitor("inproc://connections", zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self.socket: zmq.Socket = front.context.socket(zmq.PAIR)
        # A monitor that filled up would block ZeroMQ's own thread.
        self.socket.rcvhwm = 0
        self.socket.connect("inproc://connections")

    def catch_up(self) -> None:
        while self.socket.poll(0):
            event = parse_monitor_message(self.socket.recv_multipart())
            if event["event"] == zmq.EVENT_ACCEPTED:
                self._open.add(event["value"])
            else:
                self._open.discard(event["value"])
                self._on_closed(event["value"])

    def source_of(self, part: zmq.Frame) -> int | None:
        """The connection that a message came by, or None if it has closed since."""
        # An earlier holder of this descriptor must be gone before the message is put down to it.
        self.catch_up()
        descriptor = int(part.get(zmq.SRCFD))
        return descriptor if descriptor in self._open else None

    def close(self) -> None:
        self._front.monitor(None, 0)
        self.socket.close(0)
