"""The CSV table of a batch. Each row is on disk as soon as its stack is done, so a run can resume."""

import csv
import hashlib
import io
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from aosense.batch.sources import Source
from aosense.errors import InputError
from aosense.estimation.result import Result
from aosense.io.atomic import write_text
from aosense.reports.summary import Notation

TABLE_VERSION = 1
# Also after a semicolon, where spreadsheets in many countries start a new cell.
_FORMULA_START = re.compile(r"""(^|;)(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")

_Row = dict[str, str]


def safe_cell(text: str) -> str:
    """Text on one line that no spreadsheet takes for a formula."""
    text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    return _FORMULA_START.sub(r"\1'", text)


class ResultTable:
    """A table on disk. `settings_id` names the settings: a table never mixes two sets."""

    def __init__(self, path: Path, notation: Notation, max_noll: int, settings_id: str) -> None:
        self.path, self._notation, self._settings = path, notation, f"v{TABLE_VERSION}-{settings_id}"
        numbers = sorted(notation.number(noll) for noll in range(2, max_noll + 1))
        self._columns = [
            *("file", "status", f"rms_{notation.unit}", "strehl", "residual", "seconds", "method", "message"),
            *(self._column(number, sigma) for sigma in ("", "_sigma") for number in numbers),
            *("fitted", "settings_id", "file_id"),
        ]
        self._rows: dict[str, _Row] = {}
        self.unwritten: list[_Row] = []
        self._finished: set[str] = set()
        self._file_ids: dict[str, str] = {}

    def _column(self, number: int, sigma: str) -> str:
        prefix = "z" if self._notation.order == "noll" else self._notation.order
        return f"{prefix}{number}{sigma}_{self._notation.unit}"

    def load(self) -> None:
        """Take over the rows of an earlier run with the same settings."""
        try:
            content = self.path.read_bytes()
            # A run that was killed may have left half a line.
            text = content[: content.rfind(b"\n") + 1].decode("utf-8-sig")
            reader = csv.DictReader(io.StringIO(text, newline=""), restval="")
            rows = list(reader)
        except (OSError, UnicodeDecodeError, csv.Error) as error:
            raise InputError(f"cannot resume {self.path}: {error}") from None
        versions = (re.match(r"v(\d{1,9})-", row.get("settings_id", "")) for row in rows)
        if (newest := max((int(match[1]) for match in versions if match), default=0)) > TABLE_VERSION:
            raise InputError(
                f"cannot resume {self.path}: it is version {newest} of the table format: upgrade"
            )
        if reader.fieldnames != self._columns:
            raise InputError(
                f"cannot resume {self.path}: its columns are not this run's; "
                "it was edited, or made with another --order, --unit or --max-noll"
            )
        if any(None in row or not row["file_id"] for row in rows):
            raise InputError(f"cannot resume {self.path}: a row was edited or is damaged")
        if any(row["settings_id"] != self._settings and row["status"] != "error" for row in rows):
            raise InputError(
                f"cannot resume {self.path}: it was made with other settings; "
                "give the same ones, or start afresh with --overwrite in place of --resume"
            )
        self._rows = {row["file"]: row for row in rows}
        self._finished = {row["file_id"] for row in self._rows.values() if row["status"] != "error"}

    def is_done(self, source: Source) -> bool:
        """Whether the table has a result for this stack, which has not changed since."""
        return self._file_id(source) in self._finished

    def _file_id(self, source: Source) -> str:
        # Taken once, before the stack is read: one that the camera is still writing is redone on resuming.
        if source.name not in self._file_ids:
            facts: list[object] = []
            for path in source.paths:
                try:
                    status = path.stat()
                    facts.append((os.path.realpath(path), status.st_size, status.st_mtime_ns))
                except OSError:
                    facts.append(str(path))
            self._file_ids[source.name] = "f" + hashlib.sha256(ascii(facts).encode()).hexdigest()[:15]
        return self._file_ids[source.name]

    def save(self, order: Sequence[Source], overwrite: bool) -> None:
        """Write the whole table atomically: rows of other stacks first, then those of `order`."""
        places = {safe_cell(source.name): place for place, source in enumerate(order)}
        rows = sorted(self._rows.values(), key=lambda row: places.get(row["file"], -1))
        write_text(
            self.path, self._lines([dict(zip(self._columns, self._columns, strict=True)), *rows]), overwrite
        )
        self.unwritten.clear()

    def add(self, source: Source, document: Mapping[str, Any]) -> None:
        """Append the row for a stack's JSON. While the file is locked it waits in `unwritten`."""
        row = {"file": safe_cell(source.name), "status": safe_cell(document["status"])}
        row |= (
            {"message": safe_cell(document["error"]["message"])}
            if "error" in document
            else self._figures(document)
        )
        self._rows[row["file"]] = row | {"settings_id": self._settings, "file_id": self._file_id(source)}
        self.unwritten.append(self._rows[row["file"]])
        try:
            with self.path.open("a", encoding="utf-8", newline="") as file:
                file.write(self._lines(self.unwritten))
            self.unwritten.clear()
        except PermissionError:
            pass  # Excel locks a table that it shows, and a look at the progress must not end the run
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}; continue with --resume") from None

    def _figures(self, document: Mapping[str, Any]) -> _Row:
        sigmas = {noll: nm for noll, nm in document["zernike_sigma_nm"].items() if nm is not None}
        result = Result.from_dict({**document, "zernike_sigma_nm": sigmas})
        order, unit = self._notation.order, self._notation.unit
        numbers = {key: document[key] for key in (f"rms_{unit}", "strehl", "residual", "seconds")}
        for suffix in ("", "_sigma"):
            values = result.zernike(order, unit, sigma=bool(suffix))
            numbers |= {self._column(number, suffix): value for number, value in values.items()}
        return {key: f"{value:.7g}" for key, value in numbers.items()} | {
            "method": safe_cell(result.method),
            "message": safe_cell(" ".join([*result.warnings, *document["notes"]])),
            "fitted": safe_cell(json.dumps(result.fitted)),
        }

    def _lines(self, rows: Iterable[_Row]) -> str:
        text = io.StringIO(newline="")
        csv.DictWriter(text, self._columns, restval="", extrasaction="ignore").writerows(rows)
        return text.getvalue()
