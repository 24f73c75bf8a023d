import csv
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aosense import InputError
from aosense.batch.sources import Source, output_stems
from aosense.batch.table import ResultTable, safe_cell
from aosense.reports.beads import write_beads
from aosense.reports.loop_pictures import history_figure, save_figure
from aosense.reports.pictures import result_figure, write_picture
from aosense.reports.summary import Notation, result_document, summary_text
from tests.io.made_up import RESULT, SETUP

SAMPLES = Path(__file__).parents[1] / "samples"


def test_another_notation_adds_to_the_json():
    assert result_document(RESULT, Notation()) == RESULT.to_dict()
    document = result_document(RESULT, Notation("fringe", "waves"))
    assert document.items() >= RESULT.to_dict().items()
    assert document["zernike_fringe_waves"]["9"] == pytest.approx(110 / 635)  # spherical
    assert document["zernike_fringe_sigma_waves"]["9"] == pytest.approx(0.5 / 635)
    assert document["rms_waves"] == pytest.approx(0.2)
    assert result_document(RESULT, Notation("noll", "rad"))["zernike_rad"]["4"] == pytest.approx(
        80 * math.pi / 635
    )
    assert result_document(replace(RESULT, residual=math.nan), Notation())["residual"] is None


def test_the_summary_starts_with_what_is_wrong():
    doubtful = replace(RESULT, status="poor_fit", warnings=["The model fits badly."])
    lines = summary_text(doubtful, Notation("ansi", "nm")).splitlines()
    assert "poor_fit: do not trust" in lines[0] and "The model fits badly." in lines[1]
    assert ["12", "spherical", "+110.00", "0.50", "############"] in [line.split() for line in lines]


def test_a_long_stack_shows_planes_from_end_to_end():
    ramps = RESULT.model[:1] + np.arange(25)[:, None, None]
    result = replace(RESULT, measured=ramps, model=ramps)
    setup = replace(SETUP, defocus=None, z=np.linspace(1.2e-3, -1.2e-3, 25))
    figure = result_figure(result, setup, "a", Notation("noll", "waves"))
    shown = [axis for axis in figure.axes if axis.get_title().startswith("z =")]
    assert [axis.get_title() for axis in shown[::3]] == ["z = −1.2 mm", "z = 0", "z = 1.2 mm"]
    np.testing.assert_allclose(shown[0].images[0].get_array(), ramps[24] / ramps[24].max())
    bars = next(axis for axis in figure.axes if axis.containers).patches
    assert [bar.get_height() for bar in bars] == pytest.approx(np.arange(40, 120, 10) / 635)


def test_a_vector_picture_takes_any_title(tmp_path):
    write_picture(tmp_path / "a.PDF", RESULT, title="$\\bad$ 星 \udcff")
    assert (tmp_path / "a.PDF").read_bytes().startswith(b"%PDF")
    with pytest.raises(InputError, match=r"\.png, \.pdf or \.svg"):
        write_picture(tmp_path / "a.doc", RESULT)


@settings(max_examples=100)
@given(st.text("=+-@;\t\r\n \"'a1", max_size=8))
def test_no_text_becomes_a_formula(text):
    cell = safe_cell(text)
    assert cell.isprintable()
    assert not any(part.lstrip(' "').startswith(tuple("=+-@")) for part in cell.split(";"))


def test_the_first_release_of_the_table_still_resumes(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes((SAMPLES / "batch-v1.csv").read_bytes())
    table = ResultTable(path, Notation(), 11, "0123abcd")
    table.load()
    table.add(Source("b.fits", ()), result_document(RESULT, Notation()) | {"notes": []})
    old, new = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    assert (old["z8_nm"], old["z8_sigma_nm"]) == ("80", "0.5")
    assert new | {"file": "a.fits", "file_id": old["file_id"]} == old
    path.write_bytes(path.read_bytes().replace(b"v1-", b"v2-"))
    with pytest.raises(InputError, match="version 2"):
        table.load()


def test_each_stack_gets_output_names_of_its_own():
    names = ["x/a.fits", "y/a.fits", "x/b.fits.gz", "x/c.tif", "x/c.npy", "x/d.tif", "x/D.tif"]
    stems = output_stems([Source(name, (Path(name),)) for name in names])
    assert stems[:5] == ["x_a.fits", "y_a.fits", "b", "c.tif", "c.npy"]
    assert len({stem.casefold() for stem in stems}) == len(names)


def test_a_users_text_stays_text_in_the_loops_pictures(tmp_path):
    name = "$20 lens_a_b $30"
    save_figure(history_figure([{"kind": "event", "text": "$\\bad$ \x07\udcff"}], name), tmp_path / "a.svg")
    assert name in (tmp_path / "a.svg").read_text(encoding="utf-8")


def test_a_field_gives_a_table_and_maps_of_its_beads(tmp_path):
    alone = {"status": "ok", "zernike_nm": {5: 0.0, 6: -30.0, 7: 10.0, 8: 0.0}, "rms_nm": 40.0, "strehl": 0.8}
    beads = [
        {"x_px": 3.0, "y_px": 12.0, "used": True, "reason": "", "z_m": 1e-4, **alone},
        {"x_px": 15.0, "y_px": 1.0, "used": False, "reason": "clump"},
    ]
    result = replace(RESULT, beads=beads, field=RESULT.model[0], fitted={"field_binning": 2})
    assert "1 of 2 fitted together; left out: 1 (clump)" in summary_text(result, Notation())
    write_beads(tmp_path / "a.csv", result, Notation("fringe", "waves"))
    used, clump = csv.DictReader((tmp_path / "a.csv").read_text(encoding="utf-8").splitlines())
    assert float(used["fringe5_waves"]) == pytest.approx(-30 / 635) and clump["reason"] == "clump"
    axes = {
        axis.get_title().split(" ")[0]: axis for axis in result_figure(result, SETUP, "", Notation()).axes
    }
    assert axes["1"].images[0].get_extent() == [-0.5, 15.5, -0.5, 15.5]
    assert [each.get_offsets().tolist() for each in axes["1"].collections] == [[[3, 12]], [[15, 1]]]
    for name in ("astigmatism", "coma"):  # both lie along y
        arrows = axes[name].collections[1]
        assert (arrows.U[0], abs(arrows.V[0])) == pytest.approx((0, 1), abs=1e-9)
