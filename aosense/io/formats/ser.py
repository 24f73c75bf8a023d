"""SER, the film format of astronomical cameras: a header of 178 bytes, then the raw frames."""

import struct
from pathlib import Path

import numpy as np

from aosense.errors import InputError
from aosense.io.formats.base import Header, Pixels, check_present, check_size

_HEADER_BYTES = 178
_MOSAICS = range(8, 20)
_RGB, _BGR = 100, 101


def read(path: Path, dataset: str | None) -> Pixels:
    """Every frame. A film has no planes of its own, so it is usually the repeats of one."""
    with path.open("rb") as file:
        colour, _, width, height, bits, count = struct.unpack_from("<6i", file.read(_HEADER_BYTES), 18)
        if not 1 <= bits <= 16 or min(width, height, count) < 1 or colour not in (0, *_MOSAICS, _RGB, _BGR):
            raise InputError("it is damaged: its header describes no frames")
        shape, item_bytes = (count, height, width, 3 if colour >= _RGB else 1), 1 + (bits > 8)
        check_present(path, _HEADER_BYTES + check_size(shape, item_bytes))
        array = np.fromfile(file, f"<u{item_bytes}", int(np.prod(shape))).reshape(shape)
    # The header has a flag for the byte order, but most programs write the opposite of what the
    # specification says. The right order is the one in which neighbouring pixels are alike.
    if item_bytes == 2 and _roughness(array[0].byteswap()) < _roughness(array[0]):
        array.byteswap(inplace=True)
    header = Header({"mosaic": True} if colour in _MOSAICS else {}, bits=bits, film=True)
    return Pixels(array[..., ::-1] if colour == _BGR else array, "?yxs", header=header)


def _roughness(frame: np.ndarray) -> float:
    """The steps between pixels of one colour, against the frame's range, which a dim film barely fills."""
    values = frame.astype(np.float32)
    steps = float(np.abs(values[:, 2:] - values[:, :-2]).mean())
    return steps * (1 + steps / max(float(np.ptp(values)), 1.0))
