"""The live camera, with its region as a frame to drag."""

from functools import cache
from math import ceil, floor, log10

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF
from PySide6.QtGui import QColor, QPainter, QPainterPath
from PySide6.QtWidgets import QSizePolicy

from aosense.control.devices import Region
from aosense_gui import theme
from aosense_gui.engine.picture import Picture, scale_counts
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel, is_free
from aosense_gui.widgets.canvas import LEFT, Canvas, draw_colour_bar, write
from aosense_gui.widgets.inputs import Switch, action_button, row
from aosense_gui.wording import round_reach

_LEAST_SIDE = 16


def _colours(picture: Picture) -> str:
    return "grey" if picture.of_sample else "light"


@cache
def _lookup_table(colours: str) -> np.ndarray:
    saturated = QColor(theme.SATURATION)
    return np.vstack(
        [theme.colour_table(colours), [saturated.red(), saturated.green(), saturated.blue()]]
    ).astype(np.uint8)


class Legend(Canvas):
    """The colour bar, and the spot's figures."""

    picture: Picture

    def __init__(self) -> None:
        super().__init__(" ")
        self.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Expanding)
        self.setFixedWidth(142)
        self.setToolTip(
            "The colour bar gives counts above the background.\n"
            "Centroid: on the sensor. Peak: the spot's highest count, and its share of the sensor's range.\n"
            "Width: the full width at half maximum of a round spot with the same area."
        )

    def lines(self) -> list[tuple[str, list[str]]]:
        picture, spot = self.picture, self.picture.spot
        peak = spot.peak if spot else picture.peak
        lines = [
            ("Centroid", [f"x {spot.x:.1f} px", f"y {spot.y:.1f} px"] if spot else ["no spot", ""]),
            ("Peak", [f"{peak:.0f} counts", f"{100 * peak / picture.saturation:.0f} % of full"]),
            ("Width", [f"{spot.width:.1f} px" if spot else "–"]),
            ("Region", [f"{picture.region.width} × {picture.region.height}"]),
        ]
        return lines[1::2] if picture.of_sample else lines

    def draw(self, painter: QPainter, area: QRectF) -> None:
        picture = self.picture
        span = picture.ceiling - picture.floor
        # Round counts above the background.
        decades = 10.0 ** np.arange(floor(log10(span)) + 1)
        steps = np.append(0, decades) if picture.stretch else np.arange(0, span, round_reach(span / 5))
        shares = scale_counts(steps, 0, span, picture.stretch)
        ticks = [
            (float(share), f"{step:g}")
            for share, step in zip(shares, steps, strict=True)
            if not 0 < share < 0.08
        ]
        draw_colour_bar(painter, QRectF(0, 0, 52, area.height()), _colours(picture), ticks, "counts")
        y = 0.0
        for name, values in self.lines():
            write(painter, QRectF(58, y, 84, 13), name, align=LEFT)
            for value in values:
                y += 14
                write(painter, QRectF(58, y, 84, 13), value, theme.TEXT, LEFT)
            y += 20
        if picture.saturated:
            painter.fillRect(QRectF(58, y + 2, 9, 9), QColor(theme.SATURATION))
            write(painter, QRectF(71, y, 70, 13), "Saturated", theme.SATURATION, LEFT)
            write(painter, QRectF(58, y + 14, 84, 13), f"{picture.saturated} px", theme.SATURATION, LEFT)


def _reticle() -> QPainterPath:
    """Four marks that point at the centroid, and leave the core in view."""
    path = QPainterPath()
    for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        path.moveTo(0.36 * x, 0.36 * y)
        path.lineTo(0.49 * x, 0.49 * y)
    return path


