"""The mirror's actuators in their real layout, and single-actuator pokes."""

from collections.abc import Callable, Collection

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QMouseEvent, QPainter
from PySide6.QtWidgets import QToolTip

from aosense.control.calibration import Geometry
from aosense.control.loop import Loop
from aosense_gui import theme
from aosense_gui.engine import tasks
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel, has_mirror, is_free
from aosense_gui.widgets.canvas import BAR_WIDTH, Canvas, centred_ticks, cross, draw_colour_bar, pen, write
from aosense_gui.widgets.inputs import Number, button, label, row
from aosense_gui.wording import limits_text, round_reach

_KEY_HEIGHT = 18


class Actuators(Canvas):
    def __init__(self, chosen: Callable[[int], object]) -> None:
        super().__init__("No mirror")
        self.positions = self._centres = np.zeros((0, 2))
        self.command = np.zeros(0)
        self.clipped: Collection[int] = ()
        self.dead: Collection[int] = ()
        self.beam: Geometry | None = None
        self.selected: int | None = None
        self.calibrated = False
        self.reach = 0.0
        self.caption = ""
        self._pitch = 1.0
        self._chosen = chosen
        self.setMouseTracking(True)

    def draw(self, painter: QPainter, area: QRectF) -> None:
        room = area.adjusted(0, 0, -BAR_WIDTH, -_KEY_HEIGHT)
        low, high = self.positions.min(axis=0), self.positions.max(axis=0)
        self._pitch = pitch = float(min((room.width() - 6, room.height()) / (high - low + 1.1)))

        def on_screen(points: np.ndarray) -> np.ndarray:
            return (points - (low + high) / 2) * (pitch, -pitch) + (room.center().x(), room.center().y())

        self._centres = on_screen(self.positions)
        centres, radius = [QPointF(x, y) for x, y in self._centres.tolist()], 0.44 * pitch
        levels = np.rint(127 + 127 * np.clip(self.command / self.reach, -1, 1)).astype(int)
        painter.setPen(Qt.PenStyle.NoPen)
        for centre, colour in zip(centres, theme.colour_table("diverging")[levels].tolist(), strict=True):
            painter.setBrush(QColor(*colour))
            painter.drawEllipse(centre, radius, radius)
        if (beam := self.beam) is not None:
            shift = -complex(*beam.shift_pitches) * np.exp(-1j * np.radians(beam.rotation_deg))
            x, y = on_screen(np.array([-shift.real if beam.flipped else shift.real, shift.imag]))
            painter.setBrush(Qt.BrushStyle.NoBrush)
            painter.setPen(pen(theme.MUTED, dashed=True))
            painter.drawEllipse(QPointF(x, y), pitch * beam.pupil_pitches / 2, pitch * beam.pupil_pitches / 2)
        for index in self.clipped:
            _mark_clipped(painter, centres[index], radius)
        for index in self.dead:
            _mark_dead(painter, centres[index], radius)
        if self.selected is not None:
            painter.setPen(pen(theme.GOOD, 2))
            painter.setBrush(Qt.BrushStyle.NoBrush)
            painter.drawEllipse(centres[self.selected], radius + 1, radius + 1)
        bar = QRectF(room.right() + 2, 0, BAR_WIDTH, room.height())
        draw_colour_bar(painter, bar, "diverging", centred_ticks(self.reach), "of range")
        self._draw_key(painter, QRectF(0, room.bottom() + 3, area.width(), _KEY_HEIGHT - 3))

    def _draw_key(self, painter: QPainter, line: QRectF) -> None:
        x = 6.0
        for mark, text in (
            (_mark_clipped, f"{len(self.clipped)} clipped"),
            (_mark_dead, f"{len(self.dead)} dead" if self.calibrated else "dead: unknown"),
        ):
            mark(painter, QPointF(x, line.center().y()), 5)
            width = painter.fontMetrics().horizontalAdvance(text)
            write(painter, QRectF(x + 9, line.top(), width, line.height()), text)
            x += width + 26
        width = painter.fontMetrics().horizontalAdvance(self.caption)
        write(
            painter,
            QRectF(line.right() - width, line.top(), width, line.height()),
            self.caption,
            theme.SECOND,
        )

    def _under(self, event: QMouseEvent) -> int | None:
        if self.empty_text or len(self._centres) != len(self.command):
            return None
        distances = np.hypot(*(self._centres - (event.position().x(), event.position().y())).T)
        return int(distances.argmin()) if distances.min() < 0.6 * self._pitch else None

    def centre_of(self, index: int) -> QPointF:
        return QPointF(*self._centres[index])

    def mousePressEvent(self, event: QMouseEvent) -> None:
        if (index := self._under(event)) is not None:
            self._chosen(index)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        text = ""
        if (index := self._under(event)) is not None:
            flags = ", clipped" * (index in self.clipped) + ", dead" * (index in self.dead)
            text = f"Actuator {index}: {self.command[index]:+.3f} of its range{flags}. Click to choose it."
        QToolTip.showText(event.globalPosition().toPoint(), text, self)


