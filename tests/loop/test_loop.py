from dataclasses import replace

import numpy as np
import pytest

from aosense import InputError
from aosense.control import Frame, Loop, LoopState, MirrorLimits, Planes, Region, Step
from aosense.control.law.prediction import predict
from aosense.optics.zernike import pupil_coordinates, zernike_map
from tests.loop.doubles import bench, result_of


def test_measure_preview_apply_undo(rig):
    made = rig()
    loop = made.loop
    with pytest.raises(InputError, match="measure first"):
        loop.apply()
    loop.measure()
    preview = loop.preview()
    assert not np.any(made.mirror.sent) and loop.state.can_apply
    loop.apply()
    np.testing.assert_allclose(made.mirror.sent[-1], preview.command, atol=1e-12)
    assert preview.strehl == pytest.approx(made.truth.strehl(), abs=0.01) and preview.strehl > 0.95
    with pytest.raises(InputError, match="measure first"):
        loop.apply()
    loop.undo()
    assert not made.mirror.sent[-1].any() and not loop.state.can_undo


def test_a_beams_faint_rim_is_not_taken_for_ripple_that_a_correction_would_leave(rig):
    made = rig()
    x, y = pupil_coordinates(64)
    inside, coefficients_m = np.hypot(x, y) <= 1, 80e-9 * np.eye(65)[5 - 2]
    result = replace(
        result_of(coefficients_m),
        opd_m=inside * zernike_map(coefficients_m, 64),
        amplitude=inside * 0.4 ** (x**2 + y**2),
    )
    calibration = made.loop.state.calibration
    command = calibration.command_for({5: -80e-9})
    assert predict(result, calibration, 0 * command, command)[1] > 0.99


def test_an_estimate_that_is_not_ok_is_never_applied(rig):
    made = rig()
    made.solver.script = ["ambiguous"] * 2
    assert not made.loop.step().applied
    made.loop.measure()
    with pytest.raises(InputError, match="ambiguous"):
        made.loop.apply()
    assert not np.any(made.mirror.sent) and made.loop.state.best is None


def test_a_target_is_held_and_changing_it_is_not_a_falling_strehl(rig):
    made = rig()
    made.run(6)
    made.loop.set_control(target_m={5: 100e-9}, gain=0.5)
    assert len(made.run(10)) == 10
    assert made.truth.zernike_nm()[5] == pytest.approx(100, abs=1)
    assert made.loop.state.best.error_nm < 10


def test_lasting_bad_fits_open_the_loop_but_a_few_do_not(rig):
    made = rig()
    made.solver.script = [
        "poor_fit",
        InputError("no light"),
        "poor_fit",
        "poor_fit",
        "ok",
        *["saturated"] * 9,
    ]
    steps = made.run(20)
    assert [step.applied for step in steps] == [False] * 4 + [True] + [False] * 5
    assert steps[1].to_dict()["warnings"] == ["no light"]
    assert not made.loop.state.closed and "saturated" in made.loop.state.reason


def test_a_falling_strehl_opens_the_loop_on_its_best_shape(rig):
    made = rig()
    made.run(6)
    made.loop.set_control(modes=[4])
    made.run(1)
    made.truth.inject({5: 100e-9})
    assert len(made.run(20)) == 4
    assert "Strehl ratio fell" in made.loop.state.reason and "best shape" in made.loop.state.reason


def test_a_knock_that_the_loop_mends_does_not_open_it(rig):
    made = rig()
    made.run(6)
    made.loop.set_control(gain=0.1)
    made.run(1)
    made.truth.inject_random(1.5)
    assert len(made.run(25)) == 25 and made.loop.state.closed


def test_a_saturated_mirror_opens_the_loop(rig):
    made = rig(bench(limits=MirrorLimits(max_command=0.02)))
    assert len(made.run(20)) == 1 + 10
    assert "mirror is saturated" in made.loop.state.reason
    assert np.abs(made.mirror.sent).max() <= 0.02


