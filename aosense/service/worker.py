"""A worker process: takes one request at a time from the server, and can be interrupted in mid-solve."""

import _thread
import os
import signal
import sys
import time
from collections.abc import Callable
from queue import SimpleQueue
from types import FrameType

import zmq

from aosense.service.process import watch_parent
from aosense.service.sockets import receive_parts, send_parts


class Interrupted(BaseException):
    """Not an Exception, so that no solver's error handling swallows it."""


class Interrupter:
    """Raises Interrupted in the main thread, but only inside the job that the server has named."""

    def __init__(self) -> None:
        self._running: bytes | None = None
        self._unwanted: bytes | None = None
        signal.signal(signal.SIGINT, self._on_signal)

    def run(self, job: bytes, work: Callable[[], list[bytes]]) -> list[bytes]:
        try:
            self._running = job
            outcome = [b"cancelled"] if job == self._unwanted else work()
            self._running = None
        except Interrupted:
            return [b"cancelled"]
        return outcome

    def interrupt(self, job: bytes) -> None:
        """From another thread. Tries again for as long as the handler declines."""
        self._unwanted = job
        while self._running == job:
            _thread.interrupt_main()
            time.sleep(0.02)

    def _on_signal(self, _number: int, frame: FrameType | None) -> None:
        if self._running is not None and self._running == self._unwanted and not _importing(frame):
            self._running = None
            raise Interrupted


def _importing(frame: FrameType | None) -> bool:
    """An import that is broken off can leave its package unusable for later requests."""
    while frame is not None and "importlib._bootstrap" not in frame.f_code.co_filename:
        frame = frame.f_back
    return frame is not None


def main(address: str) -> None:
    interrupter = Interrupter()
    names: SimpleQueue[bytes] = SimpleQueue()
    # The server's first line is this worker's name. Each later one is the number of a job to give up.
    first_line = iter([names.put])
    watch_parent(lambda line: next(first_line, interrupter.interrupt)(line), lambda: os._exit(0))

    # The slow imports come after the lifeline is watched, and before the hello.
    from aosense.service.correction import unpack_calibration
    from aosense.service.handlers import Handler

    socket = zmq.Context().socket(zmq.DEALER)
    socket.routing_id = names.get()
    socket.connect(address)
    socket.send(b"hello")
    _, *calibration = socket.recv_multipart()
    handler = Handler(unpack_calibration(calibration) if calibration else None)

    def serve_one() -> None:
        job, *parts = map(bytes, receive_parts(socket))
        send_parts(socket, interrupter.run(job, lambda: handler.answer(parts)))

    while True:
        serve_one()


if __name__ == "__main__":
    main(sys.argv[1])
