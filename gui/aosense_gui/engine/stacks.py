"""Solving a saved stack, with whatever the operator had to add to its header."""

import re
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from dataclasses import fields as dataclass_fields
from pathlib import Path
from typing import Any

from aosense.batch.job import Job
from aosense.batch.sources import Source, find_stacks, split_into_parts
from aosense.control.config import BenchConfig
from aosense.errors import InputError
from aosense.estimation.estimator import Estimator
from aosense.estimation.result import Result
from aosense.estimation.setup import Setup
from aosense.io.merge import Merged, bench_settings
from aosense.io.results import is_result, read_result, read_result_setup
from aosense.io.setting_files import with_files_read
from aosense.io.settings import describe
from aosense.reports.bench_summary import position_text
from aosense_gui.engine.phrases import CHOOSE_SCENE, for_window, without_flags
from aosense_gui.engine.reading import Reading
from aosense_gui.engine.session import Session

_READING = ("dataset", "axes", "channel", "file_order", "time", "position")
_FLAG = re.compile(r"--(dataset|axes|channel|file-order|repeats|sweeps|position)\b")


@dataclass(frozen=True, eq=False)
class StackRequest:
    """given: by the names of `aosense.io.settings`, and the arguments of `read_stack` and `Merged.prepare`.

    bench: fills in before the header does.
    """

    paths: Sequence[Path]
    given: Mapping[str, Any] = field(default_factory=dict)
    bench: BenchConfig | None = None

    @property
    def name(self) -> str:
        first = self.paths[0].name
        return first if len(self.paths) == 1 else f"{first} and {len(self.paths) - 1} more"

    def job(self) -> Job:
        given = dict(self.given)
        reading = {name: given.pop(name) for name in _READING if name in given}
        repeats, sweeps = given.pop("repeats", 1), given.pop("sweeps", 1)
        given = with_files_read(given, channel=reading.get("channel"))
        return Job(given, bench_settings(self.bench) if self.bench else {}, reading, repeats, sweeps)


@dataclass(frozen=True, eq=False)
class Lack:
    """What to ask before a stack can be solved. known: what its header gave. problem: any refusal."""

    request: StackRequest
    names: Sequence[str]
    known: str = ""
    problem: str = ""


@dataclass(frozen=True, eq=False)
class Series:
    """The stacks of one request: its times and positions. Their results are kept, but not their frames."""

    job: Job
    sources: Sequence[Source]
    titles: Sequence[str]
    results: dict[int, Result] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SavedReading(Reading):
    """place: which stack of `series` it is. known: what its header gave."""

    series: Series | None = None
    place: int = 0
    known: str = ""


def solve_stack(session: Session, request: StackRequest, answered: Callable[[Lack | None], object]) -> None:
    """Show each stack's wavefront in turn. On the Qt thread, `answered` gets what is lacking, or None."""

    def work(stop: threading.Event) -> None:
        if len(request.paths) == 1 and is_result(request.paths[0]):
            _show_stored(session, request.paths[0])
            session.call_back(answered, None)
            return
        known = ""
        try:
            series = _series(request)
            merged = series.job.merged(series.sources[0])
            known = _known(merged)
            if merged.missing:
                session.call_back(answered, Lack(request, merged.missing, known))
                return
            Estimator(**merged.prepare(series.job.repeats, series.job.sweeps)[0])
        except InputError as error:
            names = [flag.replace("-", "_") for flag in _FLAG.findall(str(error))]
            names += ["index"] * ("needs an index" in str(error))
            if not names and not request.given:
                raise
            session.call_back(answered, Lack(request, names, known, without_flags(str(error))))
            return
        session.call_back(answered, None)
        first = _solve(session, series, 0, merged, stop)
        del merged  # its frames may be large
        for place in range(1, len(series.sources)):
            if stop.is_set():
                return
            try:
                _solve(session, series, place, series.job.merged(series.sources[place]), stop)
            except InputError as error:
                session.log(f"Did not solve {series.titles[place]}: {without_flags(str(error))}", "warning")
        for note in first:
            session.say(note)
        if len(series.sources) > 1:
            solved = f"Solved {len(series.results)} of the {len(series.sources)} stacks in {request.name}"
            session.say(f"{solved}. Choose one in the Stack panel")

    session.submit(work, f"Solving {request.name}")


