"""The measured, modelled and residual frame of each plane."""

import textwrap
from math import ceil

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QImage, QPainter, QResizeEvent, QWheelEvent
from PySide6.QtWidgets import QComboBox, QScrollBar

from aosense.estimation.result import Result
from aosense.estimation.setup import Setup
from aosense.reports.beads import tally
from aosense.reports.bench_summary import plane_texts, position_text
from aosense_gui import theme
from aosense_gui.engine.picture import scale_counts
from aosense_gui.engine.stacks import SavedReading, Series, show_part
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.canvas import BAR_WIDTH, Canvas, centred_ticks, draw_colour_bar, map_image, write
from aosense_gui.widgets.inputs import label
from aosense_gui.wording import round_reach

ROWS = ("Measured", "Model", "Residual")
_HEAD = 17
_GAP = 3
_MOST_LETTERS = 420
_STRETCH = 1e3
_LEAST_CELLS, _MOST_CELLS = 64, 256


def plane_titles(setup: Setup | None, count: int) -> list[str]:
    for prefix, positions in (("", setup.defocus), ("z ", setup.z)) if setup else ():
        if positions is not None and len(positions) == count:
            return [prefix + ("0" if prefix and text == "0 nm" else text) for text in plane_texts(positions)]
    return [f"plane {plane + 1}" for plane in range(count)]