def test_flat_zero_best_and_offsets(rig):
    made = rig()
    loop, flat = made.loop, np.linspace(-0.01, 0.01, 97)
    loop.set_flat(flat)
    made.run(5)
    best = loop.state.best.command
    before = made.truth.zernike_nm()
    loop.set_offsets({6: 40e-9})
    assert made.truth.zernike_nm()[6] - before[6] == pytest.approx(40, abs=1)
    shaped = made.mirror.sent[-1]
    loop.set_offsets(pokes={48: 0.1})
    np.testing.assert_allclose(made.mirror.sent[-1] - shaped, 0.1 * np.eye(97)[48], atol=1e-12)
    for action, expected in ((loop.go_zero, 0 * flat), (loop.go_flat, flat), (loop.go_best, best)):
        action()
        np.testing.assert_allclose(made.mirror.sent[-1], expected, atol=1e-12)
        assert not loop.state.closed and not loop.state.pokes
    for _ in range(3):
        loop.undo()
    assert loop.state.pokes == {48: 0.1} and loop.state.zernike_offsets_m == {6: 40e-9}


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda loop: loop.set_control(gain=float("nan")), "gain"),
        (lambda loop: loop.set_control(gian=0.5), "did you mean 'gain'"),
        (lambda loop: loop.set_control(target_m={200: 1e-9}), "beyond the calibration"),
        (lambda loop: loop.set_control(modes=[50]) or loop.set_sensing(max_noll=37), "Z50"),
        (lambda loop: loop.set_sensing(method="guess"), "unknown method"),
        (lambda loop: loop.set_sensing(planes=Planes([-5e-6, 5e-6], source="mirror")), "mirror's limits"),
        (lambda loop: loop.set_offsets(pokes={97: 0.1}), "actuator"),
        (lambda loop: loop.set_offsets({4: 50}), "offset"),
        (lambda loop: loop.set_flat(np.full(97, 2.0)), "from -1 to 1"),
        (lambda loop: loop.set_region(Region(250, 0, 64, 64)), "runs off the sensor"),
        (lambda loop: loop.set_exposure(-1), "exposure"),
    ],
)
def test_a_refused_request_leaves_the_loop_running(rig, request_, message):
    made = rig()
    made.run(1)
    sends = len(made.mirror.sent)
    with pytest.raises(InputError, match=message):
        request_(made.loop)
    assert len(made.mirror.sent) == sends and made.loop.tick().applied


@pytest.mark.parametrize("source", ["stage", "mirror"])
def test_no_frame_is_from_before_a_move(rig, source):
    prompt = rig(bench(source=source)).loop.measure().frames.astype(float)
    config = bench(source=source, stale_frames=2)
    late = rig(replace(config, camera=replace(config.camera, discard_frames=2))).loop.measure().frames
    careless = rig(config).loop.bench.acquire()
    assert np.linalg.norm(late - prompt) < 0.05 * np.linalg.norm(prompt) < np.linalg.norm(careless - prompt)


def test_the_stage_follows_the_bench_files_focus_and_direction(rig):
    config = bench()
    made = rig(
        replace(
            config,
            stage=replace(config.stage, focus_m=0.01, direction=-1),
            planes=Planes(z=[1e-3, 0, -2e-3]),
            camera=replace(config.camera, frames_per_plane=2),
        )
    )
    seen = {}
    made.loop.listen(
        lambda event: isinstance(event, Frame) and seen.update({event.plane: made.stage.position_m})
    )
    assert made.loop.measure().frames.shape == (2, 3, 64, 64)
    assert seen == pytest.approx({0: 0.009, 1: 0.01, 2: 0.012}) and made.stage.position_m == 0.01


def test_listeners_hear_frames_steps_and_states_until_they_leave(rig):
    made, heard = rig(), []
    leave = made.loop.listen(heard.append)
    step = made.loop.step()
    leave()
    made.loop.live()
    assert [type(event) for event in heard] == [LoopState, Frame, Frame, Frame, Step, LoopState]
    assert step.seconds["camera"] > 0 and step.seconds["control"] > 0


def test_a_bench_without_a_mirror_measures_and_says_why_it_cannot_correct():
    with Loop(replace(bench(), mirror=None)) as loop:
        step = loop.measure()
        truth = loop.bench.devices.truth.zernike_nm()
        assert step.ok and all(abs(step.result.zernike_nm[noll] - truth[noll]) < 1 for noll in range(4, 38))
        with pytest.raises(InputError, match=r"no \[mirror\]"):
            loop.step()
        loop.close_loop()
        steps = [loop.tick(), loop.tick(correct=False)]
        assert all(step.ok and not step.applied for step in steps) and loop.state.closed


def test_an_uncalibrated_mirror_cannot_make_the_planes(rig):
    with pytest.raises(InputError, match="calibrated first"):
        rig(bench(source="mirror"), calibrated=False).loop.measure()


def test_a_defocus_with_a_trace_of_high_orders_is_not_taken_for_the_wrong_unit(rig):
    made = rig(bench(source="mirror"))
    shape = np.zeros(135)
    shape[[2, -1]] = 1, 0.05
    made.loop.bench.configure(defocus_shape=shape)
    assert np.abs(made.loop.bench.estimator.diversity).max() < 1e-6
