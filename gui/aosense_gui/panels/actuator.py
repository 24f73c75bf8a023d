"""The wavefront that one actuator makes, as calibration found it."""

import numpy as np

from aosense.optics.zernike import pupil_coordinates, zernike_map
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel, has_mirror
from aosense_gui.widgets.canvas import centred_ticks
from aosense_gui.widgets.inputs import Number, label, row
from aosense_gui.widgets.maps import PupilMaps
from aosense_gui.wording import round_reach, unit_of

_SAMPLES = 64


class ActuatorPanel(Panel):
    title = "Actuator"
    place = "pupil"

    def build(self) -> None:
        tip = "The actuator to look at, counted from 0. Or click it in the Mirror panel"
        self.index = Number(0, 0, 1, 0, "", tip, lambda index: setattr(self.session, "actuator", int(index)))
        self.index.setPrefix("# ")
        self.facts, self.maps = label(role="note"), PupilMaps()
        self.column.addLayout(row(self.index, self.facts, None))
        self.column.addWidget(self.maps)

    def applies(self, view: View) -> bool:
        return has_mirror(view)

    def watched(self, view: View) -> tuple[object, ...]:
        return view.calibration, view.unit, self.session.actuator

    def refresh(self, view: View) -> None:
        calibration, unit = view.calibration, unit_of(view)
        self.index.setEnabled(calibration is not None)
        self.facts.clear()
        if calibration is None:
            self.maps.clear("Calibrate to see each actuator's shape")
            return
        index = self.session.actuator
        if index is None:
            index = int(np.linalg.norm(calibration.response_m, axis=0).argmax())
        self.index.blockSignals(True)
        self.index.setMaximum(len(calibration.positions) - 1)
        self.index.blockSignals(False)
        self.index.display(index)
        gain = np.nan if calibration.actuator_gains is None else calibration.actuator_gains[index]
        if index in calibration.dead:
            self.facts.setText("dead or stuck")
        elif calibration.actuator_gains is not None:
            self.facts.setText(f"{gain:.0%} of a typical one" if np.isfinite(gain) else "outside the beam")
        shape = 1e9 * unit.per_nm * zernike_map(calibration.response_m[:, index], _SAMPLES)
        shape[np.hypot(*pupil_coordinates(_SAMPLES)) > 1] = np.nan
        shape -= np.nanmedian(shape)
        reach = round_reach(float(np.nanmax(np.abs(shape))))
        caption = f"At a command of 1, up to Z{calibration.max_noll}"
        self.maps.display({caption: shape}, (-reach, reach), ("diverging", centred_ticks(reach), unit.name))
