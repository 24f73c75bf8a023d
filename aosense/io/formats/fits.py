"""FITS images: in the primary unit, an extension or one extension a plane, compressed or not."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from aosense.errors import InputError
from aosense.io.formats.base import (
    Pixels,
    check_packed,
    check_present,
    check_size,
    choose_dataset,
    is_image,
    joined_settings,
)
from aosense.io.formats.fits_cards import read_header

STACK_VERSION = 1
SETTING_EXTENSIONS = {
    "DIVERSITY_M": "diversity",
    "PUPIL": "pupil",
    "SPECTRUM": "spectrum",
    "DARK": "dark",
    "FLAT": "flat",
    "BAD_PIXELS": "bad_pixels",
}
_NOT_FRAMES = {"ERR", "ERROR", "DQ", "VAR", "VARIANCE", "UNCERT", "MASK", "WEIGHT", "WHT", "BIAS", "BPM"}


@contextmanager
def open_fits(path: Path) -> Iterator[list[Any]]:
    """A file's header-data units, each checked against the size limit and the file's length."""
    with path.open("rb") as file, warnings.catch_warnings():
        # Cameras write headers that bend the standard. Truncation is checked here instead.
        warnings.simplefilter("ignore")
        plain = file.read(6).upper() == b"SIMPLE"
        file.seek(0)
        with fits.open(file, memmap=False, lazy_load_hdus=True, ignore_missing_simple=plain) as found:
            units, total, end = [], 0, 0
            for unit in found:
                if _holds_image(unit):
                    total += check_size(unit.shape, abs(unit.header["BITPIX"]) // 8)
                    check_packed(path, check_size([total], 1))
                place = unit.fileinfo()
                end = place["datLoc"] + place["datSpan"]
                if plain and not _lacks_only_padding(path, unit, place["datLoc"]):
                    check_present(path, end)
                units.append(unit)
            stream = place["file"]
            stream.seek(end)
            rest = stream.read(8)
            if rest and b"XTENSION".startswith(rest):
                raise InputError("it is truncated or damaged in the header of an extension")
            yield units


def _lacks_only_padding(path: Path, unit: Any, start: int) -> bool:
    """Some writers do not pad the last block. After a single frame, though, half a pad means lost planes."""
    if isinstance(unit, fits.CompImageHDU):
        return False
    spare = path.stat().st_size - start - unit.size
    return spare == 0 or (spare > 0 and _holds_image(unit) and sum(side > 1 for side in unit.shape) > 2)


def _holds_image(unit: Any) -> bool:
    return bool(getattr(unit, "is_image", False) and unit.shape)


def native(array: np.ndarray) -> np.ndarray:
    """The array in this computer's byte order, swapped in place where it can be."""
    if array.dtype.isnative:
        return array
    return array.byteswap(inplace=array.flags.writeable).view(array.dtype.newbyteorder())


def check_version(header: Any, kind: str, newest: int) -> int:
    """The format version of one of our own files. A newer one is refused."""
    version = header.get("AOSVERS")
    if not isinstance(version, int) or version < 1:
        raise InputError("its format version (AOSVERS) is missing or damaged")
    if version > newest:
        raise InputError(
            f"it is version {version} of the {kind} format, and this aosense reads {newest}: upgrade"
        )
    return version


def read(path: Path, dataset: str | None) -> Pixels:
    """The frames of a FITS file, with the settings in its header."""
    with open_fits(path) as units:
        primary = units[0].header
        kind = primary.get("AOSKIND")
        if kind == "stack":
            check_version(primary, kind, STACK_VERSION)
            if primary.get("NEXTEND", 0) >= len(units) and _holds_image(units[0]):
                raise InputError("it is truncated: extensions that describe the bench are missing")
        elif kind is not None and dataset is None:
            raise InputError(f"it is an aosense {kind}, not a stack of frames")
        chosen = _frame_units(units, dataset)
        pixels = Pixels(_data(chosen[0]))
        if len(chosen) > 1:
            pixels.array = np.stack([_data(unit).squeeze() for unit in chosen])
            pixels.axes = "ztyx" if pixels.array.ndim == 4 else ""
        elif kind == "stack" and pixels.array.ndim == 4:
            pixels.axes = "tzyx"
        cards = primary.copy()
        if chosen[0] is not units[0]:
            cards.extend(chosen[0].header, strip=False, update=True)
        pixels.header = read_header(cards)
        if len(chosen) > 1:
            pixels.header.settings |= joined_settings([read_header(unit.header).settings for unit in chosen])
        if kind == "stack":
            pixels.header.settings |= {
                SETTING_EXTENSIONS[unit.name]: _data(unit)
                for unit in units
                if unit.name in SETTING_EXTENSIONS
            }
        return pixels


def _data(unit: Any) -> np.ndarray:
    blank = unit.header.get("BLANK") if unit.header["BITPIX"] > 0 else None
    zero = unit.header.get("BZERO", 0)
    array = native(unit.data)
    if isinstance(blank, int) and array.dtype.kind == "u" and (array == blank + zero).any():
        # astropy turns BLANK into NaN for signed pixels only.
        return np.where(array == blank + zero, np.float32("nan"), array)
    return array


def _frame_units(units: list[Any], dataset: str | None) -> list[Any]:
    images = {place: unit for place, unit in enumerate(units) if _holds_image(unit)}
    if dataset is not None:
        chosen = [
            unit for place, unit in images.items() if dataset.upper() in (str(place), unit.name.upper())
        ]
        if not chosen:
            listed = ", ".join(unit.name or str(place) for place, unit in images.items())
            raise InputError(f"it has no image extension {dataset!r}: choose from {listed[:200] or 'none'}")
        return chosen
    images = {place: unit for place, unit in images.items() if is_image(unit.shape)}
    others = _NOT_FRAMES | SETTING_EXTENSIONS.keys()
    images = {place: unit for place, unit in images.items() if unit.name.upper() not in others} or images
    shapes = {tuple(side for side in unit.shape if side > 1) for unit in images.values()}
    if len(shapes) == 1 and len(next(iter(shapes))) == 2:
        return list(images.values())
    names = [unit.name for unit in images.values()]
    named = {
        unit.name if unit.name and names.count(unit.name) == 1 else str(place): unit
        for place, unit in images.items()
    }
    if "PRIMARY" in named and sum(side > 1 for side in named["PRIMARY"].shape) > 2:
        return [named["PRIMARY"]]
    return [named[choose_dataset({name: unit.shape for name, unit in named.items()}, None)]]
