"""Strehl and RMS over the last measurements."""

import numpy as np
import pyqtgraph as pg

from aosense_gui import theme
from aosense_gui.engine.reading import HISTORY_LENGTH
from aosense_gui.engine.replay import ReplayedReading
from aosense_gui.engine.tables import history_on_show
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.inputs import Choice, action_button, button, row
from aosense_gui.widgets.plots import Key, Plots, name_axis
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
        self.key, graphics = Key(), Plots()
        self.clear = button("Clear", "Forget the history", self.session.readings.history.clear, small=True)
        exports = (
            action_button(self.commands[name], small=True) for name in ("copy_history", "save_history")
        )
        self.column.addLayout(row(self.span, None, *exports, self.clear))
        self.column.addWidget(graphics, 1)
        self.column.addWidget(self.key)
        self._strehl_plot, self._rms_plot = graphics.add_plot(), graphics.add_plot()
        self._strehl_plot.hideAxis("bottom")
        name_axis(self._strehl_plot, "Strehl")
        self._strehl_plot.setYRange(0, 1, padding=0.08)
        self._strehl_plot.getAxis("left").setTicks([[(0, "0"), (0.5, "0.5"), (1, "1")]])
        self.strehl = graphics.add_curve(self._strehl_plot, theme.ACCENT)
        self.truth = graphics.add_curve(self._strehl_plot, theme.SECOND, dashed=True)
        self.rms = graphics.add_curve(self._rms_plot, theme.ACCENT)
        self._dots = [
            self._add(plot, pg.ScatterPlotItem(size=6, pen=None, brush=theme.ACCENT))
            for plot in (self._strehl_plot, self._rms_plot)
        ]
        self.doubted = self._add(
            self._strehl_plot, pg.ScatterPlotItem(symbol="x", size=8, pen=None, brush=theme.WARNING)
        )
        self._cursors = [
            self._add(plot, pg.InfiniteLine(pen=theme.SECOND)) for plot in (self._strehl_plot, self._rms_plot)
        ]
        self._axis = (0.0, "")

    def _add(self, plot: pg.PlotItem, item: pg.GraphicsObject) -> pg.GraphicsObject:
        plot.addItem(item, ignoreBounds=True)
        return item

    def watched(self, view: View) -> tuple[object, ...]:
        return view.reading, view.unit, self.span.value, bool(self.session.readings.history)

    def refresh(self, view: View) -> None:
        samples, unit = history_on_show(self.session, view), unit_of(view)
        replayed = view.reading if isinstance(view.reading, ReplayedReading) else None
        self.clear.setEnabled(replayed is None and bool(samples))
        samples = samples if replayed else samples[-self.span.value :]
        for cursor in self._cursors:
            cursor.setVisible(replayed is not None)
            cursor.setValue(replayed.place + 1 if replayed else 0)
        step = 1 + len(samples) // _MOST_POINTS
        if step > 1:
            # The worst of each run, so that a short dip is never thinned away.
            runs = (samples[start : start + step] for start in range(0, len(samples), step))
            samples = [min(run, key=lambda sample: (sample.ok, sample.strehl)) for run in runs]
        number, strehl, rms_nm, truth, ok = (
            np.array([(*each[:4], each.ok) for each in samples], float).reshape(-1, 5).T
        )
        doubted = ok == 0
        self.doubted.setData(number[doubted], np.nan_to_num(strehl[doubted]))
        strehl, rms = np.where(doubted, np.nan, [strehl, rms_nm * unit.per_nm])
        for curve, values in ((self.strehl, strehl), (self.truth, truth), (self.rms, rms)):
            known = np.isfinite(values).any()
            curve.setData(number if known else [], values if known else [], connect="finite")
        marked = np.isfinite(strehl) & (len(samples) <= _MARKED_POINTS)
        for dots, values in zip(self._dots, (strehl, rms), strict=True):
            dots.setData(number[marked], values[marked])
        first = number[0] if samples else 1
        for plot in (self._strehl_plot, self._rms_plot):
            plot.setXRange(first, max(first + 10, number.max(initial=0)), padding=0.03)
        reach = round_reach(float(np.nan_to_num(rms).max(initial=0)) or 100 * unit.per_nm, self._axis[0])
        if (reach, unit.name) != self._axis:
            self._axis = (reach, unit.name)
            name_axis(self._rms_plot, f"RMS ({unit.name})")
            self._rms_plot.setYRange(0, reach, padding=0.1)
            self._rms_plot.getAxis("left").setTicks(
                [[(value, f"{value:g}") for value in (0, reach / 2, reach)]]
            )
        keys = [(theme.ACCENT, "— estimate")] + [(theme.SECOND, "- - simulator")] * bool(
            np.isfinite(truth).any()
        )
        keys += [(theme.WARNING, "× not ok")] * bool(doubted.any())
        self.key.display([(theme.MUTED, "By measurement:"), *keys])
