"""The operator's window. It looks at the session on a timer, and never waits for it."""

from functools import partial
from pathlib import Path

from PySide6.QtCore import QByteArray, QMimeData, QRect, QSettings, QSize, Qt, QTimer
from PySide6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent, QKeySequence, QShortcut
from PySide6.QtWidgets import QApplication, QDialog, QMenu, QToolBar, QWidget

from aosense.io.bench_file import BUILT_IN
from aosense.reports.notation import Notation
from aosense_gui import rules, theme
from aosense_gui.bars import Banner, StatusBar
from aosense_gui.commands import MENUS, TOOLBAR, make_actions, refresh_actions
from aosense_gui.commands.base import Reach
from aosense_gui.desk import Desk
from aosense_gui.dialogs.choosers import FileCommands
from aosense_gui.dialogs.small import QuestionDialog
from aosense_gui.docks import Docks
from aosense_gui.engine import tasks
from aosense_gui.engine.session import Session
from aosense_gui.guidance import advise
from aosense_gui.icons import icon
from aosense_gui.panels import PANELS
from aosense_gui.toolbar import Toolbar
from aosense_gui.widgets.inputs import restyle

MEMORY_KEY = "benches"
_TICK_MS, _IDLE_TICK_MS = 12, 40
_LEAST_SIZE = QSize(320, 240)


