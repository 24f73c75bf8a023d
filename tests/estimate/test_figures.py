"""The command gives the figures that Python does."""

import csv
from pathlib import Path

import pytest

from aosense.io import read_result
from aosense.reports.analysis import encircled_energy, merit


def test_figures_curves_and_a_reference(estimate, save_stack):
    path = save_stack("a.fits")
    document = estimate(path, "--json --out ref.fits --without Z4-6 --curves curves.csv").json
    result = read_result("ref.fits")
    assert document["pv_nm"] == pytest.approx(merit(result).pv_nm)
    assert document["without"]["rms_nm"] == pytest.approx(merit(result, [4, 5, 6]).rms_nm)
    rows = list(csv.DictReader(Path("curves.csv").read_text(encoding="utf-8").splitlines()))
    energy = [float(row["value"]) for row in rows if row["curve"] == "encircled_energy"]
    assert energy == pytest.approx(encircled_energy(result).measured)

    text = estimate(path, "--reference ref.fits --out b.fits --without 4").out
    assert "reference wavefront was subtracted" in text and "Noll 4: RMS 0.0 nm" in text
    assert read_result("b.fits").rms_nm == pytest.approx(result.rms_nm, abs=0.1)
