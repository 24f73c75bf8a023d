"""A stack of the sample itself in each step. Every frame bleaches it, so the remedies take few."""

import numpy as np

from aosense.control.records import Step
from aosense.control.sensors.exposure import expose_new_scene, exposure_factor, follow_scene
from aosense.control.sensors.sensor import Measurement
from aosense.control.sensors.sharpness import contrast
from aosense.control.sensors.stack import StackSensor
from aosense.control.spots import without_hot_pixels


class SceneSensor(StackSensor):
    def measure(self, last: bool) -> Measurement:
        if not self.bench.cannot_measure():
            expose_new_scene(self.bench)
        return super().measure(last)

    def improve(self, step: Step, doubts: int) -> str:
        """More diversity costs the sample nothing, so it comes before more frames."""
        factor, status = exposure_factor(self.bench, step.frames), step.result.status if step.result else None
        if factor is None or status == "no_diversity":
            return ""
        if done := follow_scene(self.bench, step.frames):
            return done
        if factor < 1 and status in ("saturated", None):
            return self.conditions.expose(factor)
        if status is None or (done := self.conditions.add_diversity("diversity")):
            return done
        single = self.bench.sensing.frames_per_plane == 1
        return self.conditions.add_frames() if status == "no_detail" and single else ""

    def maintain(self, step: Step) -> str:
        return super().maintain(step) or follow_scene(self.bench, step.frames)

    def is_sharper_with(self, change: np.ndarray) -> bool:
        sampling = self.bench.sensing.optics.pixels_per_lambda_d
        frames = (without_hot_pixels(self.bench.grab_with(shape)) for shape in (None, change))
        before, after = (contrast(frame, sampling) for frame in frames)
        return after.is_clearly_above(before)
