import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
import pytest
import zmq

from aosense import Detector, InputError, ServiceError
from aosense.service import Client, connect
from tests.service.harness import Service, has_ended, wait_for


def failure(call, *arguments, **options):
    with pytest.raises(ServiceError) as caught:
        call(*arguments, **options)
    return caught.value


def test_the_service_gives_what_the_estimator_gives(service, estimator, frames):
    bad_pixels = np.zeros((64, 64))
    bad_pixels[30, 31] = 1
    detector = Detector(1.0, 3.0, dark=np.full((64, 64), 100.0), bad_pixels=bad_pixels)
    estimator = replace(estimator, detector=detector, max_noll=45, fit=("sampling",))
    with connect(service.address) as client:
        remote = client.estimate(estimator, frames)
        tracked = client.estimate(estimator, frames, start=remote, arrays=["state"])
    local = estimator.estimate(frames)
    assert remote.status == local.status == "ok"
    assert remote.zernike_nm == pytest.approx(local.zernike_nm, abs=0.01)
    assert remote.fitted.keys() == local.fitted.keys()
    assert remote.arrays().keys() == local.arrays().keys()
    np.testing.assert_allclose(remote.opd_m, local.opd_m, atol=1e-10)
    np.testing.assert_array_equal(remote.measured, local.measured)
    assert remote.opd_m.flags.writeable
    assert tracked.zernike_nm == pytest.approx(local.zernike_nm, abs=0.1)
    assert list(tracked.arrays()) == ["state"]


def test_set_ups_that_differ_in_one_pixel_do_not_share_a_cache_entry(service, estimator, frames):
    with connect(service.address) as client:
        for pixel in ((30, 31), (31, 30)):
            bad_pixels = np.zeros((64, 64))
            bad_pixels[pixel] = 1
            result = client.estimate(replace(estimator, detector=Detector(bad_pixels=bad_pixels)), frames)
            left_out = np.argwhere(np.isnan(result.measured).all(axis=0)) + result.corner
            assert left_out.tolist() == [list(pixel)]


def test_bad_input_raises_input_error_and_the_client_carries_on(service, estimator, frames):
    with connect(service.address) as client:
        for bad in (frames[:2], frames.astype(object), "stack.fits", np.empty((0, 4, 4)), [[1], [1, 2]]):
            with pytest.raises(InputError):
                client.estimate(estimator, bad)
        assert client.estimate(estimator, frames).status == "ok"


def test_threads_share_a_client(service, estimator, frames):
    with connect(service.address) as client, ThreadPoolExecutor(4) as threads:
        results = threads.map(
            lambda noll: client.estimate(replace(estimator, max_noll=noll), frames), range(37, 41)
        )
        assert [max(result.zernike_nm) for result in results] == [37, 38, 39, 40]


def test_a_late_reply_is_not_taken_for_the_next(service, estimator, frames):
    with Client(service.address, timeout_s=0.5) as client:
        with service.frozen():
            assert failure(client.estimate, estimator, frames).code == "deadline"
        client.timeout_s = 60
        assert max(client.estimate(replace(estimator, max_noll=40), frames).zernike_nm) == 40


@pytest.mark.parametrize(("how", "code"), [("cancel", "cancelled"), ("close", "unavailable")])
def test_another_thread_ends_the_wait_and_the_service_is_told(service, estimator, frames, how, code):
    cancel = threading.Event()
    with connect(service.address) as client, ThreadPoolExecutor(1) as thread, service.frozen():
        waiting = thread.submit(client.estimate, estimator, frames, cancel=cancel)
        wait_for(lambda: service.status()["running"])
        cancel.set() if how == "cancel" else client.close()
        assert failure(waiting.result, 30).code == code
        wait_for(lambda: not service.status()["running"])


def test_a_silent_or_absent_or_foreign_peer_does_not_hang_the_client():
    with zmq.Context() as context, context.socket(zmq.ROUTER) as peer, ThreadPoolExecutor(1) as thread:
        peer.linger, peer.rcvtimeo = 0, 30_000
        address = f"tcp://127.0.0.1:{peer.bind_to_random_port('tcp://127.0.0.1')}"
        with Client(address) as client:
            thread.submit(lambda: peer.send_multipart([peer.recv_multipart()[0], b"hello"]))
            assert "not an aosense reply" in str(failure(client.ping))
        with Client(address, timeout_s=0.5) as client:
            assert failure(client.ping).code == "deadline"
    with Client(address, timeout_s=0.2) as client:
        assert "no service answers" in str(failure(client.ping))


def test_tracking_goes_on_across_a_restart_in_mid_request(estimator, frames, monkeypatch):
    monkeypatch.setattr("aosense.service.requester.CONNECT_TIMEOUT_S", 60)
    with Service("--workers", 1) as old, connect(old.address) as client, ThreadPoolExecutor(1) as thread:
        first = client.estimate(estimator, frames)
        with old.frozen():
            waiting = thread.submit(client.estimate, estimator, frames, start=first)
            wait_for(lambda: old.status()["running"])
            psutil.Process(old.pid).kill()
            old.process.wait()
        with Service("--workers", 1, bind=old.address):
            assert waiting.result(60).zernike_nm == pytest.approx(first.zernike_nm, abs=0.1)


def test_a_private_service_is_restarted_on_request_and_reaped(estimator, frames):
    others = set(psutil.Process().children(recursive=True))
    with connect(None) as client:
        psutil.Process(client.status()["workers"][0]["pid"]).parent().kill()
        assert "private service has died" in str(failure(client.estimate, estimator, frames))
        client.reconnect()
        assert client.estimate(estimator, frames).status == "ok"
        mine = set(psutil.Process().children(recursive=True)) - others
    assert len(mine) >= 2
    assert not any(process.is_running() for process in mine)


UNGUARDED_SCRIPT = """
import os, signal, time
from aosense.service import connect

signal.signal(signal.SIGINT, signal.default_int_handler)
with connect(None) as client:
    try:
        print(client.ping()["ok"], flush=True)
        time.sleep(60)
    except KeyboardInterrupt:
        print(client.status()["workers_replaced"], flush=True)
    if os.fork() == 0:
        os.read(0, 1)
        os._exit(0)
    print("forked", flush=True)
    time.sleep(60)
"""


@pytest.mark.skipif(os.name != "posix", reason="uses process groups and fork")
def test_a_private_service_survives_ctrl_c_but_not_its_parent(tmp_path):
    script = tmp_path / "scripts" / "align.py"
    script.parent.mkdir()
    script.write_text(UNGUARDED_SCRIPT, encoding="utf-8")
    (tmp_path / "numpy.py").write_text(
        "raise SystemExit('the working folder was imported')", encoding="utf-8"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, script], cwd=tmp_path, start_new_session=True, **pipes) as parent:
        try:
            assert parent.stdout.readline() == b"True\n"
            family = psutil.Process(parent.pid).children(recursive=True)
            os.killpg(parent.pid, signal.SIGINT)
            assert [parent.stdout.readline() for _ in range(2)] == [b"0\n", b"forked\n"]
            assert len(family) == 2 and not any(map(has_ended, family))
        finally:
            parent.kill()
        wait_for(lambda: all(map(has_ended, family)))
