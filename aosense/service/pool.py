"""The worker processes, as the server sees them: started, given jobs, stopped and replaced."""

import logging
import secrets
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import zmq

from aosense.errors import ServiceError
from aosense.service import wire
from aosense.service.channel import Channel
from aosense.service.process import end_child, start_child, tell

log = logging.getLogger("aosense.service")

# A solve that nobody waits for may first finish by itself, which keeps its set-up in the cache.
# Then it is interrupted. A worker that does not react is killed.
INTERRUPT_AFTER_S = 0.2
KILL_AFTER_S = 2.0
RETRY_START_AFTER_S = 1.0
_READ, _WRITE = int(zmq.POLLIN), int(zmq.POLLOUT)


@dataclass(eq=False)
class Job:
    """An accepted request. Times are from `time.perf_counter`."""

    route: list[bytes]
    connection: int
    id: str | int | None
    parts: Sequence[Any]
    size_bytes: int
    arrived: float
    deadline: float
    started: float | None = None
    answered: float | None = None
    stage: wire.Stage = wire.QUEUED


class Worker:
    """A process that connects back to a port of its own, and proves itself with a secret from its stdin."""

    def __init__(self, calibration: Sequence[bytes]) -> None:
        self._calibration = calibration
        self._secret = secrets.token_hex(16).encode()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self._channel: Channel | None = None
        try:
            self.process = start_child("aosense.service.worker", str(self._listener.getsockname()[1]))
        except OSError:
            self._listener.close()
            raise
        tell(self.process, self._secret)
        self.ready = False
        self.job: Job | None = None
        self.jobs_given = 0
        self.last_client = b""
        self.last_used = 0.0
        self._interrupted = False

    def watched(self) -> list[tuple[int, int]]:
        """The descriptors to poll, each with its events."""
        found = [] if self.ready else [(self._listener.fileno(), _READ)]
        if self._channel is not None:
            found.append((self._channel.socket.fileno(), _READ | _WRITE if self._channel.unsent else _READ))
        return found

    def give(self, job: Job) -> None:
        assert self._channel is not None
        self.job, self.last_client, self._interrupted = job, job.route[0], False
        self.jobs_given += 1
        job.started = self.last_used = time.perf_counter()
        job.stage = wire.SOLVING
        # If it has just died, polling finds that out.
        with suppress(OSError):
            self._channel.send([b"%d" % self.jobs_given, *job.parts])
        job.parts = ()

    def attend(self) -> tuple[Job, str, Sequence[Any]] | None:
        """Send and read what can be. Returns a job that has ended, with its outcome's code and its reply."""
        if not self.ready:
            self._admit()
            return None
        assert self._channel is not None
        try:
            self._channel.flush()
            parts = self._channel.receive()
        except (OSError, MemoryError):
            self.close()
            return None
        if parts is None or self.job is None:
            return None
        if parts[0] == b"progress":
            self.job.stage = wire.Stage(bytes(parts[1]).decode(), float(parts[2]))
            return None
        job, self.job = self.job, None
        return job, bytes(parts[0]).decode(), parts[1:]

    def _admit(self) -> None:
        try:
            hello = self._channel.receive() if self._channel else None
            if self._channel and hello and secrets.compare_digest(hello[0], self._secret):
                self._channel.max_bytes = float("inf")
                self._channel.send([b"welcome", *self._calibration])
                self._listener.close()
                self.ready = True
                return
        except OSError:
            self._hang_up()
        with suppress(OSError):
            connection, _ = self._listener.accept()
            connection.setblocking(False)
            self._hang_up()
            self._channel = Channel(connection, max_bytes=len(self._secret))

    def stop_solve(self, abandoned_s: float) -> None:
        if abandoned_s > KILL_AFTER_S:
            self.close()
        elif abandoned_s > INTERRUPT_AFTER_S and not self._interrupted:
            self._interrupted = True
            tell(self.process, b"%d" % self.jobs_given)

    def _hang_up(self) -> None:
        if self._channel is not None:
            self._channel.socket.close()
            self._channel = None

    def close(self) -> None:
        end_child(self.process)
        self._listener.close()
        self._hang_up()


class Pool:
    def __init__(self, size: int, calibration: Sequence[bytes]) -> None:
        """`calibration`, packed or empty, is handed to each worker when it reports for work."""
        self.size = size
        self.replaced = 0
        self.workers: list[Worker] = []
        self._calibration = calibration
        self._has_worked = False
        self._failed_starts = 0
        self._start_after = 0.0

    @property
    def jobs(self) -> list[Job]:
        """The running jobs that a client still waits for."""
        return [worker.job for worker in self.workers if worker.job and worker.job.answered is None]

    @property
    def ready(self) -> bool:
        return sum(worker.ready for worker in self.workers) == self.size

    def give(self, job: Job) -> bool:
        """Start `job` if a worker is free. The one that last served its client has the set-up cached."""
        free = [w for w in self.workers if w.job is None and w.ready and w.process.returncode is None]
        if free:
            max(free, key=lambda worker: (worker.last_client == job.route[0], worker.last_used)).give(job)
        return bool(free)

    def tend(self, now: float) -> list[Job]:
        """Stop abandoned solves and keep the pool full. Returns the jobs of workers that died."""
        lost = []
        if self.ready:
            self._failed_starts = 0
        for worker in list(self.workers):
            self._has_worked |= worker.ready
            if worker.job and worker.job.answered is not None:
                worker.stop_solve(now - worker.job.answered)
            if worker.process.poll() is not None:
                self._bury(worker, now)
                lost += [worker.job] if worker.job else []
        while len(self.workers) < self.size and now >= self._start_after:
            try:
                self.workers.append(Worker(self._calibration))
            except OSError as error:
                self._could_not_start(str(error), now)
        return lost

    def _bury(self, worker: Worker, now: float) -> None:
        self.workers.remove(worker)
        worker.close()
        status = worker.process.returncode
        if worker.ready:
            log.warning("worker %d ended with status %d and is replaced", worker.process.pid, status)
        else:
            self._could_not_start(f"exit status {status}", now)
        self.replaced += 1

    def _could_not_start(self, cause: str, now: float) -> None:
        self._failed_starts += 1
        if self._failed_starts > self.size:
            if not self._has_worked:
                raise ServiceError(f"the worker processes could not start ({cause})")
            self._start_after = now + RETRY_START_AFTER_S
        log.warning("a worker process ended before it was ready (%s)", cause)

    def close(self) -> None:
        while self.workers:
            self.workers.pop().close()
