"""A loop calibrated and closed on frames that reach it through pylon and the Basler driver."""

from dataclasses import replace

import numpy as np

from aosense.control.config import CameraConfig
from aosense.control.devices import Region
from aosense.control.loop import Loop
from aosense.control.registry import open_devices, open_simulator
from aosense.io.bench_file import load_bench
from aosense_calibration import calibrate
from tests.devices.rigs import EmulatorFeed

SENSOR = 96


def test_a_loop_closes_through_the_emulator(tmp_path, monkeypatch):
    config = load_bench("demo").with_simulation(
        sensor=(SENSOR, SENSOR),
        bit_depth=12,
        gain=10,
        aberration_rad=0,
        zernike_m={4: 50e-9, 5: -80e-9, 6: 60e-9, 8: 60e-9},
        max_strehl=1,
        coupling=0.45,
    )
    # A small mirror, since each frame of its calibration goes through a PNG file.
    config = replace(config, mirror=replace(config.mirror, layout=[3, 5, 7, 7, 7, 5, 3]))
    simulated = open_simulator(config)
    simulated.camera.set_region(Region(0, 0, SENSOR, SENSOR))
    feed = EmulatorFeed(tmp_path, np.zeros((SENSOR, SENSOR)))
    basler = CameraConfig(
        "basler", feed.settings, exposure_s=0.002, region=(16, 16, 64, 64), discard_frames=0
    )
    config = replace(config, camera=basler, detector=replace(config.detector, gain=10))
    camera = open_devices(replace(config, mirror=None, stage=None)).camera
    triggered, trigger = [], camera._next_frame

    def expose_then_trigger(timeout_s):
        # The emulator plays files as they are, so the exposure is applied here.
        simulated.camera.set_exposure(camera.exposure_s)
        feed.show(simulated.camera.grab())
        triggered.append(camera.exposure_s)
        return trigger(timeout_s)

    monkeypatch.setattr(camera, "_next_frame", expose_then_trigger)
    with Loop(config, devices=replace(simulated, camera=camera)) as loop:
        assert simulated.truth.strehl() < 0.3
        calibrate(loop, quick=True)
        loop.close_loop()
        steps = [loop.tick() for _ in range(6)]
        assert all(step.applied for step in steps)
        assert simulated.truth.strehl() > 0.97 * simulated.truth.best_strehl()
        assert loop.state.calibration.identity.camera.startswith("Basler") and len(triggered) > 18
