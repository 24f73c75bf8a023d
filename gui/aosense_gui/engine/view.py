"""Everything that the window shows, as immutable records that cross from the working threads."""

from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from aosense.control.calibration import Calibration
from aosense.control.config import BenchConfig
from aosense.control.records import LoopState, Preview
from aosense.estimation.result import Result
from aosense.estimation.setup import Setup
from aosense_gui.engine.picture import Picture

Level = Literal["info", "good", "warning", "error"]
# About the last step of a loop that has settled.
_UNNOTICED_WAVES = 0.003


class Message(NamedTuple):
    """time: seconds since 1970. detail: more than fits a line; only the log shows it."""

    time: float
    level: Level
    text: str
    detail: str = ""


@dataclass(frozen=True, eq=False)
class BenchFacts:
    """What does not change while a bench is open. `positions` is None without a mirror."""

    config: BenchConfig
    camera: str
    mirror: str
    sensor_shape: tuple[int, int]
    positions: np.ndarray | None
    has_truth: bool
    manual_stage: bool


@dataclass(frozen=True, eq=False)
class TrueWavefront:
    """The simulator's wavefront at the start of a measurement."""

    opd_m: np.ndarray
    zernike_nm: Mapping[int, float]
    strehl: float
    best_strehl: float


@dataclass(frozen=True, eq=False)
class Reading:
    """A solved stack. `result` is None if it could not be used at all, and `note` then says why.

    command: the mirror's shape while it was taken. file: its name, if it did not come from the camera.
    """

    result: Result | None
    frames: np.ndarray | None = None
    setup: Setup | None = None
    note: str = ""
    command: np.ndarray | None = None
    truth: TrueWavefront | None = None
    file: str = ""

    @cached_property
    def shown(self) -> Result | None:
        """What the panels show: for a saved stack, the wavefront at best focus."""
        result = self.result
        return result.at_best_focus() if result and self.file and result.best_focus_opd_m.size else result

    @property
    def ok(self) -> bool:
        return self.result is not None and self.result.status == "ok"


class Sample(NamedTuple):
    """A point of the history. What is not known is NaN."""

    number: int
    strehl: float
    rms_nm: float
    true_strehl: float
    ok: bool


@dataclass(frozen=True, eq=False)
class Question:
    """A request to the operator. The working thread waits for `answer`: whether it was done."""

    text: str
    can_skip: bool
    answer: Future[bool] = field(default_factory=Future)


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    """The session at one moment.

    config: the bench that was last asked for. bench, loop: None until its devices have opened.
    held: the mirror's shape, which also follows a calibration's test patterns.
    remeasuring: a measurement follows a move. slow: that, or a short job, is taking a while.
    task, progress: the long job that is running, and its present step with the share that is done.
    solving: the same of a solve that is taking long, within a job or not.
    settled: a number that changes when the last waiting job has ended, and is None while there are jobs.
    lost: why each of "camera", "mirror", "stage", "service" and "bench" awaits a reconnection.
    counts: frames, mirror commands and solves so far, under "camera", "mirror" and "service".
    """

    config: BenchConfig | None
    bench: BenchFacts | None
    loop: LoopState | None
    held: np.ndarray | None
    picture: Picture | None
    reading: Reading | None
    preview: Preview | None
    aligning: bool
    remeasuring: bool
    slow: bool
    task: str
    progress: tuple[str, float] | None
    solving: tuple[str, float] | None
    settled: int | None
    lost: Mapping[str, str]
    service_up: bool
    counts: Mapping[str, int]
    message: Message | None
    question: Question | None
    unit: str
    show_truth: bool

    @property
    def closed(self) -> bool:
        return self.loop is not None and self.loop.closed

    @property
    def awaiting_echo(self) -> bool:
        """Whether a control may be ahead of the loop, and must not be set back to the loop's value yet."""
        return self.settled is None and not self.task

    @property
    def result(self) -> Result | None:
        return self.reading.shown if self.reading else None

    @property
    def calibration(self) -> Calibration | None:
        return self.loop.calibration if self.loop else None

    @cached_property
    def outdated(self) -> bool:
        """Whether the mirror has moved noticeably since the reading, with no new one on its way."""
        if self.closed or self.aligning or self.remeasuring or not (self.loop and self.reading):
            return False
        then, now = self.reading.command, self.loop.command
        if then is None or now is None or then is now:
            return False
        if (calibration := self.calibration) is None:
            return not np.allclose(then, now, 0, 1e-9)
        change_m = np.linalg.norm(calibration.response_m @ (now - then))
        return bool(change_m > _UNNOTICED_WAVES * calibration.identity.wavelength_m)
