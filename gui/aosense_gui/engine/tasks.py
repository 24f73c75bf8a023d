"""What the operator can ask of a bench. Each function queues the work and returns at once."""

import threading
from collections.abc import Callable, Hashable
from pathlib import Path

import aosense_calibration as procedures
from aosense.control.calibration import Calibration
from aosense.control.config import BenchConfig
from aosense.control.loop import Loop
from aosense.control.records import Stopped
from aosense.errors import DeviceError, InputError
from aosense.io.archive import bench_folder
from aosense.io.bench_file import load_bench
from aosense.io.panel_maps import load_pattern
from aosense_calibration.camera import OptionalRequest
from aosense_calibration.startup import Loaded
from aosense_gui.engine import settings
from aosense_gui.engine.session import Session

CALIBRATING = "Calibrating"


def open_bench(session: Session, source: BenchConfig | Path | str) -> None:
    """Open a bench, or its file."""

    def prepare(loop: Loop) -> None:
        settings.restore_scene(session, loop)
        for note in procedures.prepare(loop):
            if isinstance(note, Loaded):
                session.log(note)
            else:
                session.say(note, "warning")
        loop.forget_undo()  # The flat is where the bench begins, and no change to take back.
        settings.restore(session, loop)

    def work(stop: threading.Event) -> None:
        # A file that is refused leaves the present bench open.
        config = source if isinstance(source, BenchConfig) else load_bench(source)
        try:
            session.close_devices()
        except DeviceError as error:
            session.report(error)
        loop = session.open_devices(config)
        session.log(f"Opened the bench {config.name}")
        try:
            session.operate(loop, prepare)
        except Stopped:
            session.say(
                "Stopped while opening, so the flat or the calibration may be missing. Open the bench again",
                "warning",
            )

    session.submit(work, "Opening the bench")


def forget_settings(session: Session) -> None:
    """Open the bench again, as its file describes it."""

    def work(stop: threading.Event) -> None:
        if (config := session.config) is not None:
            session.memory.forget(config)
            open_bench(session, config.path or config)

    session.submit(work)


def show_pattern(session: Session, path: Path | None) -> None:
    """Have a modulator show the pattern in this file with its correction added. None is its own carrier."""

    def work(loop: Loop) -> None:
        modulator = loop.bench.modulator
        loop.show_pattern(load_pattern(path, modulator.grey_falls) if path and modulator else None)
        shown = (
            f"{path.name}, with the correction added. It is taken off for each measurement"
            if path
            else "its carrier"
        )
        session.say(f"The modulator shows {shown}", "good")

    session.request(work, "Loading the pattern")


def record(session: Session, folder: Path | None) -> None:
    """Begin a recording in `folder`, or with None end it."""
    if folder is None:
        session.submit(lambda stop: session.run_files.end_recording(), "Finishing the recording")
    else:
        session.request(lambda loop: session.run_files.record(folder, loop.config))


def close_bench(session: Session) -> None:
    session.submit(lambda stop: session.close_devices(), "Closing the bench")


def reconnect(session: Session) -> None:
    def work(stop: threading.Event) -> None:
        if session.service.lost:
            session.service.reconnect()
            session.service.ping(stop)
        if session.loop is not None:
            session.operate(session.loop, Loop.reconnect)
        session.say("Connected again", "good")

    if session.loop is None and session.config is not None:
        open_bench(session, session.config.path or session.config)
    if session.loop is not None or session.service.lost:
        session.submit(work, "Reconnecting")


def measure(session: Session) -> None:
    session.request(session.measure, "Measuring")


def align(session: Session, on: bool) -> None:
    def begin(loop: Loop) -> None:
        loop.open_loop()
        session.begin_aligning()

    if on:
        session.request(begin, key="align")
    else:
        session.request(lambda loop: setattr(session, "aligning", False), key="align")


def preview(session: Session, on: bool) -> None:
    def work(loop: Loop) -> None:
        session.readings.previewed = (loop.preview(), session.readings.latest) if on else None

    session.request(work, key="preview")


def move(
    session: Session, work: Callable[[Loop], object], note: str = "", key: Hashable | None = None
) -> None:
    """Anything that changes the wavefront. `note` goes to the log once it is done."""

    def moved(loop: Loop) -> None:
        work(loop)
        session.readings.previewed = None
        session.note_move()
        if note:
            session.log(note)

    session.request(moved, key=key)


def set_loop(session: Session, closed: bool) -> None:
    def close(loop: Loop) -> None:
        loop.close_loop()
        session.aligning = False
        session.log("Closed the loop")

    if closed:
        session.request(close, key="loop")
    else:
        move(session, Loop.open_loop, "Opened the loop", key="loop")


def auto_exposure(session: Session) -> None:
    def work(loop: Loop) -> None:
        session.say(f"The exposure is {procedures.auto_exposure(loop) * 1e3:.4g} ms", "good")
        session.memory.forget(loop.config, "exposure_s")

    session.request(work, "Finding the exposure")


def find_spot(session: Session) -> None:
    session.request(procedures.find_spot, "Finding the spot")


def take_dark(session: Session) -> None:
    def work(loop: Loop) -> None:
        if (dark := procedures.take_dark(loop, _asker(session))) is not None:
            bad = int(dark.bad_pixels.sum())
            session.say(f"Took a dark: noise {dark.noise_counts:.2g} counts RMS, {bad} bad pixels", "good")

    session.request(work, "Taking a dark")


def calibrate(session: Session, quick: bool) -> None:
    session.request(lambda loop: calibrating(session, loop, quick, _asker(session)), CALIBRATING)


def calibrating(session: Session, loop: Loop, quick: bool, ask: Callable[[str], bool] | None) -> Calibration:
    """The work itself, for the bench's thread."""

    def progress(text: str, share: float) -> None:
        session.progress = (text, share)

    def keep(calibration: Calibration) -> None:
        if (folder := bench_folder(loop.config)) is not None:
            session.in_background(lambda: session.log(f"Saved {procedures.store(calibration, folder)}"))

    session.aligning = False
    calibration = procedures.calibrate(loop, progress, ask, quick, keep)
    quality = "" if calibration.quality is None else f", with a quality of {calibration.quality:.0%}"
    for warning in calibration.warnings:
        session.log(warning, "warning")
    if calibration.warnings:
        session.say(f"Calibrated{quality}. {calibration.warnings[0]}", "warning")
    else:
        session.log(f"Calibrated{quality}", "good")
    session.note_move()
    return calibration


def _asker(session: Session) -> Callable[[str], bool]:
    return lambda text: session.ask(text, can_skip=isinstance(text, OptionalRequest))


def simulate(session: Session, change: Callable[..., object], note: str) -> None:
    """Call `change` with the simulator's `Truth`."""

    def work(loop: Loop) -> None:
        if loop.bench.devices.truth is None:
            raise InputError("this bench is not simulated")
        change(loop.bench.devices.truth)

    move(session, work, note)
