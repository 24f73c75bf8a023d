"""The loop in focus, with the real estimator on the simulated bench."""

import json
import threading
from dataclasses import replace

import numpy as np
import pytest

from aosense import DeviceError, InputError
from aosense.cli.main import main
from aosense.control import Loop, LoopConfig, MirrorLimits
from aosense.control.registry import open_devices
from aosense.control.sensors.in_focus import FRAMES_BEFORE_A_STACK
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.stored import Bench, pack_bench
from aosense.io.calibrations import save_calibration
from aosense.io.flats import load_flat
from aosense.io.logs import read_log
from aosense_calibration import prepare
from tests.loop.doubles import RecordingMirror, bench, raising, true_calibration


class Focused:
    """Keeps the true Strehl ratio of each frame that the camera takes."""

    def __init__(self, config=None, sign=1, **settings):
        config = config or bench(source="mirror", aberration_rad=1.0, max_strehl=1.0, stale_frames=0)
        config = replace(config, loop=LoopConfig(in_focus=True, **settings))
        devices = open_devices(config)
        self.camera, self.truth, self.mirror = devices.camera, devices.truth, RecordingMirror(devices.mirror)
        self.loop = Loop(config, devices=replace(devices, mirror=self.mirror))
        calibration = true_calibration(self.loop.bench.identity, devices.mirror)
        self.calibration = replace(calibration, response_m=sign * calibration.response_m)
        self.loop.use_calibration(self.calibration)
        self.strehls, self.modes_nm, self.at_grab, grab = [], [], lambda: None, self.camera.grab

        def counted():
            self.at_grab()
            self.strehls.append(self.truth.strehl())
            self.modes_nm.append(np.array(list(self.truth.zernike_nm(66).values())))
            return grab()

        self.camera.grab = counted

    def run(self, steps):
        self.loop.close_loop()
        return [step for _ in range(steps) if (step := self.loop.tick())]

    def is_dithering(self):
        return not np.allclose(self.mirror.sent[-1], self.loop.bench.mirror.held, 0, 1e-12)


@pytest.fixture
def focused():
    made = []
    yield lambda *arguments, **settings: made.append(Focused(*arguments, **settings)) or made[-1]
    for each in made:
        each.loop.shut_down()


def test_it_captures_holds_and_recovers_from_a_knock_with_one_frame_a_step(focused):
    it = focused(dither_cost=0.005)
    steps = it.run(20)
    assert len(it.strehls) <= 21, "one frame a step, and one taken ahead"
    assert [step.ok for step in steps] == [False] * 2 + [True] * 18
    assert it.strehls[0] < 0.5 and min(it.strehls[8:]) > 0.97 * it.truth.best_strehl()
    # Each step reports its own frame, dither included, although the next was taken before it was solved.
    assert [step.result.strehl for step in steps[2:]] == pytest.approx(it.strehls[2:20], abs=0.02)
    costs = [1 - np.exp(-((step.to_dict()["dither_rms_nm"] * 2 * np.pi / 635) ** 2)) for step in steps[3:]]
    assert min(costs) > 0 and max(costs) <= 0.0051
    # The distance from the target leaves the dither out.
    for step, strehl, modes_nm in list(zip(steps, it.strehls, it.modes_nm, strict=False))[8:]:
        dither_nm = 1e9 * step.dither_m[2:]
        held_nm2 = -np.log(strehl) * (635 / (2 * np.pi)) ** 2 - (2 * modes_nm[2:] - dither_nm) @ dither_nm
        assert step.error_nm == pytest.approx(held_nm2**0.5, abs=3)

    it.truth.inject_random(1.0)
    assert not all(step.ok for step in it.run(12)) and it.loop.state.closed
    assert it.strehls[-1] > 0.97 * it.truth.best_strehl()


def test_a_knock_that_vibration_half_hides_is_not_followed_as_a_drift(focused):
    it = focused(bench("shaky", seed=4, aberration_rad=0.7), never_leave_focus=True)
    prepare(it.loop)
    assert it.run(14)[-1].ok
    it.truth.inject_random(0.4)
    steps = it.run(8)
    assert not all(step.ok for step in steps) and steps[-1].ok
    assert np.mean(it.strehls[-2:]) > 0.95 * it.truth.best_strehl()


def test_the_camera_works_while_the_last_frame_is_solved(focused):
    it = focused()
    it.run(6)
    exposing, solve, overlapped = threading.Event(), it.loop.bench.solve_in_focus, []
    it.at_grab = exposing.set
    it.loop.bench.solve_in_focus = lambda *given: overlapped.append(exposing.wait(30)) or solve(*given)
    sensor = it.loop._runs.closed.sensor
    sensor._ended_at = np.inf  # however slow this machine is, there was no pause
    sensor._ahead = sensor._ahead or sensor._expose()
    exposing.clear()
    assert it.loop.tick().ok and overlapped == [True]


