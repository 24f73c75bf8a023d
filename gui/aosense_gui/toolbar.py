"""The toolbar. However narrow the window gets, STOP keeps its place."""

from collections.abc import Mapping

from PySide6.QtCore import QSize, Qt
from PySide6.QtGui import QAction, QResizeEvent
from PySide6.QtWidgets import QSizePolicy, QToolBar, QToolButton, QWidget

from aosense_gui.widgets.inputs import row

_WITH_WORDS, _WITHOUT = Qt.ToolButtonStyle.ToolButtonTextBesideIcon, Qt.ToolButtonStyle.ToolButtonIconOnly
_SPACING = 4
# As the window narrows, the buttons lose their words in this order.
_SHORTENED = ("record", "zero", "flat", "undo", "preview", "calibrate", "align", "apply", "measure", "loop")


class Toolbar(QWidget):
    """names: of the commands, with a bar for each separator. What does not fit goes into an overflow menu."""

    def __init__(self, commands: Mapping[str, QAction], names: str) -> None:
        super().__init__()
        self._bar = bar = QToolBar()
        self.buttons: dict[str, QToolButton] = {}
        for name in [*names.split(), "stop"]:
            if name == "|":
                bar.addSeparator()
                continue
            if name == "stop":
                button: object = QToolButton()
            else:
                bar.addAction(commands[name])
                button = bar.widgetForAction(commands[name])
            assert isinstance(button, QToolButton)
            button.setDefaultAction(commands[name])
            button.setToolButtonStyle(_WITH_WORDS)
            self.buttons[name] = button
        stop = self.buttons["stop"]
        for each in (bar, stop):
            each.setIconSize(QSize(22, 16))
        stop.setObjectName("stop")
        stop.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        bar.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        bar.setStyleSheet("QToolBar { padding: 0; }")
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.setLayout(layout := row(bar, stop))
        layout.setStretch(0, 1)

    def resizeEvent(self, event: QResizeEvent) -> None:
        room = self.width() - self.buttons["stop"].sizeHint().width() - 12
        for name in _SHORTENED:
            self.buttons[name].setToolButtonStyle(_WITH_WORDS)
        for name in _SHORTENED:
            if self._needed() > room:
                self.buttons[name].setToolButtonStyle(_WITHOUT)

    def _needed(self) -> int:
        """The bar's own hint lags behind a change of its buttons."""
        items = [self._bar.widgetForAction(action) for action in self._bar.actions()]
        return sum(item.sizeHint().width() + _SPACING for item in items if item is not None)
