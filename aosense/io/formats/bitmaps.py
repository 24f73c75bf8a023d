"""Single frames as camera programs export them: PNG, BMP, PGM and tables of text."""

import struct
import warnings
from pathlib import Path

import numpy as np

from aosense.errors import InputError
from aosense.io.formats.base import Pixels, check_packed, check_size
from aosense.io.text import MAX_TEXT_BYTES, decode, parse_table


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
    """A BMP or PGM file."""
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        with Image.open(path, formats=("BMP", "PPM")) as image:
            return _frame(np.asarray(image.convert("RGB") if image.mode == "P" else image))


def read_text_image(path: Path, dataset: str | None) -> Pixels:
    """A frame as rows of numbers, as beam profilers and ImageJ's "Text Image" write it."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError("it is too large for a frame saved as text")
    return _frame(parse_table(decode(path.read_bytes(), "it"), "the text").values)


def _frame(array: np.ndarray) -> Pixels:
    return Pixels(array, "yxs"[: array.ndim])
