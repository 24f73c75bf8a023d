"""One list of numbers, from text, NumPy, MATLAB, HDF5 or FITS."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aosense.errors import InputError, unknown_name
from aosense.io.atomic import PathLike
from aosense.io.formats.arrays import read_npy
from aosense.io.formats.base import check_size, reading
from aosense.io.formats.fits import open_fits
from aosense.io.text import read_column

_HDF5 = b"\x89HDF"


def read_vector(path: PathLike, length: int, dataset: str | None = None) -> np.ndarray:
    """The file's numbers as float64. Among several arrays, the one named `dataset`, or else of `length`."""
    path = Path(path)
    with reading(path):
        with path.open("rb") as file:
            start = file.read(516)
        if start.startswith(b"\x93NUMPY"):
            values = read_npy(path, None).array
        elif start.startswith((b"SIMPLE", b"\x1f\x8b")):
            values = _from_fits(path, length, dataset)
        elif _HDF5 in (start[:4], start[512:]):
            values = _from_hdf5(path, length, dataset)
        elif start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            values = _from_matlab(path, length, dataset)
        elif path.suffix.lower() == ".mro":
            raise InputError("the scale of .mro files is not published: export the command as text")
        else:
            values = None
        if values is not None:
            if values.dtype.kind not in "iuf" or sum(side > 1 for side in values.shape) > 1:
                raise InputError(
                    f"it holds {values.dtype.name} of shape {values.shape}, not a list of numbers"
                )
            return values.astype(np.float64).ravel()
    return read_column(path, int(dataset) if dataset and dataset.isdecimal() else dataset)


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
    check_size(shapes[names[0]], 8)
    return names[0]


def _from_fits(path: Path, length: int, dataset: str | None) -> np.ndarray:
    with open_fits(path) as units:
        if "AOSKIND" in units[0].header:
            raise InputError(f"it is an aosense {units[0].header['AOSKIND']} already")
        images = {
            unit.name or str(place): unit for place, unit in enumerate(units) if unit.is_image and unit.shape
        }
        return np.array(
            images[_choose({name: unit.shape for name, unit in images.items()}, length, dataset)].data
        )


def _from_hdf5(path: Path, length: int, dataset: str | None) -> np.ndarray:
    import h5py

    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        shapes = {}

        def note(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and item.shape and not (item.is_virtual or item.external):
                shapes[name] = item.shape

        file.visititems(note)
        return file[_choose(shapes, length, dataset)][()]


def _from_matlab(path: Path, length: int, dataset: str | None) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        numeric = ("double", "single", "int", "uint")
        name = _choose(
            {name: shape for name, shape, kind in whosmat(file) if kind.startswith(numeric)}, length, dataset
        )
        file.seek(0)
        return loadmat(file, variable_names=[name])[name]