def _round_the_light(model: np.ndarray) -> tuple[slice, slice]:
    """The rows and columns to show of a large window, which is mostly empty near the focus."""
    lit = (model >= 0.01 * model.max(axis=(1, 2), keepdims=True)).any(axis=0)
    spans = [np.flatnonzero(lit.any(axis=axis)) for axis in (1, 0)]
    side = max(_LEAST_CELLS, *(16 * ceil((span[-1] - span[0]) / 14) for span in spans))
    starts = [
        max(0, min((span[0] + span[-1] - side) // 2, size - side))
        for span, size in zip(spans, lit.shape, strict=True)
    ]
    rows, columns = (slice(start, start + side, 1 + side // _MOST_CELLS) for start in starts)
    return rows, columns


class Grid(Canvas):
    """As many planes as fit. Only those are turned into images."""

    result: Result

    def __init__(self, scroll: QScrollBar) -> None:
        super().__init__("No measurement yet")
        self.titles: list[str] = []
        self._scroll = scroll
        self._reach = 0.0
        scroll.valueChanged.connect(lambda: self.update())
        self.setToolTip(
            "Each plane is scaled to the peak of its model. The residual is measured minus model.\n"
            "Grey pixels were left out of the fit: saturated, bad, or off the frame."
        )

    def display(self, result: Result, titles: list[str]) -> None:
        recentre = titles != self.titles
        self.result, self.titles = result, titles
        self.resizeEvent(None)
        if recentre:
            self._scroll.setValue(self._scroll.maximum() // 2)
        self.clear()

    def _fitting(self) -> tuple[int, float]:
        """How many planes are shown, and the side of each."""
        room, tallest = self.width() - _HEAD - BAR_WIDTH - 6, (self.height() - _HEAD) / 3
        columns = max(1, min(len(self.titles), int(room / max(0.75 * tallest, 70))))
        return columns, min(tallest, room / columns) - _GAP

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        columns = self._fitting()[0]
        self._scroll.setRange(0, max(len(self.titles) - columns, 0))
        self._scroll.setPageStep(columns)
        self._scroll.setVisible(self._scroll.maximum() > 0)

    def wheelEvent(self, event: QWheelEvent) -> None:
        self._scroll.setValue(self._scroll.value() - int(np.sign(event.angleDelta().y())))

    def _images(self, planes: slice) -> list[list[QImage]]:
        rows, columns = _round_the_light(self.result.model[planes])
        measured, model = (part[planes, rows, columns] for part in (self.result.measured, self.result.model))
        peaks = np.maximum(model.max(axis=(1, 2), keepdims=True), 1e-30)
        percent = 100 * (measured - model) / peaks
        self._reach = round_reach(float(np.abs(np.nan_to_num(percent)).max()), self._reach)
        light = [
            np.where(np.isnan(part), np.nan, scale_counts(part / peaks, 0, 1, _STRETCH))
            for part in (measured, model)
        ]
        lines = ((light[0], "light"), (light[1], "light"), (0.5 + percent / (2 * self._reach), "diverging"))
        return [[map_image(frame, table) for frame in frames] for frames, table in lines]

    def draw(self, painter: QPainter, area: QRectF) -> None:
        (columns, side), first = self._fitting(), self._scroll.value()
        pitch = side + _GAP
        left = _HEAD + (area.width() - _HEAD - BAR_WIDTH - 6 - columns * pitch) / 2
        top = _HEAD + (area.height() - _HEAD - 3 * pitch) / 2
        painter.setFont(theme.font(8))
        for column, title in enumerate(self.titles[first : first + columns]):
            write(painter, QRectF(left + column * pitch, top - _HEAD, side, _HEAD - 2), title)
        for line, images in enumerate(self._images(slice(first, first + columns))):
            for column, image in enumerate(images):
                size = image.size().scaled(int(side), int(side), Qt.AspectRatioMode.KeepAspectRatio)
                box = QRectF(QPointF(round(left + column * pitch), round(top + line * pitch)), size.toSizeF())
                painter.fillRect(box.adjusted(1, 1, -1, -1), QColor(theme.MUTED))
                painter.drawImage(box, image)
            painter.save()
            painter.translate(left - _HEAD, top + line * pitch + side)
            painter.rotate(-90)
            write(painter, QRectF(0, 0, side, _HEAD - 2), ROWS[line])
            painter.restore()
        x = left + columns * pitch + 6
        shares = scale_counts(np.array([0, 0.01, 0.1, 1]), 0, 1, _STRETCH)
        ticks = list(zip(map(float, shares), ("0", "1", "10", "100"), strict=True))
        draw_colour_bar(
            painter, QRectF(x, top - _HEAD, BAR_WIDTH, 2 * pitch + 12), "light", ticks, "% of peak"
        )
        bar = QRectF(x, top + 2 * pitch, BAR_WIDTH, side)
        draw_colour_bar(painter, bar, "diverging", centred_ticks(self._reach), "% of peak")


class StackPanel(Panel):
    title = "Stack"
    place = "camera"
    period_s = 0.2

    def build(self) -> None:
        scroll = QScrollBar(Qt.Orientation.Horizontal)
        scroll.setToolTip("Scroll through the planes")
        self.grid = Grid(scroll)
        self._series: Series | None = None
        self.parts = QComboBox()
        self.parts.setToolTip("The times and stage positions in the file")
        self.parts.activated.connect(
            lambda place: self._series and show_part(self.session, self._series, place)
        )
        self.parts.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.facts = label(role="note", wrap=True)
        self.facts.setTextFormat(Qt.TextFormat.PlainText)
        self.column.addWidget(self.parts)
        self.column.addWidget(self.grid, 1)
        self.column.addWidget(scroll)
        self.column.addWidget(self.facts)
        self.parts.hide()
        self.facts.hide()

    def watched(self, view: View) -> tuple[object, ...]:
        return view.reading, view.config

    def _show_origin(self, saved: SavedReading | None) -> None:
        """Which stack of a file is on show, and what its result rests on."""
        series = saved.series if saved and saved.series and len(saved.series.titles) > 1 else None
        if series is not self._series:
            self._series = series
            self.parts.clear()
            self.parts.addItems(list(series.titles) if series else [])
        self.parts.setVisible(series is not None)
        facts = []
        if saved is not None and saved.result is not None:
            self.parts.setCurrentIndex(saved.place)
            if (best := saved.result.best_focus) is not None:
                facts.append(f"The wavefront is shown at best focus, z = {position_text(best['z_m'])}.")
            facts += [f"Beads: {tally(saved.result.beads)}."] * bool(saved.result.beads)
            facts += saved.notes
        text = " ".join(facts)
        self.facts.setText(textwrap.shorten(text, _MOST_LETTERS, placeholder=" … (the Log has the rest)"))
        self.facts.setToolTip("\n".join(textwrap.fill(fact, 100) for fact in facts))
        self.facts.setVisible(bool(facts))

    def refresh(self, view: View) -> None:
        self._show_origin(view.reading if isinstance(view.reading, SavedReading) else None)
        if view.reading is None or view.result is None or not view.result.model.size:
            self.grid.titles = []
            self.grid.resizeEvent(None)
            self.grid.clear("No measurement yet" if view.config else "Drop a stack here to solve it")
        else:
            self.grid.display(view.result, plane_titles(view.reading.setup, len(view.result.model)))
