"""A recorded run: a folder with the loop's log, and each step's frames and result as ordinary files."""

import queue
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from aosense.control.records import Frame, LoopState, Step
from aosense.errors import InputError
from aosense.estimation.result import Result
from aosense.estimation.setup import Setup
from aosense.io.atomic import PathLike, cannot_write
from aosense.io.folders import OUTPUT_MARK
from aosense.io.logs import StepLog, event_record, read_log, step_record
from aosense.io.results import read_result, read_result_setup, write_result
from aosense.io.stacks import read_stack, write_stack

VERSION = 1
LOG_NAME = "recording.jsonl"
_MOST_WAITING = 100


def _paths(folder: Path, number: int) -> tuple[Path, Path]:
    """Of a step's frames, and of its result."""
    return folder / f"step-{number:06d}.fits", folder / f"step-{number:06d}{OUTPUT_MARK}.fits"


class RunRecorder:
    """Writes into a new or empty folder, on a thread of its own. Give it to `Loop.listen`.

    No step is dropped: a loop that outruns the disk waits for it. If a write fails, the recording ends, the
    loop goes on, and `problem` says why. steps: how many have been written.
    """

    def __init__(self, folder: PathLike, header: Mapping[str, Any] | None = None) -> None:
        self.folder, self.steps, self.problem = Path(folder), 0, ""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if any(self.folder.iterdir()):
                raise InputError(f"{folder} is not empty, and a recording needs a folder of its own")
        except OSError as error:
            raise cannot_write(folder, error, "make the folder") from None
        self._log = StepLog(self.folder / LOG_NAME, {**(header or {}), "recording": VERSION})
        self._reason = ""
        self._waiting: queue.Queue[Step | dict[str, Any] | None] = queue.Queue(_MOST_WAITING)
        self._thread = threading.Thread(target=self._write_all, name="aosense recorder", daemon=True)
        self._thread.start()

    def __call__(self, event: Frame | Step | LoopState) -> None:
        if not self._thread.is_alive():
            return
        if isinstance(event, Step):
            self._waiting.put(event)
        elif isinstance(event, LoopState) and event.reason != self._reason:
            self._reason = event.reason
            if event.reason:
                self._waiting.put(event_record(event.reason))

    def _write_all(self) -> None:
        with self._log:
            while (item := self._waiting.get()) is not None:
                try:
                    if not self.problem:
                        self._log.write(self._write_files(item) if isinstance(item, Step) else item)
                        if self._log.problem:
                            raise InputError(self._log.problem)
                        self.steps += isinstance(item, Step)
                except Exception as error:  # The queue must still be emptied, or the loop would hang on it.
                    self.problem = f"the recording ended after {self.steps} steps: {error}"

    def _write_files(self, step: Step) -> dict[str, Any]:
        """Returns the step's line of the log, which is written last: what the log names is whole."""
        stack, result = _paths(self.folder, self.steps)
        write_stack(stack, step.frames, step.estimator)
        if step.result is not None:
            write_result(result, step.result, step.estimator, source=stack.name)
        return step_record(step)

    def close(self) -> None:
        """Wait until every step is on the disk."""
        if self._thread.is_alive():
            self._waiting.put(None)
            self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class RecordedStep(NamedTuple):
    """result, setup: None if the loop could not use the frames. record: the step's line of the log."""

    frames: np.ndarray
    result: Result | None
    setup: Setup | None
    record: Mapping[str, Any]


class Recording:
    """A recorded run, as a sequence of `RecordedStep`. records: the log's steps, without their Zernikes."""

    def __init__(self, path: PathLike) -> None:
        """path: the folder, or its log."""
        self.folder = Path(path).parent if Path(path).name == LOG_NAME else Path(path)
        lines = read_log(self.folder / LOG_NAME)
        self.header = next(lines)
        if not isinstance(version := self.header.get("recording"), int):
            raise InputError(f"{path} is a log without frames, and not a recording")
        if version > VERSION:
            raise InputError(f"{path} is version {version} of a recording, and this aosense reads {VERSION}")
        self.records = [
            {key: value for key, value in line.items() if "zernike" not in key}
            for line in lines
            if line["kind"] == "step"
        ]

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, number: int) -> RecordedStep:
        record = self.records[number]
        stack, result = _paths(self.folder, number % len(self))
        if "strehl" not in record:
            return RecordedStep(read_stack(stack).frames, None, None, record)
        return RecordedStep(
            read_stack(stack).frames, read_result(result), read_result_setup(result)[0], record
        )


def is_recording(path: PathLike) -> bool:
    """Whether this is a recording's folder, or its log."""
    return Path(path).name == LOG_NAME or (Path(path) / LOG_NAME).is_file()