def test_the_dither_comes_off_however_the_loop_opens(focused):
    it = focused(
        bench(source="mirror", safe_state="hold", aberration_rad=0.3, max_strehl=1.0, stale_frames=0)
    )
    loop = it.loop

    def stopped():
        loop.stop()
        for thread in threading.enumerate():
            if thread.name == "aosense stop":
                thread.join()

    def failed():
        it.at_grab = raising(OSError("unplugged"))
        with pytest.raises(DeviceError):
            loop.tick()

    endings = (
        loop.open_loop, stopped, lambda: loop.tick(correct=False), loop.measure, loop.go_best, loop.undo,
        lambda: loop.set_control(in_focus=False), failed,
    )  # fmt: skip
    for ending in endings:
        loop.set_control(in_focus=True)
        it.run(1)
        assert it.is_dithering()
        ending()
        assert not it.is_dithering(), ending


def test_the_guard_limits_the_dither_too(focused):
    limits = MirrorLimits(max_command=0.25, max_step=0.02)
    it = focused(bench(source="stage", limits=limits, aberration_rad=1.0, max_strehl=1.0, stale_frames=0))
    assert it.run(10)[-1].ok and it.strehls[-1] > 0.9 * it.truth.best_strehl()
    sent = np.array(it.mirror.sent)
    assert np.abs(sent).max() <= 0.25 and np.abs(np.diff(sent, axis=0)).max() <= 0.02


def test_a_lost_lock_takes_a_stack_unless_it_must_not(focused):
    for never in (False, True):
        it = focused(never_leave_focus=never)
        it.run(6)
        it.camera.set_shutter(True)
        steps = it.run(FRAMES_BEFORE_A_STACK + 1)
        it.camera.set_shutter(False)
        steps += it.run(8)
        assert any(step.dither is None for step in steps) != never
        assert steps[-1].ok and steps[-1].dither is not None and it.loop.state.closed
    it.camera.set_shutter(True)
    it.run(60)
    assert "the lock was lost" in it.loop.state.reason and "no light" in it.loop.state.reason
    assert not it.is_dithering()


def test_a_badly_learnt_bench_is_set_aside_where_no_stack_may_mend_it(focused):
    it = focused(never_leave_focus=True)
    vague = Bench({"fine_phase": np.zeros(138)}, {"fine_phase": np.full(138, 1e-3)}, stacks=1)
    packed = pack_bench(vague, Geometry(it.loop.bench.estimator))
    it.loop.use_calibration(replace(it.calibration, bench=packed))
    steps = it.run(FRAMES_BEFORE_A_STACK + 8)
    assert not any(step.ok for step in steps[:FRAMES_BEFORE_A_STACK]) and steps[-1].ok
    assert "without the stored beam" in steps[FRAMES_BEFORE_A_STACK - 1].remedy
    assert it.strehls[-1] > 0.95 * it.truth.best_strehl()


def test_a_mirror_that_dies_is_found_out_and_not_wound_up(focused):
    it = focused(never_leave_focus=True)
    it.mirror.inner = None
    assert not any(step.ok for step in it.run(30))
    assert "does not respond" in it.loop.state.reason
    assert not it.mirror.sent[-1].any() and it.loop.state.best is None


def test_a_calibration_of_the_wrong_sign_never_makes_the_twin_ok(focused):
    it = focused(sign=-1, never_leave_focus=True)
    assert not any(step.ok for step in it.run(3))


def test_the_command_logs_each_frame_and_saves_a_flat_without_the_dither(focused, tmp_path, capsys):
    it = focused(bench("ordinary"))
    save_calibration(it.calibration, tmp_path / "known.fits")
    flags = f"--bench ordinary --calibration {tmp_path / 'known.fits'} --folder {tmp_path} --save-flat held"
    assert main(["loop", "--in-focus", "--steps", "34", "--json", *flags.split()]) == 0
    document = json.loads(capsys.readouterr().out)
    steps = document["steps"]
    assert document["status"] == "ok" and len(steps) == 35 and document["frames_per_s"] > 0
    assert steps[0]["true_strehl"] < 0.3 and steps[0]["dither_rms_nm"] == 0
    # This calibration knows nothing of the polish, whose light must not be corrected into a twin.
    assert min(step["true_strehl"] for step in steps[10:]) > 0.975 * document["best_strehl"]
    held = [record["command"] for record in read_log(document["files"]["log"]) if record["kind"] == "step"]
    flat = load_flat(document["files"]["flat"], it.loop.bench.identity).command
    assert len(held) == 35 and np.abs(np.array(held) - flat).max(axis=1).min() < 1e-5
    it.mirror.send(flat)
    # A dither in the shape of what is left gains in one frame of a pair, and loses more in the other.
    assert it.truth.strehl() > np.mean([step["true_strehl"] for step in steps[10:]])


@pytest.mark.parametrize("settings", [{"in_focus": "yes"}, {"dither_cost": 0}, {"dither_cost": 2}])
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        LoopConfig(**settings)
