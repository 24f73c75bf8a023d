"""Going through a recorded run, which shows each step as the loop saw it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import nan
from pathlib import Path

from aosense.errors import InputError
from aosense.io.recordings import Recording
from aosense_gui.engine.reading import Reading, Sample
from aosense_gui.engine.session import Session


@dataclass(frozen=True, eq=False)
class Replay:
    recording: Recording
    history: Sequence[Sample]


@dataclass(frozen=True, eq=False, kw_only=True)
class ReplayedReading(Reading):
    """place: which step of `replay` it is, from 0."""

    replay: Replay
    place: int

    @property
    def at_best_focus(self) -> bool:
        return False


def open_recording(session: Session, path: Path) -> None:
    def work(stop: object) -> None:
        if not (recording := Recording(path)):
            raise InputError(f"{recording.folder} holds no measurement: none was made while it was recorded")
        history = [
            Sample(
                number, line.get("strehl", nan), line.get("rms_nm", nan), nan, line["status"], line["time_s"]
            )
            for number, line in enumerate(recording.records, 1)
        ]
        session.aligning = False
        _show(session, Replay(recording, history), 0)

    session.submit(work, f"Opening {path.name}")


def show_step(session: Session, replay: Replay, place: int) -> None:
    session.submit(lambda stop: _show(session, replay, place), key="replay")


def _show(session: Session, replay: Replay, place: int) -> None:
    frames, result, setup, record = replay.recording[place]
    name, note = f"{replay.recording.folder.name}, step {place + 1}", " ".join(record["warnings"])
    reading = ReplayedReading(
        result, frames, setup, note, file=name, sharpness=record.get("sharpness"), replay=replay, place=place
    )
    session.readings.show(reading)
