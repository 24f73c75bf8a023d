"""Solving a saved stack, with whatever the operator had to add to its header."""

import re
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from aosense.control.config import BenchConfig
from aosense.errors import InputError
from aosense.estimation.estimator import Estimator
from aosense.io.merge import merge
from aosense.io.settings import describe
from aosense.io.stacks import read_stack
from aosense_gui.engine.session import Session
from aosense_gui.engine.view import Reading

_READING = ("dataset", "axes", "channel", "file_order")
_GROUPING = ("repeats", "sweeps")
_FLAG = re.compile(r"--(dataset|axes|channel|file-order|repeats|sweeps)\b")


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


@dataclass(frozen=True, eq=False)
class Lack:
    """What to ask before a stack can be solved. known: what its header gave. problem: any refusal."""

    request: StackRequest
    names: Sequence[str]
    known: str = ""
    problem: str = ""


def solve_stack(session: Session, request: StackRequest, answered: Callable[[Lack | None], object]) -> None:
    """Show the stack's wavefront. On the Qt thread, `answered` gets what is lacking, or None."""

    def work(stop: threading.Event) -> None:
        given = dict(request.given)
        reading = {name: given.pop(name) for name in _READING if name in given}
        grouping = {name: given.pop(name) for name in _GROUPING if name in given}
        known = ""
        try:
            merged = merge(read_stack(request.paths, **reading), given, request.bench)
            found = {
                name: merged.settings[name] for name, origin in merged.sources.items() if origin != "flags"
            }
            shape = merged.stack.frames.shape
            known = (
                f"{shape[-3]} frames of {shape[-1]} × {shape[-2]} pixels{'; ' * bool(found)}{describe(found)}"
            )
            if merged.missing:
                session.call_back(answered, Lack(request, merged.missing, known))
                return
            arguments, frames = merged.prepare(**grouping)
            estimator = Estimator(**arguments)
        except InputError as error:
            names = [flag.replace("-", "_") for flag in _FLAG.findall(str(error))]
            if not names and not request.given:
                raise
            problem = _FLAG.sub(lambda flag: flag[1].replace("-", " "), str(error))
            session.call_back(answered, Lack(request, names, known, problem))
            return
        session.call_back(answered, None)
        session.aligning = False
        result = session.service.estimate(estimator, frames, cancel=stop)
        session.show(Reading(result, frames, estimator, file=request.name))
        session.log(f"Solved {request.name}: {result.status}")
        for note in merged.notes:
            session.say(note)

    session.submit(work, f"Solving {request.name}")


def solve_again(session: Session, **changes: Any) -> None:
    """Solve the saved stack that is on show with another `method` or `max_noll`."""

    def work(stop: threading.Event) -> None:
        if (reading := session.reading) is None or reading.setup is None or reading.frames is None:
            return
        setup = reading.setup
        # Options belong to their method.
        dropped: dict[str, Any] = (
            {"options": {}} if changes.get("method", setup.method) != setup.method else {}
        )
        estimator = replace(setup, **changes | dropped)
        assert isinstance(estimator, Estimator)
        result = session.service.estimate(estimator, reading.frames, cancel=stop)
        session.show(replace(reading, result=result, setup=estimator))

    session.submit(work, "Solving again", key=tuple(changes))
