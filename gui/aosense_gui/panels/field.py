"""A field of beads, or a scene in tiles: which parts were used, and the aberration across the field."""

from collections.abc import Mapping, Sequence
from math import atan2, cos, hypot, sin
from typing import Any, NamedTuple

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QImage, QMouseEvent, QPainter
from PySide6.QtWidgets import QToolTip

from aosense.estimation.result import Result
from aosense.reports.beads import tally
from aosense_gui import theme
from aosense_gui.engine import scenes
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.canvas import (
    BAR_WIDTH,
    Canvas,
    centred_ticks,
    draw_colour_bar,
    fitted_in,
    grey_image,
    pen,
)
from aosense_gui.widgets.inputs import Choice, label, row
from aosense_gui.wording import Unit, round_reach, unit_of

_MOST_CELLS = 400
# What to map: its title, and its Noll indices with the cosine term first.
_MAPS: dict[str, tuple[str, tuple[int, ...]]] = {
    "used": ("Which were used", ()),
    "rms": ("RMS", ()),
    "astigmatism": ("Astigmatism and its axis", (6, 5)),
    "coma": ("Coma and its direction", (8, 7)),
    "spherical": ("Spherical aberration", (11,)),
}


class Mark(NamedTuple):
    """x, y: in pixels of the frames. value: None where there is no trusted one. angle: of its line."""

    x: float
    y: float
    used: bool
    tip: str
    value: float | None = None
    angle: float | None = None


def marks_of(result: Result, kind: str, unit: Unit) -> list[Mark]:
    marks = []
    for number, part in enumerate(result.beads or result.tiles, 1):
        left, bottom, width, height = part.get("region_px") or (part["x_px"], part["y_px"], 0, 0)
        x, y, trusted = left + width / 2, bottom + height / 2, part.get("status") == "ok"
        tip = f"{'Bead' if result.beads else 'Tile'} {number}, at x {x:.0f}, y {y:.0f}"
        tip += f"\nLeft out: {part['reason']}" if part.get("reason") else ""
        if trusted and "rms_nm" in part:
            tip += f"\nAlone: RMS {unit.text(part['rms_nm'])}, Strehl {part['strehl']:.3f}"
        elif part.get("status"):
            tip += f"\nAlone: {part['status']}"
        size = _size(part, kind, unit) if trusted and "rms_nm" in part and kind != "used" else (None, None)
        marks.append(Mark(x, y, part.get("used", trusted), tip, *size))
    return marks


def _size(part: Mapping[str, Any], kind: str, unit: Unit) -> tuple[float, float | None]:
    values = [unit.per_nm * part["zernike_nm"].get(noll, 0.0) for noll in _MAPS[kind][1]]
    if len(values) < 2:
        return values[0] if values else unit.per_nm * part["rms_nm"], None
    # Astigmatism repeats after half a turn.
    return hypot(*values), atan2(values[1], values[0]) / (2 if kind == "astigmatism" else 1)


