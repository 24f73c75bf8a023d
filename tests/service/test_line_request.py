import numpy as np
import pytest

from aosense.line import MAX_SAMPLES
from tests.service.harness import code_of, message

FIELD = np.random.default_rng(1).normal(size=(15, 2)) @ [1, 1j]
TRACE = np.abs(np.fft.fft([40, *FIELD], 64)) ** 2


def test_a_trace_gives_its_field(service):
    reply, arrays = service.ask(message({"intensity": TRACE}, op="line", length=15))
    assert reply["result"]["status"] == "ok"
    np.testing.assert_allclose(arrays["field"], FIELD, atol=1e-3)
    np.testing.assert_allclose(reply["result"]["amplitude"], np.abs(FIELD), atol=1e-3)


def test_ping_states_the_longest_trace(service):
    assert service.ask(message(op="ping"))[0]["limits"]["line_samples"] == MAX_SAMPLES


def test_a_background_is_a_number_or_an_array(service):
    for data, fields in (({}, {"background": 7}), ({"background": np.full(64, 7, "u1")}, {})):
        request = message({"intensity": TRACE + 7, **data}, op="line", length=15, samples=False, **fields)
        reply, arrays = service.ask(request)
        assert "amplitude" not in reply["result"]
        np.testing.assert_allclose(arrays["field"], FIELD, atol=1e-3)


@pytest.mark.parametrize(
    ("data", "fields", "code"),
    [
        ({}, {}, "bad_request"),
        ({"intensity": TRACE}, {"lenght": 15}, "bad_request"),
        ({"intensity": TRACE, "background": TRACE}, {"background": 1}, "bad_request"),
        ({"intensity": TRACE}, {"length": 10**9}, "bad_input"),
        ({"intensity": TRACE.reshape(8, 8)}, {}, "bad_input"),
        ({"intensity": TRACE * np.nan}, {}, "bad_input"),
    ],
)
def test_a_bad_line_request_is_refused(service, data, fields, code):
    assert code_of(service.ask(message(data, op="line", **fields))[0]) == code
