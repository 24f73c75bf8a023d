"""Saving and loading. Files have a thread of their own, so a closed loop never waits for a disk."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import aosense_calibration as procedures
from aosense.control.calibration import Calibration
from aosense.control.loop import Loop
from aosense.errors import InputError
from aosense.io import calibrations, flats
from aosense.io.archive import bench_folder
from aosense.io.atomic import check_writable, write_text
from aosense.io.bench_file import load_bench, save_bench
from aosense.io.folders import OUTPUT_MARK
from aosense.io.panel_maps import export_correction
from aosense.io.results import write_result
from aosense.io.settings import describe, settings_of
from aosense.io.stacks import write_stack
from aosense.reports.loop_pictures import save_figure, store_flat
from aosense.reports.notation import Notation
from aosense.reports.pictures import write_picture
from aosense_gui.engine import tasks
from aosense_gui.engine.reading import Reading
from aosense_gui.engine.session import Session

_TAKING_A_FLAT = "Measuring the flat"


def save(session: Session, write: Callable[[], object]) -> None:
    """`write` returns what it wrote."""
    session.in_background(
        lambda: session.say(f"Saved {write()}", "good"),
        failed=lambda problem: session.say(problem, "warning"),
    )


def _refuse_to_replace(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists, and a measurement is never replaced: choose another name")
        check_writable(path)


def save_stack(session: Session, reading: Reading, path: Path) -> None:
    """The raw stack at `path`, and its result beside it."""

    def write() -> str:
        assert reading.frames is not None and reading.setup is not None
        result_path = path.with_name(f"{path.stem}{OUTPUT_MARK}.fits")
        _refuse_to_replace(path, result_path)
        write_stack(path, reading.frames, reading.setup)
        if reading.result is None:
            return str(path)
        write_result(result_path, reading.result, reading.setup, source=path.name, notes=reading.notes)
        return f"{path} and {result_path.name}"

    save(session, write)


def export_report(session: Session, reading: Reading, path: Path) -> None:
    """The dialog has asked before a picture is replaced."""
    title = reading.file or (session.config.name if session.config else "")
    notation, notes = Notation(session.order, session.unit), list(reading.notes)
    if reading.reference is not None:
        notes.append(f"A reference wavefront was subtracted: {reading.reference.name}.")
    if (setup := reading.setup) is not None:
        told = settings_of(setup.optics)
        rest = {name: value for name, value in settings_of(setup).items() if name not in told}
        notes.append(f"Solved with {describe(rest | {'method': setup.method, 'max_noll': setup.max_noll})}.")
    if not reading.file and session.loop is not None:
        notes.append(f"The exposure was {1e3 * session.loop.state.exposure_s:.4g} ms.")

    def write() -> Path:
        assert reading.relative is not None
        # The figure shows the wavefront that the window does.
        result = reading.relative if reading.at_best_focus else replace(reading.relative, best_focus=None)
        write_picture(
            path,
            result,
            reading.setup,
            title=title,
            notation=notation,
            notes=notes,
            overwrite=True,
        )
        return path

    save(session, write)


def save_table(session: Session, table: Callable[[], str], path: Path) -> None:
    """The dialog has asked before a table is replaced."""

    def write() -> Path:
        write_text(path, "\ufeff" + table(), overwrite=True)  # The mark tells a spreadsheet that it is UTF-8.
        return path

    save(session, write)


def export_calibration_report(session: Session, calibration: Calibration, path: Path) -> None:
    def write() -> Path:
        save_figure(procedures.report_figure(calibration), path, overwrite=True)
        return path

    save(session, write)


def export_panel(session: Session, calibration: Calibration, command: np.ndarray, path: Path) -> None:
    """A modulator's correction, for other software. The dialog has asked before a file is replaced."""

    def write() -> Path:
        export_correction(calibration, path, command, overwrite=True)
        return path

    save(session, write)


def save_calibration(session: Session, calibration: Calibration, path: Path) -> None:
    def write() -> Path:
        _refuse_to_replace(path)
        calibrations.save_calibration(calibration, path)
        return path

    save(session, write)


def load_calibration(session: Session, path: Path) -> None:
    def work(loop: Loop) -> None:
        loop.use_calibration(calibrations.load_calibration(path), str(path))
        session.say(f"Loaded {path}", "good")

    session.request(work, "Loading the calibration")


def take_flat(session: Session, then: Callable[[flats.Flat], object]) -> None:
    """Hand the shape that the mirror holds to `then`, on the Qt thread."""
    session.request(lambda loop: session.call_back(then, _measured_flat(session, loop)), _TAKING_A_FLAT)


def _measured_flat(session: Session, loop: Loop) -> flats.Flat:
    """A flat should say how good it is, and after STOP the last correction has not been measured."""
    state, bench, flat = loop.state, session.view().bench, flats.flat_of(loop, "flat")
    by_itself = not (state.closed or state.lost or state.cannot_measure or (bench and bench.manual_stage))
    if by_itself and not session.service.lost and flat.strehl is None:
        with suppress(InputError):  # With the light off, the shape is still worth keeping.
            return flats.with_measurement(flat, session.measure(loop))
    return flat


def save_flat(session: Session, flat: flats.Flat, path: Path) -> None:
    def write() -> Path:
        _refuse_to_replace(path)
        flats.save_flat(replace(flat, name=path.stem), path)
        return path

    save(session, write)


def keep_flat(session: Session) -> None:
    """Make the shape that the mirror holds its flat, now and at every later start."""

    def write(flat: flats.Flat, bench_file: Path) -> str:
        config = load_bench(bench_file)  # it may have been edited since it was opened
        if config.corrector is None or (folder := bench_folder(config)) is None:
            raise InputError(f"{bench_file} no longer has a [mirror] or a [modulator]")
        path = store_flat(flat, folder)
        changed: dict[str, Any] = {
            "mirror" if config.mirror else "modulator": replace(config.corrector, flat=path)
        }
        save_bench(replace(config, **changed), bench_file, overwrite=True)
        return f"{path.name}. {bench_file.name} now starts on it"

    def work(loop: Loop) -> None:
        if (bench_file := loop.config.path) is None:
            raise InputError("this bench has no file")
        flat = _measured_flat(session, loop)
        loop.set_flat(flat.command, flat.correction, flat.lasting)
        save(session, lambda: write(flat, bench_file))

    session.request(work, _TAKING_A_FLAT)


def load_flat(session: Session, path: Path, unit: str | None = None) -> None:
    """Adopt a flat and go to it. With a `unit` the file is a vendor's."""

    def work(loop: Loop) -> None:
        bench, bounds = loop.bench.identity, loop.bench.require_mirror().bounds
        if unit is None:
            flat = flats.load_flat(path, bench)
        else:
            flat = flats.import_flat(path, unit, bench, bounds=bounds)
        loop.bench.check_stop()
        loop.set_flat(flat.command, flat.correction, flat.lasting)
        if loop.config.mirror is not None and loop.config.mirror.relax:
            loop.relax()
        if warning := loop.bench.require_mirror().flat_warning():
            session.say(f"Loaded the flat {flat.name}. {warning}", "warning")
        else:
            session.say(f"The mirror is on the flat {flat.name}", "good")

    tasks.move(session, work)
