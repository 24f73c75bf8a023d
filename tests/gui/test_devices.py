"""The camera's controls, a manual stage, and what happens when something is lost."""

import threading
from dataclasses import replace

import numpy as np
import psutil
import pytest
from PySide6.QtCore import QPointF, Qt
from PySide6.QtTest import QTest

from aosense.control.config import CameraConfig, StageConfig
from aosense.errors import DeviceError
from aosense.service import connect
from aosense_gui.dialogs.small import QuestionDialog
from aosense_gui.engine.picture import SATURATED
from tests.gui.harness import pause


def test_exposure_saturation_dark_and_sensing(me):
    camera, setup = me.session.loop.bench.devices.camera, me.panel("Setup")
    me.choose("live")
    me.type(setup.exposure, "200")
    me.wait(lambda: me.view.picture and me.view.picture.saturated)
    assert camera.exposure_s == 0.2 and (me.view.picture.levels == SATURATED).any()
    me.choose("auto_exposure")
    me.settle()
    assert me.panel("Setup").exposure.value() == pytest.approx(1e3 * camera.exposure_s)
    me.wait(lambda: not me.view.picture.saturated)
    me.choose("dark")
    me.settle()
    assert me.panel("Setup").dark.text() == "in use"

    me.type(setup.planes, "-100, 100")
    me.settle()
    assert "needs a unit" in me.banner and me.panel("Setup").planes.text() == "-150nm, 0nm, 150nm"
    me.type(setup.planes, "-120nm, 120nm")
    me.type(setup.modes, "21")
    me.select(setup.method, "ml")
    me.do("measure")
    assert (len(me.view.reading.frames), max(me.view.result.zernike_nm), me.view.result.method) == (
        2,
        21,
        "ml",
    )


def test_dragging_the_frame_moves_the_region(me):
    me.choose("live")
    me.wait(lambda: me.view.picture)
    panel = me.panel("Camera")
    me.wait(lambda: panel.frame.size().x() == 64)
    surface = panel.graphics.viewport()
    start, *rest = (
        panel.graphics.mapFromScene(panel.box.mapViewToScene(QPointF(50 + step, 50 - step / 2)))
        for step in (0, 4, 6, 8)
    )
    QTest.mouseMove(surface, start)
    QTest.mousePress(surface, Qt.MouseButton.LeftButton, pos=start)
    for point in rest:
        pause(0.03)
        QTest.mouseMove(surface, point)
    QTest.mouseRelease(surface, Qt.MouseButton.LeftButton, pos=rest[-1])
    me.settle()
    assert me.session.loop.bench.devices.camera.region == (40, 28, 64, 64)
    me.wait(lambda: me.view.picture.region.x == 40)
    assert me.view.picture.spot[:2] == pytest.approx((63.5, 63.5), abs=1.5)
    me.session.request(lambda loop: loop.set_region((50, 28, 64, 64)))
    me.do("measure")
    me.wait(lambda: "Find spot" in me.banner)
    me.choose("find_spot")
    me.wait(lambda: me.view.settled and "Find spot" not in me.banner)


def test_a_manual_stage_asks_in_a_dialog(open_window, bench):
    me = open_window(replace(bench, stage=StageConfig("manual")))
    me.skip_calibration()
    me.type(me.panel("Mirror").poke, "0.2")
    me.settle()
    me.press("measure")
    dialog = me.dialog(QuestionDialog)
    assert "-1.66" in dialog.question.text and not dialog.isModal()
    me.press(dialog.buttons["Done"])
    me.wait(lambda: me.view.question and "to 1.66" in me.view.question.text)
    me.press(me.dialog(QuestionDialog).buttons["Stop"])
    me.settle()
    assert me.window.question is None and not me.view.lost
    assert me.sent[-1][0] == 0.2, "giving up is no fault, so the mirror keeps its shape"

    me.press("measure")
    me.dialog(QuestionDialog)
    me.window.close()
    me.session.wait_closed()
    assert not me.sent[-1].any()


def test_a_lost_camera_makes_the_mirror_safe_and_can_be_reconnected(me, monkeypatch):
    me.choose("live")

    def unplugged():
        raise DeviceError("the cable is out")

    me.do("loop")
    me.readings(1)
    with monkeypatch.context() as patch:
        patch.setattr(me.session.loop.bench.devices.camera, "grab", unplugged)
        me.wait(lambda: "Lost the camera. The cable is out." in me.banner)
        me.wait(lambda: "lost" in me.window.status.lamps["camera"].text())
    assert not me.view.closed and not me.sent[-1].any() and not me.window.buttons["measure"].isEnabled()
    me.do(me.window.banner.buttons["reconnect"])
    me.do("measure")
    assert me.view.reading.ok and not me.view.lost


def test_a_killed_service_is_noticed_while_idle_and_started_again(open_window, bench):
    others = set(psutil.Process().children())
    with connect() as own:
        me = open_window(bench, service=own)
        me.wait(lambda: me.view.service_up)
        (service,) = set(psutil.Process().children()) - others
        service.kill()
        me.wait(lambda: "Lost the service" in me.banner)
        me.do(me.window.banner.buttons["reconnect"])
        me.do("measure")
        assert me.view.reading.ok
        me.window.close()


def test_a_bench_that_does_not_open_says_why(open_window, bench):
    me = open_window(replace(bench, camera=CameraConfig("baslr")))
    assert "did you mean 'basler'" in me.banner
    assert me.window.commands["reconnect"].isEnabled() and me.window.commands["edit_bench"].isEnabled()
    me.window.grab()


def test_closing_does_not_wait_for_a_camera_that_hangs(me):
    me.choose("live")
    me.type(me.panel("Mirror").poke, "0.2")
    me.settle()
    camera, hanging, release = me.session.loop.bench.devices.camera, threading.Event(), threading.Event()
    camera.grab = lambda: (hanging.set(), release.wait(60), np.zeros((64, 64)))[-1]
    me.wait(hanging.is_set)
    me.window.close()
    me.session.wait_closed()
    safe = not me.sent[-1].any()
    release.set()
    assert safe and not me.session.shutdown_error