class FieldMap(Canvas):
    def __init__(self) -> None:
        super().__init__("No field")
        self.marks: Sequence[Mark] = ()
        self.image, self.extent = QImage(), QRectF(0, 0, 1, 1)
        self.kind, self.unit = "used", "nm"
        self._places: list[QPointF] = []
        self.setMouseTracking(True)

    def draw(self, painter: QPainter, area: QRectF) -> None:
        box = fitted_in(self.extent.size(), area.adjusted(0, 0, -BAR_WIDTH - 6, 0))
        painter.fillRect(box, QColor(theme.WINDOW))
        painter.setOpacity(1.0 if self.kind == "used" else 0.45)
        painter.drawImage(box, self.image)
        painter.setOpacity(1.0)
        scale, corner = box.width() / self.extent.width(), self.extent.topLeft()
        self._places = [
            box.bottomLeft() + QPointF(mark.x - corner.x(), corner.y() - mark.y) * scale
            for mark in self.marks
        ]
        radius = float(np.clip(0.18 * box.width() / len(self.marks) ** 0.5, 3, 11))
        reach = round_reach(max((abs(mark.value or 0) for mark in self.marks), default=0))
        signed = self.kind == "spherical"
        table = "diverging" if signed else "sizes"
        for mark, place in zip(self.marks, self._places, strict=True):
            painter.setBrush(Qt.BrushStyle.NoBrush)
            if self.kind == "used":
                painter.setPen(pen(theme.GOOD if mark.used else theme.SECOND, 1.4))
                outline = QRectF(place.x() - radius, place.y() - radius, 2 * radius, 2 * radius)
                (painter.drawEllipse if mark.used else painter.drawRect)(outline)
            elif mark.value is not None:
                share = (1 + mark.value / reach) / 2 if signed else mark.value / reach
                painter.setPen(pen(theme.MUTED))
                painter.setBrush(QColor(*theme.colour_table(table)[round(254 * share)].tolist()))
                painter.drawEllipse(place, radius, radius)
                if mark.angle is not None:
                    line = QPointF(cos(mark.angle), -sin(mark.angle)) * (1.9 * radius)
                    painter.setPen(pen("white", 1.5))
                    painter.drawLine(place if self.kind == "coma" else place - line, place + line)
        if self.kind != "used":
            ticks = (
                centred_ticks(reach) if signed else [(share, f"{share * reach:g}") for share in (0, 0.5, 1)]
            )
            bar = QRectF(box.right() + 8, box.top(), BAR_WIDTH, box.height())
            draw_colour_bar(painter, bar, table, ticks, self.unit)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        away = [(place - event.position()).manhattanLength() for place in self._places[: len(self.marks)]]
        text = self.marks[int(np.argmin(away))].tip if min(away, default=99) < 16 else ""
        QToolTip.showText(event.globalPosition().toPoint(), text, self)


class FieldPanel(Panel):
    title = "Field"
    place = "camera"
    period_s = 0.3
    occasional = True

    def build(self) -> None:
        titles = {kind: title for kind, (title, _) in _MAPS.items()}
        self.kind = Choice(titles, "What to show of each part. Point at one to read its own figures")
        self.map, self.facts = FieldMap(), label(role="note", wrap=True)
        self.column.addLayout(row(self.kind, None))
        self.column.addWidget(self.map, 1)
        self.column.addWidget(self.facts)

    def wanted(self, view: View, so_far: bool) -> bool:
        if view.result is None:
            return so_far and view.reading is not None
        return bool(view.result.beads or view.result.tiles)

    def watched(self, view: View) -> tuple[object, ...]:
        return view.reading, view.unit, self.kind.value

    def refresh(self, view: View) -> None:
        result, shown = view.result, self.map
        if result is None or not (result.beads or result.tiles):
            shown.clear("No field")
            return
        unit = unit_of(view)
        shown.kind, shown.unit, shown.marks = (
            self.kind.value,
            unit.name,
            marks_of(result, self.kind.value, unit),
        )
        shown.image = grey_image(result.field, gamma=0.5) if result.field.size else QImage()
        if result.field.size:
            height, width = np.array(result.field.shape) * result.fitted.get("field_binning", 1)
            shown.extent = QRectF(-0.5, -0.5, width, height)
        elif view.reading is not None and view.reading.frames is not None:
            frame = scenes.in_focus(view.reading)
            step = 1 + max(frame.shape) // _MOST_CELLS
            shown.image, shown.extent = grey_image(frame[::step, ::step]), QRectF(0, 0, *frame.shape[::-1])
        else:
            x, y = np.array([mark[:2] for mark in shown.marks]).T
            shown.extent = QRectF(0, 0, x.max() + x.min() + 1, y.max() + y.min() + 1)
        shown.clear()
        if shown.kind != "used":
            count = sum(mark.value is not None for mark in shown.marks)
            self.facts.setText(f"Each one fitted alone, as measured: {count} can be trusted.")
        else:
            good = f"{sum(mark.used for mark in shown.marks)} of {len(shown.marks)} tiles can be trusted"
            key = "" if all(mark.used for mark in shown.marks) else " Circles were used, squares not."
            self.facts.setText(f"{tally(result.beads) if result.beads else good}.{key}")
