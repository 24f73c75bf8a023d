"""Controls that show the loop's value, and speak only when the operator changes it."""

from collections.abc import Callable, Mapping
from typing import Any

from PySide6.QtCore import QLocale, QRect, QSignalBlocker, Qt
from PySide6.QtGui import QAction, QPainter, QPaintEvent, QValidator, QWheelEvent
from PySide6.QtWidgets import (
    QButtonGroup,
    QComboBox,
    QDoubleSpinBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QSizePolicy,
    QSlider,
    QToolButton,
    QWidget,
)

_MOST_WORDS = 120


class Number(QDoubleSpinBox):
    """Reports a typed value on Enter, never half-way. The wheel only turns it once it has been clicked."""

    def __init__(
        self,
        low: float,
        high: float,
        step: float,
        decimals: int,
        unit: str,
        tip: str,
        changed: Callable[[float], object] | None = None,
    ) -> None:
        super().__init__()
        locale = QLocale.c()
        locale.setNumberOptions(
            QLocale.NumberOption.OmitGroupSeparator | QLocale.NumberOption.RejectGroupSeparator
        )
        self.setLocale(locale)
        self.setDecimals(decimals)
        self.setRange(low, high)
        self.setSingleStep(step)
        self.setSuffix(f" {unit}" if unit else "")
        self.setToolTip(tip)
        self.setKeyboardTracking(False)
        self.setMinimumWidth(60)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        if changed is not None:
            self.valueChanged.connect(changed)

    def display(self, value: float) -> None:
        if round(value, self.decimals()) != self.value():
            with QSignalBlocker(self):
                self.setValue(value)

    def textFromValue(self, value: float) -> str:
        text = super().textFromValue(value)
        return text.rstrip("0").rstrip(".") if self.decimals() > 2 else text

    def validate(self, text: str, position: int) -> tuple[QValidator.State, str, int]:
        # Qt would drop a decimal comma as it is typed, and 0,5 would become 5.
        return super().validate(text.replace(",", "."), position)

    def wheelEvent(self, event: QWheelEvent) -> None:
        if self.hasFocus():
            super().wheelEvent(event)
        else:
            event.ignore()


class Slider(QSlider):
    """Reports on release: one drag is one move of the mirror. Scrolling past it never moves it."""

    def __init__(self, steps: int) -> None:
        super().__init__(Qt.Orientation.Horizontal)
        self.setRange(-steps, steps)
        self.setTracking(False)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()


class Choice(QComboBox):
    """`options` maps each value to its text."""

    def __init__(
        self, options: Mapping[Any, str], tip: str, changed: Callable[[Any], object] | None = None
    ) -> None:
        super().__init__()
        self._values = list(options)
        self.addItems(list(options.values()))
        self.setToolTip(tip)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        if changed is not None:
            self.activated.connect(lambda index: changed(self._values[index]))

    @property
    def value(self) -> Any:
        return self._values[self.currentIndex()]

    def display(self, value: Any) -> None:
        if value in self._values:
            self.setCurrentIndex(self._values.index(value))

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()


class Switch(QWidget):
    """A row of buttons, of which one is down. `options` maps each value to its text and tooltip."""

    def __init__(self, options: Mapping[Any, tuple[str, str]], changed: Callable[[Any], object]) -> None:
        super().__init__()
        self.buttons: dict[Any, QToolButton] = {}
        group, layout = QButtonGroup(self), row(spacing=2)
        self.setLayout(layout)
        for value, (text, tip) in options.items():
            self.buttons[value] = each = button(text, tip, small=True)
            each.setCheckable(True)
            each.clicked.connect(lambda _=False, value=value: changed(value))
            group.addButton(each)
            layout.addWidget(each)
        self.display(next(iter(options)))

    @property
    def value(self) -> Any:
        return next(value for value, each in self.buttons.items() if each.isChecked())

    def display(self, value: Any) -> None:
        self.buttons[value].setChecked(True)


class Line(QLabel):
    """One line of plain text. What does not fit goes to its tooltip."""

    def __init__(self, role: str = "") -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setProperty("role", role)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

    def paintEvent(self, event: QPaintEvent) -> None:
        shown = self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideRight, self.width())
        self.setToolTip("" if shown == self.text() else self.text())
        with QPainter(self) as painter:
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignVCenter, shown)


def button(
    text: str, tip: str, clicked: Callable[[], object] | None = None, small: bool = False
) -> QToolButton:
    made = QToolButton()
    made.setText(text)
    made.setToolTip(tip)
    made.setProperty("role", "small" if small else "")
    if clicked is not None:
        made.clicked.connect(lambda: clicked())
    return made


def action_button(action: QAction, small: bool = False) -> QToolButton:
    made = button("", "", small=small)
    made.setDefaultAction(action)
    made.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextOnly)
    return made


def label(text: str = "", role: str = "", wrap: bool = False) -> QLabel:
    """Plain text: a file's name or a driver's message is never taken for markup."""
    made = QLabel(text)
    made.setTextFormat(Qt.TextFormat.PlainText)
    made.setProperty("role", role)
    made.setWordWrap(wrap)
    return made


def shortened(text: str, shown_by: QLabel, width: int, lines: int) -> str:
    """As many whole words as the label can wrap into so many lines."""
    metrics, words = shown_by.fontMetrics(), text.split(" ")[:_MOST_WORDS]
    room = QRect(0, 0, width, 0)
    while (
        len(words) > 1
        and metrics.boundingRect(room, Qt.TextFlag.TextWordWrap, text).height()
        > (lines + 0.5) * metrics.lineSpacing()
    ):
        words.pop()
        text = " ".join(words).rstrip(".,:;") + "…"
    return text


def row(*items: QWidget | None, spacing: int = 5) -> QHBoxLayout:
    """None is a stretch."""
    layout = QHBoxLayout()
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(spacing)
    for item in items:
        if item is None:
            layout.addStretch()
        else:
            layout.addWidget(item)
    return layout


def form() -> QFormLayout:
    layout = QFormLayout()
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    layout.setHorizontalSpacing(10)
    layout.setVerticalSpacing(5)
    return layout


def restyle(widget: QWidget, name: str, value: object) -> None:
    """Set a property that the style sheet selects by."""
    if widget.property(name) != value:
        widget.setProperty(name, value)
        widget.style().unpolish(widget)
        widget.style().polish(widget)
        widget.update()
