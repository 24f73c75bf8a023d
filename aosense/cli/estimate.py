"""`aosense estimate`: the wavefront of one stack, or of thousands."""

import argparse
import json
import os
import re
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aosense.cli import options
from aosense.errors import InputError, ServiceError

if TYPE_CHECKING:
    from aosense import Estimator, Result
    from aosense.batch.job import Job, Solved
    from aosense.batch.sources import Source
    from aosense.estimation.progress import Progress

EXAMPLE = """\
aosense estimate stack.fits --wavelength 635nm --f-number 20 --pixel 5.86um --defocus=-150nm,0nm,150nm
aosense estimate bead.tif --wavelength 520nm --na 0.85 --pixel 130nm --z-step 300nm --plot bead.png
aosense estimate night/ --bench bench.toml --jobs 4 --csv night.csv --resume"""

_BUSY_WAITS_S = (0.1, 0.3, 1.0, 3.0, 10.0)


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 1 <= int(text[:9]) <= 100_000):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 100000")
    return int(text)


def _number_or_name(text: str) -> int | str:
    return int(text) if re.fullmatch(r"[-+]?[0-9]{1,9}", text) else text


def _time(text: str) -> int | str:
    if isinstance(time := _number_or_name(text), str) and time != "sum":
        raise argparse.ArgumentTypeError(f'{text!r} is not a number from 0, or "sum"')
    return time


def _region(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"( *[0-9]{1,6} *,){3} *[0-9]{1,6} *", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not X,Y,WIDTH,HEIGHT in pixels, such as 100,80,256,256"
        )
    return tuple(map(int, text.split(",")))


def _modes(text: str) -> list[int]:
    from aosense.checks import integer_within
    from aosense.estimation.setup import MAX_NOLL
    from aosense.optics.mode_lists import parse_modes

    return [integer_within(noll, "a mode to leave out", 1, MAX_NOLL) for noll in parse_modes(text)]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "aosense estimate STACK... [options]"
    add = parser.add_argument
    add(
        "stacks",
        nargs="+",
        metavar="STACK",
        help="a FITS, TIFF, ND2, CZI, LIF, MRC, DeltaVision, OME-Zarr, SER, NumPy, HDF5 or MATLAB file. "
        "Several files, or a folder, are one stack if they hold a frame each, and otherwise a batch",
    )
    add("--bench", metavar="FILE.toml", help="settings that no flag gives; the stack's header gives the rest")
    add("--service", metavar="ADDRESS", help="solve in `aosense serve`, such as tcp://127.0.0.1:5555")
    add(
        "--timeout",
        type=options.duration,
        default=120.0,
        metavar="TIME",
        help="of the service (default 120s)",
    )
    options.add_optics(parser)
    options.add_planes(parser, from_stack=True)
    options.add_detector(parser)
    add = options.add_fitting(parser).add_argument
    add("--spot", type=options.place, metavar="X,Y", help="fit only the spot nearest to this column and row")
    add("--start", metavar="RESULT.fits", help="an earlier result to start from")

    add = parser.add_argument_group("extended scenes").add_argument
    add(
        "--scene",
        choices=("point", "extended"),
        help="a point source or separate beads (default), or an object such as cells",
    )
    add(
        "--region",
        type=_region,
        metavar="X,Y,WIDTH,HEIGHT",
        help="the pixels of a scene to fit (default: where the detail is)",
    )
    add(
        "--tiles",
        type=_count,
        nargs="?",
        const=3,
        metavar="N",
        help="map the aberration across a scene, in N x N tiles (3 if N is left out)",
    )

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON document in place of the summary")
    add("--out", type=Path, metavar="FILE.fits", help="save the result; for a batch, a folder")
    add("--plot", type=Path, metavar="FILE.png", help="save a figure (or .pdf, .svg); for a batch, a folder")
    add("--csv", type=Path, metavar="FILE.csv", help="save a table with a row for each stack")
    add(
        "--beads",
        type=Path,
        metavar="FILE.csv",
        help="save a table of a field's beads; for a batch, a folder",
    )
    add("--curves", type=Path, metavar="FILE.csv", help="save the profiles, MTF and encircled energy")
    add("--reference", metavar="RESULT.fits", help="subtract this wavefront from all but the file of --out")
    add(
        "--without",
        type=options.flag_type(_modes),
        default=(),
        metavar="4,11",
        help="also give the RMS, PV and Strehl ratio without these Noll indices",
    )
    add("--order", choices=("noll", "ansi", "fringe"), default="noll", type=str.lower, help="default noll")
    add("--unit", choices=("nm", "waves", "rad"), default="nm", help="default nm")
    add("--overwrite", action="store_true", help="replace files that exist")

    group = parser.add_argument_group("what a file leaves open (a message says when one is needed)")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add(
        "--dataset",
        metavar="NAME",
        help="the array, variable or extension with the frames; a list, for one a plane",
    )
    add("--axes", metavar="LETTERS", help="the array's axes: z plane, t repeat, c channel, y, x")
    add("--channel", type=_number_or_name, metavar="N", help="the colour channel to use, from 0 or by name")
    add("--time", type=_time, metavar="N", help='one time of a time-lapse, from 0, or "sum" (default: each)')
    add("--position", type=int, metavar="N", help="one stage position, from 0 (default: each)")
    add("--repeats", type=_count, default=1, metavar="N", help="frames in a row at each position")
    add("--sweeps", type=_count, default=1, metavar="N", help="passes through all the positions")
    add("--file-order", choices=("natural", "given"), help="of a list of single frames")
    grouping: dict[str, Any] = {"dest": "grouping", "action": "store_const"}
    either("--one-stack", const="one", help="each file holds the repeats of one plane", **grouping)
    either("--batch", const="each", help="each file is a stack, even of one frame", **grouping)

    group = parser.add_argument_group("batch")
    either = group.add_mutually_exclusive_group().add_argument
    either("--jobs", type=_count, default=1, metavar="N", help="processes to solve on (default 1)")
    either("--scheduler", metavar="ADDRESS", help="solve on this Dask cluster")
    group.add_argument(
        "--resume", action="store_true", help="skip the stacks that the --csv table already has"
    )


