"""A stack of defocused images of a point in each step."""

import time

import numpy as np

from aosense.control import spots
from aosense.control.bench.solver import Start, start_at
from aosense.control.law.controller import FAR_RAD, Controller
from aosense.control.law.prediction import moved
from aosense.control.law.reconstructor import distance_nm
from aosense.control.records import Step
from aosense.control.sensors.conditions import summed
from aosense.control.sensors.exposure import NO_LIGHT, dark_level, is_dark
from aosense.control.sensors.sensor import Measurement, Sensor
from aosense.errors import InputError
from aosense.estimation.result import Result

_REPEATS, _OVER_REPEATS = 5, 5.0


class StackSensor(Sensor):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._relearn_bench = False

    def measure(self, last: bool) -> Measurement:
        bench, started, null = self.bench, time.time(), self.controller.null()
        frames = bench.acquire(null)
        # Where the black level is not known, a blank sample looks the same.
        if (bench.sensing.scene == "point" or dark_level(bench)) and is_dark(bench, summed(frames)):
            return Measurement(self.step_of(started, frames, note=NO_LIGHT))
        if self._lacks_defocus(frames):
            note = f"the {bench.corrector_kind}'s defocus leaves the spot as it was"
            return Measurement(self.step_of(started, frames, note=note), moved=False)
        try:
            result = self.solve(frames, null)
        except InputError as error:
            return Measurement(self.step_of(started, frames, note=str(error)))
        if not self.trusts(result):
            return Measurement(self.step_of(started, frames, result, null=null))
        error_nm = distance_nm(result, self.controller.settings)
        step = self.controller.latest = self.step_of(started, frames, result, null=null, error_nm=error_nm)
        self._relearn_bench = False
        return Measurement(step, moved=True if bench.sensing.source == "mirror" else None)

    def solve(self, frames: np.ndarray, null: np.ndarray | None) -> Result:
        result = self.bench.solve(frames, self._start(null))
        return result if null is None else moved(result, self.controller.require_calibration(), -null)

    def trusts(self, result: Result) -> bool:
        return result.status == "ok"

    def _start(self, null: np.ndarray | None) -> Start:
        """What is known of the bench, and the wavefront that the corrector's last move should have left."""
        controller = self.controller
        latest = controller.latest.result if controller.latest else None
        if self._relearn_bench or controller.calibration is None:
            return None if self._relearn_bench else latest
        held = self.bench.require_mirror().held
        expected_m = controller.expected_m(held if null is None else held + null)
        return start_at(latest.state if latest else controller.calibration.bench, expected_m)

    def _lacks_defocus(self, frames: np.ndarray) -> bool:
        """Frames with no defocus between them have no trustworthy estimate, whatever fits them."""
        sensing = self.bench.sensing
        if sensing.planes.source != "mirror" or sensing.scene != "point":
            return False
        defocus_rad = sensing.planes.defocus_m(sensing.optics) / self.controller.m_per_rad
        stack, sampling = summed(frames), sensing.optics.pixels_per_lambda_d
        if not spots.planes_are_alike(stack, defocus_rad, sampling):
            return False
        # The image of a wide source changes little too, but by far more than frames of one plane differ.
        repeats = np.array([self.bench.grab().pixels for _ in range(_REPEATS)])
        return spots.largest_change(stack, 0) <= _OVER_REPEATS * spots.largest_change(repeats, 0)

    def next_command(self, step: Step) -> np.ndarray:
        assert step.result is not None and step.error_nm is not None
        settings = self.controller.settings
        # A null has been seen to work, so all of it is kept, and the gain applies to what it left.
        far = 1e-9 * step.error_nm > FAR_RAD * self.controller.m_per_rad
        whole = far and settings.gain > 0 and settings.modes is None
        return self.controller.next_command(step.result, step.null if whole else None)

    def improve(self, step: Step, doubts: int) -> str:
        self._relearn_bench = doubts > 1  # What was learnt may be why no estimate is ok.
        return super().improve(step, doubts)

    def is_sharper_with(self, change: np.ndarray) -> bool:
        sampling = self.bench.sensing.optics.pixels_per_lambda_d
        before, after = (spots.extent(self.bench.grab_with(shape), sampling) for shape in (None, change))
        return before is not None and after is not None and after.radius < 0.7 * before.radius
