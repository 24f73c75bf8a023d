import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from aosense import InputError
from aosense.service import wire
from aosense.service.address import check_exposure, endpoint
from aosense.service.arrays import decode_arrays, encode_message
from aosense.service.cache import Cache
from aosense.service.sockets import split_route
from tests.service.strategies import damaged_messages

NUMBER_TYPES = (
    hnp.integer_dtypes() | hnp.unsigned_integer_dtypes() | hnp.floating_dtypes() | hnp.boolean_dtypes()
)


@settings(max_examples=60)
@given(hnp.arrays(NUMBER_TYPES, hnp.array_shapes(max_dims=4, max_side=3)))
def test_arrays_survive_in_any_byte_order_and_layout(array):
    parts = encode_message({"v": 1, "op": "estimate"}, {"frames": array.T})
    received = decode_arrays(wire.decode_request(parts).specs, parts[1:])
    np.testing.assert_array_equal(received["frames"], array.T)


def test_masked_pixels_are_sent_as_nan():
    parts = encode_message({}, {"frames": np.ma.array([1, 2], mask=[False, True])})
    np.testing.assert_array_equal(np.frombuffer(parts[1]), [1, np.nan])


@settings(max_examples=300)
@given(st.lists(st.binary(max_size=40), max_size=3) | damaged_messages(np.ones((3, 2, 2), "<u2")))
def test_the_decoder_accepts_or_refuses_and_does_nothing_else(parts):
    try:
        request = wire.decode_request(parts)
    except wire.Refusal as refusal:
        (reply,) = wire.error_reply(wire.salvage_id(parts), refusal.code, str(refusal))
        assert json.loads(reply)["error"]["code"] in wire.INPUT_CODES
    else:
        arrays = decode_arrays(request.specs, parts[1:])
        assert [array.tobytes() for array in arrays.values()] == parts[1:]


@pytest.mark.parametrize(("depth", "accepted"), [(wire.MAX_DEPTH, True), (wire.MAX_DEPTH + 1, False)])
def test_the_depth_limit_is_the_stated_one(depth, accepted):
    text = b'{"a": [], "b":' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"
    if accepted:
        assert wire.decode_header(text) == json.loads(text)
    else:
        with pytest.raises(wire.Refusal, match="nested"):
            wire.decode_header(text)


@pytest.mark.parametrize(
    "route", [[b"\0abcd"], [b"\0abcd", b""], [b"\0abcd", b"{12}", b""], [b"\0abcd", b"a proxy's client", b""]]
)
@pytest.mark.parametrize("body", [[b'{"v":1}'], [b'{"v":1}', b""], [b' {"v":1}', b"12", b""]])
def test_the_return_route_is_told_from_the_request(route, body):
    assert split_route(route + body) == (route, body)


@pytest.mark.parametrize(
    "address", ["tcp://127.0.0.1:5555", "tcp://127.8.0.1:*", "localhost:0", "tcp://[::1]:1"]
)
def test_loopback_needs_no_keys(address):
    assert check_exposure(address, has_keys=False, insecure=False) is None


@pytest.mark.parametrize("host", ["0.0.0.0", "*", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example", "0"])
def test_any_other_address_needs_keys_or_the_flag(host):
    with pytest.raises(InputError, match=r"--keys.*--insecure"):
        check_exposure(f"tcp://{host}:5555", has_keys=False, insecure=False)
    check_exposure(f"tcp://{host}:5555", has_keys=True, insecure=False)
    check_exposure(f"tcp://{host}:5555", has_keys=False, insecure=True)


@pytest.mark.parametrize(
    "address", ["", "5555", "tcp://127.0.0.1", "tcp://127.0.0.1:70000", "http://127.0.0.1:80", "tcp://*:5555"]
)
def test_what_a_client_cannot_connect_to_is_refused(address):
    with pytest.raises(InputError):
        endpoint(address)


def test_an_ipc_address_may_not_name_a_file():
    with pytest.raises(InputError, match="would delete"):
        endpoint(f"ipc://{__file__}", binding=True)


def borrow(cache, key):
    with cache.borrow([key], object) as value:
        return value


def test_the_cache_keeps_the_most_recently_used():
    cache = Cache(max_entries=2)
    first, second = borrow(cache, b"1"), borrow(cache, b"2")
    assert borrow(cache, b"1") is first
    borrow(cache, b"3")
    assert len(cache) == 2
    assert borrow(cache, b"1") is first
    assert borrow(cache, b"2") is not second


def test_the_cache_is_bounded_in_bytes_but_holds_the_latest():
    cache = Cache(max_bytes=10)
    borrow(cache, b"small")
    large = borrow(cache, b"x" * 11)
    assert len(cache) == 1
    assert borrow(cache, b"x" * 11) is large


def test_what_an_estimator_builds_counts_against_the_bound(estimator, frames):
    cache = Cache(max_bytes=100_000)
    with cache.borrow([b"1"], lambda: estimator):
        borrow(cache, b"2")
    assert len(cache) == 2
    estimator.estimate(frames)
    borrow(cache, b"3")
    assert len(cache) == 1


def test_an_interruption_drops_a_value_but_bad_input_does_not():
    cache = Cache()
    first = borrow(cache, b"1")
    with pytest.raises(InputError), cache.borrow([b"1"], object):
        raise InputError("no light")
    assert borrow(cache, b"1") is first
    with pytest.raises(KeyboardInterrupt), cache.borrow([b"1"], object):
        raise KeyboardInterrupt
    assert borrow(cache, b"1") is not first
