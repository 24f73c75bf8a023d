"""The Zernike modes by name, as bars with their errors."""

from collections.abc import Callable, Collection, Mapping
from math import isfinite, nan

from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QMouseEvent, QPainter, QResizeEvent, QWheelEvent
from PySide6.QtWidgets import QScrollBar

from aosense.estimation.result import Result
from aosense.reports.analysis import merit
from aosense.reports.notation import Notation
from aosense_gui import theme
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.canvas import LEFT, RIGHT, Canvas, pen, write
from aosense_gui.widgets.inputs import Choice, Line, action_button, restyle, row
from aosense_gui.wording import Unit, mode_name, round_reach, unit_of

_LINE = 17
_LEAST_WIDTH = 270


class Bars(Canvas):
    """Columns of modes, as many as fit. Tip and tilt would dwarf the rest, and are left out."""

    result: Result
    unit: Unit

    def __init__(self, scroll: QScrollBar, clicked: Callable[[int], object]) -> None:
        super().__init__("No measurement yet")
        self.nolls: list[int] = []
        self.truth_nm: Mapping[int, float] = {}
        self.left_out: Collection[int] = ()
        self.boxes: dict[int, QRectF] = {}
        self.notation, self._clicked = Notation(), clicked
        self.reach = 0.0
        self.dimmed, self.trusted = False, True
        self._scroll = scroll
        scroll.valueChanged.connect(lambda: self.update())
        self.setToolTip(
            "Each mode as RMS optical path, ± one standard error (the white whisker).\n"
            "Click a mode to leave it out of the figures below. Scroll for the higher ones."
        )

    def mousePressEvent(self, event: QMouseEvent) -> None:
        for noll, box in self.boxes.items():
            if box.contains(event.position()) and not self.empty_text:
                self._clicked(noll)
                return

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
        self.boxes = {
            noll: QRectF(place // lines * width, place % lines * height, width - 14, height)
            for place, noll in enumerate(self.nolls[self._scroll.value() * lines :][: columns * lines])
        }
        for noll, box in self.boxes.items():
            painter.setOpacity(0.45 if self.dimmed or noll in self.left_out else 1.0)
            self._draw_mode(painter, noll, box)
            if noll in self.left_out:
                painter.setPen(pen(theme.TEXT))
                painter.drawLine(
                    QPointF(box.left(), box.center().y()), QPointF(box.left() + 126, box.center().y())
                )

    def _draw_mode(self, painter: QPainter, noll: int, box: QRectF) -> None:
        nm, sigma_nm, unit = (
            self.result.zernike_nm[noll],
            self.result.zernike_sigma_nm.get(noll, nan),
            self.unit,
        )
        write(
            painter, box, f"{'Z' * (self.notation.order == 'noll')}{self.notation.number(noll)}", align=LEFT
        )
        write(painter, box.adjusted(31, 0, 0, 0), mode_name(noll), theme.TEXT, LEFT)
        error_width = 40 if unit.name == "nm" else 48
        ink, fill = (theme.TEXT, theme.ACCENT) if self.trusted else (theme.WARNING, theme.WARNING)
        write(painter, box.adjusted(0, 0, -error_width, 0), unit.number(nm, signed=True), ink, RIGHT)
        track = box.adjusted(130, 3, -error_width - 44, -3)
        middle, y = track.center().x(), track.center().y()

        def x_of(value_nm: float) -> float:
            return middle + max(-1.0, min(1.0, value_nm * unit.per_nm / self.reach)) * track.width() / 2

        painter.fillRect(track, QColor(theme.WINDOW))
        painter.fillRect(QRectF(middle - 0.5, box.top(), 1, box.height()), QColor(theme.LINE))
        bar = QRectF(QPointF(middle, track.top()), QPointF(x_of(nm), track.bottom())).normalized()
        painter.fillRect(bar, QColor(fill))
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
        self.caption, self.without = Line("note"), Line("note")
        for text in (self.caption, self.without):
            text.setFont(theme.font(8))
        self.order = Choice(
            {order: Notation(order).order_title for order in ("noll", "ansi", "fringe")},
            "How the modes are numbered here and in exports. Each keeps an RMS of one",
            lambda order: setattr(self.session, "order", order),
        )
        exports = (
            action_button(self.commands[name], small=True) for name in ("copy_zernikes", "save_zernikes")
        )
        self.column.addLayout(heading := row(self.order, self.caption, *exports))
        heading.setStretch(1, 1)
        scroll = QScrollBar(Qt.Orientation.Horizontal)
        scroll.setToolTip("Scroll to the higher modes")
        self.bars = Bars(scroll, self._toggle)
        for widget in (self.bars, scroll, self.without):
            self.column.addWidget(widget)
        self.column.setSpacing(3)

    def _toggle(self, noll: int) -> None:
        self.session.left_out = tuple(sorted({*self.session.left_out} ^ {noll}))

    def watched(self, view: View) -> tuple[object, ...]:
        return view.reading, view.notation, view.left_out, view.show_truth, view.outdated

    def refresh(self, view: View) -> None:
        reading, result, bars = view.reading, view.result, self.bars
        bars.nolls = [mode.noll for mode in view.notation.modes(result) if mode.noll > 3] if result else []
        bars.notation, bars.left_out = view.notation, view.left_out
        self.order.display(view.notation.order)
        bars.resizeEvent(None)
        if reading is None or result is None:
            self.caption.clear()
            self.without.clear()
            bars.clear("No measurement yet" if reading is None else "No wavefront")
            return
        bars.result, bars.dimmed, bars.trusted = result, view.outdated, reading.ok
        bars.unit = unit = unit_of(view)
        bars.truth_nm = (
            reading.truth.zernike_nm if view.show_truth and reading.truth and not reading.reference else {}
        )
        largest_nm = max((abs(result.zernike_nm[noll]) for noll in bars.nolls), default=0.0)
        bars.reach = round_reach(largest_nm * unit.per_nm, bars.reach)
        bars.clear()
        tip, tilt = (unit.number(result.zernike_nm.get(noll, nan), signed=True) for noll in (2, 3))
        truth = "   Orange: truth" if bars.truth_nm else ""
        tilts = "" if reading.of_a_scene or result.beads else f"  Tip {tip}, tilt {tilt}."
        doubt = "Not trusted. " * (not reading.ok)
        self.caption.setText(f"{doubt}{unit.name} RMS, bars to ±{bars.reach:g}.{truth or tilts}")
        if left_out := [noll for noll in view.left_out if noll in result.zernike_nm]:
            pv_nm, rms_nm, strehl = merit(result, left_out)
            names = ", ".join(map(mode_name, left_out)) if len(left_out) < 3 else f"{len(left_out)} modes"
            self.without.setText(
                f"Without {names}:  RMS {unit.text(rms_nm)},  PV {unit.text(pv_nm)},  Strehl {strehl:.3f}"
            )
        else:
            of_beam = reading.setup is not None and reading.setup.optics.beam_modes
            self.without.setText(
                "Modes are orthonormal over the beam. " * of_beam + "Click a mode to see the RMS without it."
            )
        restyle(self.without, "role", "" if left_out else "note")
