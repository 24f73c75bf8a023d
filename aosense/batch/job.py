"""The work on one stack: read, merge the settings, solve, write. The same in any process."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosense import __version__
from aosense.batch.sources import Source
from aosense.errors import InputError, ServiceError
from aosense.estimation.estimator import Estimator
from aosense.estimation.result import Result
from aosense.estimation.setup import Setup
from aosense.io.atomic import write_text
from aosense.io.merge import Merged, merge
from aosense.io.parts import list_parts
from aosense.io.settings import FITTING, PLANES, make_detector, missing, setup_arguments
from aosense.io.stacks import AS_PLANES, Stack, read_stack
from aosense.optics.system import Optics
from aosense.reports.analysis import subtract
from aosense.reports.analysis.tables import curve_table, merit_document
from aosense.reports.beads import write_beads
from aosense.reports.summary import Notation, result_document

# These end a batch, since every later stack would fail in the same way.
_SERVICE_IS_GONE = ("unavailable", "refused")
_last_estimator: Estimator | None = None


@dataclass(frozen=True)
class Task:
    """A stack, and the files to write for it."""

    source: Source
    out: Path | None = None
    plot: Path | None = None
    overwrite: bool = False
    beads: Path | None = None
    curves: Path | None = None


class Solved(NamedTuple):
    """A result, the settings behind it, and both as JSON."""

    result: Result
    merged: Merged
    document: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Job:
    """What the stacks of a run share. It is sent to the workers.

    reading: options of `read_stack`. solve: stands in for `Estimator.estimate`, to use a service.
    reference: subtracted from what is reported, but not from what is stored. without: as for `merit`.
    """

    flags: Mapping[str, Any] = field(default_factory=dict)
    bench: Mapping[str, Any] = field(default_factory=dict)
    reading: Mapping[str, Any] = field(default_factory=dict)
    repeats: int = 1
    sweeps: int = 1
    start: Result | None = None
    notation: Notation = field(default_factory=Notation)
    solve: Callable[[Estimator, np.ndarray, Result | None], Result] | None = None
    reference: Result | None = None
    without: tuple[int, ...] = ()

    def check(self) -> Setup:
        """Refuse settings that no stack could put right. Returns them, with stand-ins for the rest."""
        settings = merge(Stack(np.empty((0, 0, 0))), self.flags, self.bench).settings
        # A header may still bring the index that an NA above 1 needs.
        lacks_index = settings.get("na", 0) >= 1 and "index" not in settings
        if missing(settings) in ([], ["planes"]) and not lacks_index:
            stand_in = {} if any(name in settings for name in PLANES) else {"defocus": [0.0]}
            return Setup(**setup_arguments(settings | stand_in, len(settings.get("diversity", range(3)))))
        fitting = {name: settings[name] for name in FITTING if name in settings}
        return Setup(Optics(1e-6, sampling=2), [0.0], detector=make_detector(settings), **fitting)

    def read(self, paths: Path | tuple[Path, ...]) -> Stack:
        """A first look at a file, to tell a plane from a stack. Of a time-lapse it gives the first time."""
        paths = (paths,) if isinstance(paths, Path) else paths
        options = {**self.reading, "time": None, "position": None}
        return read_stack(paths, **options | dict(list_parts(paths, options)[0].options))

    @property
    def read_options(self) -> dict[str, Any]:
        """The options of `read_stack`. `repeats` and `sweeps` speak of all of a folder's frames."""
        grouped = self.repeats * self.sweeps > 1 and self.reading.get("time") is None
        return {**self.reading, "time": AS_PLANES} if grouped else dict(self.reading)

    def merged(self, source: Source) -> Merged:
        """A stack's frames, and the settings for them."""
        stack = read_stack(source.paths, **self.read_options | dict(source.part.options))
        return merge(stack, self.flags, self.bench)

    def run(self, task: Task) -> Solved:
        """Solve one stack and write its files."""
        part = dict(task.source.part.options)
        merged = self.merged(task.source)
        arguments, frames = merged.prepare(self.repeats, self.sweeps)
        estimator = _warm(Estimator(**arguments))
        result = (self.solve or Estimator.estimate)(estimator, frames, self.start)
        if not np.isfinite(
            [result.rms_nm, result.strehl, result.residual, *result.zernike_nm.values()]
        ).all():
            raise InputError("the fit gave no finite wavefront: check the frames and the optics")
        name = task.source.title
        reading = {key: value for key, value in self.reading.items() if value is not None}
        reading |= part | {"repeats": self.repeats, "sweeps": self.sweeps}
        if task.out is not None:
            from aosense.io.results import write_result

            write_result(
                task.out,
                result,
                estimator,
                source=name,
                reading=reading,
                notes=merged.notes,
                overwrite=task.overwrite,
            )
        if self.reference is not None:
            result = subtract(result, self.reference)
            merged.notes.append("A reference wavefront was subtracted.")
        if task.curves is not None:
            table = curve_table(result.at_best_focus(), self.notation, self.without)
            write_text(task.curves, table, task.overwrite)
        if task.plot is not None:
            from aosense.reports.pictures import write_picture

            write_picture(
                task.plot,
                result,
                estimator,
                title=replace(task.source, name=Path(task.source.name).name).title,
                notes=merged.notes,
                notation=self.notation,
                overwrite=task.overwrite,
            )
        if task.beads is not None:
            write_beads(task.beads, result, self.notation, task.overwrite)
        document: dict[str, Any] = (
            result_document(result, self.notation)
            | part
            | {
                "file": name,
                "notes": merged.notes,
                "setup": estimator.to_dict(),
                "sources": merged.sources,
                "version": __version__,
            }
        )
        document |= merit_document(result, self.without)
        if result.best_focus is not None:
            document["best_focus"] |= merit_document(result.at_best_focus(), self.without)
        if merged.z_origin_m is not None:
            document["z_origin_m"] = merged.z_origin_m
        return Solved(result, merged, document)

    def attempt(self, task: Task) -> dict[str, Any]:
        """The JSON of `run`, or of its failure: one stack must not stop a batch."""
        try:
            return self.run(task).document
        except InputError as error:
            return failure(task, "bad_input", str(error))
        except ServiceError as error:
            if error.code in _SERVICE_IS_GONE:
                raise
            return failure(task, error.code, str(error))
        except Exception as error:
            return failure(task, "internal", f"{type(error).__name__}: {error}")

    def fingerprint(self) -> str:
        """A short text that changes with anything in this job that changes a result."""
        reference = [self.reference.zernike_nm] if self.reference else []
        return _digest([self.flags, self.bench, self.reading, self.repeats, self.sweeps, *reference])[:8]


def failure(task: Task, code: str, message: str) -> dict[str, Any]:
    """The JSON of a stack that gave no result."""
    return {
        "file": task.source.title,
        **dict(task.source.part.options),
        "status": "error",
        "error": {"code": code, "message": message},
    }


def _digest(value: object) -> str:
    def array(item: np.ndarray) -> list[Any]:
        return [item.shape, hashlib.sha256(np.ascontiguousarray(item).data).hexdigest()]

    return hashlib.sha256(json.dumps(value, sort_keys=True, default=array).encode()).hexdigest()


def _warm(estimator: Estimator) -> Estimator:
    """The last estimator if its settings are the same, since that one has built its model."""
    global _last_estimator
    last = _last_estimator
    if last is not None and last.to_dict() == estimator.to_dict():
        old, new = last.arrays(), estimator.arrays()
        if old.keys() == new.keys() and all(
            np.array_equal(old[key], new[key], equal_nan=True) for key in old
        ):
            return last
    _last_estimator = estimator
    return estimator