def show_part(session: Session, series: Series, place: int) -> None:
    """Show another stack of a series. It is solved only if it has not been."""
    session.submit(
        lambda stop: _solve(session, series, place, series.job.merged(series.sources[place]), stop),
        f"Opening {series.titles[place]}",
        key="part",
    )


def _series(request: StackRequest) -> Series:
    job = request.job()
    # Files that were chosen together are the planes of one stack. A folder may hold many stacks.
    sources, _ = find_stacks(request.paths, job.read, "one" if len(request.paths) > 1 else None)
    sources = split_into_parts(sources, job.read_options)
    names = [
        request.name
        if len(request.paths) > 1 and len(each.paths) > 1 and each.paths[0] in request.paths
        else Path(each.name).name
        for each in sources
    ]
    return Series(
        job, sources, [replace(each, name=name).title for each, name in zip(sources, names, strict=True)]
    )


def _known(merged: Merged) -> str:
    found = {name: merged.settings[name] for name, origin in merged.sources.items() if origin != "flags"}
    shape = merged.stack.frames.shape
    return f"{shape[-3]} frames of {shape[-1]} × {shape[-2]} pixels{'; ' * bool(found)}{describe(found)}"


def _solve(session: Session, series: Series, place: int, merged: Merged, stop: threading.Event) -> list[str]:
    """Returns the notes."""
    arguments, frames = merged.prepare(series.job.repeats, series.job.sweeps)
    estimator, title = Estimator(**arguments), series.titles[place]
    session.aligning = False
    notes = [without_flags(note) for note in merged.notes]
    unsolved = SavedReading(
        None, frames, estimator, file=title, series=series, place=place, notes=notes, known=_known(merged)
    )
    if place not in series.results:
        try:
            series.results[place] = session.service.estimate(estimator, frames, cancel=stop)
        except InputError as error:
            if CHOOSE_SCENE in for_window(str(error)):  # The frames stay, for that choice to solve.
                session.readings.show(replace(unsolved, note=str(error)))
            raise
    session.show(replace(unsolved, result=(result := series.results[place])))
    focus = result.best_focus and f", with the best focus at z = {position_text(result.best_focus['z_m'])}"
    session.log(f"Solved {title}: {result.status}{focus or ''}")
    return notes


def _show_stored(session: Session, path: Path) -> None:
    result, (setup, notes) = read_result(path), read_result_setup(path)
    session.aligning = False
    session.show(
        SavedReading(result, None, setup, file=path.name, notes=[without_flags(note) for note in notes])
    )
    session.say(f"Opened the result in {path.name}")


def can_solve_again(reading: Reading | None) -> bool:
    """Whether a saved stack is on show. One frame of a run in focus needs those before it, and is none."""
    if reading is None or not reading.file or reading.frames is None or reading.setup is None:
        return False
    return reading.result is None or reading.result.method != "in_focus"


def solve_again(session: Session, **changes: Any) -> None:
    """Solve the saved stack that is on show with other settings, such as its `method`."""

    def work(stop: threading.Event) -> None:
        if (reading := session.readings.latest) is None or not can_solve_again(reading):
            return
        assert reading.setup is not None and reading.frames is not None
        setup = reading.setup
        # Options belong to their method.
        dropped: dict[str, Any] = (
            {"options": {}} if changes.get("method", setup.method) != setup.method else {}
        )
        fields = {each.name: getattr(setup, each.name) for each in dataclass_fields(Setup)}
        estimator = Estimator(**fields | changes | dropped)
        result = session.service.estimate(estimator, reading.frames, cancel=stop)
        session.show(replace(reading, result=result, setup=estimator, note=""))

    session.submit(work, "Solving again", key=tuple(changes))
