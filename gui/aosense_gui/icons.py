"""Line icons on a grid of 16 with a margin at each side, drawn in several sizes for any DPI."""

from PySide6.QtCore import QByteArray, Qt
from PySide6.QtGui import QIcon, QPainter, QPixmap
from PySide6.QtSvg import QSvgRenderer

from aosense_gui import theme

_SHAPES = {
    "measure": '<circle cx="8" cy="8" r="6"/><circle cx="8" cy="8" r="1.6" fill="INK"/>',
    "align": '<circle cx="8" cy="8" r="4.2"/><path d="M8 1v4M8 11v4M1 8h4M11 8h4"/>',
    "preview": '<path d="M1.2 8Q8 0 14.8 8Q8 16 1.2 8z"/><circle cx="8" cy="8" r="1.7"/>',
    "apply": '<path d="M2.5 8.5l3.8 3.8 7.2-8"/>',
    "undo": '<path d="M5.5 2.5l-3 3 3 3M2.5 5.5h7a4 4 0 0 1 0 8H6"/>',
    "loop": '<path d="M2.5 8a5.5 5.5 0 0 1 10-3.2M13.5 8a5.5 5.5 0 0 1-10 3.2M13 1.8V5H9.8M3 14.2V11h3.2"/>',
    "flat": '<path d="M1.5 5.5h13M3.5 8.5v4M8 8.5v2.5M12.5 8.5v5"/>',
    "zero": '<ellipse cx="8" cy="8" rx="4" ry="5.8"/><path d="M5.5 12l5-8"/>',
    "calibrate": '<path d="M3 2v12M8 2v12M13 2v12"/>'
    '<path d="M1.5 10h3M6.5 5h3M11.5 9h3" stroke-width="2.6"/>',
    "record": '<circle cx="8" cy="8" r="4.5" fill="INK"/>',
    "stop": '<rect x="3.5" y="3.5" width="9" height="9" rx="1" fill="INK"/>',
    "aosense": '<circle cx="8" cy="8" r="6.8"/><circle cx="8" cy="8" r="4.2"/>'
    '<circle cx="8" cy="8" r="1.5" fill="INK"/>',
}


def icon(name: str, colour: str = theme.TEXT) -> QIcon:
    """Empty if there is none of this name."""
    found = QIcon()
    if name in _SHAPES:
        for mode, ink in ((QIcon.Mode.Normal, colour), (QIcon.Mode.Disabled, theme.FAINT)):
            for side in (16, 24, 32, 48):
                found.addPixmap(_draw(_SHAPES[name], ink, side), mode)
    return found


def _draw(shape: str, ink: str, side: int) -> QPixmap:
    text = (
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="-3 0 22 16"><g fill="none" stroke="INK" '
        f'stroke-width="1.4" stroke-linecap="round" stroke-linejoin="round">{shape}</g></svg>'
    )
    pixmap = QPixmap(side * 22 // 16, side)
    pixmap.fill(Qt.GlobalColor.transparent)
    with QPainter(pixmap) as painter:
        QSvgRenderer(QByteArray(text.replace("INK", ink).encode())).render(painter)
    return pixmap
