"""One list of numbers, from text, NumPy, MATLAB, HDF5 or FITS."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from aosense.errors import InputError, unknown_name
from aosense.io.atomic import PathLike
from aosense.io.formats.arrays import Chooser, load_hdf5, load_matlab, read_npy
from aosense.io.formats.base import reading
from aosense.io.formats.fits import open_fits
from aosense.io.text import read_column, read_table

_NUMBERING = re.compile(
    r"(?i)(?:(?:act(?:uator)?|electrode|segment|channel)[ _.]*)?(?:no|nr|number|index|id)?\.?"
)
_HDF5 = b"\x89HDF"


def read_vector(path: PathLike, length: int, dataset: str | None = None) -> np.ndarray:
    """The file's numbers as float64. Among several arrays, the one named `dataset`, or else of `length`."""
    path = Path(path)
    choose = partial(_choose, length=length, dataset=dataset)
    with reading(path):
        if (values := binary_array(path, choose)) is not None:
            if values.dtype.kind not in "iuf" or sum(side > 1 for side in values.shape) > 1:
                raise InputError(
                    f"it holds {values.dtype.name} of shape {values.shape}, not a list of numbers"
                )
            return values.astype(np.float64).ravel()
    return _from_text(path, int(dataset) if dataset and dataset.isdecimal() else dataset)


def binary_array(path: Path, choose: Chooser) -> np.ndarray | None:
    """An array of any shape from NumPy, FITS, HDF5 or MATLAB. None if the file is none of those."""
    with path.open("rb") as file:
        start = file.read(516)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path, None).array
    if start.startswith((b"SIMPLE", b"\x1f\x8b")):
        return _from_fits(path, choose)
    if _HDF5 in (start[:4], start[512:]):
        return load_hdf5(path, choose).array
    if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return load_matlab(path, choose).array
    if path.suffix.lower() == ".mro":
        raise InputError("the scale of .mro files is not published: export the command as text")
    return None


def _from_text(path: Path, column: int | str | None) -> np.ndarray:
    try:
        values, names = read_table(path)
    except InputError:
        return read_column(path, column)  # It knows more forms of a lone column, and words the refusal.
    if len(values) < 2 or (place := numbering_column(values, names, path)) is None:
        return read_column(path, column)
    order = np.argsort(values[:, place])
    if column is None and values.shape[1] == 2 and (names or (np.diff(order) != 1).any()):
        column = 1 - place
    return read_column(path, column)[order]


def numbering_column(values: np.ndarray, names: Sequence[str], path: PathLike) -> int | None:
    """The column of a table that numbers its actuators from 0 or 1, in any order. None if there is none.

    A sort as text leaves rows in the order 1, 10, 11, so the order of the rows cannot be trusted.
    """
    if values.shape[1] < 2:
        return None
    named = [place for place, name in enumerate(names) if name and _NUMBERING.fullmatch(name)]
    others = [
        place for place in range(values.shape[1]) if not names or names[place].lower() not in ("x", "y")
    ]
    for place in named or others:
        numbers = np.sort(values[:, place])
        if numbers[0] in (0, 1) and (np.diff(numbers) == 1).all():
            return place
    for place in named:
        numbers, counts = np.unique(values[:, place], return_counts=True)
        if (numbers % 1 == 0).all():
            if counts.max() > 1:
                raise InputError(f"{path} has {names[place]} {numbers[counts.argmax()]:g} more than once")
            return place
    return None


def _choose(shapes: Mapping[str, Sequence[int]], length: int, dataset: str | None) -> str:
    if dataset is not None:
        names = [name for name in shapes if name.casefold() == dataset.strip("/").casefold()]
        if not names:
            raise unknown_name("dataset", dataset, list(shapes)[:20])
    else:
        names = [name for name, shape in shapes.items() if math.prod(shape) == length] or list(shapes)
    if len(names) != 1:
        raise InputError(
            f"choose one of {', '.join(names[:20])} with --dataset"
            if names
            else "it holds no array of numbers"
        )
    return names[0]


def _from_fits(path: Path, choose: Chooser) -> np.ndarray:
    with open_fits(path) as units:
        if "AOSKIND" in units[0].header:
            raise InputError(f"it is an aosense {units[0].header['AOSKIND']} already")
        images = {
            unit.name or str(place): unit for place, unit in enumerate(units) if unit.is_image and unit.shape
        }
        return np.array(images[choose({name: unit.shape for name, unit in images.items()})].data)
