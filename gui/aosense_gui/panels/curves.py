"""Profiles through the wavefront, and the MTF and encircled energy beside the diffraction limit."""

import numpy as np
from PySide6.QtCore import Qt

from aosense.estimation.result import Result
from aosense.reports.analysis import encircled_energy, mtf, profiles
from aosense_gui import theme
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.inputs import Switch, action_button, row
from aosense_gui.widgets.plots import Key, Plots
from aosense_gui.wording import minus, round_reach, unit_of

_ALONG = [(theme.ACCENT, "— along x"), (theme.SECOND, "— along y")]
_LIMIT = (theme.MUTED, "- - diffraction limit")


class CurvesPanel(Panel):
    title = "Curves"
    place = "history"
    period_s = 0.5

    def build(self) -> None:
        self.kind = Switch(
            {
                "profiles": ("Profiles", "The wavefront along two lines through the pupil's centre"),
                "mtf": ("MTF", "The modulation transfer function: the contrast left in ever finer stripes"),
                "energy": ("Energy", "The encircled energy: the share of the light within each radius"),
            },
            lambda kind: None,
        )
        graphics, self.axis, self.key = Plots(), Key(), Key()
        self.axis.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.column.addLayout(row(self.kind, None, action_button(self.commands["save_curves"], small=True)))
        self.column.addWidget(graphics, 1)
        self.column.addWidget(self.axis)
        self.column.addWidget(self.key)
        self._plot = plot = graphics.add_plot()
        self.limits = [graphics.add_curve(plot, theme.MUTED, dashed=True) for _ in range(2)]
        self.along_y, self.along_x = (graphics.add_curve(plot, each) for each in (theme.SECOND, theme.ACCENT))
        self._reach = 0.0

    def watched(self, view: View) -> tuple[object, ...]:
        return view.reading, view.unit, view.left_out, view.outdated, self.kind.value

    def refresh(self, view: View) -> None:
        for curve in (self.along_x, self.along_y, *self.limits):
            curve.setData([], [])
            curve.setOpacity(0.4 if view.outdated else 1.0)
        if (result := view.result) is None or view.reading is None:
            self._frame("", [-1, 0, 1], [-1, 0, 1])
            self.key.display(
                [(theme.FAINT, "No measurement yet" if view.reading is None else "No wavefront")]
            )
            return
        draw = {"profiles": self._profiles, "mtf": self._mtf, "energy": self._energy}[self.kind.value]
        self.key.display([(theme.WARNING, "Not trusted")] * (not view.reading.ok) + draw(result, view))

    def _frame(self, name: str, across: list[float], up: list[float]) -> None:
        self.axis.display([(theme.MUTED, name)])
        self._plot.setRange(xRange=(across[0], across[-1]), yRange=(up[0], up[-1]), padding=0.04)
        for side, ticks in (("bottom", across), ("left", up)):
            self._plot.getAxis(side).setTicks([[(tick, minus(f"{tick:g}")) for tick in ticks]])

    def _profiles(self, result: Result, view: View) -> list[tuple[str, str]]:
        unit, (position, *cuts_nm) = unit_of(view), profiles(result, view.left_out)
        cuts = unit.per_nm * np.array(cuts_nm)
        for curve, cut in zip((self.along_x, self.along_y), cuts, strict=True):
            if np.isfinite(cut).any():
                curve.setData(position, cut, connect="finite")
        self._reach = reach = round_reach(float(np.abs(np.nan_to_num(cuts)).max()), self._reach)
        self._frame("place in the pupil (radii)", [-1, -0.5, 0, 0.5, 1], [-reach, 0, reach])
        return [(theme.MUTED, f"In {unit.name}{', with modes left out' * bool(view.left_out)}:"), *_ALONG]

    def _mtf(self, result: Result, view: View) -> list[tuple[str, str]]:
        at, measured, limit = mtf(result)
        for curve, values in zip(
            (self.along_x, self.along_y, *self.limits), (*measured, *limit), strict=True
        ):
            curve.setData(at, values)
        size_m = _lambda_d_m(view)
        cut_off = f", which is {1e-3 / size_m:.4g} cycles/mm" if size_m else ""
        self._frame(f"frequency over the cut-off{cut_off}", [0, 0.25, 0.5, 0.75, 1], [0, 0.5, 1])
        return [*_ALONG, _LIMIT]

    def _energy(self, result: Result, view: View) -> list[tuple[str, str]]:
        at, measured, limit = encircled_energy(result)
        self.along_x.setData(at, measured)
        self.limits[0].setData(at, limit)
        size_m = _lambda_d_m(view)
        size = f", which is {1e6 * size_m:.3g} µm" if size_m else ""
        self._frame(f"radius in λ/D{size}", [0, 2, 4, 6, 8, 10], [0, 0.5, 1])
        core, best = (float(np.interp(1.22, at, values)) for values in (measured, limit))
        return [(theme.ACCENT, f"— {core:.0%} within 1.22 λ/D"), (_LIMIT[0], f"{_LIMIT[1]}: {best:.0%}")]


def _lambda_d_m(view: View) -> float | None:
    """The size of wavelength/D where the pixels are measured, if that is known."""
    optics = view.reading.setup.optics if view.reading and view.reading.setup else None
    return optics.pixel_size * optics.pixels_per_lambda_d if optics and optics.pixel_size else None
