"""A modulator's pattern, where a mirror's actuators would be."""

from math import ceil, tau

import numpy as np
from PySide6.QtCore import QRectF
from PySide6.QtGui import QImage, QPainter

from aosense_gui import theme
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.canvas import BAR_WIDTH, Canvas, draw_colour_bar, fitted_in, map_image, pen, write
from aosense_gui.widgets.inputs import Switch, action_button, row

_CAPTION = 18
_MOST_CELLS = 480
_PHASE_TICKS = [(0.0, "0"), (0.5, "π"), (1.0, "2π")]


class Pattern(Canvas):
    def __init__(self) -> None:
        super().__init__("The modulator is not open")
        self.phase_rad, self._image, self.caption = np.zeros((1, 1)), QImage(), ""

    def display(self, phase_rad: np.ndarray, caption: str) -> None:
        """Its first row is at the top, as on the panel's own display."""
        self.phase_rad, self.caption = phase_rad, caption
        self._image = map_image(phase_rad[::-1] / tau % 1, "cyclic")
        self.clear()

    def draw(self, painter: QPainter, area: QRectF) -> None:
        box = fitted_in(self._image.size().toSizeF(), area.adjusted(1, 1, -BAR_WIDTH + 12, -_CAPTION))
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        painter.drawImage(box, self._image)
        painter.setPen(pen(theme.FAINT))
        painter.drawRect(box)
        bar = QRectF(box.right() + 8, box.top(), BAR_WIDTH, box.height())
        draw_colour_bar(painter, bar, "cyclic", _PHASE_TICKS, "rad")
        write(painter, QRectF(0, box.bottom(), area.width(), _CAPTION), self.caption)


class ModulatorPanel(Panel):
    title = "Modulator"
    place = "mirror"
    period_s = 0.4

    def build(self) -> None:
        self.kind = Switch(
            {
                "correction": ("Correction", "The correction alone, without the grating or your pattern"),
                "sent": (
                    "As sent",
                    "What the driver was last sent. A fine grating shows as a coarser one here",
                ),
            },
            lambda kind: None,
        )
        self.pattern = Pattern()
        own, remove, export = (
            action_button(self.commands[name], small=True)
            for name in ("load_pattern", "clear_pattern", "export_correction")
        )
        self.column.addLayout(row(self.kind, None))
        self.column.addWidget(self.pattern, 1)
        self.column.addLayout(row(own, remove, None, export))

    def applies(self, view: View) -> bool:
        return view.corrector == "modulator"

    def watched(self, view: View) -> tuple[object, ...]:
        sent = view.pattern if self._shows_sent(view) else None
        return sent, view.held, view.preview, view.calibration, view.lost, self.kind.value

    def _shows_sent(self, view: View) -> bool:
        return self.kind.value == "sent" or view.calibration is None

    def refresh(self, view: View) -> None:
        if view.pattern is None or view.held is None:
            self.pattern.clear("The modulator is not open")
            return
        rows, columns = view.pattern.shape
        step, size = ceil(max(rows, columns) / _MOST_CELLS), f"{columns} × {rows} pixels"
        if self._shows_sent(view) or view.calibration is None or (panel := view.calibration.panel) is None:
            what = "As sent" if view.pattern[::step, ::step].any() else "Blank"
            self.pattern.display(view.pattern[::step, ::step], f"{what}, {size}")
        else:
            phase_rad = panel.correction_rad(view.preview.command if view.preview else view.held)
            self.pattern.display(
                phase_rad[::step, ::step],
                f"{'Preview' if view.preview else 'Correction'}, {size}",
            )
        if "mirror" in view.lost:
            self.pattern.caption = "The modulator is lost"
