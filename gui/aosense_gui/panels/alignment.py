"""Astigmatism, coma and focus against a target, and against the reference."""

from collections import deque
from collections.abc import Mapping

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPolygonF

from aosense_gui import theme
from aosense_gui.engine.reading import Reading
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.canvas import LEFT, RIGHT, Canvas, pen, write
from aosense_gui.widgets.inputs import Number, action_button, label, row
from aosense_gui.wording import Unit, round_reach, unit_of

_TEXT_HEIGHT = 50
_TRAIL = 40
_ROOMY_WIDTH = 160


class Target(Canvas):
    """A bull's-eye for a pair of modes, or a gauge for one. Points are (x, y) in nm from the target."""

    def __init__(self, name: str, modes: Mapping[int, str]) -> None:
        super().__init__()
        self.name, self.modes = name, modes
        self.trail: deque[np.ndarray] = deque(maxlen=_TRAIL)
        self.reference: np.ndarray | None = None
        self.tolerance_nm, self.unit, self.trusted = 10.0, Unit("nm", 1.0), True
        self._reach = 0.0
        self.setMinimumSize(100, 130)
        self.setToolTip(
            "The centre is the target, and the dashed line its tolerance. Orange is the reference,\n"
            "and the change since then. The target is zero unless the Shape panel sets another."
        )

    def point(self, zernike_nm: Mapping[int, float], target_m: Mapping[int, float]) -> np.ndarray:
        values = [zernike_nm.get(noll, 0.0) - 1e9 * target_m.get(noll, 0.0) for noll in self.modes]
        return np.array([*values, 0.0][:2])

    def draw(self, painter: QPainter, area: QRectF) -> None:
        known = [*list(self.trail)[-1:], *([] if self.reference is None else [self.reference])]
        largest_nm = max([1.5 * self.tolerance_nm, *(1.05 * float(np.hypot(*point)) for point in known)])
        self._reach = round_reach(largest_nm * self.unit.per_nm, self._reach)
        room = area.adjusted(4, 20, -4, -_TEXT_HEIGHT + 14)
        radius = min(room.width(), room.height()) / 2 if len(self.modes) == 2 else room.width() / 2 - 6
        scale = radius * self.unit.per_nm / self._reach

        def on_screen(point: np.ndarray) -> QPointF:
            x, y = point * min(scale, radius / max(float(np.hypot(*point)), 1e-9))
            return room.center() + QPointF(x, -y)

        painter.setFont(theme.font(8, bold=True))
        narrow = area.width() < _ROOMY_WIDTH  # The heading then gives the unit for all.
        name = self.name.upper().replace("ASTIGMATISM", "ASTIG.") if narrow else self.name.upper()
        write(painter, QRectF(4, 0, area.width(), 16), name, align=LEFT)
        painter.setFont(theme.font(8))
        write(painter, QRectF(0, 0, area.width() - 4, 16), f"±{self._reach:g} {self.unit.name}", align=RIGHT)
        self._draw_face(painter, room.center(), radius, self.tolerance_nm * scale)
        if not self.trail:
            return
        now = self.trail[-1]
        painter.setPen(pen(theme.FAINT))
        painter.drawPolyline(QPolygonF([on_screen(point) for point in self.trail]))
        if self.reference is not None:
            painter.setPen(pen(theme.SECOND, 1.5))
            painter.drawLine(on_screen(self.reference), on_screen(now))
            painter.setBrush(QColor(theme.WINDOW))
            painter.drawRect(
                QRectF(on_screen(self.reference) - QPointF(4, 4), on_screen(self.reference) + QPointF(4, 4))
            )
        within = float(np.hypot(*now)) <= self.tolerance_nm
        colour = theme.FAINT if not self.trusted else theme.GOOD if within else theme.ACCENT
        painter.setPen(pen(theme.WINDOW))
        painter.setBrush(QColor(colour))
        painter.drawEllipse(on_screen(now), 6, 6)
        for line, name in enumerate(self.modes.values()):
            box = QRectF(4, room.bottom() + 5 + 15 * line, area.width() - 8, 15)
            write(painter, box, name.split()[0] if narrow else name, align=LEFT)
            size = (self.unit.number if narrow else self.unit.text)(now[line], signed=True)
            write(painter, box.adjusted(20 if narrow else 42, 0, 0, 0), size, colour, LEFT)
            if self.reference is not None:
                write(
                    painter,
                    box,
                    f"Δ{' ' * (not narrow)}{self.unit.number(now[line] - self.reference[line], signed=True)}",
                    theme.SECOND,
                    RIGHT,
                )

    def _draw_face(self, painter: QPainter, centre: QPointF, radius: float, tolerance: float) -> None:
        half_height = radius if len(self.modes) == 2 else 16

        def outline(reach: float) -> None:
            if len(self.modes) == 2:
                painter.drawEllipse(centre, reach, reach)
            else:
                painter.drawRect(
                    QRectF(centre.x() - reach, centre.y() - half_height, 2 * reach, 2 * half_height)
                )

        painter.setPen(pen(theme.LINE))
        painter.setBrush(QColor(theme.WINDOW))
        outline(radius)
        painter.drawLine(centre - QPointF(radius, 0), centre + QPointF(radius, 0))
        painter.drawLine(centre - QPointF(0, half_height), centre + QPointF(0, half_height))
        painter.setBrush(Qt.BrushStyle.NoBrush)
        painter.setPen(pen(theme.GOOD, dashed=True))
        outline(tolerance)


class AlignmentPanel(Panel):
    title = "Alignment"
    place = "modes"
    period_s = 0.08

    def build(self) -> None:
        self.take = action_button(self.commands["take_reference"], small=True)
        self.tolerance = Number(0.1, 1000, 1, 1, "nm", "How near the target counts as aligned, as RMS")
        self.tolerance.display(10)
        align = action_button(self.commands["align"], small=True)
        self.column.addLayout(row(align, self.take, None, label("Tolerance", "note"), self.tolerance))
        self.targets = [
            Target("Astigmatism", {6: "Z6 →", 5: "Z5 ↑"}),
            Target("Coma", {8: "Z8 →", 7: "Z7 ↑"}),
            Target("Focus", {4: "Z4 →"}),
        ]
        self.column.addLayout(row(*self.targets, spacing=10))
        self._reading: Reading | None = None
        self._latest_nm: Mapping[int, float] = {}

    def watched(self, view: View) -> tuple[object, ...]:
        return (
            view.reading,
            view.unit,
            view.loop and view.loop.settings,
            view.reference,
            self.tolerance.value(),
        )

    def refresh(self, view: View) -> None:
        reading, fresh = view.reading, view.reading is not self._reading
        self._reading = reading
        target_m = view.loop.settings.target_m if view.loop else {}
        reference = view.reference and view.reference.result
        if reading is not None and reading.ok and (result := reading.result) is not None:
            self._latest_nm = (result.at_best_focus() if reading.at_best_focus else result).zernike_nm
            reference = reference.at_best_focus() if reference and reading.at_best_focus else reference
        trusted = reading is not None and reading.ok
        for target in self.targets:
            if reading is None:
                target.trail.clear()
            elif trusted:
                if target.trail and not fresh:
                    target.trail.pop()
                target.trail.append(target.point(self._latest_nm, target_m))
            target.reference = target.point(reference.zernike_nm, target_m) if reference else None
            target.tolerance_nm, target.unit, target.trusted = self.tolerance.value(), unit_of(view), trusted
            target.update()