def _mark_clipped(painter: QPainter, centre: QPointF, radius: float) -> None:
    painter.setBrush(Qt.BrushStyle.NoBrush)
    painter.setPen(pen(theme.ERROR, 2))
    painter.drawRect(QRectF(centre.x() - radius, centre.y() - radius, 2 * radius, 2 * radius))


def _mark_dead(painter: QPainter, centre: QPointF, radius: float) -> None:
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(QColor(theme.WINDOW))
    painter.drawEllipse(centre, radius, radius)
    painter.setPen(pen(theme.TEXT, 1.5))
    cross(painter, centre, 0.55 * radius)


class MirrorPanel(Panel):
    title = "Mirror"
    place = "mirror"

    def build(self) -> None:
        self.index = Number(
            0, 0, 1, 0, "", "The actuator to poke, counted from 0. Or click it below", self._choose
        )
        self.index.setPrefix("# ")
        self.poke = Number(
            -1, 1, 0.05, 2, "", "Added to this actuator's command, whose range is ±1", self._poke
        )
        self.reset = button("Clear", "Take off every poke", self._clear, small=True)
        self.actuators = Actuators(self._choose)
        self.column.addLayout(row(label("Poke", "note"), self.index, self.poke, None, self.reset))
        self.column.addWidget(self.actuators, 1)
        self.limits = label(role="note", wrap=True)
        self.limits.setToolTip("The limits in force: the stricter of the bench's and the driver's")
        self.column.addWidget(self.limits)

    def applies(self, view: View) -> bool:
        return has_mirror(view)

    def watched(self, view: View) -> tuple[object, ...]:
        return (
            view.held,
            view.bench,
            view.loop and view.loop.command,
            view.loop and view.loop.limits,
            view.preview,
            view.calibration,
            view.settled,
            view.closed,
            view.task,
            view.lost,
            self.session.actuator,
        )

    def refresh(self, view: View) -> None:
        state, shown = view.loop, self.actuators
        can_poke = is_free(view) and not view.closed and "mirror" not in view.lost
        for control in (self.index, self.poke):
            control.setEnabled(can_poke)
        self.reset.setEnabled(can_poke and state is not None and any(state.pokes.values()))
        self.limits.setText(f"Limits: {limits_text(state.limits)}" if state and state.limits else "")
        if state is None or state.command is None or view.bench is None or view.bench.positions is None:
            shown.clear("The mirror is not open")
            return
        command = view.preview.command if view.preview else view.held
        clipped = view.preview.clipped if view.preview else state.clipped
        assert command is not None and clipped is not None
        if shown.positions is not view.bench.positions:
            shown.positions = view.bench.positions
            self.index.display(0)
            self.index.setMaximum(len(shown.positions) - 1)
        shown.selected = self.session.actuator
        self.index.display(shown.selected or 0)
        shown.command, shown.clipped = command, np.flatnonzero(clipped).tolist()
        shown.calibrated = view.calibration is not None
        shown.dead = view.calibration.dead if view.calibration else ()
        shown.beam = view.calibration.geometry if view.calibration else None
        shown.reach = round_reach(max(float(np.abs(command).max()), 0.1), shown.reach)
        shown.caption = "lost" if "mirror" in view.lost else "preview" if view.preview else ""
        shown.clear()
        if not view.awaiting_echo:
            self.poke.display(state.pokes.get(int(self.index.value()), 0.0))

    def _choose(self, index: float) -> None:
        self.session.actuator = int(index)
        self.index.display(index)

    def _poke(self, size: float) -> None:
        self.session.actuator = index = int(self.index.value())

        def work(loop: Loop) -> None:
            loop.set_offsets(pokes={**loop.state.pokes, index: size})

        tasks.move(self.session, work, key=("poke", index))

    def _clear(self) -> None:
        tasks.move(self.session, lambda loop: loop.set_offsets(pokes={}))
