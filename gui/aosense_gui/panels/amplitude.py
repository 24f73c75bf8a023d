"""How the light fills the pupil."""

import numpy as np

from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.maps import PupilMaps


class AmplitudePanel(Panel):
    title = "Amplitude"
    place = "pupil"

    def build(self) -> None:
        self.maps = PupilMaps()
        self.column.addWidget(self.maps)

    def watched(self, view: View) -> tuple[object, ...]:
        return (view.reading,)

    def refresh(self, view: View) -> None:
        if view.result is None or not view.result.amplitude.size:
            self.maps.clear("No measurement yet" if view.reading is None else "No wavefront")
            return
        amplitude = np.where(view.result.amplitude > 0, view.result.amplitude, np.nan)
        ticks = [(0.0, "0"), (0.5, "0.5"), (1.0, "1")]
        even = np.nanpercentile(amplitude, 25) > 0.999
        caption = "Uniform, as the fit assumed" if even else "Amplitude of the field"
        self.maps.display({caption: amplitude}, (0, 1), ("amplitude", ticks, "of peak"))
