"""Which run a loop is in, and what its runs have left behind."""

from dataclasses import replace

import numpy as np

from aosense.control.config import LoopConfig
from aosense.control.faults import CorrectorFault, Fault
from aosense.control.law.controller import Controller
from aosense.control.law.reconstructor import loose_tilts
from aosense.control.records import Step
from aosense.control.run.run import Run
from aosense.control.run.watchdog import Best
from aosense.control.sensors.in_focus import InFocusSensor
from aosense.control.sensors.scene import SceneSensor
from aosense.control.sensors.sensor import Sensor
from aosense.control.sensors.sharpness import SharpnessSensor
from aosense.control.sensors.stack import StackSensor
from aosense.errors import InputError

TIMED = ("move", "camera", "estimate", "transport", "control")


class Runs:
    """closed: the run of the closed loop. single: the one that corrects a step at a time.

    fault, reason: why the loop last opened by itself. last, best: of the steps of every run.
    """

    def __init__(self, controller: Controller) -> None:
        self._controller, self._bench = controller, controller.bench
        self.closed: Run | None = None
        self.single: Run | None = None
        self.fault: Fault | None = None
        self.reason, self._steps = "", 0
        self.last: Step | None = None
        self.best = Best(controller.m_per_rad)

    def sensor_for(self, settings: LoopConfig | None = None, stack: bool = False) -> type[Sensor]:
        """stack: take one even if the settings say otherwise."""
        settings = settings or self._controller.settings
        if not stack and self._bench.mirror and (settings.sharpen or settings.in_focus):
            return SharpnessSensor if settings.sharpen else InFocusSensor
        return StackSensor if self._bench.sensing.scene == "point" else SceneSensor

    def cannot_correct(self, settings: LoopConfig | None = None) -> str:
        """Why not, or "" if it can."""
        bench, settings = self._bench, settings or self._controller.settings
        if bench.mirror is None:
            return "the bench has no [mirror]"
        if settings.sharpen and (settings.target_m or min(settings.modes or [4]) < 4):
            return "sharpening measures no wavefront, so it can hold no target, tip or tilt"
        if settings.sharpen and bench.modulator is None:
            return ""
        if settings.in_focus and bench.sensing.scene != "point":
            return "one frame in focus cannot tell an extended scene from its blur: turn in_focus off"
        if self._controller.calibration is None:
            return f"the {bench.mirror.kind} is not calibrated"
        if bench.sensing.scene != "point" and len(loose_tilts(settings)) < 2:
            return "a scene does not show tip and tilt, so Z2 and Z3 cannot be corrected on it"
        if settings.in_focus and bench.mirror.hides_spot:
            return (
                "in focus the camera must see the spot in every frame, so no pattern of your own can be shown"
            )
        return "" if settings.in_focus or settings.sharpen else bench.cannot_measure()

    def cannot_apply(self) -> str:
        if reason := self.cannot_correct():
            return reason
        last, kind, held = self.last, self._bench.corrector_kind, self._bench.require_mirror().held
        if self._controller.calibration is None:
            return f"the {kind} is not calibrated"
        if (
            last is None
            or last.command is None
            or last.applied
            or last.dither is not None
            or not np.allclose(last.command, held, 0, 1e-9)
        ):
            return f"measure first: there is no estimate of the {kind}'s present shape"
        return "" if last.ok else f"the last estimate cannot be trusted. {last.note}"

    def begin(self, stack: bool = False) -> Run:
        """A new run, with which the last one's fault is forgotten."""
        controller, sensor = self._controller, self.sensor_for(stack=stack)
        if reason := self.cannot_correct() if self._bench.mirror else self._bench.cannot_measure():
            raise InputError(reason)
        if sensor is InFocusSensor and (null := controller.null()) is not None:
            controller.hold(
                self._bench.require_mirror().held + null
            )  # One frame cannot capture from far off.
        self.fault, self.reason, self.single = None, "", None
        return Run(sensor(controller))

    def open(self, reason: str = "", fault: Fault | None = None) -> None:
        """Without a `reason`, it is the operator who opens it."""
        self.closed = self.single = None
        if reason:
            self.reason, self.fault = reason, fault
        if isinstance(fault, CorrectorFault):
            self.forget_best()

    def open_if_unable(self) -> None:
        if self.closed is not None and (reason := self.cannot_correct()):
            self.open(reason)

    def forget_best(self) -> None:
        self.best = Best(self._controller.m_per_rad)
        self.watch_afresh()

    def watch_afresh(self) -> None:
        """A change that the operator asked for is not a falling Strehl ratio."""
        self.single = None
        if (run := self.closed) is not None:
            run.start_afresh()

    def measure(self) -> Step:
        self._clear()
        try:
            step = Run(self.sensor_for(stack=True)(self._controller)).check(last=True)
        except Fault as fault:
            self.open(str(fault), fault)
            raise
        if step.result is None:
            raise InputError(step.note)
        return self._record(step)

    def advance(self, run: Run, correct: bool) -> Step:
        self._clear()
        try:
            step = run.step(correct)
        except InputError as error:
            self.open(str(error), error if isinstance(error, Fault) else None)
            raise
        if run.fault is not None:
            self.open(run.reason, run.fault)
        return self._record(step)

    def _clear(self) -> None:
        self._bench.seconds.clear()
        self.last = None

    def _record(self, step: Step) -> Step:
        seconds = {name: self._bench.seconds[name] for name in TIMED}
        step = replace(step, index=self._steps, seconds=seconds, frames_taken=self._bench.frames_taken)
        self._steps, self.last = self._steps + 1, step
        if step.trusted and not isinstance(self.fault, CorrectorFault):
            self.best.offer(step)
        return step