def run(args: argparse.Namespace) -> int:
    from aosense.batch.sources import find_stacks, split_into_parts
    from aosense.cli.batch import run_batch
    from aosense.io.folders import expand

    if args.resume and args.csv is None:
        raise InputError("--resume needs the table of the earlier run: give --csv")
    job = _job(args)
    named = (args.pupil, args.dark, args.flat, args.bad_pixels, args.diversity, args.spectrum, args.bench)
    inputs = [Path(path) for path in (*named, args.reference) if path]
    outputs = _outputs(args)
    # An earlier run's output may lie among the frames. A frame that --out names by mistake is still a frame.
    not_stacks = [*inputs, *(path for path in outputs if not _holds_frames(job, path))]
    paths = expand(args.stacks)
    sources, is_batch = find_stacks(paths, job.read, args.grouping, not_stacks)
    _refuse_to_replace(outputs, [*inputs, *paths, *(path for source in sources for path in source.paths)])
    sources = split_into_parts(sources, job.read_options)
    if is_batch or len(sources) > 1 or args.scheduler or args.resume:
        if args.curves is not None:
            raise InputError("--curves is for one stack: choose one, or use aosense.reports.analysis")
        return run_batch(args, job, sources, is_batch)
    return _run_one(args, job, sources[0])


def _outputs(args: argparse.Namespace) -> list[Path]:
    return [path for path in (args.out, args.plot, args.csv, args.beads, args.curves) if path]


