"""The worker processes, as the server sees them: started, given jobs, stopped and replaced."""

import logging
import secrets
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import zmq

from aosense.errors import ServiceError
from aosense.service.process import end_child, start_child, tell
from aosense.service.sockets import receive_parts, send_parts

log = logging.getLogger("aosense.service")

# A solve that nobody waits for may first finish by itself, which keeps its set-up in the cache.
# Then it is interrupted. A worker that does not react is killed.
INTERRUPT_AFTER_S = 0.2
KILL_AFTER_S = 2.0
RETRY_START_AFTER_S = 1.0


@dataclass(eq=False)
class Job:
    """An accepted request. Times are from `time.perf_counter`."""

    route: list[bytes]
    id: str | int | None
    parts: Sequence[Any]
    size_bytes: int
    arrived: float
    deadline: float
    started: float | None = None
    answered: float | None = None


@dataclass(eq=False)
class Worker:
    process: subprocess.Popen[bytes]
    ready: bool = False
    job: Job | None = None
    jobs_given: int = 0
    last_client: bytes = b""
    last_used: float = 0.0
    interrupted: bool = False


class Pool:
    def __init__(self, context: zmq.Context, size: int, calibration: Sequence[bytes]) -> None:
        """`calibration`, packed or empty, is handed to each worker when it reports for work."""
        self.socket = context.socket(zmq.ROUTER)
        self.socket.bind("tcp://127.0.0.1:*")
        self.size = size
        self.replaced = 0
        # By a secret name, so that no other local process can pass for one.
        self.workers: dict[bytes, Worker] = {}
        self._calibration = calibration
        self._has_worked = False
        self._start_after = 0.0

    @property
    def jobs(self) -> list[Job]:
        """The running jobs that a client still waits for."""
        return [worker.job for worker in self.workers.values() if worker.job and worker.job.answered is None]

    @property
    def ready(self) -> bool:
        return sum(worker.ready for worker in self.workers.values()) == self.size

    def give(self, job: Job) -> bool:
        """Start `job` if a worker is free. The one that last served its client has the set-up cached."""
        client = job.route[0]
        free = [
            (worker.last_client == client, worker.last_used, name)
            for name, worker in self.workers.items()
            if worker.ready and worker.job is None and worker.process.poll() is None
        ]
        if not free:
            return False
        name = max(free)[2]
        worker = self.workers[name]
        worker.job, worker.last_client, worker.interrupted = job, client, False
        worker.jobs_given += 1
        job.started = worker.last_used = time.perf_counter()
        send_parts(self.socket, [name, b"%d" % worker.jobs_given, *job.parts])
        job.parts = ()
        return True

    def receive(self) -> tuple[Job, str, Sequence[Any]] | None:
        """Read one worker's message: its job, the outcome's code and the reply, or else its first hello."""
        name, code, *reply = receive_parts(self.socket)
        worker = self.workers.get(bytes(name))
        if worker is None:
            return None
        if not worker.ready:
            worker.ready = self._has_worked = True
            send_parts(self.socket, [name, b"welcome", *self._calibration])
        job, worker.job = worker.job, None
        return None if job is None else (job, bytes(code).decode(), reply)

    def tend(self, now: float) -> list[Job]:
        """Stop abandoned solves and keep the pool full. Returns the jobs of workers that died."""
        lost = []
        for name, worker in list(self.workers.items()):
            if worker.job and worker.job.answered is not None:
                self._stop_solve(worker, now - worker.job.answered)
            if worker.process.poll() is not None:
                self._bury(name, now)
                lost += [worker.job] if worker.job else []
        while len(self.workers) < self.size and now >= self._start_after:
            self._start(now)
        return lost

    def _stop_solve(self, worker: Worker, abandoned_s: float) -> None:
        if abandoned_s > KILL_AFTER_S:
            end_child(worker.process)
        elif abandoned_s > INTERRUPT_AFTER_S and not worker.interrupted:
            worker.interrupted = True
            tell(worker.process, b"%d" % worker.jobs_given)

    def _bury(self, name: bytes, now: float) -> None:
        worker = self.workers.pop(name)
        end_child(worker.process)
        status = worker.process.returncode
        if not worker.ready and status > 0:
            if not self._has_worked:
                raise ServiceError(f"a worker process could not start (exit status {status})")
            self._start_after = now + RETRY_START_AFTER_S
        self.replaced += 1
        log.warning("worker %d ended with status %d and is replaced", worker.process.pid, status)

    def _start(self, now: float) -> None:
        try:
            process = start_child("aosense.service.worker", self.socket.getsockopt_string(zmq.LAST_ENDPOINT))
        except OSError as error:
            if not self._has_worked:
                raise ServiceError(f"a worker process could not start: {error}") from None
            log.warning("a worker process could not start: %s", error)
            self._start_after = now + RETRY_START_AFTER_S
            return
        name = secrets.token_hex(16).encode()
        self.workers[name] = Worker(process)
        tell(process, name)

    def close(self) -> None:
        while self.workers:
            end_child(self.workers.popitem()[1].process)
