"""The protocol as another program meets it: plain sockets and the standard json module."""

import json

import numpy as np
import pytest
import zmq

import aosense
from tests.service.harness import OPTICS, code_of, estimate_message, message, receive

PUBLISHED_REQUEST = b"""{"v": 1, "op": "estimate", "id": "any text",
 "optics": {"wavelength_m": 635e-9, "f_number": 20, "pixel_size_m": 5.86e-6},
 "defocus_m": [-150e-9, 0, 150e-9], "detector": {"gain": 1, "read_noise": 3}, "method": "auto",
 "arrays": [{"name": "frames", "dtype": "<u2", "shape": [3, 64, 64]}]}"""


def error_nm(reply, truth_nm):
    return np.linalg.norm([reply["result"]["zernike_nm"][str(j)] - truth_nm[j] for j in range(4, 38)])


@pytest.mark.parametrize(
    ("kind", "delimiter", "options"),
    [(zmq.REQ, [], {}), (zmq.REQ, [], {"req_correlate": 1}), (zmq.DEALER, [], {}), (zmq.DEALER, [b""], {})],
)
def test_the_published_request_works_from_any_socket(service, case, kind, delimiter, options):
    frames, truth_nm = case
    with service.socket(kind, **options) as socket:
        socket.send_multipart([*delimiter, PUBLISHED_REQUEST, frames.tobytes()])
        assert [socket.recv() for _ in delimiter] == delimiter
        reply, arrays = receive(socket)
    assert (reply["v"], reply["id"], reply["ok"], reply["result"]["status"]) == (1, "any text", True, "ok")
    assert error_nm(reply, truth_nm) < 1.5
    assert list(arrays) == ["opd_m"]
    assert 50e-9 < np.sqrt(np.mean(arrays["opd_m"] ** 2)) < 110e-9


@pytest.mark.parametrize("dtype", [">u2", "<i4", "<f4", ">f8"])
def test_frames_may_have_any_real_type(service, case, dtype):
    reply, _ = service.ask(estimate_message(case[0].astype(dtype)))
    assert error_nm(reply, case[1]) < 1.5


def test_ping_states_the_version_and_the_limits(service):
    from aosense.estimation.limits import LIMITS

    reply, _ = service.ask([b'{"v": 1, "op": "ping"}'])
    assert reply["ok"] and reply["version"] == aosense.__version__
    assert reply["limits"].items() >= (LIMITS | {"request_bytes": 2**28, "queued": 4}).items()


def test_a_client_chooses_the_arrays_of_the_reply(service, frames):
    assert service.ask(estimate_message(frames, reply_arrays=[]))[1] == {}
    _, arrays = service.ask(estimate_message(frames, reply_arrays=["model", "measured"]))
    assert list(arrays) == ["model", "measured"]
    assert np.nanmax(np.abs(arrays["model"] - arrays["measured"])) < 0.1 * arrays["model"].max()


def test_tracking_starts_from_the_state_or_from_the_result(service, case):
    frames, truth_nm = case
    first, arrays = service.ask(estimate_message(frames, reply_arrays=["state"]))
    for request in (estimate_message(frames, arrays), estimate_message(frames, start=first["result"])):
        assert error_nm(service.ask(request)[0], truth_nm) < 1.5


def test_status_counts_requests_and_their_latency(service, frames):
    before = service.status()
    service.ask(estimate_message(frames))
    service.ask([b"{"])
    after = service.status()
    assert after["received"] - before["received"] == 3
    assert after["succeeded"] - before["succeeded"] == 2
    assert after["errors"]["bad_request"] - before["errors"].get("bad_request", 0) == 1
    assert 0 < after["latency_ms"]["median"] <= after["latency_ms"]["p99"] <= after["latency_ms"]["max"]


def declared(dtype="<u2", shape=(3, 64, 64), name="frames"):
    return {"arrays": [{"name": name, "dtype": dtype, "shape": shape}]}


