"""Painting by hand, which costs a fraction of a plot's scene graph."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from PySide6.QtCore import QPointF, QRectF, QSizeF, Qt
from PySide6.QtGui import QColor, QImage, QPainter, QPaintEvent, QPen
from PySide6.QtWidgets import QSizePolicy, QWidget

from aosense_gui import theme
from aosense_gui.wording import minus

LEFT = Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter
CENTRE = Qt.AlignmentFlag.AlignCenter
RIGHT = Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
BAR_WIDTH = 54
Ticks = Sequence[tuple[float, str]]


class Canvas(QWidget):
    """Shows `empty_text` while that is set, and otherwise calls `draw`."""

    def __init__(self, empty_text: str = "") -> None:
        super().__init__()
        self.empty_text = empty_text
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.setMinimumSize(140, 110)

    def draw(self, painter: QPainter, area: QRectF) -> None:
        raise NotImplementedError

    def clear(self, empty_text: str = "") -> None:
        """Paint again: this text, or with none, the content."""
        self.empty_text = empty_text
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            if self.empty_text:
                painter.setPen(QColor(theme.FAINT))
                painter.drawText(self.rect(), CENTRE | Qt.TextFlag.TextWordWrap, self.empty_text)
            else:
                self.draw(painter, QRectF(self.rect()))


def pen(colour: str, width: float = 1.0, dashed: bool = False) -> QPen:
    return QPen(QColor(colour), width, Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine)


def write(
    painter: QPainter, box: QRectF, text: str, colour: str = theme.MUTED, align: Qt.AlignmentFlag = CENTRE
) -> None:
    painter.setPen(QColor(colour))
    painter.drawText(box, align | Qt.TextFlag.TextDontClip, text)


def fitted_in(size: QSizeF, room: QRectF) -> QRectF:
    """The largest box of this shape, in the middle of `room`."""
    box = QRectF(QPointF(), size.scaled(room.size(), Qt.AspectRatioMode.KeepAspectRatio))
    box.moveCenter(room.center())
    return box


def cross(painter: QPainter, centre: QPointF, reach: float) -> None:
    for slant in (QPointF(reach, reach), QPointF(reach, -reach)):
        painter.drawLine(centre - slant, centre + slant)


@cache
def _palette(table: str) -> list[int]:
    return [QColor(*map(int, colour)).rgb() for colour in theme.colour_table(table)] + [0]


def map_image(shares: np.ndarray, table: str) -> QImage:
    """Values from 0 to 1 in the colours of `table`, with y upwards. NaN is transparent."""
    levels = np.where(np.isfinite(shares), np.rint(254 * np.clip(shares, 0, 1)), 255).astype(np.uint8)[::-1]
    pixels = levels.tobytes()
    image = QImage(pixels, levels.shape[1], levels.shape[0], levels.shape[1], QImage.Format.Format_Indexed8)
    image.setColorTable(_palette(table))
    return image.convertToFormat(QImage.Format.Format_ARGB32_Premultiplied)


def grey_image(counts: np.ndarray, scale_of: np.ndarray | None = None, gamma: float = 1.0) -> QImage:
    """A picture of a sample. scale_of: the picture that sets black and white, if not this one."""
    low, high = np.nanpercentile(counts if scale_of is None else scale_of, [0.5, 99.8])
    return map_image(np.clip((counts - low) / max(high - low, 1e-30), 0, 1) ** gamma, "grey")


@cache
def _ramp(table: str) -> QImage:
    return map_image(np.linspace(0, 1, 255)[:, None], table)


def centred_ticks(reach: float) -> Ticks:
    return [(0.0, minus(f"{-reach:g}")), (0.5, "0"), (1.0, f"+{reach:g}")]


def draw_colour_bar(painter: QPainter, box: QRectF, table: str, ticks: Ticks, unit: str) -> None:
    """`ticks` are (share of the height, text). The unit stands in the top 18 pixels of `box`."""
    painter.setFont(theme.font(8))
    write(painter, QRectF(box.left(), box.top(), box.width(), 13), unit, align=LEFT)
    bar = QRectF(box.left(), box.top() + 21, 9, max(box.height() - 27, 1))
    painter.drawImage(bar, _ramp(table))
    for share, text in ticks:
        y = bar.bottom() - share * bar.height()
        write(painter, QRectF(bar.right() + 4, y - 8, box.width() - 13, 16), text, align=LEFT)
