"""What a run asks of a sensor."""

from typing import Any, NamedTuple

import numpy as np

from aosense.control.law.controller import Controller
from aosense.control.records import Step
from aosense.control.sensors.conditions import Conditions
from aosense.estimation.result import Result


class Measurement(NamedTuple):
    """moved: whether the frames show the diversity that the corrector made. None if they cannot tell."""

    step: Step
    moved: bool | None = None


class Sensor:
    """It moves the corrector only by its diversity. The held shape is the run's to change.

    patience: how many doubtful steps in a row open the loop.
    doubts_before_test: after how many of them the run tests the corrector and the camera.
    is_ahead: whether the frame for the next step has been taken already.
    """

    patience, doubts_before_test, is_ahead = 5, 2, False

    def __init__(self, controller: Controller) -> None:
        self.controller, self.bench = controller, controller.bench
        self.conditions = Conditions(self.bench)

    def measure(self, last: bool) -> Measurement:
        """Frames that cannot be used make a doubtful step, and no error. last: no correction will follow."""
        raise NotImplementedError

    def next_command(self, step: Step) -> np.ndarray:
        """The held shape that should follow a trusted step."""
        raise NotImplementedError

    def next_dither(self, step: Step) -> np.ndarray | None:
        """The diversity to leave on the corrector for the next step."""
        return None

    def improve(self, step: Step, doubts: int) -> str:
        """After so many doubtful steps in a row, change the conditions for the next. Says what was done."""
        return self.conditions.improve(step.frames, step.result, doubts)

    def maintain(self, step: Step) -> str:
        """The same after a trusted step."""
        self.conditions.keep()
        return ""

    def is_sharper_with(self, change: np.ndarray) -> bool:
        """Whether plain frames show that adding this to the held shape would help a sensor that is lost."""
        return False

    def successor(self, step: Step, doubts: int) -> "Sensor":
        """The sensor for the next step."""
        return self

    def trouble(self, doubts: int) -> str:
        """The sentence with which the loop opens after so many doubtful steps."""
        return f"{doubts} estimates in a row were not ok."

    def forget(self) -> None:
        """The next frames cannot be compared with the last."""

    def step_of(self, time: float, frames: np.ndarray, result: Result | None = None, **fields: Any) -> Step:
        """The record of frames that were taken with the present shape, unless `fields` say otherwise."""
        mirror = self.bench.mirror
        command, clipped = (mirror.held, int(mirror.clipped.sum())) if mirror else (None, 0)
        usual: dict[str, Any] = {"estimator": self.bench.estimator, "command": command, "clipped": clipped}
        usual["note"] = note_of(result)
        return Step(0, time, result, frames, seconds={}, **usual | fields)


def note_of(result: Result | None) -> str:
    return "" if result is None or result.status == "ok" else f"{result.status}: {' '.join(result.warnings)}"
