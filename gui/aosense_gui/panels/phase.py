"""The pupil's wavefront, beside the predicted or the true one."""

import numpy as np

from aosense_gui import rules
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.canvas import centred_ticks
from aosense_gui.widgets.inputs import Switch, action_button, button, row
from aosense_gui.widgets.maps import PupilMaps
from aosense_gui.wording import round_reach, unit_of


class PhasePanel(Panel):
    title = "Phase"
    place = "pupil"

    def build(self) -> None:
        self.unit = Switch(
            {
                "nm": ("nm", "Show wavefronts as optical path in nanometres"),
                "waves": ("waves", "Show wavefronts in wavelengths"),
            },
            lambda unit: setattr(self.session, "unit", unit),
        )
        self.fixed = button("Fix scale", "Keep the colour bar, to compare before and after", small=True)
        self.fixed.setCheckable(True)
        self.truth = action_button(self.commands["truth"], small=True)
        self.maps = PupilMaps()
        self.column.addLayout(row(self.unit, None, self.truth, self.fixed))
        self.column.addWidget(self.maps)
        self._reach = (0.0, "")

    def watched(self, view: View) -> tuple[object, ...]:
        return (
            view.reading,
            view.bench,
            view.preview,
            view.unit,
            view.show_truth,
            view.outdated,
            self.fixed.isChecked(),
        )

    def refresh(self, view: View) -> None:
        reading, result, unit = view.reading, view.result, unit_of(view)
        self.unit.display(view.unit)
        self.truth.setVisible(not rules.no_truth(view))
        if reading is None or result is None or not result.opd_m.size:
            self.maps.clear("No measurement yet" if reading is None else "No wavefront")
            return
        inside = result.amplitude > 0
        caption = (
            "Estimate" + " less the reference" * bool(reading.reference) + " (not trusted)" * (not reading.ok)
        )
        maps_m = {caption: np.where(inside, result.opd_m, np.nan)}
        if view.preview is not None:
            maps_m["Predicted" + ", whole" * bool(reading.reference)] = np.where(
                inside, view.preview.opd_m, np.nan
            )
        elif view.show_truth and reading.truth is not None and not reading.reference:
            maps_m["Truth"] = reading.truth.opd_m
        reach, name = self._reach
        if name != unit.name or not self.fixed.isChecked():
            # The rim's few cells would otherwise set the scale.
            largest = float(np.percentile(np.abs(result.opd_m[inside]), 98)) * 1e9 * unit.per_nm
            reach = round_reach(largest, reach if name == unit.name else 0.0)
            self._reach = (reach, unit.name)
        maps = {caption: opd_m * 1e9 * unit.per_nm for caption, opd_m in maps_m.items()}
        self.maps.display(
            maps, (-reach, reach), ("diverging", centred_ticks(reach), unit.name), view.outdated
        )
