"""What a panel is."""

from collections.abc import Mapping
from typing import ClassVar

from PySide6.QtCore import Qt
from PySide6.QtGui import QAction
from PySide6.QtWidgets import QVBoxLayout, QWidget

from aosense_gui.engine.session import Session
from aosense_gui.engine.view import View


class Panel(QWidget):
    """One dock. It fills `column` in `build`, draws a `View` in `refresh`, and acts through `session`.

    title: also its name in the remembered layout. place: one of `layouts.PLACES`, whose panels share tabs.
    period_s: the least time between two refreshes. occasional: whether `wanted` says when it has a tab.
    """

    title: ClassVar[str]
    place: ClassVar[str]
    period_s: ClassVar[float] = 0.12
    occasional: ClassVar[bool] = False
    scrolls: ClassVar[bool] = True  # Every panel does. The name stays for programs written against 0.1.0.

    def __init__(self, session: Session, commands: Mapping[str, QAction]) -> None:
        super().__init__()
        self.session, self.commands = session, commands
        self.setProperty("role", "panel")
        self.setAttribute(Qt.WidgetAttribute.WA_StyledBackground)
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(9, 6, 9, 7)
        self.column.setSpacing(5)
        self.build()

    def build(self) -> None:
        raise NotImplementedError

    def focusNextPrevChild(self, forwards: bool) -> bool:
        """Qt passes the keyboard on from a field that turns grey. The next field may move the mirror."""
        if (focused := self.window().focusWidget()) is not None and not focused.isEnabled():
            self.window().setFocus()
            return True
        return super().focusNextPrevChild(forwards)

    def applies(self, view: View) -> bool:
        """Whether the panel has anything to do with this bench. It is hidden if not."""
        return True

    def wanted(self, view: View, so_far: bool) -> bool:
        """For an occasional panel: whether there is something to show. `so_far` is the last answer."""
        return True

    def watched(self, view: View) -> tuple[object, ...]:
        """What the panel shows. It is refreshed when one of these has changed, while it is visible."""
        raise NotImplementedError

    def refresh(self, view: View) -> None:
        raise NotImplementedError


def has_mirror(view: View) -> bool:
    return view.config is not None and view.config.mirror is not None


def has_corrector(view: View) -> bool:
    return view.config is not None and view.config.corrector is not None


def is_free(view: View) -> bool:
    """Whether the bench can take a request now."""
    return view.loop is not None and not view.task
