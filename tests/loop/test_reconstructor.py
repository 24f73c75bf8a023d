import numpy as np
import pytest
from scipy.optimize import minimize

from aosense import InputError
from aosense.control import Calibration, LoopConfig, MirrorLimits
from aosense.control.calibration import Identity
from aosense.control.law.reconstructor import Reconstructor
from aosense.control.layouts import layout_positions
from aosense.control.limits import Bounds
from tests.loop.doubles import result_of

RESPONSE_M = 1e-7 * np.random.default_rng(0).normal(size=(36, 52))
ABERRATION_M = 2e-8 * np.random.default_rng(1).normal(size=36)
CALIBRATION = Calibration(
    identity=Identity("mirror", 52, "camera", 635e-9, 2.17),
    response_m=RESPONSE_M,
    positions=layout_positions("mirao-52"),
)


def settle(settings=None, aberration_m=ABERRATION_M, command=None, steps=60, **more):
    command = np.zeros(52) if command is None else command
    for _ in range(steps):
        command = CALIBRATION.next_command(
            result_of(aberration_m + RESPONSE_M @ command), command, settings, **more
        )
    return command, aberration_m + RESPONSE_M @ command


@pytest.mark.parametrize(
    "limits",
    [
        MirrorLimits(0.3),
        MirrorLimits(max_neighbour_difference=0.2),
        MirrorLimits(max_sum=8),
        MirrorLimits(max_sum_squares=2),
        MirrorLimits(0.4, None, 0.3, 9, 2.5),
    ],
)
def test_the_limited_command_is_as_good_as_scipys(limits):
    rng = np.random.default_rng(0)
    response = np.linalg.qr(rng.normal(size=(52, 36)))[0].T * np.geomspace(1, 0.02, 36)[:, None]
    error, bounds = response @ rng.normal(0, 0.6, 52), Bounds.of(limits, CALIBRATION.positions)
    matrix = np.vstack([response, 0.01 * np.eye(52)])

    def residual(command):
        return matrix @ command + np.append(error, np.zeros(52))

    # In the command's positive and negative parts, the sum of magnitudes is smooth.
    join = np.hstack([np.eye(52), -np.eye(52)])
    steps = join[bounds.pairs[:, 0]] - join[bounds.pairs[:, 1]]
    rows = np.vstack([steps, -steps, np.ones(104)])
    most = np.concatenate([bounds.difference, bounds.difference, [limits.max_sum or 99]])
    best = minimize(
        lambda parts: (np.sum(residual(join @ parts) ** 2), 2 * residual(join @ parts) @ matrix @ join),
        np.zeros(104),
        jac=True,
        method="SLSQP",
        bounds=[(0, limits.max_command)] * 104,
        constraints=[
            {"type": "ineq", "fun": lambda parts: most - rows @ parts, "jac": lambda parts: -rows},
            {
                "type": "ineq",
                "fun": lambda parts: (limits.max_sum_squares or 99) - parts @ parts,
                "jac": lambda parts: -2 * parts,
            },
        ],
    )
    ours = Reconstructor(response, 0.01).step(np.zeros(52), error, np.zeros(52), 1.0, bounds)
    assert bounds.load(ours) <= 1 and np.sum(residual(ours) ** 2) == pytest.approx(best.fun, rel=0.03)


def test_a_step_removes_the_gains_share_and_leaves_tilt_alone():
    _, left = settle(LoopConfig(gain=0.4), steps=1)
    np.testing.assert_allclose(left[2:], 0.6 * ABERRATION_M[2:], atol=2e-10)
    np.testing.assert_allclose(left[:2], ABERRATION_M[:2], atol=3e-9)


def test_a_leak_settles_where_the_closed_form_says():
    _, left = settle(LoopConfig(gain=0.5, leak=0.1))
    np.testing.assert_allclose(left[2:], ABERRATION_M[2:] * 0.1 / 0.6, atol=3e-10)


def test_only_chosen_modes_and_targets_move():
    _, left = settle(LoopConfig(modes=[2, 3, 5], target_m={7: 30e-9}))
    expected = ABERRATION_M.copy()
    expected[[0, 1, 3, 5]] = 0, 0, 0, 30e-9
    np.testing.assert_allclose(left, expected, atol=3e-10)


def test_nothing_winds_up_while_the_mirror_is_saturated():
    limits = MirrorLimits(max_command=0.5, max_sum=15)
    stuck, _ = settle(aberration_m=100 * ABERRATION_M, steps=100, limits=limits)
    assert np.abs(stuck).max() <= 0.5 and 14.9 < np.abs(stuck).sum() <= 15
    _, left = settle(command=stuck, steps=6, limits=limits)
    assert np.linalg.norm(left[2:]) < 0.05 * np.linalg.norm(ABERRATION_M)


def test_another_systems_mirror_gets_one_allowed_step():
    command, _ = settle(steps=1, limits=MirrorLimits(max_step=0.01))
    assert 0.005 < np.abs(command).max() <= 0.01


def test_an_estimate_that_is_not_ok_moves_nothing():
    command = np.full(52, 0.2)
    after = CALIBRATION.next_command(result_of(ABERRATION_M, "poor_fit"), command, LoopConfig(leak=0.5))
    np.testing.assert_array_equal(after, command)


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="51 values, but the mirror has 52"):
        CALIBRATION.next_command(result_of(ABERRATION_M), np.zeros(51))
    with pytest.raises(InputError, match="Z50 is beyond the calibration"):
        CALIBRATION.next_command(result_of(ABERRATION_M), np.zeros(52), LoopConfig(target_m={50: 1e-9}))
