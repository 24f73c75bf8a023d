"""A scene through the command, the service and a batch."""

import json
import shutil

import numpy as np
import pytest

from aosense.cli.main import main
from aosense.io.results import read_result


def test_a_simulated_sample_is_fitted_alike_here_by_the_service_and_in_a_batch(estimate, service, capsys):
    assert main(["simulate", "--scene", "--size", "128", "--out", "cells.fits", "--json"]) == 0
    truth_nm = json.loads(capsys.readouterr().out)["true_zernike_nm"]
    here = estimate("cells.fits --region 8,4,112,120 --out here.fits --plot here.png --json").json
    assert here["status"] == "ok" and here["fitted"]["region_px"] == [8, 4, 112, 120]
    assert np.linalg.norm([here["zernike_nm"][str(j)] - truth_nm[str(j)] for j in range(4, 38)]) < 5

    estimate("cells.fits --region 8,4,112,120 --out there.fits --service", service.address)
    restored = read_result("here.fits").restored
    assert restored.shape == (120, 112) and np.allclose(read_result("there.fits").restored, restored, atol=5)

    shutil.copy("cells.fits", "again.fits")
    rows = estimate("cells.fits again.fits --csv t.csv --jobs 1 --region 8,4,112,120 --json").json["results"]
    assert [row["rms_nm"] for row in rows] == pytest.approx([here["rms_nm"]] * 2, abs=0.1)
