"""The operator's window. It looks at the session on a timer, and never waits for it."""

from pathlib import Path

from PySide6.QtCore import QByteArray, QMimeData, QSettings, QSize, Qt, QTimer
from PySide6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent
from PySide6.QtWidgets import QApplication, QDialog, QMainWindow, QMenu, QSizePolicy, QToolBar, QWidget

from aosense_gui import rules, theme
from aosense_gui.bars import Banner, StatusBar
from aosense_gui.commands import COMMANDS, MENUS, TOOLBAR, make_actions, refresh_actions
from aosense_gui.dialogs.choosers import FileCommands
from aosense_gui.dialogs.small import HelpDialog, QuestionDialog
from aosense_gui.docks import Docks
from aosense_gui.engine import tasks
from aosense_gui.engine.session import Session
from aosense_gui.engine.view import View
from aosense_gui.guidance import advise
from aosense_gui.icons import icon
from aosense_gui.panels import PANELS
from aosense_gui.widgets.inputs import restyle

_TICK_MS = 16


class Window(QMainWindow):
    """settings: where the layout is remembered. With None, nothing is read or written."""

    session: Session
    view: View
    files: FileCommands
    docks: Docks

    def __init__(self, session: Session, settings: QSettings | None = None) -> None:
        super().__init__()
        self.session, self.view, self._settings = session, session.view(), settings
        self.setWindowIcon(icon("aosense", theme.ACCENT))
        self.setAcceptDrops(True)
        self.commands = make_actions(self)
        self.files = FileCommands(self)
        self.docks = Docks(self, [panel(session, self.commands) for panel in PANELS], settings)
        self.banner, self.status = Banner(self.commands), StatusBar()
        self.setStatusBar(self.status)
        self.question: QuestionDialog | None = None
        self._build_menus()
        self._build_toolbars()
        self._restore()
        self._timer = QTimer(self, interval=_TICK_MS)
        self._timer.timeout.connect(self._tick)
        self._timer.start()
        self._tick()

    def _fill(self, target: QMenu | QToolBar, names: str) -> None:
        for name in names.split():
            if name == "|":
                target.addSeparator()
            else:
                target.addAction(self.commands[name])

    def _build_menus(self) -> None:
        for title, names in MENUS.items():
            menu = self.menuBar().addMenu(title)
            menu.setToolTipsVisible(True)
            self._fill(menu, names)
            if title == "&View":
                self.docks.add_to(menu)

    def _build_toolbars(self) -> None:
        self.toolbar = bar = self._add_toolbar("commands")
        bar.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        bar.setIconSize(QSize(22, 16))
        self._fill(bar, TOOLBAR)
        gap = QWidget()
        gap.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)
        bar.addWidget(gap)
        bar.addAction(self.commands["stop"])
        self.buttons = {
            name: bar.widgetForAction(self.commands[name])
            for name in [*TOOLBAR.replace("|", "").split(), "stop"]
        }
        self.buttons["stop"].setObjectName("stop")
        self.buttons["loop"].setMinimumWidth(self.buttons["loop"].sizeHint().width())
        # Never so narrow that Stop goes into the toolbar's overflow.
        self.setMinimumWidth(bar.sizeHint().width() + 60)
        self.addToolBarBreak()
        line = self._add_toolbar("advice")
        line.setStyleSheet("QToolBar { padding: 0 0 4px 0; }")
        line.addWidget(self.banner)

    def _add_toolbar(self, name: str) -> QToolBar:
        bar = self.addToolBar(name)
        bar.setObjectName(name)
        bar.setMovable(False)
        bar.toggleViewAction().setVisible(False)  # it cannot be hidden
        return bar

    def _restore(self) -> None:
        self.resize(QSize(1600, 900).boundedTo(self.screen().availableSize()))
        if self._settings is not None:
            if isinstance(geometry := self._settings.value("geometry"), QByteArray):
                self.restoreGeometry(geometry)
            self.session.unit = "waves" if self._settings.value("unit") == "waves" else "nm"

    def _tick(self) -> None:
        self.session.run_callbacks()
        self.view = view = self.session.view()
        refresh_actions(self.commands, view)
        advice = advise(view)
        if advice.invite != self.banner.advice.invite:
            for name, button in self.buttons.items():
                restyle(button, "invited", name == advice.invite)
        self.banner.display(advice)
        self.status.refresh(view)
        self.docks.refresh(view)
        name = view.config.name if view.config else view.reading.file if view.reading else ""
        self.setWindowTitle(f"{name} – aosense" if name else "aosense")
        if (self.question and self.question.question) is not view.question:
            if self.question is not None:
                self.question.withdraw()
            self.question = QuestionDialog(self, view.question, self.session.stop) if view.question else None

    def align(self, on: bool) -> None:
        tasks.align(self.session, on)
        if on:
            self.docks.bring_up("Alignment")

    def stop(self) -> None:
        view = self.view
        self.session.stop()
        if view.task or view.closed or view.aligning or view.remeasuring or view.settled is None:
            mirror = " The mirror holds its shape." if view.loop and view.loop.command is not None else ""
            stage = " Check where the stage is." if view.bench and view.bench.manual_stage else ""
            self.session.say(f"Stopped.{mirror}{stage}")
        # No dialog is modal, so that Stop always works. Esc still closes the one in front.
        if isinstance(dialog := QApplication.activeWindow(), QDialog):
            dialog.reject()

    def show_help(self) -> None:
        keys = [(command.key, command.text.rstrip("…")) for command in COMMANDS.values() if command.key]
        HelpDialog(self, keys).show()

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        if _dropped_paths(event.mimeData()):
            event.acceptProposedAction()

    def dropEvent(self, event: QDropEvent) -> None:
        if not (paths := _dropped_paths(event.mimeData())):
            return
        # As a copy, whatever the file manager proposed: after a move it would delete the file.
        event.setDropAction(Qt.DropAction.CopyAction)
        event.accept()
        is_bench = paths[0].suffix.lower() == ".toml"
        if why_not := (rules.loop_closed if is_bench else rules.cannot_solve_file)(self.view):
            self.session.say(f"Did not open {paths[0].name}: {why_not}", "warning")
        elif is_bench:
            tasks.open_bench(self.session, paths[0])
        else:
            self.files.solve(paths)

    def closeEvent(self, event: QCloseEvent) -> None:
        self.session.close()
        self._timer.stop()
        self.docks.remember()
        if self._settings is not None:
            self._settings.setValue("geometry", self.saveGeometry())
            self._settings.setValue("unit", self.session.unit)
        for dialog in self.findChildren(QDialog):
            dialog.close()
        event.accept()


def _dropped_paths(data: QMimeData) -> list[Path]:
    return [Path(url.toLocalFile()) for url in data.urls() if url.isLocalFile()]
