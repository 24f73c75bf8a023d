"""What a command is, and what it may touch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from aosense_gui import rules
from aosense_gui.desk import Desk
from aosense_gui.dialogs.choosers import FileCommands
from aosense_gui.docks import Docks
from aosense_gui.engine.session import Session
from aosense_gui.engine.view import View


class Reach(NamedTuple):
    """The parts of the window that a command works on."""

    desk: Desk
    files: FileCommands
    docks: Docks

    @property
    def session(self) -> Session:
        return self.desk.session

    @property
    def view(self) -> View:
        return self.desk.view


@dataclass(frozen=True)
class Command:
    """text: for menus. short: for buttons, where it differs. is_on: a toggle's state."""

    text: str
    tip: str
    run: Callable[[Reach], object]
    why_not: Callable[[View], str] = rules.never
    key: str = ""
    short: str = ""
    is_on: Callable[[View], bool] | None = None
