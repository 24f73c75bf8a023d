"""Clicks in, mirror commands out."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtCore import Qt, QTimer
from PySide6.QtTest import QTest

from aosense_gui import app
from aosense_gui.engine import tasks
from aosense_gui.window import Window
from tests.gui.harness import Operator, known_calibration, pause


def truth(me):
    return me.session.loop.bench.devices.truth


def enabled(me):
    return {name for name, button in me.window.buttons.items() if button.isEnabled()}


def test_measure_preview_apply_and_undo(me):
    assert enabled(me) == {"measure", "align", "loop", "flat", "zero", "calibrate", "record", "stop"}
    assert "measure first" in me.window.commands["apply"].toolTip()
    assert me.window.banner.advice.invite == "measure"
    before = truth(me).strehl()
    me.do("measure")
    assert float(me.panel("Wavefront").strehl.number) == pytest.approx(before, abs=0.01)
    assert me.panel("Wavefront").headline.text() == "Good estimate"
    assert me.panel("Zernikes").bars.result.zernike_nm[5] == pytest.approx(truth(me).zernike_nm()[5], abs=1)
    assert me.window.banner.advice.invite == "apply"

    me.do("preview")
    preview = me.view.preview
    assert list(me.panel("Phase").maps.maps) == ["Estimate", "Predicted"]
    assert not me.sent

    me.do("apply")
    np.testing.assert_allclose(me.sent[-1], preview.command)
    assert before < 0.8 and truth(me).strehl() > 0.97
    assert preview.strehl == pytest.approx(truth(me).strehl(), abs=0.02)
    assert me.view.result.strehl > 0.97, "it measures again after a move"
    assert me.view.preview is None and me.window.banner.advice.invite == "loop"

    me.do("undo")
    assert not me.sent[-1].any()
    assert "undo" not in enabled(me)


def test_the_loop_corrects_and_holds_however_it_is_ended(me):
    me.type(me.panel("Loop").gain, "0,5")
    me.type(me.panel("Loop").leak, "0.01")
    me.do("loop")
    me.readings(5)
    assert (me.view.loop.settings.gain, me.view.loop.settings.leak) == (0.5, 0.01)
    assert np.linalg.norm(me.sent[0]) == pytest.approx(0.5 * np.linalg.norm(me.sent[-1]), rel=0.2)
    assert truth(me).strehl() > 0.97
    assert enabled(me) == {"undo", "loop", "flat", "zero", "record", "stop"}
    for ending in ("loop", "stop", "escape"):
        if not me.view.closed:
            me.do("loop")
            me.readings(2)
        if ending == "escape":
            QTest.keyClick(me.window, Qt.Key.Key_Escape)
        else:
            me.press(ending)
        me.settle()
        count = len(me.sent)
        pause(0.2)
        assert len(me.sent) == count and me.sent[-1].any()
        assert not me.view.closed and not me.window.commands["loop"].isChecked()
        me.do("undo")
        assert not me.sent[-1].any()


def test_stop_also_cancels_what_is_waiting(me):
    release = threading.Event()
    me.session.request(lambda loop: release.wait(60))
    me.press("loop")
    me.press("stop")
    release.set()
    me.settle()
    assert not me.view.closed and not me.sent


def test_a_stop_while_the_loop_is_being_closed_wins(me):
    me.session.request(lambda loop: (me.session.stop(), loop.close_loop()))
    me.settle()
    pause(0.1)
    assert not me.view.closed and not me.sent


def test_stop_ends_a_long_solve(me, client, monkeypatch):
    started = threading.Event()
    estimate = client.estimate

    def endless(estimator, frames, start, cancel, progress):
        started.set()
        assert cancel.wait(60)
        return estimate(estimator, frames, start, cancel)

    monkeypatch.setattr(client, "estimate", endless)
    me.press("measure")
    me.wait(lambda: started.is_set() and me.view.task)
    assert enabled(me) == {"stop"}
    me.do("stop")
    assert me.view.reading is None and not me.view.lost and "measure" in enabled(me)


def test_calibration_can_be_cancelled_and_then_run(open_window, bench, tmp_path):
    me = open_window(replace(bench, folder=tmp_path, estimator=replace(bench.estimator, max_noll=21)))
    assert me.window.banner.advice.invite == "calibrate" and "loop" not in enabled(me)
    me.do("calibrate")
    panel = me.panel("Calibration")
    me.press(panel.start)
    me.wait(lambda: any(command.any() for command in me.sent) and me.view.progress)
    me.do(panel.cancel)
    assert not me.sent[-1].any() and me.view.calibration is None

    me.press(panel.quick.buttons[True])
    me.do(panel.start)
    assert not me.sent[-1].any()
    assert "Quality" in me.panel("Calibration").text.toPlainText()
    me.do("measure")
    me.do("apply")
    assert truth(me).strehl() > 0.95
    me.wait(lambda: any(message.text.startswith("Saved") for message in list(me.session.messages)))
    assert len(list(tmp_path.glob("calibrations/*.fits"))) == 1


def test_sliders_and_pokes(me):
    me.panel("Loop").remeasure.click()
    me.do("measure")
    before = truth(me).zernike_nm()
    shape = me.panel("Shape")
    me.type(shape.rows[6][2], "40")
    me.settle()
    assert truth(me).zernike_nm()[6] - before[6] == pytest.approx(40, abs=2)
    assert me.panel("Shape").rows[6][1].value() == 40
    assert "changed" in me.panel("Wavefront").headline.text() and "apply" not in enabled(me)
    QTest.keyClick(shape.rows[6][1], Qt.Key.Key_PageDown)
    me.settle()
    assert truth(me).zernike_nm()[6] - before[6] == pytest.approx(15, abs=2)
    me.do(shape.reset)
    assert not me.sent[-1].any()

    mirror = me.panel("Mirror")
    mirror.grab()
    QTest.mouseClick(
        mirror.actuators, Qt.MouseButton.LeftButton, pos=mirror.actuators.centre_of(20).toPoint()
    )
    me.type(me.panel("Mirror").poke, "1")
    me.settle()
    np.testing.assert_array_equal(me.sent[-1], np.eye(52)[20])
    assert me.panel("Mirror").actuators.clipped == [20]
    me.do("undo")
    assert not me.sent[-1].any() and me.panel("Mirror").poke.value() == 0


def test_in_a_closed_loop_the_sliders_set_its_target(me):
    me.do("loop")
    me.type(me.panel("Shape").rows[4][2], "30")
    me.wait(lambda: abs(truth(me).zernike_nm()[4] - 30) < 3)
    assert not me.view.loop.zernike_offsets_m


def test_alignment_shows_what_a_screw_did_and_leaves_the_mirror_alone(me):
    me.do("align")
    me.readings(1)
    me.press(me.panel("Alignment").take)
    simulator = me.panel("Sim")
    me.select(simulator.shape, "Z7 coma y")
    me.type(simulator.amount, "25")
    me.do(simulator.inject)
    me.readings(2)
    me.do("align")
    astigmatism, coma, _ = me.panel("Alignment").targets
    assert coma.trail[-1] - coma.reference == pytest.approx([0, 25], abs=1.5)
    assert astigmatism.trail[-1] == pytest.approx([truth(me).zernike_nm()[noll] for noll in (6, 5)], abs=1.5)
    assert not me.sent and not me.view.aligning

    me.choose("truth")
    me.settle()
    estimate, true = me.panel("Phase").maps.maps.values()
    # The same way up: where the truth is high, so is the estimate.
    cells = ((np.arange(len(estimate)) + 0.5) * len(true) / len(estimate)).astype(int)
    assert np.nanstd(estimate - true[np.ix_(cells, cells)]) < 0.15 * np.nanstd(true)


def test_an_estimate_that_is_not_ok_says_so_and_cannot_be_applied(me):
    me.type(me.panel("Setup").planes, "100nm, 100nm")
    me.do("measure")
    assert me.panel("Wavefront").headline.text() == "The planes are too alike"
    assert "Do not trust" in me.banner and not enabled(me) & {"apply", "preview"}


def test_the_demo_calibrates_and_measures_by_itself_and_then_invites_each_step(
    bench, client, qapp, monkeypatch
):
    invited = []

    def at_once(loop, progress, ask, quick, keep):
        assert quick
        calibration = known_calibration(loop.config, loop.bench.identity, loop.state.max_noll)
        loop.use_calibration(calibration)
        return calibration

    monkeypatch.setattr("aosense_calibration.calibrate", at_once)

    def follow_the_invitations():
        try:
            (window,) = (one for one in qapp.topLevelWidgets() if isinstance(one, Window) and one.isVisible())
            me = Operator(window)
            me.wait(lambda: me.view.calibration)
            me.settle()
            while not me.view.closed and len(invited) < 5:
                invited.append(me.wait(lambda: window.banner.advice.invite))
                me.do(invited[-1])
        finally:
            qapp.exit()

    QTimer.singleShot(0, follow_the_invitations)
    assert app.run(client, bench, quick_calibration=True) == 0
    assert invited == ["apply", "loop"]


def test_closing_leaves_the_mirror_safe(me):
    tasks.set_loop(me.session, True)
    me.readings(2)
    assert me.sent[-1].any()
    me.window.close()
    me.session.wait_closed()
    assert not me.sent[-1].any() and not me.session.shutdown_error
    me.wait(lambda: not [thread for thread in threading.enumerate() if thread.name == "aosense bench"])


def test_the_loop_stays_in_focus_and_leaves_no_dither(me):
    panel = me.panel("Loop")
    assert not panel.dither_cost.isVisible()
    me.wait(panel.in_focus.isEnabled)
    panel.in_focus.click()
    me.type(panel.dither_cost, "1")
    me.do("loop")
    me.wait(lambda: me.view.result and me.view.result.method == "in_focus" and me.view.reading.ok)
    me.readings(4)
    assert (me.view.loop.settings.in_focus, me.view.loop.settings.dither_cost) == (True, 0.01)
    assert me.view.result.method == "in_focus" and len(me.view.reading.frames) == 1
    me.do("stop")
    me.wait(lambda: np.array_equal(me.sent[-1], me.session.loop.bench.mirror.held))
    assert truth(me).strehl() > 0.97
