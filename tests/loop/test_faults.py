"""Each fault strikes while the mirror holds a correction, and where it can, a diversity too."""

import threading
from dataclasses import replace

import numpy as np
import psutil
import pytest

from aosense import DeviceError, InputError, ServiceError
from aosense.control import Loop, Region, Stopped
from aosense.control.config import CameraConfig
from aosense.service import connect
from aosense_calibration import calibrate
from tests.loop.doubles import bench, raising

FLAT = np.linspace(-0.02, 0.02, 97)


def running(rig, safe_state="flat", source="mirror"):
    made = rig(bench(source=source, safe_state=safe_state))
    made.loop.set_flat(FLAT)
    made.run(2)
    return made


@pytest.mark.parametrize("safe_state", ["flat", "zero", "hold"])
@pytest.mark.parametrize(
    ("error", "seen"),
    [
        (DeviceError("unplugged"), DeviceError),
        (OSError("USB"), DeviceError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_fault_in_mid_stack_ends_in_the_safe_state(rig, safe_state, error, seen):
    made = running(rig, safe_state)
    held = made.mirror.sent[-1]

    def strike():
        assert np.abs(made.mirror.sent[-1] - held).max() > 0.05
        raise error

    made.at_frame(2, strike)
    with pytest.raises(seen):
        made.loop.tick()
    np.testing.assert_allclose(
        made.mirror.sent[-1], {"flat": FLAT, "zero": 0 * FLAT, "hold": held}[safe_state]
    )
    assert not made.loop.state.closed and made.loop.state.reason
    assert ("camera" in made.loop.state.lost) == (seen is DeviceError)


@pytest.mark.parametrize("error", [ServiceError("gone"), ZeroDivisionError()])
def test_after_a_failed_solve_the_mirror_is_safe_and_the_correction_can_be_had_back(rig, error):
    made = running(rig)
    held = made.mirror.sent[-1]
    made.solver.script = [error]
    with pytest.raises(type(error)):
        made.loop.tick()
    np.testing.assert_array_equal(made.mirror.sent[-1], FLAT)
    made.loop.reconnect()
    assert made.solver.reconnections == isinstance(error, ServiceError) and not made.loop.state.lost
    made.loop.undo()
    np.testing.assert_array_equal(made.mirror.sent[-1], held)


def test_a_busy_service_is_asked_again(rig):
    made = running(rig)
    made.solver.script = [ServiceError("full", "busy")]
    assert made.loop.tick().applied


def test_a_failing_listener_is_a_fault_like_any_other(rig):
    made = running(rig)
    leave = made.loop.listen(raising(RuntimeError("a bug")))
    with pytest.raises(RuntimeError):
        made.loop.tick()
    leave()
    np.testing.assert_array_equal(made.mirror.sent[-1], FLAT)


def test_a_killed_service_is_reported_and_restarted(rig):
    before = set(psutil.Process().children(recursive=True))
    with connect() as client:
        made = rig(bench(source="mirror"), solver=client)
        made.loop.set_flat(FLAT)
        assert made.run(1)[0].applied
        ours = set(psutil.Process().children(recursive=True)) - before
        for process in ours:
            process.kill()
        with pytest.raises(ServiceError):
            made.loop.tick()
        np.testing.assert_array_equal(made.mirror.sent[-1], FLAT)
        assert list(made.loop.state.lost) == ["service"]
        made.loop.reconnect()
        assert made.loop.measure().ok


class UnpluggableCamera:
    name, sensor_shape, saturation = "unpluggable", (128, 128), 255
    plugged = True

    def __init__(self):
        self.exposure_s, self.region = 0.01, Region(0, 0, 128, 128)
        self.grab()

    def set_exposure(self, seconds):
        self.exposure_s = seconds
        return seconds

    def set_region(self, region):
        self.region = region
        return region

    def grab(self):
        if not self.plugged:
            raise OSError("no such device")
        return np.zeros((self.region.height, self.region.width), np.uint8)

    def close(self):
        pass


def test_a_lost_camera_comes_back_with_its_settings(monkeypatch):
    with Loop(replace(bench(), camera=CameraConfig(f"{__name__}:UnpluggableCamera"))) as loop:
        loop.set_exposure(0.5)
        loop.set_region(Region(8, 8, 32, 48))
        first = loop.bench.devices.camera
        monkeypatch.setattr(UnpluggableCamera, "plugged", False)
        for attempt in (loop.live, loop.reconnect):
            with pytest.raises(DeviceError, match="no such device"):
                attempt()
            assert list(loop.state.lost) == ["camera"]
        monkeypatch.setattr(UnpluggableCamera, "plugged", True)
        loop.reconnect()
        assert loop.bench.devices.camera is not first and loop.bench.devices.camera.exposure_s == 0.5
        assert loop.live().pixels.shape == (48, 32) and not loop.state.lost


def test_a_lost_mirror_does_not_keep_the_other_devices_open(rig):
    made = running(rig)
    made.mirror.before_send = raising(DeviceError("no power"))
    with pytest.raises(DeviceError, match="no power"), made.loop:
        made.loop.tick()
    assert made.mirror.closed
    with pytest.raises(DeviceError, match="closed"):
        made.camera.grab()


@pytest.mark.parametrize("source", ["stage", "mirror"])
def test_stop_in_mid_stack_removes_the_diversity_and_holds(rig, source):
    made = running(rig, source=source)
    held = made.mirror.sent[-1]
    made.at_frame(2, made.loop.stop)
    with pytest.raises(Stopped):
        made.loop.tick()
    np.testing.assert_array_equal(made.mirror.sent[-1], held)
    assert source == "mirror" or made.stage.position_m == 0
    assert made.loop.tick() is None and made.loop.measure().ok


def test_stop_from_another_thread_ends_a_long_solve(rig):
    made = running(rig)
    held = made.mirror.sent[-1]

    def long_solve(cancel):
        threading.Thread(target=made.loop.stop).start()
        assert cancel.wait(20)
        raise ServiceError("cancelled", "cancelled")

    made.solver.script = [long_solve]
    with pytest.raises(Stopped):
        made.loop.tick()
    np.testing.assert_array_equal(made.mirror.sent[-1], held)
    assert not made.loop.state.lost


@pytest.mark.parametrize("frame", [5, 100, 250])
@pytest.mark.parametrize("fault", [False, True])
def test_an_ended_calibration_leaves_no_pattern_and_no_half_made_settings(rig, frame, fault):
    made = running(rig, "hold", "stage")
    held, sensing, calibration = made.mirror.sent[-1], made.loop.bench.sensing, made.loop.state.calibration
    made.at_frame(frame, raising(DeviceError("unplugged")) if fault else made.loop.stop)
    with pytest.raises(DeviceError if fault else Stopped):
        calibrate(made.loop)
    np.testing.assert_allclose(made.mirror.sent[-1], held, atol=1e-12)
    assert vars(made.loop.bench.sensing) == vars(sensing) and made.loop.state.calibration is calibration
    assert made.loop.live().pixels.max() > 1000


def test_shutting_down_does_not_wait_for_a_stuck_camera(rig):
    made = running(rig)
    stuck, freed, ended = threading.Event(), threading.Event(), []
    made.at_frame(2, lambda: (stuck.set(), freed.wait(20)))

    def work():
        with pytest.raises(Stopped):
            made.loop.tick()
        ended.append(True)

    worker = threading.Thread(target=work)
    worker.start()
    assert stuck.wait(20)
    assert made.loop.shut_down(timeout_s=0.01) is False
    assert made.mirror.closed
    freed.set()
    worker.join()
    np.testing.assert_array_equal(made.mirror.sent[-1], FLAT)
    assert ended and made.loop.shut_down()
    with pytest.raises(InputError, match="shut down"):
        made.loop.go_zero()