def _job(args: argparse.Namespace) -> "Job":
    from aosense.batch.job import Job
    from aosense.io.results import read_result
    from aosense.reports.analysis.reference import require_trusted
    from aosense.reports.summary import Notation

    bench, start = {}, None
    if args.bench is not None:
        from aosense.io.bench_file import load_bench
        from aosense.io.merge import bench_settings

        bench = bench_settings(load_bench(args.bench))
    if args.start is not None:
        start = read_result(args.start)
    solve = None
    if args.service is not None:
        from aosense.service import Client

        Client(args.service, args.timeout).close()  # checks the address and the key; connects to nothing
        solve = partial(_ask_service, args.service, args.timeout)
    reading = {name: getattr(args, name) for name in ("dataset", "axes", "channel", "file_order")}
    # Left out unless given, so that a table of the first release keeps its fingerprint.
    reading |= {name: value for name in ("time", "position") if (value := getattr(args, name)) is not None}
    notation = Notation(args.order, args.unit)
    job = Job(options.given(args), bench, reading, args.repeats, args.sweeps, start, notation, solve)
    reference = args.reference and require_trusted(read_result(args.reference), args.reference)
    return replace(job, reference=reference or None, without=tuple(args.without))


def _ask_service(
    address: str,
    timeout_s: float,
    estimator: "Estimator",
    frames: Any,
    start: "Result | None",
    *,
    progress: "Progress | None" = None,
) -> "Result":
    from aosense.service import Client

    with Client(address, timeout_s) as client:
        for wait_s in _BUSY_WAITS_S:
            try:
                return client.estimate(estimator, frames, start, progress=progress)
            except ServiceError as error:
                if error.code != "busy":
                    raise
            if progress is not None:
                progress("Waiting for a busy service", 0.0)
            time.sleep(wait_s)
        return client.estimate(estimator, frames, start, progress=progress)


def _holds_frames(job: "Job", path: Path) -> bool:
    try:
        return os.path.isfile(path) and job.read(path).frames.size > 0  # noqa: PTH113 (never raises)
    except InputError:
        return False


def _refuse_to_replace(outputs: list[Path], inputs: list[Path]) -> None:
    """Not even --overwrite lets a result take the place of a measurement."""
    files = [path for path in outputs if not os.path.isdir(path)]  # noqa: PTH112 (never raises)
    named = [os.path.realpath(path) for path in files if path.suffix]
    if len(set(named)) < len(named):
        raise InputError("--out, --plot and --csv need different names, and so do --beads and --curves")
    for output in filter(os.path.exists, files):
        if any(output.samefile(path) for path in filter(os.path.exists, inputs)):
            raise InputError(f"{output} is one of the inputs: choose another name")


def _run_one(args: argparse.Namespace, job: "Job", source: "Source") -> int:
    from aosense import Estimator
    from aosense.batch.job import Task
    from aosense.cli.batch import check_outputs, open_table
    from aosense.cli.waiting import shown_progress

    task = Task(source, args.out, args.plot, args.overwrite, args.beads, args.curves)
    check_outputs(task)
    table = open_table(args, job)
    solve: Callable[..., Result] = job.solve or Estimator.estimate
    with shown_progress() as progress:

        def solve_watched(*arguments: Any) -> "Result":
            progress("Starting", 0.0)
            return solve(*arguments, progress=progress)

        solved = replace(job, solve=solve_watched).run(task)
    if table is not None:
        table.save([], args.overwrite)
        table.add(source, solved.document)
        table.save([source], overwrite=True)
    if args.json:
        for note in solved.merged.notes:
            print(f"aosense: note: {note}", file=sys.stderr)
        print(json.dumps(solved.document, allow_nan=False))
    else:
        print(_summary(solved, job, _outputs(args)))
    return 0


def _summary(solved: "Solved", job: "Job", written: list[Path]) -> str:
    from aosense.io.formats.base import describe_shape
    from aosense.io.merge import SOURCE_TITLES
    from aosense.io.settings import describe
    from aosense.reports.summary import summary_text

    merged = solved.merged
    details = [("Stack", f"{solved.document['file']}, {describe_shape(merged.stack.frames.shape)}")]
    for source in SOURCE_TITLES:
        if used := {name: value for name, value in merged.settings.items() if merged.sources[name] == source}:
            details.append((source.title(), describe(used)))
    details += [("Wrote", str(path)) for path in written]
    return summary_text(solved.result, job.notation, merged.notes, details, job.without)
