"""A measured wavefront as the window shows it, the reference, and the history."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import nan
from typing import NamedTuple, Self

import numpy as np

from aosense.control.devices import Region
from aosense.control.records import Step
from aosense.estimation.result import Result
from aosense.estimation.setup import Setup
from aosense.reports.analysis import merit, subtract

HISTORY_LENGTH = 10_000


@dataclass(frozen=True, eq=False)
class TrueWavefront:
    """The simulator's wavefront at the start of a measurement."""

    opd_m: np.ndarray
    zernike_nm: Mapping[int, float]
    strehl: float
    best_strehl: float


class Reference(NamedTuple):
    """name: its file's, or the time when it was taken. subtracted: whether it is taken off what is shown."""

    result: Result
    name: str
    subtracted: bool = False


class Sample(NamedTuple):
    """A point of the history. What is not known is NaN.

    time: seconds since 1970. zernike_nm: from Z2. reference: the name of the one that was subtracted.
    file: where it came from, if not from the bench.
    """

    number: int
    strehl: float
    rms_nm: float
    true_strehl: float
    status: str
    time: float
    zernike_nm: Sequence[float] | np.ndarray = ()
    reference: str = ""
    file: str = ""

    @property
    def ok(self) -> bool:
        return self.status == "ok"


@dataclass(frozen=True, eq=False)
class Reading:
    """A solved stack. `result` is None if it could not be used at all, and `note` then says why.

    command: the mirror's shape while it was taken. file: its name, if it did not come from the camera.
    notes: on what was assumed or passed over in reading that file. reference: the one to subtract.
    region: of the camera's sensor. sharpness: of the image, where the loop measures that and no wavefront.
    """

    result: Result | None
    frames: np.ndarray | None = None
    setup: Setup | None = None
    note: str = ""
    command: np.ndarray | None = None
    truth: TrueWavefront | None = None
    file: str = ""
    notes: Sequence[str] = ()
    reference: Reference | None = None
    region: Region | None = None
    sharpness: float | None = None

    @classmethod
    def of_step(cls, step: Step, truth: TrueWavefront | None, region: Region) -> Self:
        measured = (step.result, step.frames, step.estimator, step.note, step.command)
        return cls(*measured, truth, region=region, sharpness=step.sharpness)

    @cached_property
    def relative(self) -> Result | None:
        """The result, less the reference."""
        return subtract(self.result, self.reference.result) if self.result and self.reference else self.result

    @property
    def at_best_focus(self) -> bool:
        """A saved stack's z = 0 is wherever it was begun. A bench's is where its camera stands."""
        return bool(self.file and self.result and self.result.best_focus_opd_m.size)

    @cached_property
    def shown(self) -> Result | None:
        """What the panels show."""
        return self.relative.at_best_focus() if self.relative and self.at_best_focus else self.relative

    @cached_property
    def pv_nm(self) -> float:
        return merit(self.shown).pv_nm if self.shown else nan

    @property
    def ok(self) -> bool:
        return self.result is not None and self.result.status == "ok"

    @property
    def of_a_scene(self) -> bool:
        return self.sharpness is not None or (self.setup is not None and self.setup.scene == "extended")

    @property
    def warnings(self) -> Sequence[str]:
        return self.result.warnings if self.result else [self.note] * bool(self.note)

    def sample(self, number: int) -> Sample:
        true_strehl = self.truth.strehl if self.truth and not self.reference else nan
        if (shown := self.shown) is None:
            status = "unusable" if self.sharpness is None else "ok"
            return Sample(number, nan, nan, true_strehl, status, time.time(), file=self.file)
        modes_nm, less = 1e9 * shown.coefficients_m, self.reference.name if self.reference else ""
        return Sample(
            number,
            shown.strehl,
            shown.rms_nm,
            true_strehl,
            shown.status,
            time.time(),
            modes_nm,
            less,
            self.file,
        )
