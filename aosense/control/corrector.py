"""One step's work: measure the wavefront, find the next command, and send it."""

import time
from dataclasses import replace
from math import pi
from typing import Any

import numpy as np

from aosense.control.bench import Bench
from aosense.control.bench.solver import Start, start_at
from aosense.control.calibration import Calibration
from aosense.control.config import LoopConfig
from aosense.control.law.beam import resized
from aosense.control.law.prediction import moved
from aosense.control.law.reconstructor import distance_nm, loose_tilts
from aosense.control.records import Step
from aosense.control.sensors.conditions import summed
from aosense.control.sensors.exposure import expose_new_scene
from aosense.control.spots import largest_change, planes_are_alike
from aosense.errors import InputError
from aosense.estimation.result import Result

LONGEST_LAG = 6  # frames
_FAR_RAD = 1.0
_REPEATS, _OVER_REPEATS = 5, 5.0
CHECK_THE_MIRROR = "Check that it has power, and that it is not waiting for a trigger."
NO_DEFOCUS = f"the mirror does not respond: its defocus leaves the spot as it was. {CHECK_THE_MIRROR}"


class Corrector:
    """steps: how many have been recorded, and so the next one's index."""

    def __init__(self, bench: Bench, settings: LoopConfig) -> None:
        self.bench, self.settings = bench, settings
        self.calibration: Calibration | None = None
        self.m_per_rad = bench.config.optics.wavelength / (2 * pi)
        self.steps = 0
        self._trusted: Step | None = None
        self._afresh = False

    def adopt(self, calibration: Calibration | None) -> None:
        self.calibration, self._trusted, self._afresh = calibration, None, False

    def doubt_bench(self) -> None:
        """Learn the bench anew from the next stack. What was learnt may be why no estimate is ok."""
        self._afresh = self.bench.sensing.scene == "point"  # A scene shows too little of the bench.

    def require_calibration(self) -> Calibration:
        if self.calibration is None:
            raise InputError(self.bench.worded("the mirror is not calibrated"))
        return self.calibration

    def measure(self, tolerant: bool) -> Step:
        """A closed loop is `tolerant`: a blocked beam is a bad fit to sit out, not an error."""
        bench, started, null = self.bench, time.time(), self.null()
        if not bench.cannot_measure():
            expose_new_scene(bench)
        frames = bench.acquire(null)
        if lacks_defocus := self._lacks_defocus(frames):
            # A camera that has begun to lag shows the same. Then it is enough to drop more frames.
            usual = bench.sensing.discard_frames
            bench.configure(discard_frames=usual + LONGEST_LAG)
            try:
                lacks_defocus = self._lacks_defocus(frames := bench.acquire(null))
            finally:
                if lacks_defocus:
                    bench.configure(discard_frames=usual)
        result, error_nm, note = None, None, ""
        try:
            if lacks_defocus:
                raise InputError(NO_DEFOCUS)
            result = bench.solve(frames, self._start(null))
            if null is not None:
                result = moved(result, self.require_calibration(), -null)
        except InputError as error:
            if not tolerant:
                raise InputError(bench.worded(str(error))) from None
            note = str(error)
        if result is not None and result.status == "ok":
            error_nm = distance_nm(result, self.settings)
        elif result is not None:
            note = f"{result.status}: {' '.join(result.warnings)}"
        command, clipped = (bench.mirror.held, int(bench.mirror.clipped.sum())) if bench.mirror else (None, 0)
        step = Step(
            self.steps,
            started,
            result,
            frames,
            bench.estimator,
            command,
            {},
            error_nm,
            clipped=clipped,
            note=note,
            null=null,
        )
        if step.ok:
            self._trusted, self._afresh = step, False
        return step

    def _expected_m(self, command: np.ndarray) -> np.ndarray | None:
        """The wavefront that `command` should leave."""
        trusted, calibration = self._trusted, self.require_calibration()
        if trusted is None or trusted.result is None or trusted.command is None:
            return calibration.expected_m(command)
        before_m = trusted.result.coefficients_m
        return before_m + resized(calibration.response_m @ (command - trusted.command), len(before_m))

    def null(self) -> np.ndarray | None:
        """If an exact corrector is far from flat, the command that would take it there.

        A stack with that added is quick and sure to solve, and tells the wavefront without it just as well.
        """
        bench, calibration = self.bench, self.calibration
        if not (calibration and bench.mirror and bench.mirror.exact and bench.sensing.source == "mirror"):
            return None
        if (expected_m := self._expected_m(bench.mirror.held)) is None:
            return None
        expected_m = resized(expected_m, len(calibration.response_m))
        if calibration.beam.size_m(expected_m) < _FAR_RAD * self.m_per_rad:
            return None
        expected_m[:2] = 0
        return -np.linalg.solve(calibration.response_m, expected_m)

    def _start(self, null: np.ndarray | None) -> Start:
        """What is known of the bench, and the wavefront that the mirror's last move should have left."""
        trusted = self._trusted.result if self._trusted else None
        if self._afresh or self.calibration is None:
            return None if self._afresh else trusted
        held = self.bench.require_mirror().held
        expected_m = self._expected_m(held if null is None else held + null)
        return start_at(trusted.state if trusted else self.calibration.bench, expected_m)

    def _lacks_defocus(self, frames: np.ndarray) -> bool:
        """Frames with no defocus between them have no trustworthy estimate, whatever fits them."""
        sensing = self.bench.sensing
        if sensing.planes.source != "mirror" or sensing.scene != "point":
            return False
        defocus_rad = sensing.planes.defocus_m(sensing.optics) / self.m_per_rad
        stack, sampling = summed(frames), sensing.optics.pixels_per_lambda_d
        if not planes_are_alike(stack, defocus_rad, sampling):
            return False
        # The image of a wide source changes little too, but by far more than frames of one plane differ.
        repeats = np.array([self.bench.grab().pixels for _ in range(_REPEATS)])
        return largest_change(stack, 0) <= _OVER_REPEATS * largest_change(repeats, 0)

    def correct(self, step: Step) -> Step:
        if not step.ok or step.result is None:
            return step
        started = time.perf_counter()
        far = 1e-9 * (step.error_nm or 0) > _FAR_RAD * self.m_per_rad
        # A null has been seen to work, so all of it is kept, and the gain applies to what it left.
        whole = far and self.settings.gain > 0 and self.settings.modes is None
        command, clipped = self.next_command(step.result, step.null if whole else None)
        self.bench.seconds["control"] += time.perf_counter() - started
        self.bench.check_stop()
        self.hold(command)
        return replace(step, applied=True, clipped=int(clipped.sum()))

    def next_command(
        self, result: Result, null: np.ndarray | None = None, **changes: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next held shape, and which of its actuators meet a limit. A `null` is added to it first."""
        mirror, calibration = self.bench.require_mirror(), self.require_calibration()
        settings, held = replace(self.settings, **changes) if changes else self.settings, mirror.held
        if null is not None:
            result, held = moved(result, calibration, null), held + null
        command = calibration.next_command(
            result, held, settings, mirror.held_bounds, mirror.rest, mirror.inherited
        )
        return command, mirror.held_bounds.touching(command)

    def hold(self, command: np.ndarray) -> None:
        """The correction becomes what the limits let through, so it cannot wind up."""
        self.bench.set_mirror(correction=command - self.bench.require_mirror().rest)

    def correction_in(self, command: np.ndarray) -> np.ndarray:
        """The part of a held shape that this loop, and those that made its flat, put there."""
        mirror = self.bench.require_mirror()
        correction = mirror.inherited + command - mirror.rest
        if self.calibration is None:
            return correction
        # A tilt that was asked for is no side effect, and a later run must not take it back.
        made_m = self.calibration.response_m[:2] @ correction
        asked_m = {noll: made_m[noll - 2] for noll in (2, 3) if noll not in loose_tilts(self.settings)}
        return correction - self.calibration.command_for(asked_m)
