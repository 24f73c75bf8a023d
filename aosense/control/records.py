"""What the loop tells its listeners. Every record is immutable and may be handed to another thread."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aosense.control.calibration import Calibration
from aosense.control.config import LoopConfig, Planes
from aosense.control.devices import MirrorLimits, Region
from aosense.control.faults import Fault
from aosense.estimation.result import Result
from aosense.estimation.setup import Setup


class Stopped(Exception):
    """`Loop.stop` ended the operation. The diversity is off, and the mirror holds its shape."""


@dataclass(frozen=True, eq=False)
class Frame:
    """Raw counts [y, x]. `plane` is its index in a stack, or None for a live frame."""

    pixels: np.ndarray
    plane: int | None
    region: Region
    saturation: int
    exposure_s: float


@dataclass(frozen=True, eq=False)
class Step:
    """One measurement, and what was done about it.

    time: seconds since 1970. result: None if a closed loop could not use the stack at all; see `note`.
    frames, estimator: the raw stack and its set-up. They are enough to solve it again.
    command: the shape that the mirror held while it was measured. applied: whether a correction followed.
    error_nm: RMS distance from the target, without tip and tilt. clipped: how many actuators met a limit.
    followed: the share of the latest corrections that this measurement shows; None if they were too small.
    remedy: what was changed for the next stack, because this one was doubtful.
    seconds: the time spent on each of "move", "camera", "estimate", "transport" and "control".
    dither, dither_m: for a frame in focus, what was on the mirror beside `command`, and its Zernikes from
        Z2. `result` includes it, and `error_nm` does not. Both are None for a stack.
    null: what was added to `command` to keep the spot sharp in `frames`. `result` is without it.
    frames_taken: the camera's count so far. See `Bench`.
    sharpness: of the image, in a run that sharpens it. Such a step has no `result`.
    """

    index: int
    time: float
    result: Result | None
    frames: np.ndarray = field(repr=False)
    estimator: Setup = field(repr=False)
    command: np.ndarray | None = field(repr=False)
    seconds: Mapping[str, float]
    error_nm: float | None = None
    applied: bool = False
    clipped: int = 0
    note: str = ""
    followed: float | None = None
    remedy: str = ""
    dither: np.ndarray | None = field(default=None, repr=False)
    dither_m: np.ndarray | None = field(default=None, repr=False)
    null: np.ndarray | None = field(default=None, repr=False)
    frames_taken: int = 0
    sharpness: float | None = None

    @property
    def ok(self) -> bool:
        return self.result is not None and self.result.status == "ok"

    @property
    def trusted(self) -> bool:
        """Whether the loop may act on it. A step that sharpens can be so, with no result to be `ok`."""
        return self.error_nm is not None or self.sharpness is not None

    def to_dict(self) -> dict[str, Any]:
        """The result's JSON keys, and the step's own."""
        document = self.result.to_dict() if self.result else {"status": "unusable", "warnings": [self.note]}
        if self.sharpness is not None:
            document = {"status": "ok", "warnings": [], "sharpness": self.sharpness}
        dither = (
            {} if self.dither_m is None else {"dither_rms_nm": 1e9 * np.linalg.norm(self.dither_m[2:]).item()}
        )
        return document | {
            **dither,
            "step": self.index,
            "frames_taken": self.frames_taken,
            "time_s": self.time,
            "error_nm": self.error_nm,
            "applied": self.applied,
            "clipped": self.clipped,
            "followed": self.followed,
            "remedy": self.remedy,
            "timing_s": dict(self.seconds),
        }


@dataclass(frozen=True, eq=False)
class Preview:
    """A correction that has not been sent: the new held shape, and the wavefront that it should leave."""

    command: np.ndarray
    clipped: np.ndarray
    opd_m: np.ndarray
    strehl: float
    rms_nm: float


@dataclass(frozen=True, eq=False)
class LoopState:
    """The loop at one moment. The mirror's fields are None on a bench without one.

    activity: what is running, or "". reason: why the loop last opened, unless the operator opened it.
    fault: the same as a type, if the loop found the fault itself.
    lost: a message for each of "camera", "mirror", "stage" and "service" that failed and awaits `reconnect`.
    cannot_measure, cannot_correct: why not, or "" if it can.
    command: the held shape, after the limits. channels: its "flat", "correction" and "offset".
    limits: the ones in force: the stricter of the bench's and the driver's own.
    flat_warning: how far those limits cut the flat, or "" if they do not.
    best: the step nearest to the target so far. last: the latest step.
    pattern: on a modulator, the wrapped phase [row, column] that its driver was last sent.
    """

    closed: bool
    activity: str
    reason: str
    lost: Mapping[str, str]
    cannot_measure: str
    cannot_correct: str
    can_apply: bool
    can_undo: bool
    settings: LoopConfig
    planes: Planes
    method: str
    max_noll: int
    exposure_s: float
    region: Region
    has_dark: bool
    calibration: Calibration | None
    command: np.ndarray | None
    channels: Mapping[str, np.ndarray] | None
    clipped: np.ndarray | None
    zernike_offsets_m: Mapping[int, float]
    pokes: Mapping[int, float]
    best: Step | None
    limits: MirrorLimits | None = None
    flat_warning: str = ""
    frames_per_plane: int = 1
    last: Step | None = None
    pattern: np.ndarray | None = field(default=None, repr=False)
    scene: str = "point"
    scene_diversity: str = "defocus"
    frames_taken: int = 0
    fault: Fault | None = None
