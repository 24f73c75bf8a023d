"""Whatever clients send, and whenever they give up, the service carries on."""

import json
import signal
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aosense.service.handlers import Handler
from aosense.service.wire import INPUT_CODES, MAX_REQUEST_BYTES
from aosense.service.worker import Interrupter
from tests.service.harness import OPTICS, Service, code_of, estimate_message
from tests.service.soak import soak
from tests.service.strategies import damaged_messages

RESPONSE_M = np.random.default_rng(0).normal(0, 30e-9, (10, 12))
CONTROL = {"gain": 0.5, "modes": [4, 5], "target_nm": {"4": 1}, "limits": {"max_sum": 3}}


@settings(max_examples=150)
@given(data=st.data())
def test_a_damaged_request_is_solved_or_refused_but_never_an_internal_error(case, data):
    arrays = {"response_m": RESPONSE_M, "command": np.zeros(12)}
    code, text, *_ = Handler().answer(data.draw(damaged_messages(case[0], data=arrays, control=CONTROL)))
    assert code.decode() == code_of(json.loads(text))
    assert code.decode() in ("ok", *INPUT_CODES)


def test_a_short_soak_gives_each_request_one_answer(frames):
    with Service("--workers", 2) as service:
        report = soak(service, frames, requests=320, kills=2, max_seconds=100)
    assert len(report.sent) == len(report.replies) == 320
    assert report.kills >= 1
    assert not any(report.faults().values())


def test_an_expired_solve_is_interrupted_and_its_worker_kept(service, frames):
    service.wait_until_idle()
    before = service.workers()
    speckle = np.random.default_rng(0).exponential(1e3, (9, 256, 256)) * np.outer(*[np.hanning(256)] * 2) ** 4
    slow = estimate_message(
        speckle, defocus_m=np.linspace(-1e-6, 1e-6, 9).tolist(), max_noll=300, deadline_s=0.05
    )
    assert code_of(service.ask(slow)[0]) == "deadline"
    service.wait_until_idle()
    assert service.workers() == before
    assert service.ask(estimate_message(frames))[0]["result"]["status"] == "ok"


def test_an_interruption_hits_only_the_named_job():
    def work_for(seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            time.sleep(0.001)
        return [b"ok"]

    previous = signal.getsignal(signal.SIGINT)
    try:
        interrupter = Interrupter()
        for job, seconds, outcome in ((b"1", 60, b"cancelled"), (b"2", 0.1, b"ok")):
            order = threading.Timer(0.02, interrupter.interrupt, [b"1"])
            order.start()
            assert interrupter.run(job, lambda seconds=seconds: work_for(seconds)) == [outcome]
            order.join()
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.skipif(sys.platform != "linux", reason="caps another process's address space")
def test_the_limits_hold_under_a_memory_cap(frames):
    """Each process may grow by 100 MB, so a request that is refused by name cost less than that."""
    many = np.ones((2000, 16, 16), "u1")
    with Service("--workers", 1) as service:
        assert service.ask(estimate_message(frames))[0]["ok"]
        workers = service.workers()
        for process in (psutil.Process(service.pid), *workers):
            process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 100_000_000,) * 2)
        declared = [{"name": "frames", "dtype": "|u1", "shape": [1, 1, MAX_REQUEST_BYTES + 1]}]
        for request, words in (
            (estimate_message(frames, arrays=declared), "over the limit"),
            (estimate_message(many, defocus_m=np.linspace(0, 1e-7, 2000).tolist()), "planes"),
            (estimate_message(frames, max_noll=100_000), "max_noll"),
            (estimate_message(frames, defocus_m=[-9e-4, 0, 9e-4]), "pupil samples"),
            (estimate_message(frames, defocus_m=None, z_m=[-5, 0, 5]), "pupil samples"),
            (estimate_message(frames, optics=OPTICS | {"f_number": 1e-9}), "f_number"),
        ):
            assert words in service.ask(request)[0]["error"]["message"]
        # Within the limits, but not within this memory.
        reply, _ = service.ask(
            estimate_message(np.pad(frames // 256, [(0, 0), (0, 3000), (0, 3000)]).astype("u1"))
        )
        assert code_of(reply) in ("ok", "too_large")
        assert service.ask(estimate_message(frames))[0]["result"]["status"] == "ok"
        assert service.workers() == workers
