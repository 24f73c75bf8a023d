"""Colours, colour maps and the style sheet: dim enough for a dark lab, and safe for colour-blind eyes."""

from functools import cache
from pathlib import Path
from string import Template

import numpy as np
import pyqtgraph as pg
from PySide6.QtGui import QColor, QFont, QPalette
from PySide6.QtWidgets import QApplication

WINDOW = "#0d1014"
PANEL = "#171b21"
RAISED = "#232932"
LINE = "#343c48"
SELECTED = "#1d3a55"
INVITED = "#1f66a8"
TEXT = "#d7dde5"
MUTED = "#929daa"
FAINT = "#5a6471"
ACCENT = "#56b4e9"
SECOND = "#e6a23c"
GOOD = "#3fc8a0"
WARNING = "#f0c04a"
ERROR = "#ff8577"
SATURATION = "#00b7ff"
LEVEL_COLOURS = {"info": TEXT, "good": GOOD, "warning": WARNING, "error": ERROR}

_ANCHORS = {
    # Blue against orange, which every common colour blindness tells apart. Zero is dark, like the room.
    "diverging": ("#bfe6ff", "#4f9fe0", "#2a5a8f", "#2b2f36", "#8f5420", "#e08f2f", "#ffe2a8"),
    # An evenly lit pupil fills the panel with the last colour, which must not glare.
    # For a wrapped phase, whose two ends are the same.
    "cyclic": ("#2b2f36", "#4f9fe0", "#e8ecf1", "#e08f2f", "#2b2f36"),
    "grey": ("#000000", "#e8ecf1"),
    "sizes": ("#3b2f80", "#2a7f9e", "#3fc8a0", "#f2e661"),
    "amplitude": ("#05070a", "#1f3f66", "#3f7fa6", "#8fbfcf"),
}


@cache
def colour_table(name: str) -> np.ndarray:
    """[255, (r, g, b)] for "light" or a key of `_ANCHORS`. The middle row of "diverging" is zero."""
    colours = pg.colormap.get("inferno") if name == "light" else pg.ColorMap(None, list(_ANCHORS[name]))
    return colours.getLookupTable(nPts=255, alpha=False)


def font(points: float = 9.0, bold: bool = False) -> QFont:
    chosen = QFont(QApplication.font())
    chosen.setPointSizeF(points)
    chosen.setBold(bold)
    return chosen


def apply_theme(application: QApplication) -> None:
    application.setStyle("Fusion")
    application.setFont(font())
    role, palette = QPalette.ColorRole, QPalette(QColor(RAISED), QColor(WINDOW))
    for roles, colour in (
        ((role.WindowText, role.Text, role.ButtonText, role.HighlightedText, role.ToolTipText), TEXT),
        ((role.Base,), WINDOW),
        ((role.AlternateBase, role.ToolTipBase), PANEL),
        ((role.Highlight,), INVITED),
        ((role.Link,), ACCENT),
        ((role.PlaceholderText,), FAINT),
    ):
        for each in roles:
            palette.setColor(each, QColor(colour))
    for each in (role.WindowText, role.Text, role.ButtonText):
        palette.setColor(QPalette.ColorGroup.Disabled, each, QColor(FAINT))
    application.setPalette(palette)
    art = Path(__file__).with_name("art")
    sheet = Template((art / "style.qss").read_text(encoding="utf-8"))
    application.setStyleSheet(sheet.substitute(globals(), ART=art.as_posix()))
