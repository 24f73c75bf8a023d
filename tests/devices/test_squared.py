"""A response that goes as the voltage squared: linear above the driver, and within its limits below."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aosense import InputError
from aosense.control.config import MirrorConfig
from aosense.control.correctors.mirror import GuardedMirror
from aosense.control.devices import MirrorLimits
from aosense.control.layouts import layout_positions
from aosense.control.limits import Bounds
from aosense.control.registry import open_in_bench
from aosense.io.bench_file import bench_from_document, bench_to_document, load_bench
from tests.devices import rigs

BENCH = load_bench("membrane")


class Amplifier:
    """A lab's driver, which checks nothing."""

    name, positions = "amplifier", layout_positions([2, 3, 2])

    def __init__(self, sent, limits=None):
        self.send, self.limits = sent.append, limits

    def close(self):
        pass


def open_squared(sent, own_limits=None, **keys):
    config = MirrorConfig(
        f"{__name__}:Amplifier", {"sent": sent, "limits": own_limits}, response="squared", **keys
    )
    return open_in_bench("mirror", replace(BENCH, mirror=config), None, None), config


@pytest.mark.parametrize("bias", [0.5, 0.5**0.5])
def test_the_square_of_the_voltage_is_linear_in_the_command(bias):
    sent, command = [], np.linspace(-1, 1, 7)
    mirror, _ = open_squared(sent, bias_voltage=bias)
    mirror.send(command)
    assert ((sent[0] + 1) / 2) ** 2 == pytest.approx(bias**2 * (1 + command))
    for bad in (command[1:], 1.01 * command, np.nan * command):
        with pytest.raises(InputError):
            mirror.send(bad)
    assert len(sent) == 1 and mirror.name != Amplifier.name


LIMITS = st.builds(
    MirrorLimits,
    st.floats(0.05, 1),
    st.none() | st.floats(0.2, 2),
    st.none() | st.floats(0.1, 2),
    st.none() | st.none() | st.floats(0.1, 7),
    st.none() | st.none() | st.floats(0.1, 7),
)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(LIMITS, st.none() | LIMITS, st.just(0.5) | st.floats(0.3, 0.8), st.integers(0, 1000))
def test_no_limit_on_the_voltage_is_widened(limits, own_limits, bias, seed):
    sent, strictest = [], limits.within(own_limits)
    try:
        guard = GuardedMirror(*open_squared(sent, own_limits, limits=limits, bias_voltage=bias))
    except InputError:
        outside = abs(2 * bias - 1) > strictest.max_command - 0.01
        assert bias != 0.5 and (outside or strictest.max_sum or strictest.max_sum_squares)
        return
    rng = np.random.default_rng(seed)
    for level in (0, -3, 3, -0.9):
        guard.set(offset=level + rng.normal(size=7))
    bounds = Bounds.of(strictest, Amplifier.positions)
    assert max(map(bounds.load, sent)) <= 1 + 1e-6
    assert np.abs(np.diff(sent, axis=0)).max() <= bounds.step + 1e-6


def test_a_driver_that_takes_the_root_itself_is_refused_and_closed(monkeypatch):
    stub = rigs.BmcStub(monkeypatch)
    config = replace(BENCH, mirror=MirrorConfig("bmc", {"serial": "17DW019#122"}, response="squared"))
    with pytest.raises(InputError, match="already takes the square root"):
        open_in_bench("mirror", config, None, None)
    assert not stub.is_open and not stub.sent


def test_the_keys_in_a_bench_file():
    document = bench_to_document(BENCH)
    document["mirror"]["bias_voltage"] = 0.7
    with pytest.raises(InputError, match='without response = "squared"'):
        bench_from_document(document)
    document["mirror"]["response"] = "squared"
    assert bench_to_document(bench_from_document(document)) == document
