"""What a saved bench file changes on the open bench. Tighter limits hold at once, and the rest waits."""

from collections.abc import Mapping
from pathlib import Path

from aosense.control.config import BenchConfig
from aosense.control.devices import MirrorLimits
from aosense.control.loop import Loop
from aosense_gui.engine.journal import sentence
from aosense_gui.engine.session import Session


def is_open(session: Session, config: BenchConfig | None, *paths: Path | None) -> bool:
    """Whether the open bench is `config`, or came from one of these files. It reads the disk."""
    if (opened := session.config) is None:
        return False
    own_file = opened.path.resolve() if opened.path else None
    return opened is config or own_file in [path.resolve() for path in paths if path]


def adopt(session: Session, saved: BenchConfig, path: Path, changed: Mapping[str, str]) -> None:
    """Tell the operator of the save, once the tighter limits hold. changed: titles by the file's keys."""
    view = session.view()
    wanted = saved.mirror.limits if saved.mirror else MirrorLimits()
    in_force = view.loop.limits if view.loop else None
    limits = wanted.within(in_force)
    holding = {f"mirror.limits.{name}" for name, limit in vars(limits).items() if limit == vars(wanted)[name]}
    waiting = ", ".join(title for key, title in changed.items() if key not in holding)

    def tell(news: str = "", *problems: str) -> None:
        problems += (waiting and f"Not in force until this file is opened: {waiting}",)
        text = " ".join(sentence(part) for part in (f"Saved {path}", news, *problems) if part)
        session.say(text, "warning" if any(problems) else "good")

    def tighten(loop: Loop) -> None:
        before = loop.state.limits
        if loop.config is not view.config or before is None or wanted.within(before) == before:
            return
        could_measure = not loop.bench.cannot_measure()
        loop.set_limits(wanted.within(before))
        session.readings.previewed = None
        session.note_move()
        stopped = f"{view.task} was stopped" if view.task and view.loop else ""
        no_room = loop.bench.cannot_measure() if could_measure else ""
        tell("The tighter limits hold now", stopped, no_room, loop.bench.require_mirror().flat_warning())

    if view.loop is None:
        tell()
        session.put_first(tighten)  # The bench may be opening, from the file as it was.
    elif in_force is None or limits == in_force:
        tell()
    else:
        session.log(f"Saved {path}")
        session.put_first(tighten)
