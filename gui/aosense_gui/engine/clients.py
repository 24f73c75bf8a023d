"""Other programs' commands, which take their turn with the operator's and are shown in the window."""

import threading

from aosense.control.calibration import Calibration
from aosense.control.loop import Loop
from aosense.control.records import Step
from aosense.errors import InputError
from aosense.service.hosting import Command
from aosense_gui.engine import tasks
from aosense_gui.engine.session import Session

_TITLES = {"calibrate": tasks.CALIBRATING, "measure": "Measuring", "reconnect": "Reconnecting"}
_MOVES = ("open_loop", "set_offsets", "go_flat")


class Clients:
    """The window as the owner of a hosted bench."""

    def __init__(self, session: Session) -> None:
        self._session = session

    @property
    def loop(self) -> Loop | None:
        return self._session.loop

    @property
    def progress(self) -> tuple[str, float] | None:
        return self._session.progress

    def submit(self, command: Command) -> threading.Event:
        session = self._session

        def job(stop: threading.Event) -> None:
            session.catch_up()
            try:
                if not command.carry_out(session.loop, stop):
                    return
            except InputError as error:
                session.log(f"A client's {command.op} was refused: {error}", "warning")
                return
            if command.op == "close_loop":
                session.aligning = False
            elif command.op in _MOVES:
                session.readings.previewed = None
                session.note_move()
            session.say(f"A client {command.done}")

        return session.submit_for_client(job, _TITLES.get(command.op, ""))

    def stop(self) -> None:
        self._session.stop()
        self._session.say("A client stopped the bench", "warning")

    def measure(self, loop: Loop) -> Step:
        if (step := self._session.measure(loop)) is None:
            raise InputError("the stack could not be used")
        return step

    def calibrate(self, loop: Loop, quick: bool) -> Calibration:
        self._session.say("A client is calibrating the bench")
        return tasks.calibrating(self._session, loop, quick, ask=None)
