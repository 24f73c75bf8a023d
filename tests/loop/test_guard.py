import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aosense import DeviceError, InputError
from aosense.control import MirrorLimits
from aosense.control.config import MirrorConfig
from aosense.control.correctors.mirror import CHANNELS, GuardedMirror
from tests.loop.doubles import RecordingMirror

ACTUATORS = 52
limit_sets = st.builds(
    MirrorLimits,
    max_command=st.floats(0.05, 1),
    max_step=st.none() | st.floats(0.05, 2),
    max_neighbour_difference=st.none() | st.floats(0.02, 2),
    max_sum=st.none() | st.floats(1, 50),
    max_sum_squares=st.none() | st.floats(0.1, 40),
)


def guarded(limits=None, safe_state="flat"):
    device = RecordingMirror()
    return device, GuardedMirror(
        device, MirrorConfig("any", limits=limits or MirrorLimits(), safe_state=safe_state)
    )


def assert_within(limits, device):
    sent = np.array([np.zeros(ACTUATORS), *device.sent])
    adjacent = np.linalg.norm(device.positions[:, None] - device.positions, axis=2) < 1.5
    for limit, sizes in (
        (limits.max_command, np.abs(sent)),
        (limits.max_step, np.abs(np.diff(sent, axis=0))),
        (limits.max_neighbour_difference, np.abs(sent[:, :, None] - sent[:, None])[:, adjacent]),
        (limits.max_sum, np.abs(sent).sum(axis=1)),
        (limits.max_sum_squares, (sent**2).sum(axis=1)),
    ):
        assert limit is None or sizes.max() <= limit


@settings(max_examples=60)
@given(
    limit_sets,
    st.lists(st.tuples(st.sampled_from(CHANNELS), st.floats(0, 30)), min_size=1, max_size=5),
    st.integers(0, 99),
)
def test_no_sum_of_channels_passes_any_limit(limits, moves, seed):
    device, mirror = guarded(limits)
    rng = np.random.default_rng(seed)
    for channel, size in moves:
        mirror.set(**{channel: size * rng.normal(size=ACTUATORS)})
    mirror.make_safe()
    assert_within(limits, device)
    assert not device.sent[-1].any()


@settings(max_examples=40)
@given(limit_sets, st.floats(0, 5), st.integers(0, 99))
def test_a_reserved_diversity_arrives_whole_however_hard_the_mirror_is_driven(limits, size, seed):
    device, mirror = guarded(limits)
    rng = np.random.default_rng(seed)
    bowl = np.sum(device.positions**2, axis=1) - 8
    planes = np.outer([-1, 0.5], 0.6 * bowl / mirror.bounds.load(bowl))
    mirror.reserve(planes)
    mirror.set(correction=size * rng.normal(size=ACTUATORS))
    held = device.sent[-1]
    for plane in planes:
        mirror.set(diversity=plane)
        np.testing.assert_allclose(device.sent[-1] - held, plane, atol=1e-8)
    assert_within(limits, device)


def test_an_allowed_sum_is_sent_exactly():
    device, mirror = guarded(MirrorLimits(max_step=0.1, max_neighbour_difference=0.5, max_sum=24))
    parts = np.random.default_rng(0).uniform(0.05, 0.1, (4, ACTUATORS))
    mirror.set(**dict(zip(CHANNELS, parts, strict=True)))
    np.testing.assert_allclose(device.sent[-1], parts.sum(axis=0), atol=1e-15)


def test_one_steep_actuator_does_not_shrink_the_rest():
    device, mirror = guarded(MirrorLimits(max_neighbour_difference=0.2))
    mirror.set(flat=np.full(ACTUATORS, 0.3), offset=0.6 * np.eye(ACTUATORS)[0])
    assert device.sent[-1][-1] == pytest.approx(0.3, abs=1e-3)
    assert mirror.clipped[0] and not mirror.clipped[-1]


def test_the_drivers_own_limit_binds_too():
    device = RecordingMirror()
    device.limits = MirrorLimits(max_sum=24)
    GuardedMirror(device, MirrorConfig("any", limits=MirrorLimits(max_sum=40))).set(
        flat=np.full(ACTUATORS, 0.9)
    )
    assert 23.99 < device.sent[-1].sum() <= 24


@pytest.mark.parametrize(
    "bad",
    [np.full(ACTUATORS, value) for value in (np.nan, np.inf, 1e308, 1j, "0")]
    + [np.zeros(ACTUATORS - 1), np.zeros((ACTUATORS, 1)), 0.0, None, []],
)
def test_a_bad_command_changes_nothing(bad):
    device, mirror = guarded()
    with pytest.raises(InputError):
        mirror.set(correction=np.full(ACTUATORS, 0.1), offset=bad)
    assert not device.sent and not mirror.channels["correction"].any()


def test_channels_cannot_be_changed_behind_the_guards_back():
    _, mirror = guarded()
    mine = np.zeros(ACTUATORS)
    mirror.set(offset=mine)
    mine[0] = np.nan
    assert not mirror.channels["offset"].any()
    with pytest.raises(ValueError, match="read-only"):
        mirror.channels["offset"][0] = 5


@pytest.mark.parametrize(("safe_state", "expected"), [("flat", 0.1), ("zero", 0.0), ("hold", 0.35)])
def test_safe_states(safe_state, expected):
    device, mirror = guarded(safe_state=safe_state)
    ones = np.ones(ACTUATORS)
    mirror.set_flat(0.1 * ones)
    mirror.set(correction=0.2 * ones, offset=0.05 * ones, diversity=0.3 * ones)
    mirror.make_safe()
    np.testing.assert_allclose(device.sent[-1], expected)


def test_a_second_interrupt_does_not_leave_the_mirror_half_way():
    limits = MirrorLimits(max_step=0.1)
    device, mirror = guarded(limits)
    mirror.set(correction=np.full(ACTUATORS, 0.8))
    send, interrupt_at = device.send, len(device.sent) + 3

    def interrupted(command):
        send(command)
        if len(device.sent) == interrupt_at:
            raise KeyboardInterrupt

    device.send = interrupted
    with pytest.raises(KeyboardInterrupt):
        mirror.make_safe()
    assert not device.sent[-1].any()
    assert_within(limits, device)


def test_the_step_limit_holds_after_a_send_that_failed_but_arrived():
    limits = MirrorLimits(max_step=0.1)
    device, mirror = guarded(limits)
    send = device.send

    def failing(command):
        send(command)
        if len(device.sent) == 5:
            raise DeviceError("no acknowledgement")

    device.send = failing
    with pytest.raises(DeviceError):
        mirror.set(correction=np.full(ACTUATORS, 0.8))
    mirror.make_safe()
    assert_within(limits, device)


def test_too_large_a_defocus_is_refused():
    with pytest.raises(InputError, match="90% of the mirror's limits"):
        guarded()[1].reserve(np.full((1, ACTUATORS), 0.9))
