"""The reference, the figures and curves, and the numbers that leave the window."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication

from aosense.io.logs import read_log
from aosense.reports.analysis import encircled_energy, merit
from tests.gui.test_correcting import truth
from tests.gui.test_files import save


def test_a_reference_is_taken_subtracted_stored_and_held(me, tmp_path):
    me.do("measure")
    before_nm = truth(me).zernike_nm()
    me.choose("take_reference")
    save(me, "save_reference", tmp_path / "ref.fits")
    me.choose("clear_reference")
    me.wait(lambda: me.view.reference is None)
    me.choose("load_reference")
    me.pick_file(tmp_path / "ref.fits")
    me.choose("subtract_reference")
    me.wait(lambda: me.view.result.rms_nm < 0.01)
    truth(me).inject({7: 30e-9})
    me.do("measure")
    readout = me.panel("Wavefront")
    assert float(readout.rms.number) == pytest.approx(30, abs=1) and "reference" in readout.strehl.remark

    save(me, "export_report", tmp_path / "figure.svg")
    figure = (tmp_path / "figure.svg").read_text(encoding="utf-8")
    assert all(text in figure for text in ("635nm", "f-number 20", "subtracted: ref.fits", "method auto"))

    me.choose("hold_reference")
    me.settle()
    assert me.panel("Loop").target.text() == "the reference"
    me.do("apply")
    assert [truth(me).zernike_nm()[noll] for noll in (5, 7, 8)] == pytest.approx(
        [before_nm[noll] for noll in (5, 7, 8)], abs=3
    )
    me.choose("clear_reference")
    me.wait(lambda: not me.view.loop.settings.target_m and me.view.result.rms_nm > 40)


def test_figures_and_tables_are_those_of_python(me, tmp_path):
    me.do("measure")
    result, panel = me.view.result, me.panel("Zernikes")
    assert me.panel("Wavefront").rms.remark == f"PV {merit(result).pv_nm:.1f} nm"
    panel.grab()
    QTest.mouseClick(panel.bars, Qt.MouseButton.LeftButton, pos=panel.bars.boxes[5].center().toPoint())
    me.wait(lambda: f"RMS {merit(result, [5]).rms_nm:.1f} nm" in panel.without.text())
    curves = me.panel("Curves")
    for kind in ("mtf", "energy"):
        me.press(curves.kind.buttons[kind])
        me.panel("Curves").grab()
    np.testing.assert_allclose(curves.along_x.getData()[1], encircled_energy(result).measured)

    me.select(panel.order, "Fringe")
    me.wait(lambda: panel.bars.nolls[:6] == [4, 6, 5, 8, 7, 11])
    me.choose("copy_zernikes")
    rows = list(csv.DictReader(QApplication.clipboard().text().splitlines(), delimiter="\t"))
    assert (rows[7]["fringe"], rows[7]["name"]) == ("9", "spherical")
    assert float(rows[7]["rms_nm"]) == pytest.approx(result.zernike_nm[11])
    save(me, "save_history", tmp_path / "history.csv")
    (line,) = csv.DictReader((tmp_path / "history.csv").read_text(encoding="utf-8-sig").splitlines())
    assert (line["status"], float(line["fringe9_nm"])) == ("ok", pytest.approx(result.zernike_nm[11]))

    mirror = me.panel("Mirror")
    mirror.grab()
    QTest.mouseClick(
        mirror.actuators, Qt.MouseButton.LeftButton, pos=mirror.actuators.centre_of(20).toPoint()
    )
    (shape,) = me.panel("Actuator").maps.maps.values()
    place = np.array(np.unravel_index(np.nanargmax(np.abs(shape)), shape.shape))[::-1] - 31.5
    assert me.panel("Actuator").index.value() == 20
    assert np.hypot(*place) < 20 and np.nanmax(np.abs(shape)) > 100


def test_a_run_is_logged_recorded_and_replayed(open_window, bench, tmp_path):
    me = open_window(replace(bench, folder=tmp_path))
    me.skip_calibration()
    me.type(me.panel("Loop").modes, "4-6")
    me.do("record")
    me.do("loop")
    me.readings(3)
    me.do("stop")
    me.do("record")
    assert truth(me).zernike_nm()[8] < -20 and abs(truth(me).zernike_nm()[5]) < 10, "coma was not chosen"
    strehls = [sample.strehl for sample in me.session.readings.history]
    (log,), (run,) = tmp_path.glob("logs/*.jsonl"), tmp_path.glob("runs/*")
    header, *steps = read_log(log)
    assert header["loop"]["modes"] == [4, 5, 6] and [step["strehl"] for step in steps] == strehls

    count = len(me.sent)
    me.drop(run)
    me.wait(lambda: me.view.reading.file.endswith("step 1"))
    assert me.view.result.strehl == strehls[0] and me.view.reading.frames.shape == (3, 64, 64)
    me.wait(lambda: me.window.status.optics.text().startswith("From a file"))
    assert "Simulated" not in me.window.status.optics.text() and run.name in me.window.windowTitle()
    me.press(me.panel("Replay").play)
    me.wait(lambda: me.view.result.strehl == strehls[-1])
    assert len(me.sent) == count and len(me.session.readings.history) == len(strehls)


def test_a_warning_of_every_step_reaches_the_log_once(me):
    me.type(me.panel("Setup").planes, "100nm, 100nm")
    me.do("align")
    me.readings(3)
    me.do("align")
    warnings = me.view.result.warnings
    assert warnings and len([each for each in me.session.messages if each.level == "warning"]) == len(
        warnings
    )
    assert warnings[0][:30] in me.panel("Log").text.toPlainText()
