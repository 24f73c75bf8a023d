"""The survey of a panel as a sensor, so that the loop's own run shows each of its corrections."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aosense.control.calibration import Calibration
from aosense.control.correctors.panel.calibrated import MODES, RAD_PER_COMMAND, Panel
from aosense.control.correctors.panel.surface import Surface
from aosense.control.law.beam import Beam
from aosense.control.law.controller import Controller
from aosense.control.records import Step
from aosense.control.sensors.exposure import NO_LIGHT
from aosense.control.sensors.sensor import Measurement, Sensor
from aosense_calibration.modulator.field import Seen
from aosense_calibration.modulator.rig import Shot
from aosense_calibration.modulator.wavefront import Survey


class SurveySensor(Sensor):
    """A step adds frames to the survey. Its sharpness is the Strehl ratio that all of them imply.

    panel_of: the panel as the survey knows it so far. take: takes a step's frames, and may be replaced.
    shown: the correction on the panel, or None before the first.
    """

    def __init__(self, survey: Survey, panel_of: Callable[[Survey], Panel], take: Callable[[], list[Seen]]):
        bench = survey.rig.bench
        super().__init__(Controller(bench, bench.config.loop))
        self._survey, self._panel_of, self.take = survey, panel_of, take
        self.shown: Surface | None = None

    def measure(self, last: bool) -> Measurement:
        began, seen = time.time(), self.take()
        frames = np.array([each.shot.pixels for each in seen])
        if not any(each.shot.lit for each in seen):
            return Measurement(self.step_of(began, frames, note=NO_LIGHT))
        self._survey.seen += seen
        self._survey.refit()
        return Measurement(self.step_of(began, frames, sharpness=self._survey.strehl(self.shown)))

    def improve(self, step: Step, doubts: int) -> str:
        return ""

    def next_command(self, step: Step) -> np.ndarray:
        """The modes are those of the beam, which is known better after each step."""
        self._survey.fit_disc()
        self.shown = self._survey.correction()
        panel, command = self._panel_of(self._survey).correcting(self.shown)
        self.controller.adopt(self.calibration_of(panel))
        self._survey.rig.modulator.show_next_with(panel)
        return command

    def calibration_of(self, panel: Panel) -> Calibration:
        """All that follows from the panel alone."""
        m_per_command = RAD_PER_COMMAND * self.controller.m_per_rad
        return Calibration(
            identity=self.bench.identity,
            panel=panel,
            response_m=np.eye(MODES) * m_per_command,
            positions=self._survey.rig.modulator.positions,
            weights=Beam(panel.gram).weights,
            defocus_command=np.eye(MODES)[2] / m_per_command,
        )

    @property
    def panel(self) -> Panel:
        assert self._survey.rig.modulator.panel is not None
        return self._survey.rig.modulator.panel

    def defocused(self, defocus_rad: float, grab: Callable[[], Shot]) -> Seen:
        """A frame of the shown correction with this much Z4 added."""
        assert self.shown is not None
        self.bench.check_stop()
        self.bench.set_dither(dither := np.eye(MODES)[2] * defocus_rad / RAD_PER_COMMAND)
        added_rad = self.panel.surface(dither).coefficients - self.panel.ripple_rad
        return Seen(replace(self.shown, coefficients=self.shown.coefficients + added_rad), grab())
