"""Single frames as camera programs export them: PNG, BMP, PGM and tables of text."""

import math
import re
import struct
import warnings
from pathlib import Path

import numpy as np

from aosense.errors import InputError
from aosense.io.formats.base import Header, Pixels, check_packed, check_present, check_size
from aosense.io.text import MAX_TEXT_BYTES, decode, parse_table

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_PGM_HEADER = re.compile(rb"\s*P([25])%b(\d{1,9})%b(\d{1,9})%b(\d{1,9})\s" % (_GAP, _GAP, _GAP))


def read_png(path: Path, dataset: str | None) -> Pixels:
    """A PNG at its full depth. Pillow would cut 16-bit colour to 8 bits."""
    import imagecodecs

    check_size([path.stat().st_size], 1)
    content = path.read_bytes()
    width, height, depth, colour = struct.unpack(">IIBB", content[16:26])
    samples = {0: 1, 4: 2, 2: 3}.get(colour, 4)
    check_packed(path, check_size((height, width), samples * (1 + (depth > 8))))
    if b"IEND" not in content[-1024:]:
        raise InputError("it is truncated: the PNG has no end mark")
    return _frame(imagecodecs.png_decode(content))


def read_bitmap(path: Path, dataset: str | None) -> Pixels:
    """A BMP file."""
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        with Image.open(path, formats=("BMP",)) as image:
            return _frame(np.asarray(image.convert("RGB") if image.mode == "P" else image))


def read_pgm(path: Path, dataset: str | None) -> Pixels:
    """The frames of a PGM file, as counts. Pillow would stretch them to fill 8 or 16 bits."""
    check_size([path.stat().st_size], 1)
    content, start, frames = path.read_bytes(), 0, []
    while match := _PGM_HEADER.match(content, start):
        width, height, maximum = (int(match[group]) for group in (2, 3, 4))
        if not (0 < maximum < 65536 and width and height):
            raise InputError("it is damaged: its header describes no frame")
        dtype = np.dtype(">u2" if maximum > 255 else "u1")
        if match[1] == b"5":
            start = match.end() + check_size((height, width), dtype.itemsize)
            check_present(path, start)
            frame = np.frombuffer(content, dtype, width * height, match.end())
        else:
            words, start = re.sub(rb"#[^\r\n]*", b"", content[match.end() :]).split(), len(content)
            frame = np.array([int(word) for word in words], dtype)
        frames.append(frame.reshape(height, width))
    if not frames or content[start:].lstrip().startswith(b"P"):
        raise InputError("it is truncated or damaged in a frame's header")
    return Pixels(np.stack(frames), "?yx", header=Header(bits=math.log2(maximum + 1)))


def read_text_image(path: Path, dataset: str | None) -> Pixels:
    """A frame as rows of numbers, as beam profilers and ImageJ's "Text Image" write it."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError("it is too large for a frame saved as text")
    return _frame(parse_table(decode(path.read_bytes(), "it"), "the text").values)


def _frame(array: np.ndarray) -> Pixels:
    return Pixels(array, "yxs"[: array.ndim])
