"""Strehl and RMS over the last measurements."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt

from aosense_gui import theme
from aosense_gui.engine.session import HISTORY_LENGTH
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.inputs import Choice, button, label, row
from aosense_gui.wording import round_reach, unit_of

_MOST_POINTS = 400
_MARKED_POINTS = 30


class HistoryPanel(Panel):
    title = "History"
    place = "history"
    period_s = 0.3

    def build(self) -> None:
        spans = {count: f"last {count}" for count in (200, 1000, HISTORY_LENGTH)}
        self.span = Choice(spans, "How many measurements to show")
        self.key = label(role="note")
        self.key.setTextFormat(Qt.TextFormat.RichText)
        clear = button("Clear", "Forget the history", self.session.history.clear, small=True)
        self.column.addLayout(row(self.key, None, self.span, clear))
        graphics = pg.GraphicsLayoutWidget()
        graphics.setBackground(theme.PANEL)
        graphics.setMinimumSize(180, 130)
        graphics.ci.setContentsMargins(0, 2, 2, 0)
        graphics.ci.setSpacing(7)
        self.column.addWidget(graphics)
        self._strehl_plot, self._rms_plot = (self._plot(graphics, place) for place in range(2))
        self._strehl_plot.hideAxis("bottom")
        self._strehl_name = self._name(self._strehl_plot)
        self._strehl_name.setText("Strehl")
        self._rms_name = self._name(self._rms_plot)
        self._strehl_plot.setYRange(0, 1, padding=0.08)
        self._strehl_plot.getAxis("left").setTicks([[(0, "0"), (0.5, "0.5"), (1, "1")]])
        self._rms_plot.setLabel("bottom", "measurement", **{"font-size": "8pt", "color": theme.MUTED})
        self._rms_plot.getAxis("bottom").setStyle(maxTickLevel=0)
        line = pg.mkPen(theme.ACCENT, width=2 * self.devicePixelRatioF())
        self.strehl = self._add(self._strehl_plot, pg.PlotCurveItem(pen=line, antialias=True))
        dashes = pg.mkPen(theme.SECOND, width=self.devicePixelRatioF(), style=Qt.PenStyle.DashLine)
        self.truth = self._add(self._strehl_plot, pg.PlotCurveItem(pen=dashes, antialias=True))
        self.rms = self._add(self._rms_plot, pg.PlotCurveItem(pen=line, antialias=True))
        self._dots = [
            self._add(plot, pg.ScatterPlotItem(size=6, pen=None, brush=theme.ACCENT))
            for plot in (self._strehl_plot, self._rms_plot)
        ]
        self.doubted = self._add(
            self._strehl_plot, pg.ScatterPlotItem(symbol="x", size=8, pen=None, brush=theme.WARNING)
        )
        self._axis = (0.0, "")

    def _plot(self, graphics: pg.GraphicsLayoutWidget, line: int) -> pg.PlotItem:
        plot = graphics.addPlot(row=line, col=0, enableMenu=False)
        plot.setMouseEnabled(False, False)
        plot.hideButtons()
        plot.getViewBox().setBackgroundColor(theme.WINDOW)
        for side in ("left", "bottom"):
            axis = plot.getAxis(side)
            axis.setPen(theme.LINE)
            axis.setTextPen(theme.MUTED)
            axis.setTickFont(theme.font(8))
            axis.enableAutoSIPrefix(False)
        plot.getAxis("left").setWidth(34)
        return plot

    def _name(self, plot: pg.PlotItem) -> pg.LabelItem:
        name = pg.LabelItem(color=theme.MUTED, size="8pt")
        name.setParentItem(plot.getViewBox())
        return name

    def _add(self, plot: pg.PlotItem, item: pg.GraphicsObject) -> pg.GraphicsObject:
        plot.addItem(item, ignoreBounds=True)
        return item

    def watched(self, view: View) -> tuple[object, ...]:
        return view.reading, view.unit, self.span.value, bool(self.session.history)

    def refresh(self, view: View) -> None:
        samples, unit = list(self.session.history)[-self.span.value :], unit_of(view)
        step = 1 + len(samples) // _MOST_POINTS
        if step > 1:
            # The worst of each run, so that a short dip is never thinned away.
            runs = (samples[start : start + step] for start in range(0, len(samples), step))
            samples = [min(run, key=lambda sample: (sample.ok, sample.strehl)) for run in runs]
        number, strehl, rms_nm, truth, ok = np.array(samples, float).reshape(-1, 5).T
        doubted = ok == 0
        self.doubted.setData(number[doubted], np.nan_to_num(strehl[doubted]))
        strehl, rms = np.where(doubted, np.nan, [strehl, rms_nm * unit.per_nm])
        for curve, values in ((self.strehl, strehl), (self.truth, truth), (self.rms, rms)):
            known = np.isfinite(values).any()
            curve.setData(number if known else [], values if known else [], connect="finite")
        marked = ~doubted & (len(samples) <= _MARKED_POINTS)
        for dots, values in zip(self._dots, (strehl, rms), strict=True):
            dots.setData(number[marked], values[marked])
        first = number[0] if samples else 1
        for plot in (self._strehl_plot, self._rms_plot):
            plot.setXRange(first, max(first + 10, number.max(initial=0)), padding=0.03)
        reach = round_reach(float(np.nan_to_num(rms).max(initial=0)) or 100 * unit.per_nm, self._axis[0])
        if (reach, unit.name) != self._axis:
            self._axis = (reach, unit.name)
            self._rms_name.setText(f"RMS ({unit.name})")
            self._rms_plot.setYRange(0, reach, padding=0.1)
            self._rms_plot.getAxis("left").setTicks(
                [[(value, f"{value:g}") for value in (0, reach / 2, reach)]]
            )
        for name, shares in ((self._strehl_name, strehl), (self._rms_name, rms / reach)):
            # In the corner that the newest points leave empty.
            corner = (1, int((shares[-1:] > 0.5).any()))
            name.anchor(corner, corner)
        keys = [(theme.ACCENT, "— estimate")] + [(theme.SECOND, "- - simulator")] * bool(
            np.isfinite(truth).any()
        )
        keys += [(theme.WARNING, "× not ok")] * bool(doubted.any())
        self.key.setText(
            " &nbsp;".join(f'<small style="color:{colour}">{text}</small>' for colour, text in keys)
        )
