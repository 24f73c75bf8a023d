"""The reference wavefront, and the numbers that leave the window."""

from PySide6.QtWidgets import QApplication

from aosense_gui import rules
from aosense_gui.commands.base import Command, Reach
from aosense_gui.engine import reference, tables


def _copy_zernikes(w: Reach) -> None:
    QApplication.clipboard().setText(tables.zernikes(w.view, "\t"))
    w.session.say("Copied the Zernikes. Paste them into a spreadsheet", "good")


def _copy_history(w: Reach) -> None:
    samples = tables.history_on_show(w.session, w.view)

    def copy(text: str) -> None:
        QApplication.clipboard().setText(text)
        w.session.say(f"Copied {len(samples)} measurements. Paste them into a spreadsheet", "good")

    view = w.view
    w.session.in_background(lambda: tables.history(samples, view, "\t"), copy)


NUMBER_COMMANDS = {
    "take_reference": Command(
        "Take reference",
        "Keep the wavefront on show, to compare later ones with it",
        lambda w: reference.take(w.session),
        rules.cannot_take_reference,
        "F4",
    ),
    "subtract_reference": Command(
        "Subtract reference",
        "Show every wavefront and its figures less the reference. The loop's aim stays as it is",
        lambda w: reference.subtract(w.session, not rules.subtracting(w.view)),
        rules.no_reference,
        "Shift+F4",
        "Subtract",
        rules.subtracting,
    ),
    "hold_reference": Command(
        "Hold reference as the loop's target",
        "Have Apply correction and the closed loop aim for the reference, in place of a flat wavefront",
        lambda w: reference.hold(w.session, not w.view.holds_reference),
        lambda view: rules.no_reference(view) or rules.no_mirror(view),
        is_on=lambda view: view.holds_reference,
    ),
    "save_reference": Command(
        "Save reference…", "Save it as a result file", lambda w: w.files.save_reference(), rules.no_reference
    ),
    "load_reference": Command(
        "Load reference…", "Use any stored result", lambda w: w.files.load_reference(), rules.busy
    ),
    "clear_reference": Command(
        "Clear reference", "Go on without one", lambda w: reference.clear(w.session), rules.no_reference
    ),
    "copy_zernikes": Command(
        "Copy Zernikes",
        "Copy every mode with its error, in the order and the unit on show",
        _copy_zernikes,
        rules.no_result,
        "Ctrl+Shift+C",
        "Copy",
    ),
    "save_zernikes": Command(
        "Save Zernikes…",
        "Save every mode with its error as CSV",
        lambda w: w.files.save_zernikes(),
        rules.no_result,
        short="Save…",
    ),
    "save_curves": Command(
        "Save curves…",
        "Save the profiles, the MTF and the encircled energy as CSV",
        lambda w: w.files.save_curves(),
        rules.no_result,
        short="Save…",
    ),
    "copy_history": Command(
        "Copy history", "Copy a row for each measurement", _copy_history, rules.no_reading, short="Copy"
    ),
    "save_history": Command(
        "Save history…",
        "Save a row for each measurement, with its Zernikes, as CSV",
        lambda w: w.files.save_history(),
        rules.no_reading,
        short="Save…",
    ),
}