@pytest.mark.parametrize(
    ("fields", "code", "words"),
    [
        ({"v": 2}, "bad_version", "not 2"),
        ({"v": True}, "bad_version", "not True"),
        ({"op": "estimat"}, "unknown_op", "did you mean 'estimate'"),
        ({"op": ["estimate"]}, "unknown_op", "unknown op"),
        ({"metod": "gs"}, "bad_request", "did you mean 'method'"),
        ({"path": "stack.fits"}, "bad_request", "unknown field 'path'"),
        ({"op": "ping"}, "bad_request", "unknown field 'optics'"),
        ({"deadline_s": -1}, "bad_request", "deadline_s"),
        ({"reply_arrays": ["opd"]}, "bad_request", "did you mean 'opd_m'"),
        ({"start": [1, 2]}, "bad_request", "earlier result"),
        ({"defocus_m": [float("nan"), 0, 1e-7]}, "bad_request", "NaN"),
        ({"arrays": []}, "bad_request", "1 parts"),
        (declared(dtype="|O"), "bad_request", "dtype '|O'"),
        (declared(dtype="<u4"), "bad_request", "49152 bytes, not 24576"),
        (declared(shape=(-3, -64, 64)), "bad_request", "shape"),
        (declared(shape=(2**32, 2**32, 2)), "too_large", "limit"),
        (declared(name="frame"), "bad_request", "did you mean 'frames'"),
        (declared(shape=(3 * 64 * 64,)), "bad_input", "frames"),
        ({"defocus_m": [0, 1e-7]}, "bad_input", "plane"),
        ({"optics": OPTICS | {"wavelength_m": 635}}, "bad_input", "wavelength"),
        ({"optics": OPTICS | {"pixel_size_m": 1e-9}}, "bad_input", "sampling"),
        ({"optics": OPTICS | {"pixel": 1e-6}}, "bad_input", "unknown optics key"),
        ({"max_noll": 10**9}, "bad_input", "max_noll"),
        ({"method": "magic"}, "bad_input", "unknown method"),
    ],
)
def test_a_bad_field_gets_its_code_and_its_cause(service, frames, fields, code, words):
    reply, _ = service.ask(estimate_message(frames, id="mine", **fields))
    assert (reply["id"], code_of(reply)) == ("mine", code)
    assert words in reply["error"]["message"]


@pytest.mark.parametrize(
    ("parts", "code"),
    [
        ([b""], "bad_request"),
        ([b"\xff\xfe\x00"], "bad_request"),
        ([b'{"v": 1, "op": "ping", "id": "\xff"}'], "bad_request"),
        ([b'{"v": 1, "op": "ping", "id": "\\ud800"}'], "bad_request"),
        ([b'{"v": 1, "op": "ping", "id": {}}'], "bad_request"),
        ([b"[1]"], "bad_request"),
        ([b"[" * 100_000], "bad_request"),
        ([b'{"v": 1, "op": "ping", "id": ' + b"[" * 500 + b"]" * 500 + b"}"], "bad_request"),
        ([b" " * 2**20], "too_large"),
        ([PUBLISHED_REQUEST], "bad_request"),
        (message(op="estimate"), "bad_request"),
        (message(op="cancel"), "bad_request"),
        (estimate_message(np.zeros((3, 64, 64))), "bad_input"),
        (estimate_message(np.full((3, 64, 64), np.nan)), "bad_input"),
        (estimate_message(np.ones((3, 64, 64), complex)), "bad_input"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("kind", [zmq.REQ, zmq.DEALER])
def test_a_malformed_message_gets_one_answer_and_the_service_lives(service, parts, code, kind):
    with service.socket(kind) as socket:
        socket.send_multipart(parts)
        assert json.loads(socket.recv_multipart()[-1])["error"]["code"] == code
        socket.send_multipart(message(op="ping", id=7))
        assert receive(socket)[0]["id"] == 7
