"""The Zernike modes by name, as bars with their errors."""

from collections.abc import Mapping
from math import isfinite, nan

from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QResizeEvent, QWheelEvent
from PySide6.QtWidgets import QScrollBar, QSizePolicy

from aosense.estimation.result import Result
from aosense_gui import theme
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.canvas import LEFT, RIGHT, Canvas, pen, write
from aosense_gui.widgets.inputs import label
from aosense_gui.wording import Unit, mode_name, round_reach, unit_of

_LINE = 17
_LEAST_WIDTH = 300


class Bars(Canvas):
    """Columns of modes, as many as fit. Tip and tilt would dwarf the rest, and are left out."""

    result: Result
    unit: Unit

    def __init__(self, scroll: QScrollBar) -> None:
        super().__init__("No measurement yet")
        self.nolls: list[int] = []
        self.truth_nm: Mapping[int, float] = {}
        self.reach = 0.0
        self.dimmed = False
        self._scroll = scroll
        scroll.valueChanged.connect(lambda: self.update())
        self.setToolTip(
            "Noll-indexed modes as RMS optical path, ± one standard error (the white whisker).\n"
            "Scroll for the higher ones."
        )

    def _fitting(self) -> tuple[int, int]:
        return max(1, self.width() // _LEAST_WIDTH), max(1, self.height() // _LINE)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        columns, lines = self._fitting()
        self._scroll.setRange(0, max(-(-len(self.nolls) // lines) - columns, 0))
        self._scroll.setPageStep(columns)
        self._scroll.setEnabled(self._scroll.maximum() > 0)

    def wheelEvent(self, event: QWheelEvent) -> None:
        self._scroll.setValue(self._scroll.value() + (1 if event.angleDelta().y() < 0 else -1))

    def draw(self, painter: QPainter, area: QRectF) -> None:
        columns, lines = self._fitting()
        width, height = (area.width() + 14) / columns, area.height() / lines
        painter.setFont(theme.font(8))
        painter.setOpacity(0.45 if self.dimmed else 1.0)
        for place, noll in enumerate(self.nolls[self._scroll.value() * lines :][: columns * lines]):
            self._draw_mode(
                painter, noll, QRectF(place // lines * width, place % lines * height, width - 14, height)
            )

    def _draw_mode(self, painter: QPainter, noll: int, box: QRectF) -> None:
        nm, sigma_nm, unit = (
            self.result.zernike_nm[noll],
            self.result.zernike_sigma_nm.get(noll, nan),
            self.unit,
        )
        write(painter, box, f"Z{noll}", align=LEFT)
        write(painter, box.adjusted(31, 0, 0, 0), mode_name(noll), theme.TEXT, LEFT)
        error_width = 40 if unit.name == "nm" else 48
        write(painter, box.adjusted(0, 0, -error_width, 0), unit.number(nm, signed=True), theme.TEXT, RIGHT)
        track = box.adjusted(130, 3, -error_width - 44, -3)
        middle, y = track.center().x(), track.center().y()

        def x_of(value_nm: float) -> float:
            return middle + max(-1.0, min(1.0, value_nm * unit.per_nm / self.reach)) * track.width() / 2

        painter.fillRect(track, QColor(theme.WINDOW))
        painter.fillRect(QRectF(middle - 0.5, box.top(), 1, box.height()), QColor(theme.LINE))
        bar = QRectF(QPointF(middle, track.top()), QPointF(x_of(nm), track.bottom())).normalized()
        painter.fillRect(bar, QColor(theme.ACCENT))
        if isfinite(sigma_nm):
            write(painter, box, unit.error(sigma_nm), align=RIGHT)
            painter.setPen(pen("white"))
            ends = x_of(nm - sigma_nm), x_of(nm + sigma_nm)
            painter.drawLine(QPointF(ends[0], y), QPointF(ends[1], y))
            for x in ends:
                painter.drawLine(QPointF(x, y - 2), QPointF(x, y + 2))
        if noll in self.truth_nm:
            painter.fillRect(
                QRectF(x_of(self.truth_nm[noll]) - 1, box.top() + 1, 2, box.height() - 2),
                QColor(theme.SECOND),
            )


class ZernikePanel(Panel):
    title = "Zernikes"
    place = "modes"
    period_s = 0.2

    def build(self) -> None:
        self.caption = label(role="note")
        self.caption.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        scroll = QScrollBar(Qt.Orientation.Horizontal)
        scroll.setToolTip("Scroll to the higher modes")
        self.bars = Bars(scroll)
        for widget in (self.caption, self.bars, scroll):
            self.column.addWidget(widget)
        self.column.setSpacing(3)

    def watched(self, view: View) -> tuple[object, ...]:
        return view.reading, view.unit, view.show_truth, view.outdated

    def refresh(self, view: View) -> None:
        reading, result, bars = view.reading, view.result, self.bars
        bars.nolls = [noll for noll in sorted(result.zernike_nm) if noll > 3] if result else []
        bars.resizeEvent(None)
        if reading is None or result is None:
            self.caption.clear()
            bars.clear("No measurement yet" if reading is None else "No wavefront")
            return
        bars.result, bars.dimmed = result, view.outdated
        bars.unit = unit = unit_of(view)
        bars.truth_nm = reading.truth.zernike_nm if view.show_truth and reading.truth else {}
        largest_nm = max((abs(result.zernike_nm[noll]) for noll in bars.nolls), default=0.0)
        bars.reach = round_reach(largest_nm * unit.per_nm, bars.reach)
        bars.clear()
        tip, tilt = (unit.text(result.zernike_nm.get(noll, nan), signed=True) for noll in (2, 3))
        truth = "   Orange: truth" if bars.truth_nm else ""
        self.caption.setText(
            f"{unit.name} RMS, bars to ±{bars.reach:g} {unit.name}.   Tip {tip}, tilt {tilt}.{truth}"
        )
