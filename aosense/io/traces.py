"""Traces for `aosense line`, from text, FITS, npy or an image of one row."""

from pathlib import Path

import numpy as np

from aosense.errors import InputError
from aosense.io.atomic import PathLike
from aosense.io.formats import read_pixels
from aosense.io.formats.base import describe_shape, reading
from aosense.io.text import find_column, read_column, read_table

_NOT_TEXT = (b"\x93NUMPY", b"SIMPLE", b"\x1f\x8b", b"II*\0", b"MM\0*", b"\x89PNG")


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
            column = find_column(column, names)
        if not 0 <= column < table.shape[1]:
            raise InputError(f"{path} has no column {column}: it has {table.shape[1]}, counted from 0")
        return table[:, column]
    if table.ndim == 2 and table.shape[1] == 1:
        return table[:, 0]
    if table.ndim == 2 and table.shape[1] == 2:
        for axis in (0, 1):
            if _is_axis(table[:, axis]):
                return table[:, 1 - axis]
    cure = "choose with --column" if table.ndim == 2 else "save one row of it on its own"
    raise InputError(f"{path} holds {describe_shape(values.shape)} numbers, not one trace: {cure}")


def _is_axis(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return bool((steps > 0).all() or (steps < 0).all())
