"""The part of `aosense estimate` that runs many stacks: progress, the table and the tally."""

import argparse
import json
import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aosense.errors import InputError

if TYPE_CHECKING:
    from aosense.batch.job import Job, Task
    from aosense.batch.sources import Source
    from aosense.batch.table import ResultTable

_MOST_NOTES = 10
_SHOWN_MODES = (5, 6, 7, 8, 11)


def check_outputs(task: "Task") -> None:
    """Refuse before the solve what could not be written after it."""
    from aosense.io.atomic import check_writable
    from aosense.reports.pictures import picture_format

    for path in (task.out, task.plot, task.beads, task.curves):
        if path is not None:
            check_writable(path, task.overwrite)
    if task.plot is not None:
        picture_format(task.plot)
    if task.out is not None and task.out.suffix.lower() not in (".fits", ".fit", ".fts"):
        raise InputError(f"cannot write {task.out}: a result is FITS, so its name must end in .fits")


def open_table(args: argparse.Namespace, job: "Job") -> "ResultTable | None":
    """The table that --csv asks for, with its earlier rows under --resume. Nothing is written yet."""
    from aosense.batch.table import ResultTable
    from aosense.io.atomic import check_writable

    if args.csv is None:
        return None
    if os.path.isfile(args.csv) and not (args.overwrite or args.resume):  # noqa: PTH113 (never raises)
        raise InputError(f"{args.csv} exists: continue it with --resume, or replace it with --overwrite")
    check_writable(args.csv, args.overwrite or args.resume)
    table = ResultTable(args.csv, job.notation, job.check().max_noll, job.fingerprint())
    if args.resume and args.csv.exists():
        table.load()
    return table


def run_batch(args: argparse.Namespace, job: "Job", sources: Sequence["Source"], into_folders: bool) -> int:
    """Exit status: 0 if every stack gave a result, 2 if one was bad input, else 1."""
    from aosense.batch.workers import run_locally, run_on_cluster

    job.check()
    resumed = args.resume and args.csv.exists()
    table = open_table(args, job)
    # A run that was killed may have written a stack's files but not its row.
    tasks = _tasks(args, sources, into_folders, args.overwrite or resumed)
    tasks = [task for task in tasks if table is None or not table.is_done(task.source)]
    for task in tasks:
        check_outputs(task)
    if table is not None:
        table.save(sources, args.overwrite or resumed)
    report = _Report(args, job, skipped=len(sources) - len(tasks))
    outcomes = (
        run_on_cluster(job, tasks, args.scheduler) if args.scheduler else run_locally(job, tasks, args.jobs)
    )
    with closing(outcomes), _progress(len(sources), report.skipped) as advance:
        for place, document in outcomes:
            if table is not None:
                table.add(tasks[place].source, document)
                if len(table.unwritten) == 1:
                    print(f"aosense: {args.csv} is locked: close it before the run ends", file=sys.stderr)
            report.add(place, document)
            advance()
    if table is not None:
        table.save(sources, overwrite=True)
    return report.finish()


def _tasks(
    args: argparse.Namespace, sources: Sequence["Source"], into_folders: bool, overwrite: bool
) -> list["Task"]:
    from aosense.batch.job import Task
    from aosense.batch.sources import output_stems
    from aosense.io.folders import OUTPUT_MARK

    named = {"--out": args.out, "--plot": args.plot, "--beads": args.beads}
    if not into_folders and (len(sources) == 1 or all(path.suffix for path in named.values() if path)):
        # The times or positions of one file: each adds its mark to the names that were given.
        marks = [source.mark * (len(sources) > 1) for source in sources]
        files = ([path and path.with_stem(path.stem + mark) for path in named.values()] for mark in marks)
        return [
            Task(source, out, plot, overwrite, beads)
            for source, (out, plot, beads) in zip(sources, files, strict=True)
        ]
    for flag, folder in named.items():
        if folder is not None:
            _make_folder(flag, folder, len(sources))
    return [
        Task(
            source,
            args.out and args.out / f"{stem}{OUTPUT_MARK}.fits",
            args.plot and args.plot / f"{stem}{OUTPUT_MARK}.png",
            overwrite,
            args.beads and args.beads / f"{stem}.beads{OUTPUT_MARK}.csv",
        )
        for source, stem in zip(sources, output_stems(sources), strict=True)
    ]


