"""Saving and loading. Files have a thread of their own, so a closed loop never waits for a disk."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import aosense_calibration as procedures
from aosense.control.calibration import Calibration
from aosense.control.loop import Loop
from aosense.errors import InputError
from aosense.io import calibrations, flats
from aosense.io.archive import bench_folder
from aosense.io.atomic import check_writable
from aosense.io.bench_file import load_bench, save_bench
from aosense.io.folders import OUTPUT_MARK
from aosense.io.results import write_result
from aosense.io.stacks import write_stack
from aosense.reports.loop_pictures import save_figure, store_flat
from aosense.reports.pictures import write_picture
from aosense.reports.summary import Notation
from aosense_gui.engine import tasks
from aosense_gui.engine.session import Session
from aosense_gui.engine.view import Reading


def _save(session: Session, write: Callable[[], object]) -> None:
    """`write` returns what it wrote."""
    session.in_background(
        lambda: session.say(f"Saved {write()}", "good"),
        failed=lambda problem: session.say(
            problem.replace(", or replace it with --overwrite", ""), "warning"
        ),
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
        write_result(
            result_path, reading.result, reading.setup, source=path.name, notes=getattr(reading, "notes", ())
        )
        return f"{path} and {result_path.name}"

    _save(session, write)


def export_report(session: Session, reading: Reading, path: Path) -> None:
    """The dialog has asked before a picture is replaced."""
    title = reading.file or (session.config.name if session.config else "")
    notation = Notation(unit=session.unit)

    def write() -> Path:
        assert reading.result is not None
        write_picture(
            path,
            reading.result,
            reading.setup,
            title=title,
            notation=notation,
            notes=getattr(reading, "notes", ()),
            overwrite=True,
        )
        return path

    _save(session, write)


def export_calibration_report(session: Session, calibration: Calibration, path: Path) -> None:
    def write() -> Path:
        save_figure(procedures.report_figure(calibration), path, overwrite=True)
        return path

    _save(session, write)


def save_calibration(session: Session, calibration: Calibration, path: Path) -> None:
    def write() -> Path:
        _refuse_to_replace(path)
        calibrations.save_calibration(calibration, path)
        return path

    _save(session, write)


def load_calibration(session: Session, path: Path) -> None:
    def work(loop: Loop) -> None:
        loop.use_calibration(calibrations.load_calibration(path), str(path))
        session.say(f"Loaded {path}", "good")

    session.request(work, "Loading the calibration")


def take_flat(session: Session, then: Callable[[flats.Flat], object]) -> None:
    """Hand the shape that the mirror holds to `then`, on the Qt thread."""
    session.request(lambda loop: session.call_back(then, flats.flat_of(loop, "flat")))


def save_flat(session: Session, flat: flats.Flat, path: Path) -> None:
    def write() -> Path:
        _refuse_to_replace(path)
        flats.save_flat(replace(flat, name=path.stem), path)
        return path

    _save(session, write)


def keep_flat(session: Session) -> None:
    """Make the shape that the mirror holds its flat, now and at every later start."""

    def write(flat: flats.Flat, bench_file: Path) -> str:
        config = load_bench(bench_file)  # it may have been edited since it was opened
        if config.mirror is None or (folder := bench_folder(config)) is None:
            raise InputError(f"{bench_file} no longer has a [mirror]")
        path = store_flat(flat, folder)
        save_bench(replace(config, mirror=replace(config.mirror, flat=path)), bench_file, overwrite=True)
        return f"{path.name}. {bench_file.name} now starts on it"

    def work(loop: Loop) -> None:
        if (bench_file := loop.config.path) is None:
            raise InputError("this bench has no file")
        flat = flats.flat_of(loop, "flat")
        loop.set_flat(flat.command, flat.correction)
        _save(session, lambda: write(flat, bench_file))

    session.request(work)


def load_flat(session: Session, path: Path, unit: str | None = None) -> None:
    """Adopt a flat and go to it. With a `unit` the file is a vendor's."""

    def work(loop: Loop) -> None:
        bench, bounds = loop.bench.identity, loop.bench.require_mirror().bounds
        try:
            if unit is None:
                flat = flats.load_flat(path, bench)
            else:
                flat = flats.import_flat(path, unit, bench, bounds=bounds)
        except InputError as error:
            advice = str(error).replace("aosense calibrate --import-flat", "Mirror > Import vendor's flat")
            raise InputError(advice) from None
        loop.bench.check_stop()
        loop.set_flat(flat.command, flat.correction)
        if loop.config.mirror is not None and loop.config.mirror.relax:
            loop.relax()
        if warning := loop.bench.require_mirror().flat_warning():
            session.say(f"Loaded the flat {flat.name}. {warning}", "warning")
        else:
            session.say(f"The mirror is on the flat {flat.name}", "good")

    tasks.move(session, work)
