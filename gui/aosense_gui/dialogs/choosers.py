"""The commands that begin by choosing a file."""

import io
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from PySide6.QtGui import QImage

from aosense.control.config import BenchConfig
from aosense.io.archive import bench_folder
from aosense.io.folders import OUTPUT_MARK
from aosense.io.formats import IMAGE_SUFFIXES
from aosense.io.recordings import is_recording
from aosense_calibration import report_figure
from aosense_gui import rules
from aosense_gui.desk import Desk
from aosense_gui.dialogs.bench_form import BenchForm, form_contents
from aosense_gui.dialogs.small import FlatUnitDialog, PictureDialog
from aosense_gui.dialogs.stack_form import Answers, StackErrand
from aosense_gui.engine import files, reference, replay, tables, tasks
from aosense_gui.engine.stacks import StackRequest

_FITS = "FITS (*.fits)"
_CSV = "CSV (*.csv)"
_CORRECTIONS = "FITS (*.fits);;8-bit PNG (*.png);;8-bit BMP (*.bmp);;For slmsuite (*.h5)"
_PICTURES = "PNG (*.png);;PDF (*.pdf);;SVG (*.svg)"
_STACKS = f"Stacks ({' '.join(f'*{suffix}' for suffix in IMAGE_SUFFIXES)});;All files (*)"


def _dated(name: str, suffix: str) -> str:
    return f"{name}-{datetime.now(UTC):%Y%m%dT%H%M%S}Z{suffix}"


