"""Every command: its words, its key, when it can be used, and what it does."""

from collections.abc import Callable

from PySide6.QtCore import Qt
from PySide6.QtGui import QAction, QKeySequence
from PySide6.QtWidgets import QWidget

from aosense_gui import rules
from aosense_gui.commands.base import Command, Reach
from aosense_gui.commands.bench import BENCH_COMMANDS
from aosense_gui.commands.files import FILE_COMMANDS
from aosense_gui.commands.numbers import NUMBER_COMMANDS
from aosense_gui.dialogs.small import HelpDialog
from aosense_gui.engine.view import View
from aosense_gui.icons import icon


def _show_help(w: Reach) -> None:
    keys = [(command.key, command.text.rstrip("…")) for command in COMMANDS.values() if command.key]
    HelpDialog(w.desk, keys).show()


COMMANDS = {
    **BENCH_COMMANDS,
    **FILE_COMMANDS,
    **NUMBER_COMMANDS,
    "dismiss": Command("Dismiss", "Clear this message. The Log keeps it", lambda w: w.session.dismiss()),
    "truth": Command(
        "Show simulator's truth",
        "Show the simulator's own wavefront beside the estimate",
        lambda w: setattr(w.session, "show_truth", not w.session.show_truth),
        rules.no_truth,
        "Ctrl+T",
        "Truth",
        lambda view: view.show_truth,
    ),
    "waves": Command(
        "Wavefronts in waves",
        "Show wavefronts in wavelengths, in place of nanometres",
        lambda w: setattr(w.session, "unit", "nm" if w.session.unit == "waves" else "waves"),
        key="Ctrl+U",
        is_on=lambda view: view.unit == "waves",
    ),
    "reset_layout": Command("Reset layout", "Put every panel back in its place", lambda w: w.docks.reset()),
    "full_screen": Command(
        "Full screen",
        "Fill the screen, or leave it",
        lambda w: w.desk.setWindowState(w.desk.windowState() ^ Qt.WindowState.WindowFullScreen),
        key="F11",
    ),
    "help": Command("Shortcuts and about", "List the keys", _show_help, key="F1"),
    "quit": Command(
        "Quit", "Put the {corrector} in its safe state, and leave", lambda w: w.desk.close(), key="Ctrl+Q"
    ),
}

# A bar is a separator.
TOOLBAR = "measure align | preview apply undo | loop | flat zero | calibrate record"
MENUS = {
    "&File": "open_bench new_bench edit_bench forget_settings close_bench "
    "| open_stack open_folder stack_settings | quit",
    "&Sense": "measure align live scene | auto_exposure dark find_spot whole_sensor | reconnect | stop",
    "&Mirror": "preview apply undo loop | flat zero best relax | keep_flat save_flat load_flat import_flat "
    "| calibrate show_report save_calibration load_calibration "
    "| load_pattern clear_pattern export_correction",
    "&Reference": "take_reference subtract_reference hold_reference "
    "| save_reference load_reference clear_reference",
    "&Export": "save_stack export_report record | copy_zernikes save_zernikes save_curves "
    "| copy_history save_history",
    "&View": "waves truth | full_screen reset_layout",
    "&Help": "help",
}


def make_actions(parent: QWidget, reach: Callable[[], Reach]) -> dict[str, QAction]:
    """`reach` is asked when a command is given: the panels need the actions before they exist themselves."""
    actions = {}
    for name, command in COMMANDS.items():
        action = actions[name] = QAction(
            icon(name, "white") if name == "stop" else icon(name), command.text, parent
        )
        action.setIconText(command.short or command.text)
        action.setIconVisibleInMenu(False)
        action.setCheckable(command.is_on is not None)
        action.setShortcut(QKeySequence(command.key))
        action.setAutoRepeat(False)
        action.triggered.connect(lambda _=False, command=command: command.run(reach()))
        parent.addAction(action)
    # Esc is the window's to judge, since in a dialog it only closes that.
    actions["stop"].setShortcut(QKeySequence())
    actions["stop"].setText("STOP\tEsc")
    return actions


def refresh_actions(actions: dict[str, QAction], view: View) -> None:
    for name, command in COMMANDS.items():
        action, why_not = actions[name], command.why_not(view)
        if (mark := f"{view.corrector} {why_not}") != action.data():
            action.setData(mark)
            action.setEnabled(not why_not)
            key = f" ({command.key})" if command.key else ""
            tip = command.tip.format(corrector=view.corrector) + key
            action.setToolTip(tip + (f"\nNot now: {why_not}." if why_not else ""))
        if command.is_on is not None and not view.awaiting_echo and action.isChecked() != command.is_on(view):
            action.setChecked(command.is_on(view))
    if (text := "Open loop" if view.closed else "Close loop") != actions["loop"].text():
        actions["loop"].setText(text)
        actions["loop"].setIconText(text)
