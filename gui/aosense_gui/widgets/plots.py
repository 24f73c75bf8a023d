"""Line plots in the window's colours."""

from collections.abc import Iterable

import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QLabel, QSizePolicy

from aosense_gui import theme


class Plots(pg.GraphicsLayoutWidget):
    """Plots one above the other, which the mouse does not move."""

    def __init__(self) -> None:
        super().__init__()
        self.setBackground(theme.PANEL)
        self.setMinimumSize(180, 110)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.ci.setContentsMargins(0, 2, 6, 0)
        self.ci.setSpacing(7)

    def add_plot(self) -> pg.PlotItem:
        plot = self.addPlot(row=len(self.ci.items), col=0, enableMenu=False)
        plot.setMouseEnabled(False, False)
        plot.hideButtons()
        plot.getViewBox().setBackgroundColor(theme.WINDOW)
        for side in ("left", "bottom"):
            axis = plot.getAxis(side)
            axis.setPen(theme.LINE)
            axis.setTextPen(theme.MUTED)
            axis.setTickFont(theme.font(8))
            axis.enableAutoSIPrefix(False)
            axis.setStyle(maxTickLevel=0)
        plot.getAxis("left").setWidth(38)
        return plot

    def add_curve(self, plot: pg.PlotItem, colour: str, dashed: bool = False) -> pg.PlotCurveItem:
        style = Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine
        line = pg.mkPen(colour, width=(1 if dashed else 2) * self.devicePixelRatioF(), style=style)
        plot.addItem(curve := pg.PlotCurveItem(pen=line, antialias=True), ignoreBounds=True)
        return curve


def name_axis(plot: pg.PlotItem, name: str) -> None:
    """Beside the left axis, where no curve can cross it."""
    axis = plot.getAxis("left")
    axis.setLabel(name, color=theme.MUTED, **{"font-size": "8pt"})
    axis.setWidth(52)


class Key(QLabel):
    """Says which colour is which."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.RichText)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setFont(theme.font(8))

    def display(self, entries: Iterable[tuple[str, str]]) -> None:
        self.setText(
            " &nbsp; ".join(f'<span style="color:{colour}">{text}</span>' for colour, text in entries)
        )
