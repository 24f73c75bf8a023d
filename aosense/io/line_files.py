"""Traces for `aosense line`, and its result as a table and a plot."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from aosense.errors import InputError, unknown_name
from aosense.io.atomic import PathLike, atomic_write, write_text
from aosense.io.formats import read_pixels
from aosense.io.formats.base import describe_shape, reading
from aosense.io.text import read_column, read_table
from aosense.line import LineResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOT_TEXT = (b"\x93NUMPY", b"SIMPLE", b"\x1f\x8b", b"II*\0", b"MM\0*", b"\x89PNG")
_AXIS_UNITS = {
    "m": ((1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm")),
    "s": ((1e-9, "ns"), (1e-12, "ps"), (1e-15, "fs")),
}


def read_trace(path: PathLike, column: int | str | None = None) -> np.ndarray:
    """One trace from text, FITS or npy: the only row or column, or the one beside a rising or falling axis.

    `column` picks from a table, by its header or its place from 0.
    """
    trace = _read(path, column)
    if column is None and len(trace) > 8 and _is_axis(trace):
        raise InputError(f"{path} holds only an axis: its numbers rise or fall all the way, with no fringes")
    return trace


def _read(path: PathLike, column: int | str | None) -> np.ndarray:
    with reading(Path(path)):
        if Path(path).exists() and not Path(path).is_file():
            raise InputError("it is not a regular file")
        with Path(path).open("rb") as file:
            start = file.read(8)
    if start.startswith((b"SIMPLE", b"\x1f\x8b")):
        return _pick(path, *_read_fits(Path(path)), column)
    if start.startswith(_NOT_TEXT):
        return _pick(path, read_pixels(Path(path)).array, (), column)
    try:
        return read_column(path, column)
    except InputError:
        # A spectrometer's axis is not evenly spaced, which `read_column` asks for.
        values, names = read_table(path)
        if column is not None or values.shape[1] == 1:
            raise
        return _pick(path, values, names, None)


def _read_fits(path: Path) -> tuple[np.ndarray, tuple[str, ...]]:
    from aosense.io.formats.fits import open_fits

    with reading(path), open_fits(path) as units:
        for unit in units:
            if unit.data is None or not unit.data.size:
                continue
            if unit.is_image:
                return np.array(unit.data), ()
            names = tuple(name for name in unit.data.names if unit.data[name].dtype.kind in "uif")
            return np.column_stack([np.ravel(unit.data[name]) for name in names]), names
        raise InputError("it holds no data")


def _pick(path: PathLike, values: np.ndarray, names: tuple[str, ...], column: int | str | None) -> np.ndarray:
    table = np.atleast_1d(np.squeeze(values))
    if table.ndim == 1:
        table = table[:, None]
    elif table.ndim == 2 and not names and len(table) < min(4, table.shape[1]):
        table = table.T
    if table.ndim == 2 and column is not None:
        if isinstance(column, str):
            folded = [name.casefold() for name in names]
            if column.casefold() not in folded:
                raise unknown_name("column", column, names)
            column = folded.index(column.casefold())
        if not 0 <= column < table.shape[1]:
            raise InputError(f"{path} has no column {column}: it has {table.shape[1]}, counted from 0")
        return table[:, column]
    if table.ndim == 2 and table.shape[1] == 1:
        return table[:, 0]
    if table.ndim == 2 and table.shape[1] == 2:
        for axis in (0, 1):
            if _is_axis(table[:, axis]):
                return table[:, 1 - axis]
    raise InputError(
        f"{path} holds {describe_shape(values.shape)} numbers, not one trace: choose with --column"
    )


def _is_axis(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return bool((steps > 0).all() or (steps < 0).all())


def write_field(
    path: PathLike, result: LineResult, step_m: float | None = None, overwrite: bool = False
) -> None:
    """The field as CSV, one sample a row, under comments that give the format, status and warnings."""
    columns = {"offset": result.offsets}
    if result.step_s or step_m:
        columns["delay_s" if result.step_s else "position_m"] = result.offsets * (result.step_s or step_m)
    field = result.field
    columns |= {"amplitude": abs(field), "phase_rad": np.angle(field), "real": field.real, "imag": field.imag}
    comments = ["aosense line field, version 1", f"status: {result.status}", *result.warnings]
    header = "".join(f"# {comment}\n" for comment in comments) + ",".join(columns)
    text = io.StringIO()
    np.savetxt(text, np.column_stack(list(columns.values())), "%.12g", ",", header=header, comments="")
    write_text(path, text.getvalue(), overwrite)


def write_line_picture(
    path: PathLike, result: LineResult, step_m: float | None = None, overwrite: bool = False
) -> None:
    """The trace beside its model, and the field's amplitude and phase, as PNG, PDF or SVG."""
    from aosense.io.pictures import picture_format

    kind = picture_format(path)
    with atomic_write(path, overwrite) as file:
        _figure(result, step_m).savefig(file, format=kind, dpi=150)


def _figure(result: LineResult, step_m: float | None) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 7), layout="constrained")
    trace, amplitude, phase = figure.subplots(3)
    trace.plot(result.measured, color="0.65", linewidth=2.2, label="measured")
    trace.plot(result.model, color="C0", linewidth=0.8, label="model")
    trace.set(xlabel="sample, by rising frequency" if result.step_s else "sample", ylabel="intensity")
    trace.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    places, label = _axis(result, step_m)
    sizes = np.abs(result.field)
    marker = "." if len(sizes) <= 256 else ""
    amplitude.plot(places, sizes, marker=marker, linewidth=1)
    if result.field_sigma:
        amplitude.fill_between(
            places, sizes - result.field_sigma, sizes + result.field_sigma, alpha=0.25, lw=0
        )
    amplitude.set(ylabel="amplitude", ylim=(0, None))
    amplitude.tick_params(labelbottom=False)
    # Where there is no light the phase is noise, and would hide the rest.
    lit = sizes >= min(max(3 * (result.field_sigma or 0), 0.02 * sizes.max()), 0.5 * sizes.max())
    phase.sharex(amplitude)
    phase.plot(places[lit], np.angle(result.field[lit]), ".", markersize=5 if marker else 1.5)
    phase.set(xlabel=label, ylabel="phase (rad)", ylim=(-3.4, 3.4))
    phase.set_yticks([-np.pi, 0, np.pi], ["−π", "0", "π"])
    title = f"{result.status}: reference margin {result.reference_margin:.3g}, residual {result.residual:.2g}"
    figure.suptitle(title, color="black" if result.status == "ok" else "#b2182b")
    return figure


def _axis(result: LineResult, step_m: float | None) -> tuple[np.ndarray, str]:
    step, kind, name = (result.step_s, "s", "delay") if result.step_s else (step_m, "m", "position")
    if not step:
        return result.offsets, "samples from the reference"
    reach = np.abs(result.offsets).max() * step
    scale, unit = next((pair for pair in _AXIS_UNITS[kind] if reach >= 2 * pair[0]), _AXIS_UNITS[kind][-1])
    return result.offsets * step / scale, f"{name} from the reference ({unit})"
