"""An extended scene: before and after its correction, the restored image, and the region that is fitted."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from PySide6.QtCore import QPointF, QRectF, QSizeF
from PySide6.QtGui import QImage, QMouseEvent, QPainter

from aosense.control.devices import Region
from aosense.estimation.result import Result
from aosense.reports.scenes import sharpest_plane
from aosense_gui import theme
from aosense_gui.engine import scenes
from aosense_gui.engine.reading import Reading
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.canvas import Canvas, fitted_in, grey_image, pen, write
from aosense_gui.widgets.inputs import Choice, Switch, button, label, row

_CAPTION, _GAP = 17, 6
_MOST_CELLS = 400
_LEAST_DRAG_PX = 8


class Shot(NamedTuple):
    """place: what `image` covers, in pixels of the frames. outline: the region to mark."""

    image: QImage
    place: QRectF
    outline: QRectF | None = None


class Pictures(Canvas):
    """Side by side. Where a picture has an outline, a drag over it draws another."""

    def __init__(self, drawn: Callable[[Region], object]) -> None:
        super().__init__("No scene yet")
        self.shots: Mapping[str, Shot] = {}
        self.boxes: list[QRectF] = []
        self._drawn = drawn
        self._drag: tuple[int, QPointF, QPointF] | None = None

    def draw(self, painter: QPainter, area: QRectF) -> None:
        width = (area.width() + _GAP) / len(self.shots)
        self.boxes = [
            fitted_in(shot.place.size(), QRectF(n * width, 0, width - _GAP, area.height() - _CAPTION))
            for n, shot in enumerate(self.shots.values())
        ]
        painter.setFont(theme.font(8))
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        for box, (caption, shot) in zip(self.boxes, self.shots.items(), strict=True):
            painter.drawImage(box, shot.image)
            write(painter, QRectF(box.left(), box.bottom(), box.width(), _CAPTION), caption)
            if (outline := shot.outline) is not None:
                scale = box.width() / shot.place.width()
                corner = box.bottomLeft() + QPointF(outline.left(), -outline.bottom()) * scale
                painter.setPen(pen(theme.GOOD, 1.5))
                painter.drawRect(QRectF(corner, outline.size() * scale))
        if self._drag is not None:
            painter.setPen(pen(theme.ACCENT, 1.5, dashed=True))
            painter.drawRect(QRectF(*self._drag[1:]).normalized())

    def mousePressEvent(self, event: QMouseEvent) -> None:
        for number, (box, shot) in enumerate(zip(self.boxes, self.shots.values(), strict=False)):
            if box.contains(event.position()) and shot.outline is not None and not self.empty_text:
                self._drag = (number, event.position(), event.position())

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if self._drag is not None:
            self._drag = (*self._drag[:2], event.position())
            self.update()

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        drag, self._drag = self._drag, None
        self.update()
        if drag is None or drag[0] >= min(len(self.shots), len(self.boxes)):
            return
        box, shot = self.boxes[drag[0]], list(self.shots.values())[drag[0]]
        part, scale = QRectF(drag[1], event.position()).normalized() & box, shot.place.width() / box.width()
        if min(part.width(), part.height()) >= _LEAST_DRAG_PX:
            sides = (part.left() - box.left(), box.bottom() - part.bottom(), part.width(), part.height())
            self._drawn(Region(*(int(scale * side) for side in sides)))


def _shot(counts: np.ndarray, scale_of: np.ndarray, outline: QRectF | None = None) -> Shot:
    step = 1 + max(counts.shape) // _MOST_CELLS
    image = grey_image(counts[::step, ::step], scale_of[::step, ::step])
    return Shot(image, QRectF(QPointF(), QSizeF(*counts.shape[::-1])), outline)


def _restored(result: Result | None) -> dict[str, Shot]:
    if result is None or not result.restored.size:
        return {}
    measured, model = (part[sharpest_plane(result)] for part in (result.measured, result.model))
    pair = {"Measured": np.where(np.isnan(measured), model, measured), "Restored": result.restored}
    return {title: _shot(counts, result.restored) for title, counts in pair.items()}


def _compared(before: Reading, now: Reading) -> dict[str, Shot]:
    """Each over its mean, as the exposure may differ, and on one scale: blur shows as lost contrast."""
    frames = [scenes.in_focus(each) for each in (before, now)]
    relative = [frame / max(float(frame.mean()), 1e-30) for frame in frames]
    return {
        title + (f", Strehl {each.result.strehl:.2f}" if each.result and each.ok else ""): _shot(
            one, relative[1]
        )
        for title, each, one in zip(("Before", "Now"), (before, now), relative, strict=True)
    }


class ScenePanel(Panel):
    title = "Scene"
    place = "camera"
    period_s = 0.3
    occasional = True

    def build(self) -> None:
        self.kind = Switch(
            {
                "compare": ("Compare", "The first frame of this sample, beside the newest"),
                "restored": ("Restored", "The fitted region, beside the same with its blur taken out"),
                "region": ("Region", "The whole frame. Drag over it to choose the region that is fitted"),
            },
            lambda kind: None,
        )
        self.anew = button("Start anew", "Take the newest frame as the one from before", self._anew, True)
        self.automatic = button(
            "Automatic",
            "Take the whole frame, and fit where its detail is",
            lambda: scenes.set_region(self.session, None),
            True,
        )
        self.tiles = Choice(
            {1: "no tiles", **{count: f"{count} × {count} tiles" for count in (2, 3, 4)}},
            "Also fit each tile alone, to map the aberration across the field",
            lambda count: scenes.set_tiles(self.session, count),
        )
        self.pictures = Pictures(lambda region: scenes.set_region(self.session, region))
        self.facts = label(role="note", wrap=True)
        self.column.addLayout(row(self.kind, None, self.anew, self.automatic, self.tiles))
        self.column.addWidget(self.pictures, 1)
        self.column.addWidget(self.facts)

    def wanted(self, view: View, so_far: bool) -> bool:
        if view.reading is not None and view.reading.frames is None and not view.reading.file:
            return so_far
        return view.reading is not None and view.reading.of_a_scene

    def watched(self, view: View) -> tuple[object, ...]:
        return view.reading, view.before, self.kind.value, view.task, view.closed, _frames_taken(view)

    def refresh(self, view: View) -> None:
        reading = view.reading
        saved = reading is not None and bool(reading.file)
        self.kind.buttons["compare"].setVisible(not saved)
        if saved and self.kind.value == "compare":
            self.kind.display("restored")
        # A slip of the hand must not change what a closed loop looks at.
        kind, free = self.kind.value, not (view.task or view.closed)
        self.anew.setVisible(kind == "compare")
        self.automatic.setVisible(kind == "region")
        self.tiles.setVisible(kind == "restored" and saved)
        for control in (self.automatic, self.tiles, self.pictures):
            control.setEnabled(free)
        self.tiles.display(reading.setup.tiles if reading and reading.setup else 1)
        self.pictures.shots = shots = {} if reading is None else self._shots(kind, reading, view.before)
        self.pictures.clear("" if shots else "These frames have no such picture")
        if kind == "region":
            how = "Drag to choose another." if free else "STOP lets you choose another."
            self.facts.setText(f"The green region was fitted. {how}")
        else:
            self.facts.setText("" if saved else f"{_frames_taken(view)} frames of this sample so far.")

    def _shots(self, kind: str, reading: Reading, before: Reading | None) -> dict[str, Shot]:
        if kind == "restored":
            return _restored(reading.result)
        if reading.frames is None:
            return {}
        if kind == "compare":
            return _compared(before or reading, reading)
        frame, fitted = scenes.in_focus(reading), reading.result.fitted if reading.result else {}
        return {"The whole frame": _shot(frame, frame, QRectF(*fitted.get("region_px", (0, 0, 0, 0))))}

    def _anew(self) -> None:
        if (latest := self.session.readings.latest) is not None and latest.frames is not None:
            self.session.readings.before = latest


def _frames_taken(view: View) -> int:
    return view.loop.frames_taken if view.loop else 0
