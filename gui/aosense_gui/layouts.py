"""The panels' places in a window of each size, before the operator moves them."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from PySide6.QtCore import QSize, Qt
from PySide6.QtWidgets import QDockWidget, QMainWindow

PLACES = ("readout", "controls", "camera", "pupil", "mirror", "history", "modes")


class Layout(NamedTuple):
    """One column on the left, and rows beside it. Each cell is the places that share its tabs.

    least: the smallest window that it suits. A cell's number is its share of the width, in percent.
    """

    name: str
    least: QSize
    column: Mapping[str, int]
    rows: Sequence[Mapping[str, int]]


LAYOUTS = (
    Layout(
        "wide",
        QSize(1200, 600),
        {"readout": 21, "controls": 21},
        ({"camera": 31, "pupil": 24, "mirror": 24}, {"history": 33, "modes": 46}),
    ),
    Layout(
        "narrow",
        QSize(900, 440),
        {"readout controls": 29},
        ({"camera pupil mirror": 35, "history modes": 36},),
    ),
    Layout("small", QSize(0, 0), {"readout controls": 41}, ({"camera pupil mirror history modes": 59},)),
)


def layout_for(size: QSize) -> Layout:
    return next(layout for layout in LAYOUTS if size.expandedTo(layout.least) == size)


def arrange(window: QMainWindow, layout: Layout, docks: Mapping[str, Sequence[QDockWidget]]) -> None:
    """docks: by place. None of them is in the window yet."""
    horizontal, vertical = Qt.Orientation.Horizontal, Qt.Orientation.Vertical
    cells = {
        cell: tabs
        for line in (layout.column, *layout.rows)
        for cell in line
        if (tabs := [dock for place in cell.split() for dock in docks.get(place, ())])
    }
    column, *rows = (
        [cells[cell][0] for cell in line if cell in cells] for line in (layout.column, *layout.rows)
    )
    window.addDockWidget(Qt.DockWidgetArea.LeftDockWidgetArea, column[0])
    window.splitDockWidget(column[0], rows[0][0], horizontal)
    firsts = [line[0] for line in rows]
    for line, direction in ((column, vertical), (firsts, vertical), *((line, horizontal) for line in rows)):
        for first, second in pairwise(line):
            window.splitDockWidget(first, second, direction)
    for tabs in cells.values():
        for first, second in pairwise(tabs):
            window.tabifyDockWidget(first, second)
        for dock in tabs:
            dock.show()
    for tabs in cells.values():
        tabs[0].raise_()
    widths = {}
    for shares in (layout.column, *layout.rows):
        # The first of a line takes the room of any cell that is empty.
        spare = sum(share for cell, share in shares.items() if cell not in cells)
        for cell in (cell for cell in shares if cell in cells):
            widths[cells[cell][0]], spare = (shares[cell] + spare) * window.width() // 100, 0
    window.resizeDocks(list(widths), list(widths.values()), horizontal)
    if len(rows) > 1:
        heights = [share * window.height() // 100 for share in (33, 51, 44, 40)]
        window.resizeDocks([*column, *firsts], heights, vertical)
