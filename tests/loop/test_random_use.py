"""Whatever is asked of a loop, and whatever fails meanwhile, no command breaks a limit."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from aosense import DeviceError, InputError, ServiceError
from aosense.control import MirrorLimits, Planes, Stopped
from aosense.control.config.simulation import SimulatedFault
from aosense.estimation.focus.estimator import InFocusResult
from tests.loop.doubles import PerfectSolver, Rig, bench, raising
from tests.loop.fault_table import broken_limits

LIMITS = st.builds(
    MirrorLimits,
    max_command=st.floats(0.05, 1),
    max_step=st.none() | st.floats(0.03, 0.5),
    max_neighbour_difference=st.none() | st.floats(0.05, 0.5),
    max_sum=st.none() | st.floats(2, 40),
    max_sum_squares=st.none() | st.floats(0.2, 10),
)
SIZES_M = st.dictionaries(st.integers(2, 20), st.floats(-3e-6, 3e-6), max_size=3)
COMMANDS = st.integers(0, 99).map(lambda seed: np.random.default_rng(seed).uniform(-1, 1, 97))
ERRORS = st.sampled_from([DeviceError("unplugged"), OSError("USB"), KeyboardInterrupt()])
PLAIN = [
    "live",
    "measure",
    "step",
    "close_loop",
    "open_loop",
    "stop",
    "reconnect",
    "relax",
    "go_flat",
    "go_zero",
    "go_best",
    "undo",
]


def call(name, *arguments, **named):
    return st.tuples(st.just(name), st.tuples(*arguments), st.fixed_dictionaries({}, optional=named))


CALLS = st.one_of(
    st.sampled_from(PLAIN).flatmap(call),
    call("run", st.integers(1, 4)),
    call("tick", st.booleans()),
    call("apply", st.floats(0, 2)),
    call("set_limits", LIMITS),
    call("set_flat", COMMANDS),
    call("set_offsets", SIZES_M, st.dictionaries(st.integers(0, 96), st.floats(-2, 2), max_size=3)),
    call("set_sensing", planes=st.floats(5e-8, 2e-6).map(lambda m: Planes([-m, 0, m]))),
    call(
        "set_control",
        gain=st.floats(0, 2),
        target_m=SIZES_M,
        modes=st.just([4, 5]),
        in_focus=st.booleans(),
        sharpen=st.sampled_from([None, "contrast"]),
    ),
    call("fault", st.sampled_from(SimulatedFault), st.booleans()),
    call("knock", SIZES_M.map(lambda sizes: {noll: m / 10 for noll, m in sizes.items()})),
    call("fail_at_frame", st.integers(1, 8), ERRORS),
    call("fail_at_send", st.integers(1, 8), ERRORS),
    call("solve_as", st.sampled_from(["poor_fit", ServiceError("gone"), InputError("unusable")])),
)


class AnySolver(PerfectSolver):
    def estimate_in_focus(self, estimator, frame, change_m, start=None, cancel=None):
        result = self.estimate(estimator.setup, frame, start, cancel)
        dither_m = 3e-8 * self._rng.normal(size=estimator.max_noll - 1)
        return InFocusResult(**vars(result), dither_m=dither_m, locked=False)

    def estimate(self, *arguments, **named):
        result = super().estimate(*arguments, **named)
        return replace(result, opd_m=np.zeros_like(result.amplitude))


def fail_at_send(rig, number, error):
    left = [number]

    def count():
        left[0] -= 1
        if left[0] == 0:
            raise error

    rig.mirror.before_send = count


@settings(max_examples=60)
@given(LIMITS, st.sampled_from(["stage", "mirror"]), st.sampled_from(["flat", "zero", "hold"]), st.data())
def test_no_send_breaks_a_limit(limits, source, safe_state, data):
    rig = Rig(bench(source=source, safe_state=safe_state, hysteresis=0.05), calibrated=True)
    loop, sent = rig.loop, rig.mirror.sent
    loop.bench._solver = rig.solver = AnySolver(rig.truth)
    loop.use_calibration(replace(loop.state.calibration, hysteresis=0.05, hysteresis_swing=0.5))
    loop.set_control(modes=range(4, 8))
    loop.set_limits(limits)
    others = {
        "run": rig.run,
        "fault": rig.truth.set_fault,
        "knock": rig.truth.inject,
        "fail_at_frame": lambda number, error: rig.at_frame(number, raising(error)),
        "fail_at_send": lambda number, error: fail_at_send(rig, number, error),
        "solve_as": lambda action: rig.solver.script.extend([action] * 3),
    }
    for name, arguments, named in [
        *data.draw(st.lists(CALLS, min_size=8, max_size=20)),
        ("shut_down", (), {}),
    ]:
        before = len(sent) - 1
        with suppress(InputError, DeviceError, ServiceError, Stopped, KeyboardInterrupt):
            (others.get(name) or getattr(loop, name))(*arguments, **named)
        limits = loop.state.limits
        # A mirror that new limits have left outside them may only come in step by step.
        outside = list(broken_limits(sent[before:][:1], rig.mirror.positions, replace(limits, max_step=None)))
        rules = MirrorLimits(max_step=limits.max_step) if outside else limits
        assert not list(broken_limits(sent[before + 1 :], rig.mirror.positions, rules, sent[before])), name
        if outside and "mirror" not in loop.state.lost and len(sent) > before + 1:
            assert not list(broken_limits(sent[-1:], rig.mirror.positions, limits, sent[-1])), name
