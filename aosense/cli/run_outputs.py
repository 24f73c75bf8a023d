"""Where the records of `aosense loop` and `aosense host` go: its log, its recording and its listeners."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from aosense.cli.running import say
from aosense.control.calibration import Calibration
from aosense.control.config import BenchConfig
from aosense.errors import InputError
from aosense.io.archive import bench_folder, dated_path
from aosense.io.atomic import DiskFull
from aosense.io.logs import StepLog
from aosense.io.recordings import RunRecorder
from aosense.service.address import endpoint, is_local
from aosense.service.publisher import Publisher


class RunOutputs(ExitStack):
    """A full disk ends a file, and never the run.

    files: what was written. warnings: what was not, and why.
    """

    def __init__(self) -> None:
        super().__init__()
        self.files: dict[str, str] = {}
        self.warnings: list[str] = []
        self.recording: RunRecorder | None = None
        self._folder: Path | None = None
        self._log: StepLog | None = None
        self._publisher: Publisher | None = None

    def publish(self, address: str, insecure: bool) -> None:
        if not (is_local(address) or insecure):
            raise InputError(f"{address} is not a loopback address: give --insecure to let anyone listen")
        self._publisher = self.enter_context(Publisher(endpoint(address, binding=True)))
        say(f"Publishing on {self._publisher.address}")

    def open(self, config: BenchConfig, log: Path | None = None, record: Path | None = None) -> None:
        self._folder = folder = bench_folder(config)
        with self.unless_disk_is_full("The loop goes on without a log"):
            if path := log or (folder and dated_path(folder / "logs", "loop", ".jsonl")):
                self._log = self.enter_context(
                    StepLog(path, {"bench": config.name, "loop": vars(config.loop)})
                )
                self.files["log"] = str(path)
        if record is not None:
            with self.unless_disk_is_full("Nothing is recorded"):
                self.recording = RunRecorder(record, {"bench": config.name})
                self.callback(self._end_recording, self.recording)

    def keep_calibration(self, calibration: Calibration) -> None:
        from aosense_calibration import store

        if self._folder is not None:
            with self.unless_disk_is_full("The calibration was not stored"):
                self.files["calibration"] = str(store(calibration, self._folder))

    def _end_recording(self, recording: RunRecorder) -> None:
        recording.close()
        if recording.steps:
            self.files["recording"] = str(recording.folder)
        if recording.problem:
            self.warn(recording.problem)

    def write(self, record: Mapping[str, Any]) -> None:
        if self._publisher is not None:
            self._publisher.write(record)
        if (log := self._log) is not None:
            log.write(record)
            if log.problem:
                self._log = None
                self.warn(f"The loop goes on without its log: {log.problem}")

    def warn(self, text: str) -> None:
        self.warnings.append(text)
        say(text)

    @contextmanager
    def unless_disk_is_full(self, consequence: str) -> Iterator[None]:
        try:
            yield
        except DiskFull as error:
            self.warn(f"{consequence}: {error}")
