"""One reader an image format. A file's first bytes choose the reader, so its extension may be anything."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path

from aosense.errors import InputError
from aosense.io.formats.base import Pixels, reading
from aosense.io.formats.recording import Recording

# What is picked up from a folder.
IMAGE_SUFFIXES = (
    *(f".{name}{packed}" for name in ("fits", "fit", "fts") for packed in ("", ".gz", ".bz2")),
    *(".fz", ".tif", ".tiff", ".btf", ".tf8", ".png", ".bmp", ".pgm"),
    *(".npy", ".npz", ".h5", ".hdf5", ".hdf", ".mat"),
    *(".nd2", ".czi", ".lif", ".mrc", ".mrcs", ".dv", ".r3d", ".ser", ".zarr"),
)
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".asc")

# first bytes -> module, function. Imported on use: each brings a large library.
_READERS = {
    (b"SIMPLE", b"simple", b"\x1f\x8b", b"BZh"): ("fits", "read"),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): ("tiff", "read"),
    (b"\x89PNG",): ("bitmaps", "read_png"),
    (b"BM",): ("bitmaps", "read_bitmap"),
    (b"P5", b"P2"): ("bitmaps", "read_pgm"),
    (b"\xda\xce\xbe\x0a",): ("nikon", "read"),
    (b"ZISRAWFILE",): ("zeiss", "read"),
    (b"LUCAM-RECORDER",): ("ser", "read"),
    (b"\x93NUMPY",): ("arrays", "read_npy"),
    (b"PK",): ("arrays", "read_npz"),
    (b"\x89HDF", b"MATLAB 7.3"): ("arrays", "read_hdf5"),
    (b"MATLAB",): ("arrays", "read_matlab"),
}
# (offset, bytes there) -> the same. These formats begin with a number, which may look like anything.
_MARKED_LATER = {
    ((96, b"\xa0\xc0"), (96, b"\xc0\xa0")): ("mrc_files", "read_deltavision"),
    ((208, b"MAP "),): ("mrc_files", "read_mrc"),
    ((13, "<LMSDataContainer".encode("utf-16-le")),): ("leica", "read"),
}
# These may begin with anything.
_BY_SUFFIX = {
    ".mat": ("arrays", "read_matlab"),
    ".mrc": ("mrc_files", "read_mrc"),
    ".ser": ("ser", "read"),
    ".nd2": ("nikon", "read"),
} | dict.fromkeys(_TEXT_SUFFIXES, ("bitmaps", "read_text_image"))
# Readers that yield a `Recording` for as long as the file is open. The others return `Pixels`.
_RECORDERS = ("tiff", "nikon", "zeiss", "leica", "mrc_files", "ome_zarr")


@contextmanager
def open_image(path: Path, dataset: str | None = None) -> Iterator[Pixels | Recording]:
    """The array of real numbers in an image file. `dataset` picks one where there are several."""
    with reading(path):
        module, function = _reader(path)
        result = getattr(import_module(f"{__name__}.{module}"), function)(path, dataset)
        with result if module in _RECORDERS else nullcontext(result) as found:
            dtype = found.dtype if isinstance(found, Recording) else found.array.dtype
            if dtype.kind not in "buif":
                raise InputError(f"its pixels are {dtype.name}, not real numbers")
            yield found


def read_pixels(path: Path, dataset: str | None = None) -> Pixels:
    """All of the array that `open_image` finds."""
    with open_image(path, dataset) as found:
        return found.take({}) if isinstance(found, Recording) else found


def is_recording(path: Path) -> bool:
    """Whether a file's format can tell times and stage positions from planes."""
    with reading(path):
        return _reader(path)[0] in _RECORDERS


def is_zarr(path: Path) -> bool:
    """Whether a path is a folder that stands for one file."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup", ".zarray"))  # noqa: PTH113 (never raises)


def _reader(path: Path) -> tuple[str, str]:
    if is_zarr(path):
        return "ome_zarr", "read"
    if path.exists() and not path.is_file():
        raise InputError("it is not a regular file")
    with path.open("rb") as file:
        start = file.read(4100)
    if not start:
        raise InputError("it is empty")
    for signatures, reader in _READERS.items():
        if start.startswith(signatures):
            return reader
    for marks, reader in _MARKED_LATER.items():
        if any(start.startswith(mark, offset) for offset, mark in marks):
            return reader
    if any(start[offset:].startswith(b"\x89HDF") for offset in (512, 1024, 2048, 4096)):
        return "arrays", "read_hdf5"
    if start.startswith(b"\xff\xd8"):
        raise InputError("JPEG does not keep the camera's counts: save the frames as TIFF, PNG or FITS")
    if path.suffix.lower() in _BY_SUFFIX:
        return _BY_SUFFIX[path.suffix.lower()]
    raise InputError(
        "it is not a FITS, TIFF, PNG, BMP, PGM, NumPy, HDF5 or MATLAB file, "
        "nor ND2, CZI, LIF, MRC, DeltaVision or SER"
    )