class FileCommands:
    """What is saved is what was on show when the command was given, however long the choosing takes."""

    def __init__(self, desk: Desk) -> None:
        self._desk, self._session = desk, desk.session
        self._answers: Answers = {}
        self._solved: StackRequest | None = None

    def open_bench(self) -> None:
        self._desk.choose_to_open(
            "Open a bench",
            "Bench files (*.toml)",
            rules.loop_closed,
            lambda paths: tasks.open_bench(self._session, paths[0]),
        )

    def edit_bench(self, config: BenchConfig | None) -> None:
        self._session.in_background(
            lambda: form_contents(config),
            lambda contents: BenchForm(self._desk, config, *contents).show(),
        )

    def open_stack(self) -> None:
        self._desk.choose_to_open(
            "Open a stack, one file for each plane, or a stored result",
            _STACKS,
            rules.cannot_solve_file,
            self.solve,
            many=True,
        )

    def solve(self, paths: Sequence[Path], bench: BenchConfig | None = None) -> None:
        """A stack is solved. A stored result or a recorded run is shown as it was."""
        if len(paths) == 1 and is_recording(paths[0]):
            replay.open_recording(self._session, paths[0])
        else:
            StackErrand(self._desk, self._answers, self._note_solved).send(StackRequest(paths, bench=bench))

    def open_folder(self) -> None:
        def chosen(folder: Path) -> None:
            if reason := rules.cannot_solve_file(self._desk.view):
                self._session.say(f"Did not open {folder.name}: {reason}", "warning")
            else:
                self.solve([folder])

        self._desk.choose_folder("Open a recorded run, or a folder of frames", chosen)

    def record(self) -> None:
        """Begin a recording, or end the one that is being made."""
        view = self._desk.view
        if view.recorded is not None:
            tasks.record(self._session, None)
        elif view.config is not None and (folder := bench_folder(view.config)) is not None:
            tasks.record(self._session, folder / "runs" / _dated("run", ""))
        else:
            self._desk.choose_folder(
                "Where to put the recording's folder",
                lambda parent: tasks.record(self._session, parent / _dated("run", "")),
            )

    def _save_table(self, name: str, table: Callable[[], str]) -> None:
        save = partial(files.save_table, self._session, table)
        self._desk.choose_to_save(f"Save the {name}", _CSV, _dated(name.lower(), ".csv"), save, replaces=True)

    def save_zernikes(self) -> None:
        self._save_table("Zernikes", partial(tables.zernikes, self._desk.view))

    def save_curves(self) -> None:
        self._save_table("curves", partial(tables.curves, self._desk.view))

    def save_history(self) -> None:
        view = self._desk.view
        self._save_table(
            "history", partial(tables.history, tables.history_on_show(self._session, view), view)
        )

    def save_reference(self) -> None:
        if (chosen := self._desk.view.reference) is not None:
            save = partial(reference.save, self._session, chosen)
            name = _dated("reference", f"{OUTPUT_MARK}.fits")
            self._desk.choose_to_save("Save the reference wavefront", _FITS, name, save)

    def load_reference(self) -> None:
        self._desk.choose_to_open(
            "Load a stored result as the reference",
            _FITS,
            rules.busy,
            lambda paths: reference.load(self._session, paths[0]),
        )

    def _note_solved(self, request: StackRequest) -> None:
        self._solved = request

    def solve_differently(self) -> None:
        if self._solved is not None:
            StackErrand(self._desk, self._answers, self._note_solved).overrule(self._solved)

    def save_stack(self) -> None:
        if (reading := self._desk.view.reading) is not None:
            save = partial(files.save_stack, self._session, reading)
            self._desk.choose_to_save("Save the stack and its result", _FITS, _dated("stack", ".fits"), save)

    def export_report(self) -> None:
        if (reading := self._desk.view.reading) is not None:
            save = partial(files.export_report, self._session, reading)
            self._desk.choose_to_save(
                "Export a picture report", _PICTURES, _dated("wavefront", ".png"), save, replaces=True
            )

    def save_flat(self) -> None:
        files.take_flat(
            self._session,
            lambda flat: self._desk.choose_to_save(
                "Save the mirror's shape as a flat",
                _FITS,
                _dated("flat", ".fits"),
                partial(files.save_flat, self._session, flat),
            ),
        )

    def load_flat(self) -> None:
        self._desk.choose_to_open(
            "Load a flat", _FITS, rules.no_mirror, lambda paths: files.load_flat(self._session, paths[0])
        )

    def import_flat(self) -> None:
        def ask_unit(paths: list[Path]) -> None:
            FlatUnitDialog(
                self._desk, paths[0].name, partial(files.load_flat, self._session, paths[0])
            ).show()

        self._desk.choose_to_open("Import a vendor's flat", "All files (*)", rules.no_mirror, ask_unit)

    def load_pattern(self) -> None:
        self._desk.choose_to_open(
            "Show a pattern: an 8-bit picture, or radians as floats",
            "All files (*)",
            rules.no_modulator,
            lambda paths: tasks.show_pattern(self._session, paths[0]),
        )

    def export_correction(self) -> None:
        if (view := self._desk.view).calibration is not None and view.held is not None:
            save = partial(files.export_panel, self._session, view.calibration, view.held)
            name = _dated("correction", ".fits")
            self._desk.choose_to_save("Export the correction", _CORRECTIONS, name, save, replaces=True)

    def save_calibration(self) -> None:
        if (calibration := self._desk.view.calibration) is not None:
            save = partial(files.save_calibration, self._session, calibration)
            self._desk.choose_to_save("Save the calibration", _FITS, _dated("calibration", ".fits"), save)

    def load_calibration(self) -> None:
        self._desk.choose_to_open(
            "Load a calibration",
            _FITS,
            rules.no_mirror,
            lambda paths: files.load_calibration(self._session, paths[0]),
        )

    def show_calibration(self) -> None:
        if (calibration := self._desk.view.calibration) is None:
            return

        def draw() -> QImage:
            from matplotlib import style

            # Dark, for the lab. The exported one is for paper.
            with style.context("dark_background"), io.BytesIO() as picture:
                report_figure(calibration).savefig(picture, format="png", dpi=140)
                return QImage.fromData(picture.getvalue())

        def export() -> None:
            save = partial(files.export_calibration_report, self._session, calibration)
            self._desk.choose_to_save(
                "Export the report", _PICTURES, _dated("calibration", ".png"), save, replaces=True
            )

        self._session.say("Drawing the report…")
        self._session.in_background(
            draw, lambda image: PictureDialog(self._desk, "Calibration report", image, export).show()
        )