class Window(Desk):
    """settings: where the layout and the recent benches are remembered. With None, nothing is."""

    files: FileCommands
    docks: Docks

    def __init__(self, session: Session, settings: QSettings | None = None) -> None:
        super().__init__(session)
        self._settings, self._stored_memory = settings, ""
        self.setWindowIcon(icon("aosense", theme.ACCENT))
        self.setAcceptDrops(True)
        # No layout may make the window larger than a screen, which would take STOP off it.
        self.setMinimumSize(_LEAST_SIZE)
        self.commands = make_actions(self, lambda: Reach(self, self.files, self.docks))
        self.files = FileCommands(self)
        self.docks = Docks(self, [panel(session, self.commands) for panel in PANELS], settings)
        self.toolbar = Toolbar(self.commands, TOOLBAR)
        self.buttons = self.toolbar.buttons
        self.banner, self.status = Banner(self.commands), StatusBar()
        self.setStatusBar(self.status)
        self.question: QuestionDialog | None = None
        self._build_menus()
        self._add_toolbar("commands", self.toolbar)
        self.addToolBarBreak()
        self._add_toolbar("advice", self.banner).setStyleSheet("QToolBar { padding: 0 0 4px 0; }")
        escape = QShortcut(QKeySequence(Qt.Key.Key_Escape), self, self._escape)
        escape.setContext(Qt.ShortcutContext.ApplicationShortcut)
        escape.setAutoRepeat(False)
        self._restore()
        self._timer = QTimer(self, interval=_TICK_MS)
        self._timer.timeout.connect(self._tick)
        self._timer.start()
        self._tick()
        self.setFocus()  # or the first field would have the keyboard from the start

    def bring_up(self, title: str) -> None:
        self.docks.bring_up(title)

    def free_area(self) -> QRect:
        area, stop = self.screen().availableGeometry(), self.buttons["stop"]
        area.setTop(max(area.top(), stop.mapToGlobal(stop.rect().bottomLeft()).y() + 1))
        return area

    def _build_menus(self) -> None:
        self.menus: dict[str, QMenu] = {}
        for title, names in MENUS.items():
            menu = self.menus[title] = self.menuBar().addMenu(title)
            menu.setToolTipsVisible(True)
            for name in names.split():
                if name == "|":
                    menu.addSeparator()
                else:
                    menu.addAction(self.commands[name])
        self.docks.add_to(self.menus["&View"])
        self.recent, self.simulated = QMenu("Open recent bench", self), QMenu("Open simulated bench", self)
        for menu in (self.recent, self.simulated):
            self.menus["&File"].insertMenu(self.commands["new_bench"], menu)
        self.menus["&File"].aboutToShow.connect(self._list_benches)

    def _list_benches(self) -> None:
        for menu, benches in ((self.recent, self.session.memory.recent_files()), (self.simulated, BUILT_IN)):
            menu.clear()
            for bench in benches:
                menu.addAction(str(bench).replace("&", "&&"), partial(self._open_bench, bench))
            menu.setEnabled(bool(benches) and not rules.loop_closed(self.view))

    def _open_bench(self, bench: Path | str) -> None:
        if why_not := rules.loop_closed(self.view):
            self.session.say(f"Did not open {Path(bench).name}: {why_not}", "warning")
        else:
            tasks.open_bench(self.session, bench)

    def _add_toolbar(self, name: str, content: QWidget) -> QToolBar:
        bar = self.addToolBar(name)
        bar.setObjectName(name)
        bar.setMovable(False)
        bar.toggleViewAction().setVisible(False)  # it cannot be hidden
        bar.addWidget(content)
        return bar

    def _restore(self) -> None:
        self.resize(1600, 900)
        if self._settings is not None:
            if isinstance(geometry := self._settings.value("geometry"), QByteArray):
                self.restoreGeometry(geometry)
            self.session.unit = "waves" if self._settings.value("unit") == "waves" else "nm"
            order = self._settings.value("order")
            self.session.order = order if order in ("ansi", "fringe") else Notation.order
        self.resize(self.size().boundedTo(self.screen().availableSize()))

    def _tick(self) -> None:
        self.session.run_callbacks()
        self.view = view = self.session.view()
        refresh_actions(self.commands, view)
        advice = advise(view)
        if advice.invite != self.banner.advice.invite:
            for name, button in self.buttons.items():
                restyle(button, "invited", name == advice.invite)
        self.banner.display(advice)
        self.menus["&Mirror"].setTitle(f"&{view.corrector.title()}")
        self._store_memory()
        self.status.refresh(view, with_strehl=not self.docks.is_seen("Wavefront"))
        self._timer.setInterval(_TICK_MS if self.docks.refresh(view) else _IDLE_TICK_MS)
        title = (view.reading and view.reading.file) or (view.config and view.config.name)
        self.setWindowTitle(f"{title} – aosense" if title else "aosense")
        if (self.question and self.question.question) is not view.question:
            if self.question is not None:
                self.question.withdraw()
            self.question = QuestionDialog(self, view.question, self.session.stop) if view.question else None

    def _store_memory(self) -> None:
        if self._settings is not None and (text := self.session.memory.text) != self._stored_memory:
            self._settings.setValue(MEMORY_KEY, text)
            self._stored_memory = text

    def _escape(self) -> None:
        """Esc closes the list or the dialog that has the keyboard. Anywhere else it is STOP."""
        if (popup := QApplication.activePopupWidget()) is not None:
            popup.close()
        elif isinstance(dialog := QApplication.activeWindow(), QDialog):
            dialog.reject()
        else:
            self.commands["stop"].trigger()

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        if _dropped_paths(event.mimeData()):
            event.acceptProposedAction()

    def dropEvent(self, event: QDropEvent) -> None:
        if not (paths := _dropped_paths(event.mimeData())):
            return
        # As a copy, whatever the file manager proposed: after a move it would delete the file.
        event.setDropAction(Qt.DropAction.CopyAction)
        event.accept()
        if paths[0].suffix.lower() == ".toml":
            self._open_bench(paths[0])
        elif why_not := rules.cannot_solve_file(self.view):
            self.session.say(f"Did not open {paths[0].name}: {why_not}", "warning")
        else:
            self.files.solve(paths)

    def closeEvent(self, event: QCloseEvent) -> None:
        self.session.close()
        self._timer.stop()
        self.docks.remember()
        if self._settings is not None:
            self._settings.setValue("geometry", self.saveGeometry())
            self._settings.setValue("unit", self.session.unit)
            self._settings.setValue("order", self.session.order)
        self._store_memory()
        for dialog in self.findChildren(QDialog):
            dialog.close()
        event.accept()


def _dropped_paths(data: QMimeData) -> list[Path]:
    return [Path(url.toLocalFile()) for url in data.urls() if url.isLocalFile()]