def _make_folder(flag: str, folder: Path, stacks: int) -> None:
    if folder.suffix.lower() in (".fits", ".fit", ".fts", ".png", ".pdf", ".svg", ".csv"):
        raise InputError(f"this is a batch of {stacks}, so {flag} must name a folder, not {folder}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


@contextmanager
def _progress(total: int, done: int) -> Iterator[Any]:
    """A bar on a terminal, and in a log a line for each tenth of a long run."""
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
    on_terminal = sys.stderr.isatty()
    with progress.Progress(
        "Estimating",
        *columns,
        console=Console(stderr=True, soft_wrap=True),
        disable=not on_terminal,
        transient=True,
        # Lines for a terminal go above the bar; lines for a file or a pipe must not be taken from it.
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        entry = bar.add_task("", total=total, completed=done)

        def advance() -> None:
            nonlocal done
            done += 1
            bar.advance(entry)
            if not on_terminal and total >= 50 and done % (total // 10) == 0:
                print(f"aosense: {done} of {total} stacks", file=sys.stderr, flush=True)

        yield advance


class _Report:
    """Failures and notes on standard error as they come; results on standard output."""

    def __init__(self, args: argparse.Namespace, job: "Job", skipped: int) -> None:
        self._args, self._notation, self.skipped = args, job.notation, skipped
        self._documents: dict[int, dict[str, Any]] = {}
        self._statuses: Counter[str] = Counter()
        self._codes: set[str] = set()
        self._notes: set[str] = set()

    def add(self, place: int, document: dict[str, Any]) -> None:
        name = document["file"]
        self._statuses[document["status"]] += 1
        if self._args.json:
            self._documents[place] = document
        if "error" in document:
            self._codes.add(document["error"]["code"])
            message = " ".join(document["error"]["message"].splitlines())
            print(f"aosense: {message if name in message else f'{name}: {message}'}", file=sys.stderr)
            return
        for note in document["notes"]:
            if note not in self._notes and len(self._notes) < _MOST_NOTES:
                self._notes.add(note)
                print(f"aosense: note, first for {name}: {note}", file=sys.stderr)
        if not self._args.json and self._args.csv is None:
            print(self._line(document), flush=True)

    def _line(self, document: dict[str, Any]) -> str:
        lead, notation = document.get("best_focus", document), self._notation
        rms = f"{lead[f'rms_{notation.unit}']:#9.4g} {notation.unit} RMS"
        line = f"{document['status']:<15}{rms}  Strehl {lead['strehl']:.3f}"
        line += f"{' at best focus' * (lead is not document)}  {document['file']}"
        if document.keys() & {"time", "position", "dataset"}:
            # The same modes on every line, so that a change between them shows.
            scale = lead[f"rms_{notation.unit}"] / (lead["rms_nm"] or 1.0)
            modes = {
                noll: nm for noll in _SHOWN_MODES if (nm := lead["zernike_nm"].get(str(noll))) is not None
            }
            line += "".join(
                f"  Z{notation.number(noll)} {scale * nm:+.{notation.decimals}f}"
                for noll, nm in modes.items()
            )
        return line

    def finish(self) -> int:
        counts = [f"{count} {status}" for status, count in self._statuses.most_common()]
        counts += [f"{self.skipped} done before"] * bool(self.skipped)
        total = self._statuses.total() + self.skipped
        tally = f"{total} stack{'s' * (total != 1)}: {', '.join(counts)}."
        tally += f" The table is {self._args.csv}." if self._args.csv else ""
        print(tally, file=sys.stderr if self._args.json else sys.stdout)
        if self._args.json:
            results = [self._documents[place] for place in sorted(self._documents)]
            document = {"results": results, "failed": self._statuses["error"], "skipped": self.skipped}
            print(json.dumps(document, allow_nan=False))
        return 0 if not self._codes else 2 if "bad_input" in self._codes else 1
