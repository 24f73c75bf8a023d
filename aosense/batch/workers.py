"""Running a batch on this computer or on a Dask cluster. Each yields (place, JSON) as stacks finish."""

import _thread
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

from aosense.batch.job import Job, Task, failure
from aosense.errors import InputError, ServiceError

Outcomes = Generator[tuple[int, dict[str, Any]], None, None]

_CONNECT_TIMEOUT_S = 10
_MOST_ON_CLUSTER = 2000
_MOST_ON_WINDOWS = 61  # ProcessPoolExecutor refuses more
_KILLED = "it ended the process that worked on it: the file is damaged, or memory ran out"
_TIDYING_S = 0.3
# In a worker process.
_job: Job
_stopped = threading.Event()


def run_locally(job: Job, tasks: Sequence[Task], jobs: int) -> Outcomes:
    """On `jobs` processes; with one, in this process."""
    if min(jobs, len(tasks)) <= 1:
        yield from enumerate(map(job.attempt, tasks))
        return
    if sys.platform == "win32":
        jobs = min(jobs, _MOST_ON_WINDOWS)
    waiting = deque(range(len(tasks)))
    while waiting:
        # A dead worker fails every stack in the pool. Each is tried again alone, to find the one to blame.
        for place in (yield from _run_pool(job, tasks, waiting, min(jobs, len(waiting)))):
            # Files of this stack can only be those of the first try.
            again = {place: replace(tasks[place], overwrite=True)}
            if (yield from _run_pool(job, again, deque([place]), 1)):
                yield place, failure(tasks[place], "crashed", _KILLED)


def _run_pool(
    job: Job, tasks: Sequence[Task] | Mapping[int, Task], waiting: deque[int], workers: int
) -> Generator[tuple[int, dict[str, Any]], None, list[int]]:
    """Works through `waiting` until it is empty or a worker dies. Returns the places lost with it."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, context, _start_worker, (job, lifeline))
    running: dict[Future[dict[str, Any]], int] = {}
    try:
        while waiting or running:
            while waiting and len(running) <= workers:
                future = pool.submit(_attempt, tasks[waiting[0]])
                running[future] = waiting.popleft()
            for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                document = future.result()
                yield running.pop(future), document
    except BrokenProcessPool:
        return sorted(running.values())
    finally:
        if running:
            held.close()  # after Ctrl-C or an error, nobody wants the stacks in hand
        pool.shutdown(cancel_futures=True)
        held.close()
        lifeline.close()
    return []


def _start_worker(job: Job, lifeline: Any) -> None:
    global _job
    _job = job
    signal.signal(signal.SIGINT, _raise_if_stopped)  # Ctrl-C is for the parent to handle
    threading.Thread(target=_end_when_cut, args=(lifeline,), daemon=True).start()


def _raise_if_stopped(*_: object) -> None:
    if _stopped.is_set():
        raise SystemExit(1)


def _end_when_cut(lifeline: Any) -> None:
    """The parent closes its end to stop the work. So does its death."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    _stopped.set()
    _thread.interrupt_main()  # lets a half-written file be removed
    time.sleep(_TIDYING_S)
    os._exit(1)


def _attempt(task: Task) -> dict[str, Any]:
    _raise_if_stopped()
    return _job.attempt(task)


def run_on_cluster(job: Job, tasks: Sequence[Task], scheduler: str) -> Outcomes:
    """On a Dask cluster whose workers have aosense, and see the files under the same paths."""
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install distributed (the extra "dask")') from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{scheduler!r} is not a scheduler's address, such as tcp://host:8786 ({error})"
        ) from None
    except OSError:
        raise ServiceError(f"no Dask scheduler answers at {scheduler}") from None
    # Dask logs a traceback for each try at a lost scheduler; the error below says it in one line.
    logger = logging.getLogger("distributed.client")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with client:
            yield from _run_on(client, job, tasks)
    except ServiceError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise ServiceError(f"the Dask cluster at {scheduler} failed: {cause}") from None
    finally:
        logger.disabled = was_disabled


def _run_on(client: Any, job: Job, tasks: Sequence[Task]) -> Outcomes:
    from distributed import KilledWorker, as_completed

    # Sent once, as a task: unlike scattered data, that outlives any worker.
    shared = client.submit(pickle.loads, pickle.dumps(job), pure=False)
    waiting, running, finished = iter(enumerate(tasks)), {}, as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for place, task in islice(waiting, count):
            future = client.submit(Job.attempt, shared, _absolute(task), pure=False)
            running[future.key] = place
            finished.add(future)

    submit(_MOST_ON_CLUSTER)
    for future in finished:
        place = running.pop(future.key)
        try:
            document = future.result()
        except KilledWorker:
            document = failure(tasks[place], "crashed", _KILLED)
        yield place, document
        submit(1)


def _absolute(task: Task) -> Task:
    """A cluster's workers have a working folder of their own."""
    source = replace(task.source, paths=tuple(path.absolute() for path in task.source.paths))
    out, plot, beads = (path and path.absolute() for path in (task.out, task.plot, task.beads))
    return Task(source, out, plot, task.overwrite, beads)