class CameraPanel(Panel):
    title = "Camera"
    place = "camera"
    period_s = 0.05

    def build(self) -> None:
        self.scale = Switch(
            {True: ("Log", "A logarithmic scale shows the faint rings"), False: ("Linear", "A linear scale")},
            lambda log: setattr(self.session.live, "look", self.session.live.look._replace(log=log)),
        )
        buttons = (
            action_button(self.commands[name], small=True) for name in ("live", "find_spot", "whole_sensor")
        )
        self.column.addLayout(row(self.scale, None, *buttons))
        self.graphics = pg.GraphicsView(background=theme.PANEL)
        self.graphics.setToolTip(
            "Drag the frame to move the region, or a corner to resize it.\n"
            "The wheel zooms, a drag outside the frame pans, and a double click fits the view."
        )
        self.graphics.setMinimumSize(120, 120)
        self.box = pg.ViewBox(lockAspect=True, enableMenu=False)
        self.graphics.setCentralItem(self.box)
        self.image = pg.ImageItem(axisOrder="row-major")
        self.centroid = pg.ScatterPlotItem(
            symbol=_reticle(),
            size=64,
            pen=pg.mkPen(theme.GOOD, width=2 * self.devicePixelRatioF()),
            brush=None,
        )
        self.frame = self._make_frame()
        self.notice = pg.TextItem(color=theme.TEXT, fill=theme.RAISED, anchor=(0, 0))
        self.notice.setParentItem(self.box)
        for item in (self.image, self.centroid, self.frame):
            self.box.addItem(item, ignoreBounds=True)
        self.legend = Legend()
        self.column.addLayout(row(self.graphics, self.legend, spacing=8))
        self._region: Region | None = None
        self._dragging = False
        self.box.sigRangeChanged.connect(self._follow_zoom)
        self.graphics.scene().sigMouseClicked.connect(lambda click: self._fit() if click.double() else None)

    def _make_frame(self) -> pg.ROI:
        frame = pg.ROI(
            (0, 0),
            (1, 1),
            pen=pg.mkPen(theme.MUTED),
            hoverPen=pg.mkPen(theme.ACCENT, width=2),
            handlePen=pg.mkPen(theme.TEXT),
            translateSnap=True,
            scaleSnap=True,
            rotatable=False,
        )
        for x, y in ((0, 0), (0, 1), (1, 0), (1, 1)):
            frame.addScaleHandle((x, y), (1 - x, 1 - y))
        frame.sigRegionChangeStarted.connect(lambda: setattr(self, "_dragging", True))
        frame.sigRegionChangeFinished.connect(self._dropped)
        return frame

    def applies(self, view: View) -> bool:
        return view.config is not None

    def watched(self, view: View) -> tuple[object, ...]:
        return view.picture, view.settled, view.closed, view.task, view.lost.get("camera"), view.watching

    def refresh(self, view: View) -> None:
        picture, lost = view.picture, "camera" in view.lost
        for item in (self.image, self.centroid, self.frame):
            item.setVisible(picture is not None)
        self.notice.setVisible(lost or (picture is None and not view.watching))
        self.notice.setText(
            "Camera lost: this is its last frame" if lost else "Press Live or Measure for a frame"
        )
        self.scale.setVisible(not view.on_sample)
        self.image.setOpacity(0.3 if lost else 1.0)
        if picture is None or view.loop is None or view.bench is None:
            self._region = None
            self.legend.clear(" ")
            return
        table, place = _lookup_table(_colours(picture)), QRectF(*picture.shown)
        self.image.setImage(picture.levels, autoLevels=False, levels=None, lut=table, rect=place)
        spot = picture.spot
        # Pixel n covers n to n + 1 on the screen.
        self.centroid.setData(*([[spot.x + 0.5], [spot.y + 0.5]] if spot else [[], []]))
        self.legend.picture = picture
        self.legend.clear()
        # A slip of the hand must not take the spot from a closed loop.
        movable = is_free(view) and not view.closed and not lost
        self.frame.translatable = self.frame.resizable = movable
        for handle in self.frame.getHandles():
            handle.setVisible(movable)
        self._sensor_shape = rows, columns = view.bench.sensor_shape
        self.frame.maxBounds = QRectF(0, 0, columns, rows)
        if not self._dragging and not view.awaiting_echo:
            self._place_frame(view.loop.region)
        if picture.region != self._region:
            self._region = picture.region
            self._fit()

    def _place_frame(self, region: Region) -> None:
        if (*self.frame.pos(), *self.frame.size()) != region:
            self.frame.setPos(region[:2], update=False)
            self.frame.setSize(region[2:], finish=False)

    def _fit(self) -> None:
        if self._region is not None:
            self.box.setRange(QRectF(*self._region), padding=0.03)

    def _follow_zoom(self) -> None:
        seen = self.box.viewRect()
        window = Region(floor(seen.x()), floor(seen.y()), ceil(seen.width()) + 1, ceil(seen.height()) + 1)
        self.session.live.look = self.session.live.look._replace(window=window)

    def _dropped(self) -> None:
        self._dragging = False
        rows, columns = self._sensor_shape
        width, height = (
            min(max(round(side), _LEAST_SIDE), most)
            for side, most in zip(self.frame.size(), (columns, rows), strict=True)
        )
        x, y = self.frame.pos()
        region = Region(
            min(max(round(x), 0), columns - width), min(max(round(y), 0), rows - height), width, height
        )
        if region != self._region:
            self.session.request(lambda loop: loop.set_region(region), key="region")
