"""What a run leaves on the disk: a log of each closed loop, and a recording if the operator asks for one."""

from pathlib import Path

from aosense.control.config import BenchConfig
from aosense.control.records import Frame, LoopState, Step
from aosense.errors import InputError
from aosense.io.archive import bench_folder, dated_path
from aosense.io.logs import StepLog
from aosense.io.recordings import RunRecorder
from aosense_gui.engine.journal import Journal


class RunFiles:
    """A file that cannot be written never opens the loop."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._log: StepLog | None = None
        self._closed = False
        self.recorder: RunRecorder | None = None

    def hear(self, event: Frame | Step | LoopState, config: BenchConfig) -> None:
        if (recorder := self.recorder) is not None:
            recorder(event)
            if recorder.problem:
                self.end_recording()
        try:
            if isinstance(event, LoopState) and event.closed != self._closed:
                self._closed = event.closed
                if event.closed and (folder := bench_folder(config)) is not None:
                    path = dated_path(folder / "logs", "loop", ".jsonl")
                    self._log = StepLog(path, {"bench": config.name, "loop": vars(event.settings)})
                    self._journal.log(f"Logging to {path}")
            if self._log is not None:
                self._log(event)
                if self._log.problem:
                    raise InputError(self._log.problem)
        except InputError as error:
            self._end_log()
            self._journal.say(f"The loop goes on without its log: {error}", "warning")
        if not self._closed:
            self._end_log()

    def record(self, folder: Path, config: BenchConfig) -> None:
        self.end_recording()
        self.recorder = RunRecorder(folder, {"bench": config.name})
        self._journal.say(f"Recording every measurement, with its frames, in {folder}")

    def end_recording(self) -> None:
        recorder, self.recorder = self.recorder, None
        if recorder is not None:
            recorder.close()
            if recorder.problem:
                self._journal.say(recorder.problem, "warning")
            else:
                self._journal.say(f"Recorded {recorder.steps} measurements in {recorder.folder}", "good")

    def close(self) -> None:
        self._closed = False
        self._end_log()
        self.end_recording()

    def _end_log(self) -> None:
        log, self._log = self._log, None
        if log is not None:
            log.close()
