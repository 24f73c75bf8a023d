"""The reference wavefront: taken, saved, loaded, subtracted, or held as the loop's target."""

import time
from pathlib import Path

from aosense.control.loop import Loop
from aosense.errors import InputError
from aosense.io.archive import require_new
from aosense.io.results import read_result, write_result
from aosense.optics.mode_lists import modes_text
from aosense.reports.analysis.reference import require_trusted
from aosense_gui.engine import files, tasks
from aosense_gui.engine.reading import Reference
from aosense_gui.engine.session import Session


def take(session: Session) -> None:
    def work(stop: object) -> None:
        if session.readings.latest is None or session.readings.latest.result is None:
            raise InputError("measure first: there is no wavefront to take as the reference")
        name = session.readings.latest.file or f"the measurement of {time.strftime('%H:%M:%S')}"
        _adopt(session, Reference(require_trusted(session.readings.latest.result, "this wavefront"), name))

    session.submit(work)


def load(session: Session, path: Path) -> None:
    def work(stop: object) -> None:
        _adopt(session, Reference(require_trusted(read_result(path), path.name), path.name))

    session.submit(work)


def _adopt(session: Session, reference: Reference) -> None:
    subtracted = session.readings.reference is not None and session.readings.reference.subtracted
    _set(session, reference._replace(subtracted=subtracted))
    hint = "" if subtracted else ". The Reference menu subtracts it, or holds it as the loop's target"
    session.say(f"The reference is {reference.name}{hint}", "good")


def _set(session: Session, reference: Reference | None) -> None:
    session.readings.reference = reference
    if session.readings.latest is not None:
        session.readings.show(session.readings.latest)


def save(session: Session, reference: Reference, path: Path) -> None:
    def write() -> Path:
        write_result(require_new(path, "reference"), reference.result, source=reference.name)
        return path

    files.save(session, write)


def subtract(session: Session, on: bool) -> None:
    session.submit(
        lambda stop: _set(
            session, session.readings.reference and session.readings.reference._replace(subtracted=on)
        )
    )


def clear(session: Session) -> None:
    if session.view().holds_reference:
        hold(session, False)
    session.submit(lambda stop: _set(session, None))


def hold(session: Session, on: bool) -> None:
    """Corrections then aim for the reference, in the modes that they correct. Nothing moves yet."""

    def work(loop: Loop) -> None:
        state, modes_nm = (
            loop.state,
            session.readings.reference.result.zernike_nm if on and session.readings.reference else {},
        )
        last = min(state.max_noll, state.calibration.max_noll if state.calibration else state.max_noll)
        nolls = [noll for noll in state.settings.modes or range(4, last + 1) if noll in modes_nm]
        loop.set_control(target_m={noll: 1e-9 * modes_nm[noll] for noll in nolls})
        aim = f"the reference, in Noll {modes_text(nolls)}" if nolls else "a flat wavefront"
        session.say(f"Corrections now aim for {aim}", "good")

    tasks.move(session, work, key="hold")
