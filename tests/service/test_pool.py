"""Many clients, slow requests, dying workers and shutdown."""

import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import zmq

from aosense import ServiceError
from aosense.service import pool
from aosense.service.process import start_child
from aosense.service.server import Server
from tests.service.harness import Service, code_of, estimate_message, has_ended, message, receive, wait_for
from tests.service.held import Gate

posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows has no SIGTERM to catch")


def outcomes(socket, count):
    replies = [receive(socket)[0] for _ in range(count)]
    return {reply["id"]: code_of(reply) for reply in replies}


def assert_nothing_more(service, socket):
    service.wait_until_idle()
    socket.send_multipart(message(op="ping", id="last"))
    assert outcomes(socket, 1) == {"last": "ok"}


def test_a_slow_request_holds_up_neither_a_fast_one_nor_ping(service, frames):
    with service.socket() as slow:
        with service.frozen():
            slow.send_multipart(estimate_message(frames, id="slow"))
            wait_for(lambda: service.workers("solving"))
            service.workers("idle")[0].resume()
            assert service.ask(estimate_message(frames))[0]["ok"]
            assert service.ask(message(op="ping"))[0]["ok"]
            assert not slow.poll(0)
        assert outcomes(slow, 1) == {"slow": "ok"}


def test_a_full_queue_answers_busy_and_loses_nothing(service, frames):
    with service.socket() as socket:
        with service.frozen():
            for number in range(8):
                socket.send_multipart(estimate_message(frames, id=number))
            assert outcomes(socket, 2) == {6: "busy", 7: "busy"}
        assert outcomes(socket, 6) == dict.fromkeys(range(6), "ok")


def test_deadlines_hold_for_running_and_waiting_requests(service, frames):
    with service.socket() as socket:
        with service.frozen():
            for number in range(3):
                socket.send_multipart(estimate_message(frames, id=number, deadline_s=0.05))
            assert outcomes(socket, 3) == dict.fromkeys(range(3), "deadline")
        assert_nothing_more(service, socket)


def test_only_its_own_connection_cancels_a_request(service, frames):
    with service.socket() as socket:
        with service.frozen():
            for number in range(3):
                socket.send_multipart(estimate_message(frames, id=number))
            wait_for(lambda: service.status()["queued"])
            assert service.ask(message(op="cancel", target=0))[0]["cancelled"] == 0
            socket.send_multipart(message(op="cancel", target=0, id="a"))
            socket.send_multipart(message(op="cancel", target=2, id="b"))
            assert outcomes(socket, 4) == {0: "cancelled", 2: "cancelled", "a": "ok", "b": "ok"}
        assert outcomes(socket, 1) == {1: "ok"}
        assert_nothing_more(service, socket)


def test_the_requests_of_a_client_that_has_gone_are_dropped_and_no_others(tmp_path, frames):
    gate = Gate(tmp_path)
    with gate.service() as service, service.socket() as staying:
        with gate.shut():
            with service.socket() as leaving:
                for number in range(3):
                    leaving.send_multipart(estimate_message(frames, id=number))
                wait_for(lambda: service.status()["queued"] == 2)
            service.wait_until_idle()
            # These leave before their requests are read, and pass their descriptors on to one another.
            staying.send_multipart(estimate_message(frames, id="staying"))
            for _ in range(5):
                with zmq.Context() as context, context.socket(zmq.REQ) as hasty:
                    hasty.connect(service.address)
                    hasty.send_multipart(estimate_message(frames))
            wait_for(lambda: service.status()["errors"] == {"cancelled": 8})
        assert outcomes(staying, 1) == {"staying": "ok"}
        assert service.ask(estimate_message(frames))[0]["ok"]
        assert (service.status()["queued"], service.status()["workers_replaced"]) == (0, 0)


def test_a_dead_worker_fails_its_request_and_a_stuck_one_is_killed(service, frames):
    replaced = service.status()["workers_replaced"]
    with service.socket() as socket, service.frozen() as workers:
        socket.send_multipart(estimate_message(frames, id="doomed"))
        (victim,) = wait_for(lambda: service.workers("solving"))
        socket.send_multipart(estimate_message(frames, id="stuck", deadline_s=0.05))
        socket.send_multipart(estimate_message(frames, id="waiting"))
        assert outcomes(socket, 1) == {"stuck": "deadline"}
        victim.kill()
        assert outcomes(socket, 2) == {"doomed": "worker_died", "waiting": "ok"}
        wait_for(lambda: all(map(has_ended, workers)))
        assert_nothing_more(service, socket)
    assert service.status()["workers_replaced"] == replaced + 2
    assert len(service.workers("idle")) == 2


@posix_only
def test_sigterm_finishes_what_was_accepted(frames):
    with Service("--workers", 1) as service, service.socket() as socket:
        with service.frozen() as (worker,):
            for number in range(2):
                socket.send_multipart(estimate_message(frames, id=number))
            wait_for(lambda: service.status()["queued"])
            service.process.send_signal(signal.SIGTERM)
            wait_for(lambda: service.status()["stopping"])
            assert code_of(service.ask(estimate_message(frames))[0]) == "shutting_down"
        assert outcomes(socket, 2) == {0: "ok", 1: "ok"}
        assert service.process.wait(30) == 0
        assert has_ended(worker)


@posix_only
def test_a_second_signal_does_not_wait(frames):
    with Service("--workers", 1) as service, service.socket(zmq.REQ) as socket, service.frozen():
        socket.send_multipart(estimate_message(frames, id="cut"))
        wait_for(lambda: service.status()["running"])
        service.process.send_signal(signal.SIGINT)
        wait_for(lambda: service.status()["stopping"])
        service.process.send_signal(signal.SIGINT)
        assert outcomes(socket, 1) == {"cut": "shutting_down"}
        assert service.process.wait(30) == 0


def test_workers_do_not_outlive_a_killed_server():
    with Service("--workers", 1) as service:
        (worker,) = service.workers()
        psutil.Process(service.pid).kill()
    wait_for(lambda: has_ended(worker))


def test_a_large_request_to_a_stuck_worker_does_not_stall_the_server(service, frames):
    wide = np.pad(frames, [(0, 0), (700, 700), (700, 700)], mode="edge")
    with service.socket() as socket:
        with service.frozen():
            socket.send_multipart(estimate_message(wide, id="wide"))
            wait_for(lambda: service.status()["running"])
            assert service.ask(message(op="ping"))[0]["ok"]
        assert outcomes(socket, 1) == {"wide": "ok"}


def test_workers_that_cannot_start_end_the_service_with_a_message(monkeypatch):
    monkeypatch.setattr(pool, "start_child", lambda *_: start_child("aosense.no_such_module"))
    with pytest.raises(ServiceError, match="could not start"):
        Server("tcp://127.0.0.1:0", workers=1).run()


@posix_only
def test_children_leave_ctrl_break_to_the_server():
    # SIGUSR1 stands in for Windows' SIGBREAK: unless it is ignored, either ends a process.
    script = (
        "import signal; from aosense.service.process import watch_parent; signal.SIGBREAK = signal.SIGUSR1;"
        "watch_parent(print, int); signal.raise_signal(signal.SIGBREAK)"
    )
    assert subprocess.run([sys.executable, "-c", script], input=b"", timeout=60, check=False).returncode == 0
