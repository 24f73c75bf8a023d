"""Where the panels sit, how that is remembered, and whose turn it is to be drawn."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from PySide6.QtCore import QByteArray, QSettings, Qt, QTimer
from PySide6.QtGui import QAction
from PySide6.QtWidgets import QDockWidget, QMainWindow, QMenu, QScrollArea, QTabWidget, QWidget

from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.inputs import label

LAYOUT_VERSION = 1
# Place -> its share of the width. One column on the left, and two rows beside it.
_COLUMN = {"readout": 21, "controls": 21}
_ROWS = ({"camera": 31, "pupil": 25, "mirror": 23}, {"history": 31, "modes": 48})
PLACES = {**_COLUMN, **_ROWS[0], **_ROWS[1]}


@dataclass
class _Slot:
    panel: Panel
    dock: QDockWidget
    shown: tuple[object, ...] | None = None
    due: float = 0.0
    title_style: str = "bar"


class Docks:
    """Each set of panels, as for a bench or for a saved stack, has a remembered layout of its own."""

    def __init__(self, window: QMainWindow, panels: Sequence[Panel], settings: QSettings | None) -> None:
        self._window, self._settings = window, settings
        self._slots = {panel.title: _Slot(panel, self._dock(panel)) for panel in panels}
        self._present: tuple[str, ...] = ()
        self._layouts: dict[str, QByteArray] = {}
        self.rearrange = QAction("Rearrange panels", window, checkable=True)
        self.rearrange.setToolTip("Give each panel a bar to drag, float or close it by")
        self.rearrange.toggled.connect(self._fit_titles)
        window.setDockNestingEnabled(True)
        window.setAnimated(False)
        window.setTabPosition(Qt.DockWidgetArea.AllDockWidgetAreas, QTabWidget.TabPosition.North)

    def _dock(self, panel: Panel) -> QDockWidget:
        dock = QDockWidget(panel.title, self._window)
        dock.setObjectName(panel.title)
        content: QWidget = panel
        if panel.scrolls:
            content = area = QScrollArea(widgetResizable=True)
            area.setWidget(panel)
            area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        dock.setWidget(content)
        dock.hide()
        for signal in (dock.topLevelChanged, dock.visibilityChanged):
            signal.connect(lambda: QTimer.singleShot(0, dock, self._fit_titles))
        return dock

    def panel(self, title: str) -> Panel:
        return self._slots[title].panel

    def is_current(self, title: str, view: View) -> bool:
        slot = self._slots[title]
        return slot.shown is not None and not _differ(slot.panel.watched(view), slot.shown)

    def add_to(self, menu: QMenu) -> None:
        menu.addAction(self.rearrange)
        menu.addMenu("Panels").addActions([slot.dock.toggleViewAction() for slot in self._slots.values()])

    def bring_up(self, title: str) -> None:
        if title in self._present:
            self._slots[title].dock.show()
            self._slots[title].dock.raise_()

    def refresh(self, view: View) -> None:
        """Draw one panel, the longest overdue: all at once would hold up the operator's clicks."""
        # Between two benches there is none for a moment.
        if view.config is not None or view.settled is not None or not self._present:
            present = tuple(title for title, slot in self._slots.items() if slot.panel.applies(view))
            if present != self._present:
                self._switch_to(present)
        now = time.monotonic()
        for slot in sorted(self._slots.values(), key=lambda slot: slot.due):
            if slot.due > now:
                break
            # A dock behind another's tab counts as visible, but has no area.
            if slot.dock.visibleRegion().isEmpty():
                continue
            if not self.is_current(slot.panel.title, view):
                slot.shown, slot.due = slot.panel.watched(view), now + slot.panel.period_s
                slot.panel.refresh(view)
                break

    def remember(self) -> None:
        if self._present:
            self._layouts[self._key()] = state = self._window.saveState(LAYOUT_VERSION)
            if self._settings is not None:
                self._settings.setValue(self._key(), state)

    def _key(self) -> str:
        return "layouts/" + "-".join(self._present)

    def _switch_to(self, present: tuple[str, ...]) -> None:
        self.remember()
        self._present = present
        self.reset()
        saved = self._layouts.get(self._key()) or (
            self._settings.value(self._key()) if self._settings else None
        )
        if isinstance(saved, QByteArray) and self._window.restoreState(saved, LAYOUT_VERSION):
            self._fit_titles()

    def reset(self) -> None:
        window, horizontal, vertical = self._window, Qt.Orientation.Horizontal, Qt.Orientation.Vertical
        groups: dict[str, list[QDockWidget]] = {}
        for title, slot in self._slots.items():
            slot.dock.setFloating(False)
            window.removeDockWidget(slot.dock)
            slot.dock.toggleViewAction().setVisible(title in self._present)
            if title in self._present:
                groups.setdefault(slot.panel.place, []).append(slot.dock)
        column, upper, lower = (
            [groups[place][0] for place in line if place in groups] for line in (_COLUMN, *_ROWS)
        )
        window.addDockWidget(Qt.DockWidgetArea.LeftDockWidgetArea, column[0])
        window.splitDockWidget(column[0], upper[0], horizontal)
        for line, direction in (
            (column, vertical),
            ([upper[0], lower[0]], vertical),
            (upper, horizontal),
            (lower, horizontal),
        ):
            for first, second in pairwise(line):
                window.splitDockWidget(first, second, direction)
        for docks in groups.values():
            for first, second in pairwise(docks):
                window.tabifyDockWidget(first, second)
            for dock in docks:
                dock.show()
        for docks in groups.values():
            docks[0].raise_()
        self._fit_titles()
        self._size(groups)

    def _size(self, groups: dict[str, list[QDockWidget]]) -> None:
        window = self._window
        widths = {place: share for place, share in PLACES.items() if place in groups}
        # The pictures take the room of any place that is empty.
        widths["camera"] += sum(share for place, share in _ROWS[0].items() if place not in groups)
        window.resizeDocks(
            [groups[place][0] for place in widths],
            [share * window.width() // 100 for share in widths.values()],
            Qt.Orientation.Horizontal,
        )
        heights = {"readout": 41, "controls": 43, "camera": 44, "history": 40}
        window.resizeDocks(
            [groups[place][0] for place in heights],
            [share * window.height() // 100 for share in heights.values()],
            Qt.Orientation.Vertical,
        )

    def _fit_titles(self) -> None:
        """A tab is title enough. The bars to drag by appear only while the operator rearranges."""
        for slot in self._slots.values():
            dock = slot.dock
            tabbed = any(not other.isHidden() for other in self._window.tabifiedDockWidgets(dock))
            style = "bar" if self.rearrange.isChecked() or dock.isFloating() else "none" if tabbed else "name"
            if style != slot.title_style:
                slot.title_style = style
                if (old := dock.titleBarWidget()) is not None:
                    old.deleteLater()
                new = (
                    None
                    if style == "bar"
                    else QWidget()
                    if style == "none"
                    else label(slot.panel.title, "dock")
                )
                dock.setTitleBarWidget(new)  # type: ignore[arg-type]


def _differ(new: tuple[object, ...], old: tuple[object, ...]) -> bool:
    return len(new) != len(old) or any(
        one is not other and (isinstance(one, np.ndarray) or isinstance(other, np.ndarray) or one != other)
        for one, other in zip(new, old, strict=True)
    )
