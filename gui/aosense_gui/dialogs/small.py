"""What the dialogs share, and the simple ones."""

from collections.abc import Callable, Sequence
from pathlib import Path

from PySide6.QtCore import QRectF, QSize, Qt
from PySide6.QtGui import QImage, QPainter, QShowEvent
from PySide6.QtWidgets import (
    QComboBox,
    QDialog,
    QGridLayout,
    QLineEdit,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)
from shiboken6 import isValid

from aosense import __version__
from aosense.io.flats import FLAT_UNITS
from aosense_gui import rules
from aosense_gui.desk import Desk
from aosense_gui.engine.view import Question
from aosense_gui.widgets.canvas import Canvas
from aosense_gui.widgets.inputs import Choice, button, form, label, row

_LEAST_PICTURE_PIXELS = 940


class Dialog(QDialog):
    """Fill `column`, then call `add_buttons`. `problem` shows a refusal in place."""

    def __init__(self, parent: QWidget, title: str) -> None:
        super().__init__(parent)
        self.setWindowTitle(title)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(16, 14, 16, 14)
        self.column.setSpacing(10)
        self.problem = label(wrap=True)
        self.problem.setProperty("level", "warning")
        self.buttons: dict[str, QPushButton] = {}

    def add_buttons(self, *buttons: tuple[str, Callable[[], object]]) -> None:
        """The last is the default."""
        for text, clicked in buttons:
            self.buttons[text] = made = QPushButton(text)
            made.setAutoDefault(False)
            made.clicked.connect(lambda _=False, clicked=clicked: clicked())
        made.setDefault(True)
        self.column.addWidget(self.problem)
        self.column.addLayout(row(None, *self.buttons.values(), spacing=8))
        self.complain("")

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self.keep_clear_of_stop()

    def keep_clear_of_stop(self) -> None:
        # A move before it is shown would keep Qt from centring it.
        if self.isVisible() and isinstance(desk := self.parentWidget(), Desk):
            desk.keep_clear_of_stop(self)

    def complain(self, text: str) -> None:
        self.problem.setText(text)
        self.problem.setVisible(bool(text))


def scrolling(content: QWidget) -> QScrollArea:
    """So that a long form fits a small screen."""
    area = QScrollArea(widgetResizable=True)
    area.setWidget(content)
    area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    return area


def with_browsing(desk: Desk, line: QLineEdit, title: str, folder: bool = False) -> QWidget:
    """A field for a path, and a button that fills it in."""

    def fill(path: Path) -> None:
        if isValid(line):
            line.setText(str(path))

    def browse() -> None:
        if folder:
            desk.choose_folder(title, fill)
        else:
            desk.choose_to_open(title, "All files (*)", rules.never, lambda paths: fill(paths[0]))

    both = QWidget()
    both.setLayout(row(line, button("Browse…", "Choose it from a list", browse, small=True)))
    return both


def with_choices(line: QLineEdit, choices: Sequence[str]) -> QComboBox:
    """A field that may stay empty, and a list that fills it in."""
    text, both = line.text(), QComboBox()
    both.setLineEdit(line)
    both.addItems(["", *choices])
    line.setText(text)
    return both


class QuestionDialog(Dialog):
    """Asks the operator to turn a stage or to block the beam. Closing it is a stop."""

    def __init__(self, parent: QWidget, question: Question, stop: Callable[[], None]) -> None:
        super().__init__(parent, "Your turn")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose, False)
        self.question = question
        self.column.addWidget(label(question.text, "large"))
        self.column.addWidget(label("Press Done, or Enter, when it is so.", "note"))
        skip = [("Skip", lambda: self._answer(False))] if question.can_skip else []
        self.add_buttons(("Stop", self.reject), *skip, ("Done", lambda: self._answer(True)))
        self.buttons["Done"].setFocus()
        self.rejected.connect(stop)
        self.setMinimumWidth(380)
        self.show()
        self.activateWindow()

    def _answer(self, done: bool) -> None:
        if not self.question.answer.done():
            self.question.answer.set_result(done)

    def withdraw(self) -> None:
        self.accept()
        self.deleteLater()


class FlatUnitDialog(Dialog):
    """A vendor's file does not state its unit, and a wrong guess would drive the mirror far from flat."""

    def __init__(self, parent: QWidget, name: str, chosen: Callable[[str], object]) -> None:
        super().__init__(parent, "Import a flat")
        self._chosen = chosen
        options = {"": "choose…", **FLAT_UNITS, "volts": "volts"}
        self.unit = Choice(
            options, "How the file gives each actuator", lambda unit: self.volts.setEnabled(unit == "volts")
        )
        self.volts = QLineEdit(placeholderText="of a full stroke, such as 200V")
        self.volts.setEnabled(False)
        layout = form()
        layout.addRow("Its values are", self.unit)
        layout.addRow("Full voltage", self.volts)
        self.column.addWidget(label(f"{name} does not say what its numbers mean.", wrap=True))
        self.column.addLayout(layout)
        self.add_buttons(("Cancel", self.reject), ("Send to the mirror", self._send))

    def _send(self) -> None:
        if unit := self.volts.text().strip() if self.unit.value == "volts" else self.unit.value:
            self._chosen(unit)
            self.accept()
        else:
            self.complain("Give the full voltage." if self.unit.value else "Choose the unit.")


class _Picture(Canvas):
    def __init__(self, image: QImage) -> None:
        super().__init__()
        self._image = image
        # Any smaller, and its text could not be read.
        self.setMinimumSize(image.size() * (_LEAST_PICTURE_PIXELS / image.width() / self.devicePixelRatioF()))

    def draw(self, painter: QPainter, area: QRectF) -> None:
        ratio = self.devicePixelRatioF()
        image = self._image.scaled(
            self.size() * ratio,
            Qt.AspectRatioMode.KeepAspectRatio,
            Qt.TransformationMode.SmoothTransformation,
        )
        box = QRectF(0, 0, image.width() / ratio, image.height() / ratio)
        box.moveCenter(area.center())
        painter.drawImage(box, image)


class PictureDialog(Dialog):
    def __init__(self, parent: QWidget, title: str, image: QImage, export: Callable[[], object]) -> None:
        super().__init__(parent, title)
        self.column.addWidget(scrolling(_Picture(image)))
        self.add_buttons(("Export…", export), ("Close", self.accept))
        self.resize(parent.width() * 19 // 20, parent.height())


class HelpDialog(Dialog):
    def __init__(self, parent: QWidget, keys: Sequence[tuple[str, str]]) -> None:
        super().__init__(parent, "Shortcuts and about")
        self.column.addWidget(label(f"aosense {__version__}", "large"))
        self.column.addWidget(label("A wavefront sensor that needs only the camera on the bench.", "note"))
        grid, lines = QGridLayout(), (len(keys) + 1) // 2
        grid.setHorizontalSpacing(18)
        grid.setVerticalSpacing(4)
        for place, (key, text) in enumerate(keys):
            grid.addWidget(label(key, "note"), place % lines, 2 * (place // lines))
            grid.addWidget(label(text), place % lines, 2 * (place // lines) + 1)
        (listing := QWidget()).setLayout(grid)
        self.column.addWidget(scrolling(listing), 1)
        self.add_buttons(("Close", self.accept))
        self.resize(listing.sizeHint() + QSize(50, 140))
