"""Pupil maps side by side, under one colour bar."""

from collections.abc import Mapping

import numpy as np
from PySide6.QtCore import QRectF
from PySide6.QtGui import QImage, QMouseEvent, QPainter
from PySide6.QtWidgets import QToolTip

from aosense_gui import theme
from aosense_gui.widgets.canvas import BAR_WIDTH, Canvas, Ticks, draw_colour_bar, map_image, pen, write

_GAP = 10
_CAPTION = 18


class PupilMaps(Canvas):
    def __init__(self) -> None:
        super().__init__("No measurement yet")
        self.maps: Mapping[str, np.ndarray] = {}
        self._images: list[QImage] = []
        self._boxes: list[QRectF] = []
        self._bar: tuple[str, Ticks, str] = ("diverging", (), "")
        self._dimmed = False
        self.setMouseTracking(True)

    def display(
        self,
        maps: Mapping[str, np.ndarray],
        ends: tuple[float, float],
        bar: tuple[str, Ticks, str],
        dimmed: bool = False,
    ) -> None:
        """maps: by caption, NaN outside the pupil. bar: its colour table, ticks and unit."""
        self.maps, self._bar, self._dimmed = maps, bar, dimmed
        self._images = [
            map_image((values - ends[0]) / (ends[1] - ends[0]), bar[0]) for values in maps.values()
        ]
        self.clear()

    def draw(self, painter: QPainter, area: QRectF) -> None:
        count = len(self._images)
        room, height = area.width() - BAR_WIDTH, area.height()
        columns, side = max(
            ((n, min(room / n - _GAP, height / -(-count // n) - _CAPTION - 2)) for n in range(1, count + 1)),
            key=lambda choice: choice[1],
        )
        rows = -(-count // columns)
        left = (room - columns * (side + _GAP)) / 2
        top = (height - rows * (side + _CAPTION)) / 2
        self._boxes = [
            QRectF(left + n % columns * (side + _GAP), top + n // columns * (side + _CAPTION), side, side)
            for n in range(count)
        ]
        painter.setFont(theme.font(8))
        for box, image, caption in zip(self._boxes, self._images, self.maps, strict=True):
            painter.setOpacity(0.4 if self._dimmed else 1.0)
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
            painter.drawImage(box, image)
            painter.setOpacity(1.0)
            # A ring in the panel's colour hides the staircase of the rim's cells.
            cell = side / image.width()
            painter.setPen(pen(theme.PANEL, 2 * cell))
            painter.drawEllipse(box.adjusted(0.1 * cell, 0.1 * cell, -0.1 * cell, -0.1 * cell))
            painter.setPen(pen(theme.FAINT))
            painter.drawEllipse(box.adjusted(1.1 * cell, 1.1 * cell, -1.1 * cell, -1.1 * cell))
            write(painter, QRectF(box.left(), box.bottom(), side, _CAPTION), caption)
        bar_height = min(height, max(rows * (side + _CAPTION), 150))
        bar = QRectF(left + columns * (side + _GAP) + 4, (height - bar_height) / 2, BAR_WIDTH, bar_height)
        draw_colour_bar(painter, bar, *self._bar)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        text, point = "", event.position()
        for box, values in zip(self._boxes, self.maps.values(), strict=False):
            if box.contains(point) and not self.empty_text:
                shares = np.array([box.bottom() - point.y(), point.x() - box.left()]) / box.width()
                value = values[tuple(np.minimum(shares * len(values), len(values) - 1).astype(int))]
                text = f"{value:.3g} {self._bar[2]}" if np.isfinite(value) else ""
        QToolTip.showText(event.globalPosition().toPoint(), text, self)
