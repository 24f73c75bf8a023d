"""The loop's log: one JSON object a line, each flushed, so that a kill costs at most the last line."""

import json
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from aosense import __version__
from aosense.control.records import Frame, LoopState, Step
from aosense.errors import InputError
from aosense.io.archive import require_new
from aosense.io.atomic import PathLike, cannot_write

VERSION = 1
_SYNC_EVERY_S = 2.0


def step_record(step: Step) -> dict[str, Any]:
    """A step as it is logged and published."""
    command = None if step.command is None else step.command.round(6).tolist()
    return {"kind": "step", **step.to_dict(), "command": command}


def event_record(text: str) -> dict[str, Any]:
    return {"kind": "event", "time_s": time.time(), "text": text}


class StepLog:
    """A new log file. Give it to `Loop.listen`, or `write` records to it.

    A full disk is no reason to open a loop. So if a write fails the log ends, and `problem` says why.
    """

    def __init__(self, path: PathLike, header: Mapping[str, Any] | None = None) -> None:
        self.path, self.problem = require_new(path, "log"), ""
        try:
            self._file = self.path.open("xb", buffering=0)
        except OSError as error:
            raise cannot_write(path, error) from None
        self._synced = time.monotonic()
        self._reason = ""
        self.write({"kind": "aosense log", "version": VERSION, "software": __version__, **(header or {})})

    def __call__(self, event: Frame | Step | LoopState) -> None:
        if isinstance(event, Step):
            self.write(step_record(event))
        elif isinstance(event, LoopState) and event.reason != self._reason:
            self._reason = event.reason
            if event.reason:
                self.write(event_record(event.reason))

    def write(self, record: Mapping[str, Any]) -> None:
        if self.problem:
            return
        try:
            line = json.dumps(record, separators=(",", ":")).encode() + b"\n"
            while line:  # A disk that fills takes only a part, and refuses the rest.
                line = line[self._file.write(line) :]
            # A kill loses nothing that was written. This is for a power cut.
            if time.monotonic() - self._synced > _SYNC_EVERY_S:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            self.problem = str(cannot_write(self.path, error))

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def read_log(path: PathLike) -> Iterator[dict[str, Any]]:
    """Each record, the header first. A last line that was cut short is passed over."""
    try:
        with Path(path).open("rb") as file:
            header = _record(file.readline(1 << 20))
            if (
                header is None
                or header["kind"] != "aosense log"
                or not isinstance(header.get("version"), int)
            ):
                raise InputError(f"{path} is not an aosense log")
            if header["version"] > VERSION:
                raise InputError(
                    f"{path} is version {header['version']} of the log format, and this aosense reads "
                    f"{VERSION}: upgrade"
                )
            yield header
            for number, line in enumerate(file, 2):
                if (record := _record(line)) is not None:
                    yield record
                elif line.endswith(b"\n") and line.strip():
                    raise InputError(f"{path}, line {number}: it is not a record of the log")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


def _record(line: bytes) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) and "kind" in record else None
