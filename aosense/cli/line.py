"""`aosense line`: a one-dimensional complex field from one trace with a reference."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from aosense.cli import options
from aosense.errors import InputError

EXAMPLE = """\
aosense line trace.csv --length 64 --plot field.png
aosense line camera.fits --reference pinhole.fits --wavelength 635nm --focal-length 200mm --pixel 14um
aosense line spectrum.csv --reference pulse.csv --axis-unit nm --out field.csv"""

_AXIS_UNITS_M = {"nm": 1e-9, "um": 1e-6, "m": 1.0}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("trace", metavar="TRACE", help="intensities: CSV or other text, FITS or npy")
    add("--column", type=_column, metavar="NAME", help="of a table: a header, or a place from 0")
    add = parser.add_argument_group("field and reference").add_argument
    add(
        "--length",
        type=int,
        metavar="N",
        help="samples in the field (default: the most that the trace holds)",
    )
    add("--gap", type=int, default=0, metavar="N", help="empty samples between the reference and the field")
    add(
        "--reference-side",
        choices=("before", "after"),
        default="before",
        help="of the field (default before)",
    )
    add("--reference", metavar="FILE|LEVEL", help="the trace with the field blocked")
    add("--real", action="store_true", help="the field is real")
    add = parser.add_argument_group("detector").add_argument
    add("--background", metavar="FILE|LEVEL", help="the trace with no light")
    add("--saturation", type=float, metavar="LEVEL", help="where the detector clips")
    add(
        "--centre",
        type=_centre,
        metavar="SAMPLE|middle",
        help="zero frequency (default: the middle for a camera or a spectrum, otherwise 0)",
    )
    add = parser.add_argument_group("a line camera at the focus of a lens, for positions").add_argument
    add("--wavelength", type=options.length, metavar="LENGTH", help="such as 635nm")
    add("--focal-length", type=options.length, metavar="LENGTH", help="of the lens")
    add("--pixel", type=options.length, metavar="LENGTH", help="pitch of the camera")
    add = parser.add_argument_group("a spectrum, for delays").add_argument
    add("--axis-unit", choices=tuple(_AXIS_UNITS_M), help="the first column holds wavelengths in this unit")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as one JSON document")
    add("--out", metavar="FILE.csv", help="write the field")
    add("--plot", metavar="FILE.png", help="plot the trace, the amplitude and the phase (PNG, PDF or SVG)")
    add("--overwrite", action="store_true", help="replace existing files")


def run(args: argparse.Namespace) -> int:
    from aosense.io.line_files import write_field
    from aosense.io.traces import read_trace
    from aosense.line import recover_line
    from aosense.reports.line_picture import write_line_picture

    _check_outputs(args)
    trace = read_trace(args.trace, args.column)
    step_m = _step_m(args, len(trace))
    result = recover_line(
        trace,
        args.length,
        gap=args.gap,
        reference_side=args.reference_side,
        reference_intensity=_level_or_trace(args.reference, args.column),
        background=0.0 if args.background is None else _level_or_trace(args.background, args.column),
        centre="middle" if step_m and args.centre is None else args.centre,
        real=args.real,
        wavelengths=_wavelengths_m(args, trace),
        saturation=args.saturation,
    )
    if args.out:
        write_field(args.out, result, step_m, args.overwrite)
    if args.plot:
        write_line_picture(args.plot, result, step_m, args.overwrite)
    document = result.to_dict(samples=args.json) | {"step_m": step_m}
    print(json.dumps(document, allow_nan=False) if args.json else _summary(document, args))
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return 0


def _column(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _centre(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _check_outputs(args: argparse.Namespace) -> None:
    from aosense.io.atomic import check_writable

    if args.out and Path(args.out).suffix.lower() not in (".csv", ".txt"):
        raise InputError(
            f"cannot write {args.out}: the field is a table, whose name must end in .csv or .txt"
        )
    if args.plot:
        from aosense.reports.pictures import picture_format

        picture_format(args.plot)
    inputs = {Path(name).resolve() for name in (args.trace, args.reference, args.background) if name}
    for name in filter(None, (args.out, args.plot)):
        if Path(name).resolve() in inputs:
            raise InputError(f"cannot write {name}: it is one of the inputs")
        check_writable(name, args.overwrite)


def _level_or_trace(text: str | None, column: int | str | None) -> Any:
    from aosense.io.traces import read_trace

    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        pass
    try:
        return read_trace(text)
    except InputError:
        return read_trace(text, column)  # a wide table, laid out like the trace's


def _wavelengths_m(args: argparse.Namespace, trace: Any) -> Any:
    from aosense.io.traces import read_trace

    if not args.axis_unit:
        return None
    axis = read_trace(args.trace, 0)
    if len(axis) != len(trace) or (axis == trace).all():
        raise InputError(f"--axis-unit needs a column of wavelengths before the intensities in {args.trace}")
    return axis.astype(float) * _AXIS_UNITS_M[args.axis_unit]


def _step_m(args: argparse.Namespace, samples: int) -> float | None:
    geometry = (args.wavelength, args.focal_length, args.pixel)
    if all(value is None for value in geometry):
        return None
    if args.axis_unit:
        raise InputError(
            "--axis-unit is for a spectrum, and --wavelength, --focal-length and --pixel for a camera"
        )
    if not all(value is not None and 1e-12 <= value <= 1e3 for value in geometry):
        raise InputError("positions need all of --wavelength, --focal-length and --pixel, each above zero")
    return args.wavelength * args.focal_length / (max(samples, 1) * args.pixel)


def _summary(document: dict[str, Any], args: argparse.Namespace) -> str:
    field = f"{document['length']} samples"
    if document["step_m"]:
        field += f", {document['step_m'] * 1e6:.4g} um apart"
    if document["step_s"]:
        field += f", {document['step_s'] * 1e15:.4g} fs apart"
    if document["field_sigma"] is not None:
        field += f", each within {document['field_sigma']:.2g} (RMS)"
    reference = f"amplitude {document['reference_amplitude']:.5g}, margin {document['reference_margin']:.3g}"
    rows = {
        "status": document["status"],
        "field": field,
        "reference": reference,
        "residual": f"{document['residual']:.2g}",
    }
    if written := ", ".join(filter(None, (args.out, args.plot))):
        rows["wrote"] = written
    else:
        rows["next"] = "--plot FILE.png, --out FILE.csv or --json gives the amplitude and phase"
    return "\n".join(f"{name:<11}{value}" for name, value in rows.items())
