"""Devices that the user's program holds are left open, and as they were found."""

import runpy
from dataclasses import replace

import numpy as np
import pytest

from aosense import DeviceError, InputError
from aosense.control import Loop, Region
from aosense.control.config import CameraConfig
from aosense.control.layouts import layout_positions
from aosense.io.calibrations import save_calibration
from tests.devices import rigs
from tests.devices.rigs import open_driver
from tests.loop.doubles import bench, true_calibration


def test_a_shared_core_is_as_its_owner_left_it_between_any_two_frames():
    core = rigs.open_core("pymmcore")
    core.setROI(10, 20, 200, 100)
    core.setPosition(7.0)

    def settings():
        return core.getExposure(), core.getROI(), core.getProperty("Camera", "BitDepth"), core.getTimeoutMs()

    before = settings()
    camera = open_driver("camera", "micromanager", core=core, properties={"BitDepth": 12})
    stage = open_driver("stage", "micromanager", camera)
    camera.set_exposure(0.003)
    camera.set_region(Region(4, 4, 32, 16))
    stage.move_to(20e-6)
    assert camera.sensor_shape == (100, 200) and camera.grab().shape == (16, 32) and settings() == before
    core.startContinuousSequenceAcquisition(0)
    with pytest.raises(InputError, match="live mode"):
        camera.grab()
    core.stopSequenceAcquisition()
    core.setROI(0, 0, 200, 100)
    with pytest.raises(DeviceError, match=r"region .* has changed"):
        camera.grab()
    stage.close()
    camera.close()
    core.snapImage()
    assert core.getPosition() == pytest.approx(7.0) and core.getImage().shape == (100, 200)


def test_the_example_corrects_between_time_points(tmp_path, capsys):
    """The core's snaps are real, but their pixels are swapped for the simulator's, which show a spot."""
    core, config = (
        rigs.open_core("pymmcore_plus"),
        bench("sim", "mirror", aberration_rad=0.6),
    )
    example = runpy.run_path(str(rigs.EXAMPLES / "between_time_points.py"))
    with Loop(config) as simulated:
        devices, exposures_ms = simulated.bench.devices, []
        core.getImage = lambda *_, **__: devices.camera.grab()
        core.mda.events.frameReady.connect(lambda *_: exposures_ms.append(core.getExposure()))
        camera = CameraConfig("micromanager", {"core": core}, exposure_s=0.002, region=(0, 0, 64, 64))
        config = replace(config, camera=camera, folder=tmp_path)
        with Loop(config) as loop:
            calibration = true_calibration(loop.bench.identity, loop.bench.devices.mirror)
        save_calibration(calibration, tmp_path / "calibration.fits")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("aosense.control.registry.open_simulator", lambda _: devices)
            sequence = example["MDASequence"](time_plan={"interval": 0, "loops": 4})
            example["acquire"](core, replace(config, calibration=tmp_path / "calibration.fits"), sequence)
    strehls = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert len(strehls) == 4 and strehls[0] < 0.8 and strehls[-1] > 0.97 and exposures_ms == [10.0] * 4


def test_a_microscope_camera_keeps_its_exposure_and_its_state_and_never_hangs():
    lent = rigs.MicroscopeDevice("SimulatedCamera")
    lent.device.set_exposure_time(0.02)
    camera = open_driver("camera", "microscope", device=lent.device, saturation=255, timeout="0.5s")
    camera.set_exposure(0.001)
    assert camera.grab().shape == lent.device.grab_next_data()[0].shape
    lent.device.trigger = lambda: None
    with pytest.raises(DeviceError, match="sent no frame"):
        camera.grab()
    camera.close()
    assert lent.device.get_exposure_time() == 0.02 and not lent.device.get_is_enabled()
    lent.remove()


def test_a_microscope_mirror_rests_at_a_half_and_gets_plain_doubles():
    lent = rigs.MicroscopeDevice("SimulatedDeformableMirror", n_actuators=7)
    mirror = open_driver("mirror", "microscope", device=lent.device, positions=layout_positions([2, 3, 2]))
    mirror.send(np.zeros(14, np.float32)[::2])
    mirror.close()
    pattern = lent.device.get_current_pattern()
    assert (pattern == 0.5).all() and pattern.dtype == np.float64 and pattern.flags.c_contiguous
    with pytest.raises(InputError, match="has 7 actuators, but the layout has 4"):
        open_driver("mirror", "microscope", device=lent.device, positions=layout_positions([2, 2]))


def test_a_device_server_on_another_machine_must_be_trusted(monkeypatch):
    monkeypatch.setattr("aosense_drivers.microscope_devices.import_sdk", pytest.fail)
    with pytest.raises(InputError, match="trusted = true"):
        open_driver("camera", "microscope", device="PYRO:Camera@camera.invalid:8000", saturation=255)
