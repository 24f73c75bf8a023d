"""STOP is always in reach, and a key never does something that cannot be seen."""

import threading

from PySide6.QtCore import QRect, Qt
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication, QFileDialog

from aosense_gui.dialogs.bench_form import BenchForm
from aosense_gui.dialogs.small import HelpDialog
from tests.gui.harness import pause


def test_stop_is_whole_and_in_the_window_at_any_size(me):
    window, stop = me.window, me.window.buttons["stop"]
    # 640 x 360 is a screen of 1280 x 720 at double scale.
    for size in ((1280, 720), (960, 540), (640, 360), (320, 240), (1600, 900)):
        window.resize(*size)
        me.settle()
        pause(0.05)
        assert window.size().toTuple() == size
        place = QRect(stop.mapTo(window, stop.rect().topLeft()), stop.size())
        assert window.rect().contains(place) and stop.width() >= stop.sizeHint().width()
        assert stop.visibleRegion().boundingRect() == stop.rect()
        assert window.buttons["loop"].isVisible() or size[0] < 640
        worded = window.buttons["loop"].toolButtonStyle() == Qt.ToolButtonStyle.ToolButtonTextBesideIcon
        assert worded or size[0] < 960
        assert me.panel("Zernikes").visibleRegion().boundingRect().width() >= size[0] / 4


def test_no_dialog_covers_stop_or_runs_off_the_screen(open_window):
    me = open_window()
    screen, stop = me.window.screen().availableGeometry(), me.window.buttons["stop"]
    me.window.setGeometry(screen.adjusted(0, screen.height() - 360, 0, 0))
    for command, kind in (("help", HelpDialog), ("new_bench", BenchForm), ("open_stack", QFileDialog)):
        me.choose(command)
        place = (dialog := me.dialog(kind)).geometry()
        assert (
            stop.mapToGlobal(stop.rect().bottomLeft()).y() < place.top() < place.bottom() <= screen.bottom()
        )
        dialog.close()


def test_a_field_behind_another_tab_takes_no_keys(me):
    assert QApplication.focusWidget() is me.window
    gain = me.panel("Loop").gain
    gain.setFocus()
    me.panel("Sim")
    for _ in range(60):
        assert not me.window.docks.panel("Loop").isAncestorOf(QApplication.focusWidget())
        if QApplication.focusWidget() is me.window:
            QTest.keyClick(me.window.windowHandle(), Qt.Key.Key_Down)
            QTest.keyClick(me.window.windowHandle(), Qt.Key.Key_0)
        QTest.keyClick(me.window.windowHandle(), Qt.Key.Key_Tab)
    me.settle()
    assert me.view.loop.settings.gain == gain.value() == 0.7


def test_a_field_that_turns_grey_hands_the_keyboard_to_no_other(me):
    exposure = me.panel("Setup").exposure
    exposure.setFocus()
    me.session.submit(lambda stop: stop.wait(60), "Calibrating")
    me.wait(lambda: not exposure.isEnabled() and not me.window.docks.panel("Mirror").poke.isEnabled())
    assert QApplication.focusWidget() is me.window
    me.do("stop")


def test_escape_closes_a_dialog_and_only_then_stops(me):
    stopped = threading.Event()
    me.session.submit(lambda stop: stop.wait(60) and stopped.set(), "Calibrating")
    me.choose("help")
    dialog = me.dialog(HelpDialog)
    dialog.activateWindow()
    me.wait(lambda: me.view.task and QApplication.activeWindow() is dialog)
    QTest.keyClick(dialog, Qt.Key.Key_Escape)
    me.wait(lambda: not me.window.findChildren(HelpDialog))
    assert not stopped.wait(0.1)
    me.window.activateWindow()
    me.wait(me.window.isActiveWindow)
    QTest.keyClick(me.window, Qt.Key.Key_Escape)
    assert stopped.wait(10)
