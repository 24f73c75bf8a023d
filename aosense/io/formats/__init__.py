"""One reader an image format. A file's first bytes choose the reader, so its extension may be anything."""

from importlib import import_module
from pathlib import Path

from aosense.errors import InputError
from aosense.io.formats.base import Pixels, reading

# What is picked up from a folder.
IMAGE_SUFFIXES = (
    *(f".{name}{packed}" for name in ("fits", "fit", "fts") for packed in ("", ".gz", ".bz2")),
    *(".fz", ".tif", ".tiff", ".btf", ".tf8", ".png", ".bmp", ".pgm"),
    *(".npy", ".npz", ".h5", ".hdf5", ".hdf", ".mat"),
)
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".asc")

# first bytes -> module, function. Imported on use: each brings a large library.
_READERS = {
    (b"SIMPLE", b"simple", b"\x1f\x8b", b"BZh"): ("fits", "read"),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): ("tiff", "read"),
    (b"\x89PNG",): ("bitmaps", "read_png"),
    (b"BM", b"P5", b"P2"): ("bitmaps", "read_bitmap"),
    (b"\x93NUMPY",): ("arrays", "read_npy"),
    (b"PK",): ("arrays", "read_npz"),
    (b"\x89HDF", b"MATLAB 7.3"): ("arrays", "read_hdf5"),
    (b"MATLAB",): ("arrays", "read_matlab"),
}
# These may begin with anything.
_BY_SUFFIX = {".mat": ("arrays", "read_matlab")} | dict.fromkeys(
    _TEXT_SUFFIXES, ("bitmaps", "read_text_image")
)


def read_pixels(path: Path, dataset: str | None = None) -> Pixels:
    """The array of real numbers in an image file. `dataset` picks one where there are several."""
    with reading(path):
        module, function = _reader(path)
        pixels = getattr(import_module(f"{__name__}.{module}"), function)(path, dataset)
        if pixels.array.dtype.kind not in "buif":
            raise InputError(f"its pixels are {pixels.array.dtype.name}, not real numbers")
        return pixels


def _reader(path: Path) -> tuple[str, str]:
    if path.exists() and not path.is_file():
        raise InputError("it is not a regular file")
    with path.open("rb") as file:
        start = file.read(4100)
    if not start:
        raise InputError("it is empty")
    for signatures, reader in _READERS.items():
        if start.startswith(signatures):
            return reader
    if any(start[offset:].startswith(b"\x89HDF") for offset in (512, 1024, 2048, 4096)):
        return "arrays", "read_hdf5"
    if start.startswith(b"\xff\xd8"):
        raise InputError("JPEG does not keep the camera's counts: save the frames as TIFF, PNG or FITS")
    if path.suffix.lower() in _BY_SUFFIX:
        return _BY_SUFFIX[path.suffix.lower()]
    raise InputError("it is not a FITS, TIFF, PNG, BMP, PGM, NumPy, HDF5 or MATLAB file")
