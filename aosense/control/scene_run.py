"""One closed run on the sample. Its remedies suit a scene, and take no frames of their own."""

from dataclasses import replace

import numpy as np

from aosense.control.corrector import CHECK_THE_MIRROR, Corrector
from aosense.control.law.reconstructor import loose_tilts
from aosense.control.records import Step
from aosense.control.run import Run
from aosense.control.sensors.conditions import Conditions
from aosense.control.sensors.exposure import exposure_factor, follow_scene
from aosense.control.verification import Fault
from aosense.errors import InputError
from aosense.estimation.result import Result

_STILL = f"the mirror does not respond: its diversity leaves the scene as it was. {CHECK_THE_MIRROR}"


class _SceneConditions(Conditions):
    def improve(self, frames: np.ndarray, result: Result | None, failures: int) -> str:
        """More diversity costs the sample nothing, so it comes before more frames."""
        factor = exposure_factor(self._bench, frames)
        if factor is None or result is None or result.status == "no_diversity":
            return ""
        if done := follow_scene(self._bench, frames):
            return done
        if result.status == "saturated" and factor < 1:
            return self._expose(factor)
        if done := self._add_defocus().replace("defocus", "diversity"):
            return done
        return (
            self._add_frames()
            if result.status == "no_detail" and self._bench.sensing.frames_per_plane == 1
            else ""
        )


class SceneRun(Run):
    def __init__(self, corrector: Corrector) -> None:
        if len(loose_tilts(corrector.settings)) < 2:
            raise InputError("a scene does not show tip and tilt, so Z2 and Z3 cannot be corrected on it")
        super().__init__(corrector)
        self._conditions = _SceneConditions(self._bench)
        self._alike = 0

    def _checked(self) -> Step:
        step = super()._checked()
        alike = step.result is not None and step.result.status == "no_diversity"
        self._alike = self._alike + 1 if alike else 0
        if self._alike > 1 and not self.reason and self._bench.sensing.diversity_commands() is not None:
            self._end_for(Fault(_STILL, still=True))
        if step.ok and not self.reason:
            step = replace(step, remedy=follow_scene(self._bench, step.frames))
        return step

    def _try_calibrated_shape(self) -> str:
        """From too far off to measure, take out the bench's own aberration, which calibration knows."""
        corrector = self._corrector
        shape = corrector.require_calibration().raw.get("working_point")
        untouched = not np.any(self._bench.require_mirror().held)
        if self._has_jumped or self._first or shape is None or corrector.settings.modes or not untouched:
            return ""
        self._has_jumped = True
        corrector.hold(shape)
        return "the mirror went to the shape that was flat at calibration"

    def _go_to_trusted_shape(self) -> bool:
        if self.reason and self._has_jumped and self._first is None:  # the jump has not been seen to help
            self._bench.set_mirror(correction=self._began_with)
        return super()._go_to_trusted_shape()
