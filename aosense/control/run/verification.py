"""Whether the corrector does what its calibration says.

A correction that does not show in the next measurement is only a suspicion: a steady drift, which the loop
just keeps up with, looks the same. A test shape, put on and taken off again, settles it.
"""

from dataclasses import replace

import numpy as np

from aosense.control.faults import DeafCorrector, Miscalibrated
from aosense.control.law.controller import Controller
from aosense.control.records import Step
from aosense.control.sensors.sensor import Sensor

# Corrections are added up until they should have changed the wavefront by this much, and by more than noise.
_JUDGED_FROM_RAD = 0.1
_OVER_NOISE = 3.0
# After each false alarm twice as much must go missing, so that a drifting bench is seldom disturbed.
_MOST_PATIENCE_RAD = 1.0
# Hysteresis and a quick calibration miss by up to a third. A loop that misses by all of it gains nothing.
_SUSPECT_MISS = 0.6
_FAILED_MISS = 0.5
_STILL_BELOW = 0.2
_TEST_RAD = (0.3, 1.0)
# Low orders, which every mirror makes, and of each symmetry, so that any turn or flip shows.
_TEST_SHAPE = {4: 0.3, 5: 0.45, 6: -0.35, 7: 0.4, 8: 0.3, 9: -0.35, 10: 0.45}


class Verifier:
    """It compares stacks. A frame in focus is estimated from the very moves that are in question."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self._calibration = controller, controller.require_calibration()
        self._patience_rad = _JUDGED_FROM_RAD
        self._since: Step | None = None

    def check(self, step: Step) -> tuple[Step, bool | None]:
        """`step` with its `followed`, and whether it shows the corrections so far. None if it cannot tell."""
        if step.error_nm is None or step.dither is not None:
            return step, None
        since = self._since = self._since or step
        predicted_m, seen_m = self._change(since, step)
        size_m = float(np.linalg.norm(predicted_m))
        noise_m = float(np.hypot(self._noise_m(since), self._noise_m(step)))
        if size_m < max(self._patience_rad * self._controller.m_per_rad, _OVER_NOISE * noise_m):
            return step, None
        shown = bool(np.linalg.norm(seen_m - predicted_m) < np.hypot(_SUSPECT_MISS * size_m, noise_m))
        self._patience_rad = _JUDGED_FROM_RAD if shown else min(2 * self._patience_rad, _MOST_PATIENCE_RAD)
        self._since = step
        return replace(step, followed=float(seen_m @ predicted_m / size_m**2)), shown

    def test(self, sensor: Sensor) -> None:
        """Measure without a test shape, with it, and without again, and raise any fault."""
        controller, calibration, mirror = self._controller, self._calibration, sensor.bench.require_mirror()
        before = sensor.measure(last=True).step  # afresh, since hysteresis keeps a trace of a test tilt
        if not before.trusted or before.command is None:
            return
        shape = calibration.command_for({n: s for n, s in _TEST_SHAPE.items() if n <= calibration.max_noll})
        least_m, most_m = (radians * controller.m_per_rad for radians in _TEST_RAD)
        wanted_m = np.clip(3 * _OVER_NOISE * self._noise_m(before), least_m, most_m)
        shape *= wanted_m / max(float(calibration.beam.size_m(calibration.response_m @ shape)), 1e-30)
        shape /= max(1.0, 2 * mirror.held_bounds.load(shape))
        # Of the two signs, the one that leads away from the limits.
        shape *= -1 if shape @ before.command > 0 else 1
        try:
            controller.hold(before.command + shape)
            pushed = sensor.measure(last=True).step
        finally:
            if "mirror" not in controller.bench.lost:
                controller.hold(before.command)
        after = sensor.measure(last=True).step
        if not (pushed.trusted and after.trusted):
            return
        predicted_m, seen_m = np.mean([self._change(before, pushed), self._change(after, pushed)], axis=0)
        # A steady drift cancels in that mean. What is left of noise is told by the error bars or the repeat.
        noise_m = max(
            1.25 * self._noise_m(pushed), 0.5 * float(np.linalg.norm(self._change(before, after)[1]))
        )
        size_m, moved_m, miss_m = np.linalg.norm([predicted_m, seen_m, seen_m - predicted_m], axis=1)
        allowed = min(max(_FAILED_MISS, 2 * (1 - (calibration.quality or 1.0))), 0.8)
        if miss_m <= np.hypot(allowed * size_m, 2 * noise_m):
            return
        asked = f"a test shape of {size_m * 1e9:.0f} nm RMS"
        if moved_m < np.hypot(_STILL_BELOW * size_m, 1.5 * noise_m):
            raise DeafCorrector(mirror.kind, f"{asked} left the wavefront as it was")
        raise Miscalibrated(mirror.kind, f"{asked} came out {miss_m * 1e9:.0f} nm from what it predicts")

    def _change(self, first: Step, second: Step) -> tuple[np.ndarray, np.ndarray]:
        """The change over the beam, as predicted and as seen. Tip and tilt wander, so they are left out."""
        assert first.result and second.result and first.command is not None and second.command is not None
        beam = self._calibration.beam
        made_m = self._calibration.response_m @ (second.command - first.command)
        made_m[min(len(first.result.zernike_nm), len(second.result.zernike_nm)) :] = 0  # not measured
        seen_m = beam.coefficients_m(second.result) - beam.coefficients_m(first.result)
        return (beam.weights @ made_m)[2:], seen_m[2:]

    def _noise_m(self, step: Step) -> float:
        assert step.result is not None
        return self._calibration.beam.noise_m(step.result)
