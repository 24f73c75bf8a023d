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
from aosense.reports.notation import Notation
from aosense_gui.engine.picture import Picture
from aosense_gui.engine.reading import Reading, Reference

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
    pattern: the same of a modulator, as it was sent. own_pattern: whether it has one of the operator's.
    remeasuring: a measurement follows a move. slow: that, or a short job, is taking a while.
    task, progress: the long job that is running, and its present step with the share that is done.
    solving: the same of a solve that is taking long, within a job or not.
    settled: a number that changes when the last waiting job has ended, and is None while there are jobs.
    lost: why each of "camera", "mirror", "stage", "service" and "bench" awaits a reconnection.
    counts: frames, mirror commands and solves so far, under "camera", "mirror" and "service".
    watching: whether the camera takes frames for the screen between measurements.
    hosted_at: the address at which other programs may command the bench, or "".
    left_out: the Noll indices that the operator wants figures without.
    before: the first reading of the sample, to compare the newest with.
    recorded: how many measurements the recording holds, or None if none is being made.
    """

    config: BenchConfig | None
    bench: BenchFacts | None
    loop: LoopState | None
    held: np.ndarray | None
    pattern: np.ndarray | None
    own_pattern: bool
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
    notation: Notation
    left_out: tuple[int, ...]
    reference: Reference | None
    before: Reading | None
    recorded: int | None
    watching: bool
    hosted_at: str
    show_truth: bool
    simulated_faults: frozenset[str]

    @property
    def unit(self) -> str:
        return self.notation.unit

    @property
    def corrector(self) -> str:
        """What to call it. A modulator is lost and counted under "mirror" all the same."""
        return "modulator" if self.config and self.config.modulator else "mirror"

    @property
    def holds_reference(self) -> bool:
        """Whether the loop's target is the reference wavefront."""
        target_m, reference = self.loop.settings.target_m if self.loop else {}, self.reference
        if reference is None or not target_m:
            return False
        return all(size == 1e-9 * reference.result.zernike_nm.get(n, 0.0) for n, size in target_m.items())

    @property
    def on_sample(self) -> bool:
        """Whether the bench looks at an extended scene."""
        return self.loop is not None and self.loop.scene == "extended"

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
