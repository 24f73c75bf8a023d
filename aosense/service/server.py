"""The server: one thread that checks, queues and routes requests. It never solves, so it never stalls."""

import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zmq

from aosense import __version__
from aosense.errors import ServiceError
from aosense.service import wire
from aosense.service.address import check_exposure
from aosense.service.front import Front
from aosense.service.pool import Job, Pool, Worker
from aosense.service.stats import Stats

if TYPE_CHECKING:
    from aosense.control.calibration import Calibration

log = logging.getLogger("aosense.service")

MAX_QUEUED_BYTES = 2 * wire.MAX_REQUEST_BYTES
# ZeroMQ drops the connection of a longer part unread. Up to here, the sender is told what was wrong.
MAX_PART_BYTES = 2 * wire.MAX_REQUEST_BYTES
_TICK_S = 0.01
_IDLE_TICK_S = 0.1
_CLIENT_GONE = "the connection that sent the request has closed"


class Server:
    """Binds when made. `run` serves until `stop`, which a signal handler or another thread may call."""

    def __init__(
        self,
        address: str,
        workers: int,
        *,
        queue: int = 64,
        keys: Path | None = None,
        insecure: bool = False,
        calibration: "Calibration | None" = None,
    ) -> None:
        check_exposure(address, keys is not None, insecure)
        self._pool = Pool(workers, _packed(calibration))
        self._front = Front(address, keys, MAX_PART_BYTES, self._drop_requests_of)
        self.address = self._front.address
        self._calibration = None if calibration is None else _described(calibration)
        self._queue: deque[Job] = deque()
        self._queue_limit = queue
        self._stats = Stats()
        self._stopping = self._aborting = False

    def stop(self, at_once: bool = False) -> None:
        """Finish what was accepted, then return from `run`. Asked a second time, do not wait."""
        self._aborting = at_once or self._stopping
        self._stopping = True

    def run(self, on_ready: Callable[[], object] = lambda: None) -> None:
        """`on_ready` is called once, when every worker can take a request."""
        try:
            self._tend()
            self._limits = _limits(self._queue_limit)
            self._serve(on_ready)
        finally:
            for job in self._unanswered():
                self._fail(job, "shutting_down", "the service was stopped")
            self._pool.close()
            self._front.close()

    def _serve(self, on_ready: Callable[[], object]) -> None:
        next_tick, announced = 0.0, False
        while not self._aborting:
            busy = bool(self._queue or self._pool.jobs)
            if self._stopping and not busy:
                return
            self._poll(_TICK_S if busy else _IDLE_TICK_S)
            if time.perf_counter() >= next_tick:
                self._tend()
                next_tick = time.perf_counter() + _TICK_S
            if not announced and self._pool.ready:
                announced = True
                on_ready()

    def _poll(self, wait_s: float) -> None:
        # Workers come before requests: one that has died must not be given the request that has just arrived.
        owners = {source: worker for worker in self._pool.workers for source in worker.watched()}
        ready = dict(zmq.zmq_poll([*owners, *self._front.watched], int(1e3 * wait_s)))
        has_request = self._front.attend(ready)
        for (descriptor, _), worker in owners.items():
            if descriptor in ready:
                self._on_worker(worker)
        if has_request:
            self._on_request()

    def _on_request(self) -> None:
        route, parts = self._front.receive()
        self._stats.received += 1
        try:
            request = wire.decode_request(parts)
            if request.op in wire.SOLVING_OPS:
                self._accept(route, request, parts)
            else:
                fields = self._answer_directly(route[0], request)
                self._send(route, "ok", [wire.encode_header(wire.ok_header(request.id, **fields))])
        except (wire.Refusal, ServiceError) as error:
            self._send(route, error.code, wire.error_reply(wire.salvage_id(parts), error.code, str(error)))
        except Exception as error:
            log.exception("a request could not be read")
            self._send(route, "internal", wire.error_reply(wire.salvage_id(parts), "internal", repr(error)))

    def _accept(self, route: list[bytes], request: wire.Request, parts: Sequence[Any]) -> None:
        if self._stopping:
            raise ServiceError("the service is stopping", "shutting_down")
        if (connection := self._front.connections.source_of(parts[0])) is None:
            raise ServiceError(_CLIENT_GONE, "cancelled")
        now = time.perf_counter()
        job = Job(route, connection, request.id, parts, sum(map(len, parts)), now, now + request.deadline_s)
        if not self._queue and self._pool.give(job):
            return
        queued_bytes = job.size_bytes + sum(waiting.size_bytes for waiting in self._queue)
        if len(self._queue) >= self._queue_limit or queued_bytes > MAX_QUEUED_BYTES:
            raise ServiceError(f"the service is busy, with {len(self._queue)} requests waiting", "busy")
        self._queue.append(job)

    def _answer_directly(self, client: bytes, request: wire.Request) -> dict[str, Any]:
        if request.op == "cancel":
            jobs = self._targets(client, request)
            for job in jobs:
                self._fail(job, "cancelled", "the request was cancelled")
            return {"cancelled": len(jobs)}
        if request.op == "progress":
            return {"progress": next((job.stage._asdict() for job in self._targets(client, request)), None)}
        if request.op == "status":
            return {"status": self._status()}
        return {
            "version": __version__,
            "ops": wire.OPS,
            "workers": self._pool.size,
            "calibration": self._calibration,
            "limits": self._limits,
        }

    def _targets(self, client: bytes, request: wire.Request) -> list[Job]:
        target = request.header.get("target")
        if type(target) not in (str, int):
            raise wire.Refusal(f"{request.op} needs a target: the id of a request from this connection")
        return [job for job in self._unanswered() if job.route[0] == client and job.id == target]

    def _drop_requests_of(self, connection: int) -> None:
        for job in self._unanswered():
            if job.connection == connection:
                self._fail(job, "cancelled", _CLIENT_GONE)

    def _status(self) -> dict[str, Any]:
        workers = [
            {
                "pid": worker.process.pid,
                "state": "solving" if worker.job else "idle" if worker.ready else "starting",
                "requests": worker.jobs_given,
            }
            for worker in self._pool.workers
        ]
        return self._stats.to_dict() | {
            "queued": len(self._queue),
            "running": len(self._pool.jobs),
            "workers": workers,
            "workers_replaced": self._pool.replaced,
            "stopping": self._stopping,
        }

    def _on_worker(self, worker: Worker) -> None:
        finished = worker.attend()
        if finished:
            job, code, reply = finished
            if not self._expire(job):
                self._answer(job, code, reply)
        self._dispatch()

    def _dispatch(self) -> None:
        while self._queue:
            if not self._expire(self._queue[0]):
                if not self._pool.give(self._queue[0]):
                    return
                self._queue.popleft()

    def _tend(self) -> None:
        for job in self._pool.tend(time.perf_counter()):
            self._fail(job, "worker_died", "the worker process died during this request; it is replaced")
        for job in self._unanswered():
            self._expire(job)

    def _unanswered(self) -> list[Job]:
        return [*self._pool.jobs, *self._queue]

    def _expire(self, job: Job) -> bool:
        if time.perf_counter() <= job.deadline:
            return False
        self._fail(job, "deadline", f"no result within the deadline of {job.deadline - job.arrived:.3g} s")
        return True

    def _fail(self, job: Job, code: str, message: str) -> None:
        self._answer(job, code, wire.error_reply(job.id, code, message))

    def _answer(self, job: Job, code: str, reply: Sequence[Any]) -> None:
        """The only way that an accepted request is answered, and so the reason that it is answered once."""
        if job.answered is not None:
            return
        job.answered = time.perf_counter()
        self._send(job.route, code, reply)
        if job.started is None:
            self._queue.remove(job)
        elif code == "ok":
            self._stats.solved(job.arrived, job.started, job.answered)

    def _send(self, route: list[bytes], code: str, reply: Sequence[Any]) -> None:
        self._front.send(route, reply)
        self._stats.outcomes[code] += 1


def _packed(calibration: "Calibration | None") -> list[bytes]:
    if calibration is None:
        return []
    # Imported here, so that a server without a calibration never loads SciPy.
    from aosense.service.correction import pack_calibration

    return pack_calibration(calibration)


def _described(calibration: "Calibration") -> dict[str, Any]:
    return vars(calibration.identity) | {"max_noll": calibration.max_noll, "created": calibration.created}


def _limits(queue: int) -> dict[str, Any]:
    # Imported once the workers have been started, so that they load alongside.
    from aosense.estimation.limits import LIMITS

    return LIMITS | {
        "actuators": wire.MAX_ACTUATORS,
        "line_samples": wire.MAX_LINE_SAMPLES,
        "request_bytes": wire.MAX_REQUEST_BYTES,
        "json_bytes": wire.MAX_HEADER_BYTES,
        "json_depth": wire.MAX_DEPTH,
        "arrays": wire.MAX_ARRAYS,
        "queued": queue,
        "queued_bytes": MAX_QUEUED_BYTES,
        "deadline_s": wire.MAX_DEADLINE_S,
    }
