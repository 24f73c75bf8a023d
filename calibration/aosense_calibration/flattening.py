"""Flattening the wavefront during a mirror's calibration, with the loop's own run."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aosense.control.calibration import Calibration
from aosense.control.config import LoopConfig
from aosense.control.faults import DeafCorrector, FrozenCamera, NoLight
from aosense.control.law.controller import Controller
from aosense.control.records import Step
from aosense.control.run.run import Run
from aosense.control.sensors.stack import StackSensor
from aosense.estimation.result import Result
from aosense_calibration.probe import Probe


class ProbeSensor(StackSensor):
    """The next measurement judges each correction, so an estimate that is merely uncertain may make one."""

    patience = 3

    def __init__(self, probe: Probe, calibration: Calibration, settings: LoopConfig) -> None:
        super().__init__(Controller(probe.bench, settings, calibration))
        self._probe = probe

    def solve(self, frames: np.ndarray, null: np.ndarray | None) -> Result:
        return self._probe.solve(frames)

    def trusts(self, result: Result) -> bool:
        return self._probe.informs(result)

    def improve(self, step: Step, doubts: int) -> str:
        """The run takes the last correction back, and the next one goes half as far."""
        settings = self.controller.settings
        self.controller.settings = replace(settings, gain=settings.gain / 2)
        return ""


def flattening(sensor: ProbeSensor, most_steps: int) -> Iterator[Result]:
    """Each trusted estimate, while the mirror still has its shape. It is corrected if another is asked for.

    A response that is still rough may well lead the run astray. That only ends the flattening.
    """
    run = Run(sensor)
    for _ in range(most_steps):
        step = run.measure()
        if isinstance(run.fault, DeafCorrector | FrozenCamera | NoLight):
            raise run.fault
        if run.fault is not None:
            return
        if step.trusted and step.result is not None:
            yield step.result
            run.correct(step)
