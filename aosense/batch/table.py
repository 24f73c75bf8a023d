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

_PARTS = ("dataset", "position", "time")
_BEST, _ANNULAR = "best_focus_", "annular_"
_Row = dict[str, str]


def safe_cell(text: str) -> str:
    """Text on one line that no spreadsheet takes for a formula."""
    text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    return _FORMULA_START.sub(r"\1'", text)


def _without_null(value: Any) -> Any:
    """JSON has null for an error bar that is not known."""
    if isinstance(value, Mapping):
        return {
            key: item if key == "fitted" else _without_null(item)
            for key, item in value.items()
            if item is not None
        }
    return [_without_null(item) for item in value] if isinstance(value, list) else value


class ResultTable:
    """A table on disk. `settings_id` names the settings: a table never mixes two sets."""

    def __init__(self, path: Path, notation: Notation, max_noll: int, settings_id: str) -> None:
        self.path, self._notation, self._settings = path, notation, f"v{TABLE_VERSION}-{settings_id}"
        nolls, rms = sorted(range(2, max_noll + 1), key=notation.number), f"rms_{notation.unit}"
        modes = [notation.column(noll) for noll in nolls]
        sigmas = [notation.column(noll, sigma=True) for noll in nolls]
        focus = [f"{_BEST}{name}" for name in ("z_m", rms, "strehl", *modes, *sigmas)]
        annular = [f"{_ANNULAR}{name}" for name in modes]
        self._every_column = [
            *("file", "status", *_PARTS, *focus),
            *(rms, "strehl", "residual", "seconds", "method", "message", *modes, *sigmas),
            *(*annular, "beads_used", "fitted", "settings_id", "file_id"),
        ]
        # A table has these only once a row has something to put in them.
        self._absent = {*_PARTS, *focus, *annular, "beads_used"}
        self._header_is_stale = False
        self._rows: dict[str, _Row] = {}
        self.unwritten: list[_Row] = []
        self._finished: set[str] = set()
        self._file_ids: dict[str, str] = {}

    @property
    def _columns(self) -> list[str]:
        return [name for name in self._every_column if name not in self._absent]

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
        self._absent -= set(reader.fieldnames or ())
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
        if source.title not in self._file_ids:
            facts: list[object] = [*source.part.options]
            for path in source.paths:
                try:
                    status = path.stat()
                    facts.append((os.path.realpath(path), status.st_size, status.st_mtime_ns))
                except OSError:
                    facts.append(str(path))
            self._file_ids[source.title] = "f" + hashlib.sha256(ascii(facts).encode()).hexdigest()[:15]
        return self._file_ids[source.title]

    def save(self, order: Sequence[Source], overwrite: bool) -> None:
        """Write the whole table atomically: rows of other stacks first, then those of `order`."""
        places = {safe_cell(source.title): place for place, source in enumerate(order)}
        rows = sorted(self._rows.values(), key=lambda row: places.get(row["file"], -1))
        write_text(
            self.path, self._lines([dict(zip(self._columns, self._columns, strict=True)), *rows]), overwrite
        )
        self.unwritten.clear()
        self._header_is_stale = False

    def add(self, source: Source, document: Mapping[str, Any]) -> None:
        """Append the row for a stack's JSON. While the file is locked it waits in `unwritten`."""
        row = {"file": safe_cell(source.title), "status": safe_cell(document["status"])}
        row |= (
            {"message": safe_cell(document["error"]["message"])}
            if "error" in document
            else self._figures(document)
        )
        row |= {name: safe_cell(str(value)) for name, value in source.part.options}
        self._header_is_stale |= not self._absent.isdisjoint(row)
        self._absent -= row.keys()
        self._rows[row["file"]] = row | {"settings_id": self._settings, "file_id": self._file_id(source)}
        self.unwritten.append(self._rows[row["file"]])
        try:
            with self.path.open("a", encoding="utf-8", newline="") as file:
                file.write("" if self._header_is_stale else self._lines(self.unwritten))
            if self._header_is_stale:
                self.save([], overwrite=True)
            self.unwritten.clear()
        except PermissionError:
            pass  # Excel locks a table that it shows, and a look at the progress must not end the run
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}; continue with --resume") from None

    def _figures(self, document: Mapping[str, Any]) -> _Row:
        result = Result.from_dict(_without_null(document))
        numbers = self._wavefront(result) | {"residual": result.residual, "seconds": result.seconds}
        if result.best_focus is not None:
            best = {"z_m": result.best_focus["z_m"], **self._wavefront(result.at_best_focus())}
            numbers |= {f"{_BEST}{name}": value for name, value in best.items()}
        scale = self._notation.per_nm(result)
        numbers |= {
            f"{_ANNULAR}{self._notation.column(noll)}": scale * nm for noll, nm in result.annular_nm.items()
        }
        if result.beads:
            numbers["beads_used"] = sum(bead["used"] for bead in result.beads)
        return {key: f"{value:.{9 if key.endswith('_m') else 7}g}" for key, value in numbers.items()} | {
            "method": safe_cell(result.method),
            "message": safe_cell(" ".join([*result.warnings, *document["notes"]])),
            "fitted": safe_cell(json.dumps(result.fitted)),
        }

    def _wavefront(self, result: Result) -> dict[str, float]:
        scale = self._notation.per_nm(result)
        numbers = {f"rms_{self._notation.unit}": scale * result.rms_nm, "strehl": result.strehl}
        for sigma, values_nm in ((False, result.zernike_nm), (True, result.zernike_sigma_nm)):
            numbers |= {self._notation.column(noll, sigma): scale * nm for noll, nm in values_nm.items()}
        return numbers

    def _lines(self, rows: Iterable[_Row]) -> str:
        text = io.StringIO(newline="")
        csv.DictWriter(text, self._columns, restval="", extrasaction="ignore").writerows(rows)
        return text.getvalue()
