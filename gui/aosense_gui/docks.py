"""Where the panels sit, how that is remembered, and whose turn it is to be drawn."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from PySide6.QtCore import QByteArray, QSettings, Qt, QTimer
from PySide6.QtGui import QAction
from PySide6.QtWidgets import (
    QAbstractScrollArea,
    QApplication,
    QDockWidget,
    QMainWindow,
    QMenu,
    QScrollArea,
    QTabBar,
    QTabWidget,
    QWidget,
)

from aosense_gui.engine.view import View
from aosense_gui.layouts import arrange, layout_for
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.inputs import label

LAYOUT_VERSION = 2
_NOTED_EVERY_S = 2.0


@dataclass
class _Slot:
    panel: Panel
    dock: QDockWidget
    shown: tuple[object, ...] | None = None
    due: float = 0.0
    title_style: str = "bar"
    wanted: bool = True


class Docks:
    """Each set of panels, as for a bench or for a saved stack, remembers a layout for each size of window."""

    def __init__(self, window: QMainWindow, panels: Sequence[Panel], settings: QSettings | None) -> None:
        self._window, self._settings = window, settings
        self._retitle = QTimer(window, singleShot=True, interval=0)  # once, however many docks have moved
        self._retitle.timeout.connect(self._fit_titles)
        self._slots = {
            panel.title: _Slot(panel, self._dock(panel), wanted=not panel.occasional) for panel in panels
        }
        self._present: tuple[str, ...] = ()
        self._layout = layout_for(window.size())
        self._layouts: dict[str, QByteArray] = {}
        self._noted = time.monotonic()
        self.rearrange = QAction("Rearrange panels", window, checkable=True)
        self.rearrange.setToolTip("Give each panel a bar to drag, float or close it by")
        self.rearrange.toggled.connect(self._fit_titles)
        window.setDockNestingEnabled(True)
        window.setAnimated(False)
        window.setTabPosition(Qt.DockWidgetArea.AllDockWidgetAreas, QTabWidget.TabPosition.North)

    def _dock(self, panel: Panel) -> QDockWidget:
        dock = QDockWidget(panel.title, self._window)
        dock.setObjectName(panel.title)
        # A panel that does not fit scrolls, and never makes the window larger.
        area = QScrollArea(widgetResizable=True)
        area.setWidget(panel)
        area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        dock.setWidget(area)
        dock.hide()
        for signal in (dock.topLevelChanged, dock.visibilityChanged):
            signal.connect(lambda: self._retitle.start())
        return dock

    def panel(self, title: str) -> Panel:
        return self._slots[title].panel

    def is_current(self, title: str, view: View) -> bool:
        slot = self._slots[title]
        return slot.shown is not None and not _differ(slot.panel.watched(view), slot.shown)

    def add_to(self, menu: QMenu) -> None:
        go_to = menu.addMenu("Go to panel")
        go_to.aboutToShow.connect(lambda: self._list_panels(go_to))
        menu.addAction(self.rearrange)
        menu.addMenu("Panels").addActions([slot.dock.toggleViewAction() for slot in self._slots.values()])

    def _list_panels(self, menu: QMenu) -> None:
        menu.clear()
        for title in sorted(title for title in self._present if self._slots[title].wanted):
            menu.addAction(title, partial(self.bring_up, title))

    def is_seen(self, title: str) -> bool:
        """A dock behind another's tab counts as visible, but has no area."""
        return not self._slots[title].dock.visibleRegion().isEmpty()

    def bring_up(self, title: str) -> None:
        if title in self._present and self._slots[title].wanted:
            self._slots[title].dock.show()
            self._slots[title].dock.raise_()

    def refresh(self, view: View) -> bool:
        """Draw the longest overdue panel, if any: all at once would hold up the operator's clicks."""
        # Between two benches there is none for a moment.
        if view.config is not None or view.settled is not None or not self._present:
            present = tuple(title for title, slot in self._slots.items() if slot.panel.applies(view))
            if present != self._present or layout_for(self._window.size()) is not self._layout:
                self._switch_to(present)
        self._follow_occasions(view)
        self._guard_keyboard()
        if (now := time.monotonic()) > self._noted + _NOTED_EVERY_S:
            self._note_layout()
        for slot in sorted(self._slots.values(), key=lambda slot: slot.due):
            if slot.due > now:
                break
            if self.is_seen(slot.panel.title) and not self.is_current(slot.panel.title, view):
                slot.shown, slot.due = slot.panel.watched(view), now + slot.panel.period_s
                slot.panel.refresh(view)
                return True
        return False

    def remember(self) -> None:
        self._note_layout()
        if self._settings is not None and self._key() in self._layouts:
            self._settings.setValue(self._key(), self._layouts[self._key()])

    def _note_layout(self) -> None:
        """Never in a window that has just changed to another layout's size, which has squashed this one."""
        self._noted = time.monotonic()
        if self._present and layout_for(self._window.size()) is self._layout:
            self._layouts[self._key()] = self._window.saveState(LAYOUT_VERSION)

    def _key(self) -> str:
        return f"layouts/{self._layout.name}-" + "-".join(self._present)

    def _switch_to(self, present: tuple[str, ...]) -> None:
        self.remember()
        self._present, self._layout = present, layout_for(self._window.size())
        self.reset()
        saved = self._layouts.get(self._key()) or (
            self._settings.value(self._key()) if self._settings else None
        )
        if isinstance(saved, QByteArray) and self._window.restoreState(saved, LAYOUT_VERSION):
            self._show_wanted()

    def reset(self) -> None:
        places: dict[str, list[QDockWidget]] = {}
        for title, slot in self._slots.items():
            slot.dock.setFloating(False)
            self._window.removeDockWidget(slot.dock)
            slot.dock.toggleViewAction().setVisible(title in self._present and slot.wanted)
            if title in self._present:
                places.setdefault(slot.panel.place, []).append(slot.dock)
        arrange(self._window, self._layout, places)
        self._show_wanted()

    def _show_wanted(self) -> None:
        for title in self._present:
            if (slot := self._slots[title]).panel.occasional:
                slot.dock.setVisible(slot.wanted)
        self._fit_titles()

    def _follow_occasions(self, view: View) -> None:
        """A panel for one kind of result has a tab only while there is such a result."""
        for title in self._present:
            slot = self._slots[title]
            if slot.panel.occasional and slot.wanted != (wanted := slot.panel.wanted(view, slot.wanted)):
                slot.wanted = wanted
                slot.dock.toggleViewAction().setVisible(wanted)
                slot.dock.setVisible(wanted)
                if wanted:
                    slot.dock.raise_()

    def _guard_keyboard(self) -> None:
        """A field that cannot be seen must not take keys. Qt leaves them with it behind another tab."""
        focused = QApplication.focusWidget()
        surface = focused.viewport() if isinstance(focused, QAbstractScrollArea) else focused
        for slot in self._slots.values():
            seen = self.is_seen(slot.panel.title)
            if surface is not None and slot.panel.isAncestorOf(surface) and surface.visibleRegion().isEmpty():
                self._window.setFocus()
            if slot.panel.isEnabled() != seen:
                slot.panel.setEnabled(seen)  # so that the Tab key passes it by

    def _fit_titles(self) -> None:
        """A tab is title enough. The bars to drag by appear only while the operator rearranges."""
        for tabs in self._window.findChildren(QTabBar, options=Qt.FindChildOption.FindDirectChildrenOnly):
            # Tabs that do not fit scroll, and keep their names.
            if tabs.elideMode() != Qt.TextElideMode.ElideNone:
                tabs.setElideMode(Qt.TextElideMode.ElideNone)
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
