"""A lab's own drivers round slmsuite's simulated panel and camera, from the command line to slmsuite."""

import json
import sys

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

from aosense.cli.main import main
from aosense.control import Loop
from aosense.errors import InputError
from aosense.io.calibrations import calibration_files, load_calibration
from aosense.io.panel_maps import export_correction, load_pattern
from aosense_calibration import calibrate

pytestmark = pytest.mark.filterwarnings("ignore:cupy is not installed")
pytest.importorskip("slmsuite")

LAB = """
from aosense_drivers import CameraDriver, ModulatorDriver, Region
from tests.slmsuite_bench import SlmsuiteBench

bench = SlmsuiteBench(3, size=(256, 160), sensor=(200, 160), sampling=2.0)


class Panel(ModulatorDriver):
    name, shape, pitch_m = "lab panel", (160, 256), 8e-6

    def _show(self, phase_rad):
        bench.slm.set_phase(phase_rad)


class Camera(CameraDriver):
    name, sensor_shape, saturation = "lab camera", (160, 200), 4095
    exposure_s, region = 0.01, Region(0, 0, 200, 160)

    def _set_exposure(self, seconds):
        self.exposure_s = bench.camera.set_exposure(seconds)

    def _set_region(self, region):
        self.region = region

    def _grab(self):
        x, y, width, height = self.region
        return bench.camera.get_image()[y : y + height, x : x + width]
"""
BENCH = """
[optics]
wavelength = "633nm"
pixel_size = "5um"
[camera]
driver = "modulator_lab:Camera"
[modulator]
driver = "modulator_lab:Panel"
focal_length = "20.22mm"
"""


def test_a_labs_own_drivers_calibrate_and_close_the_loop_in_forty_frames(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "modulator_lab.py").write_text(LAB)
    (tmp_path / "bench.toml").write_text(BENCH)
    assert main(["calibrate", "--bench", "bench.toml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["panel"]["flipped"]
    assert (
        main(
            [
                "loop",
                "--bench",
                "bench.toml",
                "--steps",
                "3",
                "--json",
                "--export",
                "best.png",
                "--save-flat",
                "a",
            ]
        )
        == 0
    )
    document, bench = json.loads(capsys.readouterr().out), sys.modules["modulator_lab"].bench
    assert document["status"] == "ok" and document["steps"][0]["strehl"] < 0.5
    assert bench.frames <= 40 and bench.strehl() >= 0.97
    bench.slm.set_phase(load_pattern("best.png"))
    assert bench.strehl() >= 0.97


def test_slmsuite_loads_the_export_and_is_corrected_by_it(tmp_path):
    from slmsuite.hardware.cameraslms import FourierSLM
    from slmsuite.misc.files import load_h5

    from tests.slmsuite_bench import SlmsuiteBench

    bench = SlmsuiteBench(4, size=(256, 160), sensor=(200, 160), sampling=2.0)
    with Loop(bench.config(), devices=bench.devices()) as loop:
        calibration = calibrate(loop)
    for name in ("correction.h5", "correction.bmp"):
        export_correction(calibration, tmp_path / name)
    system = FourierSLM(bench.camera, bench.slm)

    def as_calibration():
        system.load_calibration("wavefront_superpixel", str(tmp_path / "correction.h5"))
        system.wavefront_calibration_superpixel_process(smooth=False)

    for load in (
        lambda: bench.slm.load_vendor_phase_correction(tmp_path / "correction.bmp"),
        lambda: bench.slm.source.update(load_h5(str(tmp_path / "correction.h5"))["source"]),
        as_calibration,
    ):
        bench.slm.source.pop("phase", None)
        bench.slm.set_phase(None)
        assert bench.strehl() < 0.5
        load()
        bench.slm.set_phase(None)
        assert bench.strehl() >= 0.97
    assert np.abs(bench.slm.source["amplitude"] - bench.amplitude / bench.amplitude.max()).mean() < 0.02


def test_a_stored_calibration_is_shown_and_exported_without_its_devices(calibrated, tmp_path, capsys):
    (path,), files = calibration_files(calibrated[0]), [tmp_path / "c.fits", tmp_path / "c.png"]
    command = ["calibrate", "--show", str(path), *(f"--export={file}" for file in files)]
    assert main(command) == 0 and "Depth of phase" in capsys.readouterr().out
    phase_rad, stored = fits.getdata(files[0]), load_calibration(path)
    assert phase_rad.shape == fits.getdata(files[0], "AMPLITUDE").shape == (160, 256)
    assert np.allclose(phase_rad, calibrated[1].panel.correction_rad(stored.raw["working_point"]))
    with Image.open(files[1]) as picture:
        assert np.abs(np.exp(2j * np.pi * np.array(picture) / 256) - np.exp(1j * phase_rad)).max() < 0.013
    assert main(command) == 2 and "exists" in capsys.readouterr().err
    with pytest.raises(InputError, match=r"must end in one of \.fits"):
        export_correction(stored, tmp_path / "c.jpg")


def test_the_loop_keeps_the_correction_on_a_camera_that_cuts_off_the_wings():
    from tests.slmsuite_bench import SlmsuiteBench

    bench = SlmsuiteBench(300, size=(256, 160), sensor=(200, 160), bits=8, read_counts=0)
    with Loop(bench.config(), devices=bench.devices()) as loop:
        calibrate(loop)
        loop.close_loop()
        assert all(loop.tick().ok for _ in range(4))
    assert bench.frames <= 40 and bench.strehl() >= 0.97
