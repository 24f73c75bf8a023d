"""Arrays saved by NumPy, HDF5 and MATLAB. Nothing is unpickled."""

import math
import zipfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from aosense.errors import InputError
from aosense.io.formats.base import Header, Pixels, check_packed, check_present, check_size, choose_dataset
from aosense.io.formats.scales import metres, scale_settings

# Given the arrays' shapes by name, the name of the one to read.
Chooser = Callable[[Mapping[str, Sequence[int]]], str]

_MATLAB_BYTES = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_npy(path: Path, dataset: str | None) -> Pixels:
    """The array in a .npy file."""
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
        check_present(path, file.tell() + _checked_bytes(shape, dtype))
        file.seek(0)
        return Pixels(npy.read_array(file, allow_pickle=False))


def read_npz(path: Path, dataset: str | None) -> Pixels:
    """One array of a .npz file."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = (*_npy_header(file), file.tell())
        if not headers:
            raise InputError("it is a zip archive with no NumPy arrays: unpack it first")
        if all(dtype.hasobject for _, dtype, _ in headers.values()):
            _checked_bytes((), np.dtype(object))
        name = choose_dataset({name: header[0] for name, header in headers.items()}, dataset)
        shape, dtype, start = headers[name]
        if archive.getinfo(f"{name}.npy").file_size < start + _checked_bytes(shape, dtype):
            raise InputError(f"it is truncated: {name} holds less than it declares")
        with archive.open(f"{name}.npy") as file:
            return Pixels(npy.read_array(file, allow_pickle=False))


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    return shape, dtype


def _checked_bytes(shape: tuple[int, ...], dtype: np.dtype) -> int:
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which can run code: save a plain array of numbers")
    return check_size(shape, dtype.itemsize)


def read_hdf5(path: Path, dataset: str | None) -> Pixels:
    """The frames in an HDF5 file."""
    return load_hdf5(path, partial(choose_dataset, dataset=dataset))


def load_hdf5(path: Path, choose: Chooser) -> Pixels:
    """One dataset of an HDF5 file, which is also what MATLAB's -v7.3 writes."""
    import h5py

    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        shapes = {}

        def note(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "buif":
                shapes[name] = item.shape

        file.visititems(note)
        item = file[choose(shapes)]
        check_size(item.shape, item.dtype.itemsize)
        if item.is_virtual or item.external:
            raise InputError(f"{item.name} is kept in other files: copy its data into one")
        if not _all_written(item):
            raise InputError(f"it is truncated: part of {item.name} was declared but never written")
        array, from_matlab = item[()], "MATLAB_class" in item.attrs
        # Fiji and ilastik record a voxel's size along z, y and x.
        sizes_um = np.ravel(item.attrs.get("element_size_um", ()))[::-1]
        sizes_m = [metres(size, "um", 6) for size in sizes_um]
        header = Header(scale_settings(*sizes_m) if len(sizes_m) in (2, 3) else {})
    with path.open("rb") as raw:
        from_matlab |= raw.read(6) == b"MATLAB"
    # MATLAB's arrays are column-major, so HDF5 shows their axes reversed.
    return Pixels(array.T, planes_last=True) if from_matlab else Pixels(array, header=header)


def _all_written(item: Any) -> bool:
    """HDF5 fills in what an interrupted acquisition never wrote."""
    if item.chunks is None:
        return item.id.get_storage_size() > 0
    needed = math.prod(math.ceil(side / step) for side, step in zip(item.shape, item.chunks, strict=True))
    return item.id.get_num_chunks() >= needed


def read_matlab(path: Path, dataset: str | None) -> Pixels:
    """The frames in a MAT file up to -v7."""
    return load_matlab(path, partial(choose_dataset, dataset=dataset))


def load_matlab(path: Path, choose: Chooser) -> Pixels:
    """One variable of a MAT file up to -v7."""
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        found = {name: (shape, kind) for name, shape, kind in whosmat(file) if kind in _MATLAB_BYTES}
        if not found:
            raise InputError("it holds no numeric array: save one as a variable, outside any struct or cell")
        name = choose({name: shape for name, (shape, _) in found.items()})
        shape, kind = found[name]
        check_packed(path, check_size(shape, _MATLAB_BYTES[kind]))
        file.seek(0)
        return Pixels(loadmat(file, variable_names=[name])[name], planes_last=True)
