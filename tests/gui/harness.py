"""Works the window as an operator does, with the mouse and the keyboard. The benchmarks use it too."""

import time
import warnings

import numpy as np
from PySide6.QtCore import QEventLoop, QMimeData, QPointF, Qt, QTimer, QUrl
from PySide6.QtGui import QDragEnterEvent, QDropEvent
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication, QDockWidget, QFileDialog, QLineEdit

from aosense.control import Calibration
from aosense.control.registry import open_devices

_KNOWN = {}


def pause(seconds):
    """Let the window run."""
    loop = QEventLoop()
    QTimer.singleShot(round(1e3 * seconds), loop, loop.quit)
    loop.exec()


class Operator:
    def __init__(self, window, patience_s=60):
        self.window, self.session, self.patience_s = window, window.session, patience_s

    @property
    def view(self):
        """What the window has been told, not what the session knows."""
        return self.window.view

    @property
    def banner(self):
        return self.window.banner.advice.text

    def wait(self, condition):
        give_up = time.monotonic() + self.patience_s
        while not (found := condition()):
            assert time.monotonic() < give_up, f"waited in vain; the window says: {self.banner}"
            pause(0.02)
        return found

    def settle(self):
        """Until the bench has nothing left to do, and the window has seen that."""
        seen = self.view
        self.wait(
            lambda: self.view is not seen and self.view.settled is not None and not self.view.remeasuring
        )

    def skip_calibration(self):
        self.settle()
        loop = self.session.loop
        calibration = known_calibration(loop.config, loop.bench.identity, loop.state.max_noll)
        self.session.request(lambda loop: loop.use_calibration(calibration))
        self.settle()

    def readings(self, count):
        wanted = len(self.session.readings.history) + count
        self.wait(lambda: len(self.session.readings.history) >= wanted or self.window.banner.advice.button)
        assert len(self.session.readings.history) >= wanted, self.banner

    def reach(self, control):
        """A control behind another tab takes no input, so its panel is brought to the front."""
        for dock in self.window.findChildren(QDockWidget):
            if dock.isAncestorOf(control):
                dock.raise_()
        self.wait(control.isEnabled)

    def press(self, button):
        """A widget, or the name of a toolbar button."""
        button = self.window.buttons[button] if isinstance(button, str) else button
        self.reach(button)
        self.wait(button.isVisible)
        QTest.mouseClick(button, Qt.MouseButton.LeftButton)

    def do(self, button):
        self.press(button)
        self.settle()

    def choose(self, command):
        """From a menu."""
        self.wait(self.window.commands[command].isEnabled)
        self.window.commands[command].trigger()

    def type(self, field, text, enter=True):
        self.reach(field)
        field.setFocus()
        field.selectAll()
        QTest.keyClick(field, Qt.Key.Key_Delete)
        QTest.keyClicks(field, text)
        if enter:
            QTest.keyClick(field, Qt.Key.Key_Return)

    def select(self, choice, text):
        self.reach(choice)
        choice.setCurrentText(text)
        choice.activated.emit(choice.currentIndex())

    def drag(self, pictures, *ends):
        """Over the first picture, between two places given as shares of it, from its top left corner."""
        self.reach(pictures)
        pictures.grab()
        box = pictures.boxes[0]
        for act, (x, y) in zip((QTest.mousePress, QTest.mouseRelease), ends, strict=True):
            place = box.topLeft() + QPointF(x * box.width(), y * box.height())
            act(pictures, Qt.MouseButton.LeftButton, pos=place.toPoint())

    def panel(self, title):
        """Bring it to the front, and wait until it has been drawn."""
        self.window.docks.bring_up(title)
        self.wait(self.window.docks.panel(title).isEnabled)
        # One that shows a stream is never up to date for long.
        streaming = title == "Camera" or self.view.closed or self.view.aligning or self.view.task
        if streaming:
            pause(0.1)
        else:
            self.wait(lambda: self.window.docks.is_current(title, self.view))
        return self.window.docks.panel(title)

    def dialog(self, kind):
        return self.wait(
            lambda: next((one for one in self.window.findChildren(kind) if one.isVisible()), None)
        )

    def pick_file(self, path):
        dialog = self.dialog(QFileDialog)
        dialog.findChild(QLineEdit, "fileNameEdit").setText(str(path))
        dialog.accept()

    def drop(self, *paths):
        data = QMimeData()
        data.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
        how = (Qt.DropAction.CopyAction, data, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier)
        # New versions of Qt deprecate the only form of this event that older ones have.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            QApplication.sendEvent(self.window, QDragEnterEvent(QPointF(9, 9).toPoint(), *how))
        QApplication.sendEvent(self.window, QDropEvent(QPointF(9, 9), *how))


def known_calibration(config, identity, max_noll):
    """The simulator's own response: a calibration that costs no solves."""
    key = repr((identity, max_noll, vars(config.simulation)))
    if key not in _KNOWN:
        _KNOWN[key] = _poked(config, identity, max_noll)
    return _KNOWN[key]


def _poked(config, identity, max_noll):
    with open_devices(config) as devices:

        def wavefront_m(command):
            devices.mirror.send(command)
            return 1e-9 * np.array(list(devices.truth.zernike_nm(max_noll).values()))

        rest_m = wavefront_m(np.zeros(identity.actuators))
        response_m = np.array(
            [(wavefront_m(poke) - rest_m) / 0.1 for poke in 0.1 * np.eye(identity.actuators)]
        )
        return Calibration(identity=identity, response_m=response_m.T, positions=devices.mirror.positions)
