"""What files record, and the ways in which users state a bench, through the command. Frames are poppy's."""

import csv
import json
import math
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from aosense import Detector, Optics
from aosense.batch.job import Task
from aosense.batch.sources import Source
from aosense.batch.workers import run_locally
from aosense.estimation.setup import Setup
from aosense.io.merge import merge
from aosense.io.results import read_result
from aosense.io.stacks import read_stack, write_stack
from tests.io.microscopes import ome, single_frames
from tests.reference import DEFOCUS_M

OPTICS = "--wavelength 635nm --f-number 20 --pixel 5.86um"
STEP_UM = 1e6 * DEFOCUS_M[-1] * 16 * math.sqrt(3) * 20**2  # the travel that adds this Z4 at f/20


def assert_right(document, truth_nm, signs=None):
    assert document["status"] == "ok"
    for noll in range(4, 12):
        expected = truth_nm[noll] * (signs or {}).get(noll, 1)
        assert document["zernike_nm"][str(noll)] == pytest.approx(expected, abs=1)


def test_a_stack_taken_downwards_keeps_the_sign_of_its_even_modes(estimate, tmp_path, case):
    planes = {"PositionZ": [9000 + STEP_UM, 9000, 9000 - STEP_UM], "PositionZUnit": ["µm"] * 3}
    path = ome(tmp_path / "a.ome.tif", case[0][::-1], PhysicalSizeZ=STEP_UM, Plane=planes)
    document = estimate(path, OPTICS, "--json --out a.fits --csv a.csv").json
    assert_right(document, case[1])
    assert document["z_origin_m"] == 9e-3
    assert read_result("a.fits").best_focus["strehl"] == document["best_focus"]["strehl"] > document["strehl"]
    (row,) = csv.DictReader(Path("a.csv").read_text(encoding="utf-8").splitlines())
    assert list(row)[2] == "best_focus_z_m"
    assert float(row["best_focus_z11_nm"]) == pytest.approx(document["best_focus"]["zernike_nm"]["11"])
    assert f"Strehl    {document['best_focus']['strehl']:.3f}" in estimate(path, OPTICS).out
    flipped = estimate(path, OPTICS, "--reverse-z --json").json
    assert_right(flipped, case[1], dict.fromkeys((4, 5, 6, 11), -1))


def test_each_time_has_a_result_and_a_row_to_resume_from(estimate, tmp_path, case):
    times = np.stack([case[0], case[0][:, :, ::-1]])
    tifffile.imwrite("a.tif", times, imagej=True, metadata={"axes": "TZYX"})
    command = f"a.tif {OPTICS} --z-step {STEP_UM}um --json"
    first, second = estimate(command, "--csv t.csv --out r.fits").json["results"]
    assert (first["time"], second["time"], second["file"]) == (0, 1, "a.tif [time 1]")
    assert_right(first, case[1])
    assert_right(second, case[1], dict.fromkeys((5, 8, 10), -1))
    assert "assumed" in first["notes"][0]
    assert read_result("r_time1.fits").zernike_nm[8] == second["zernike_nm"]["8"]
    assert estimate(command, "--csv t.csv --resume").json["skipped"] == 2
    assert_right(estimate(command, "--time 0").json, case[1])


def test_a_micro_manager_folder_gives_the_channel_that_is_asked_for(estimate, tmp_path, case):
    single_frames(tmp_path, metadata="", recording=np.array([[[case[0][::-1], case[0]]]]))
    command = f"Pos0 {OPTICS} --defocus=-150nm,0nm,150nm --json"
    assert "--channel" in estimate(command).err
    assert_right(estimate(command, "--channel 1").json, case[1])


def test_a_plate_scale_a_spectrum_and_a_table_of_diversity(estimate, case):
    Path("planes.csv").write_text("plane;Z4 (nm)\n1;-150\n2;0\n3;150\n", encoding="utf-8")
    Path("laser.txt").write_text("634.9 1\n635.1 1\n", encoding="utf-8")
    fits.writeto("a.fits", case[0])
    scale = f"--plate-scale {5.86e-6 / 24 * 206264.8:.6f}arcsec --diameter 1.2m"
    document = estimate("a.fits --diversity planes.csv --spectrum laser.txt --spot 32,32 --json", scale).json
    assert_right(document, case[1])
    assert document["wavelength_m"] == 635e-9 and document["setup"]["spot_px"] == [32, 32]
    assert (
        "--diameter" in estimate("a.fits --wavelength 635nm --plate-scale 50mas --diversity planes.csv").err
    )


@pytest.mark.parametrize(
    "optics",
    [
        {
            "na": 1.4,
            "index": 1.5,
            "pixel_size": 65e-9,
            "sample_index": 1.33,
            "depth": 2e-6,
            "pixel_aspect": 1.1,
        },
        {"plate_scale": 2e-7, "diameter": 1.2, "spectrum": [(500e-9, 0.5), (540e-9, 1.0)]},
    ],
)
def test_a_written_stack_keeps_every_setting(tmp_path, case, optics):
    setup = Setup(Optics(520e-9, **optics), DEFOCUS_M, detector=Detector(mosaic=True), scene="extended")
    write_stack(tmp_path / "a.fits", case[0], setup)
    assert json.dumps(Setup(**merge(read_stack(tmp_path / "a.fits")).prepare()[0]).to_dict()) == json.dumps(
        setup.to_dict()
    )


class SlowAfterTheFirst:
    def attempt(self, task):
        for _ in range(0 if task.source.name == "quick" else 6000):
            time.sleep(0.01)
        return {"status": "ok"}


@pytest.mark.timeout(50)
def test_a_batch_that_is_stopped_does_not_wait_for_the_stacks_in_hand():
    psutil = pytest.importorskip("psutil")
    outcomes = run_locally(
        SlowAfterTheFirst(), [Task(Source(name, ())) for name in ("quick", "a", "b", "c")], 2
    )
    before = set(psutil.Process().children())
    assert next(outcomes)[0] == 0
    workers = [
        each for each in set(psutil.Process().children()) - before if "spawn_main" in str(each.cmdline())
    ]
    with pytest.raises(KeyboardInterrupt):
        outcomes.throw(KeyboardInterrupt)
    assert len(workers) == 2 and not any(worker.is_running() for worker in workers)
