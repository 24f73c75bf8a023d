"""The FITS layout that every stored format shares: a kind, a version, a JSON document and named arrays."""

import json
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from aosense import __version__
from aosense.errors import InputError
from aosense.io.atomic import PathLike, atomic_write
from aosense.io.formats.base import reading
from aosense.io.formats.fits import check_version, native, open_fits


class Stored(NamedTuple):
    """What `write_stored` was given. `header` is the primary header."""

    version: int
    document: dict[str, Any]
    arrays: dict[str, np.ndarray]
    header: fits.Header


class ForeignFile(InputError):
    """Another program wrote it."""


def write_stored(
    path: PathLike,
    kind: str,
    version: int,
    document: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    *,
    units: Mapping[str, str] | None = None,
    cards: Mapping[str, Any] | None = None,
    tables: tuple[fits.BinTableHDU, ...] = (),
    overwrite: bool = False,
) -> None:
    """Write a file atomically. The first array is the primary image, which any FITS viewer shows.

    arrays: by lower-case name. Booleans come back as uint8.
    units: BUNIT by array name.
    cards, tables: for people and other programs. A card is a value or (value, comment).
    """
    found = fits.HDUList()
    for name, array in arrays.items():
        array = np.asarray(array)
        array = array.astype({"b1": "u1", "f2": "f4"}.get(array.dtype.str[1:], array.dtype), copy=False)
        unit = fits.ImageHDU(array) if found else fits.PrimaryHDU(array)
        unit.header["EXTNAME"] = name.upper()
        if units and name in units:
            unit.header["BUNIT"] = units[name]
        found.append(unit)
    if not found:
        found.append(fits.PrimaryHDU())
    header = found[0].header
    header["AOSKIND"] = (kind, "kind of aosense file")
    header["AOSVERS"] = (version, "version of its format")
    header["CREATOR"] = f"aosense {__version__}"
    header["DATE"] = (datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "UTC")
    for keyword, card in (cards or {}).items():
        value, comment = card if isinstance(card, tuple) else (card, "")
        # Headers hold printable ASCII only.
        header[keyword] = (
            value.encode("unicode_escape").decode() if isinstance(value, str) else value,
            comment,
        )
    found.extend(tables)
    if document:
        text = json.dumps(document, indent=1).encode("ascii")
        found.append(fits.ImageHDU(np.frombuffer(text, np.uint8), name="JSON"))
    header["NEXTEND"] = (len(found) - 1, "number of extensions")
    with atomic_write(path, overwrite) as file:
        found.writeto(file, checksum=True)


def read_stored(path: PathLike, kind: str, newest: int) -> Stored:
    """Read a file of this kind, up to format version `newest`. Anything else is an InputError."""
    with reading(Path(path)):
        with Path(path).open("rb") as file:
            if not file.read(6).startswith((b"SIMPLE", b"\x1f\x8b")):
                raise ForeignFile(f"it is not an aosense {kind}, which is a FITS file")
        with open_fits(Path(path)) as units:
            header = units[0].header
            if header.get("AOSKIND") != kind:
                other = f" but a {header['AOSKIND']}" if "AOSKIND" in header else ""
                raise (InputError if other else ForeignFile)(f"it is not an aosense {kind}{other}")
            version = check_version(header, kind, newest)
            if len(units) <= header.get("NEXTEND", 0):
                raise InputError("it is truncated: extensions are missing")
            if any(unit.verify_datasum() == 0 for unit in units):
                raise InputError("it is damaged, or was edited: its data do not match their checksum")
            arrays = {unit.name.lower(): native(unit.data) for unit in units if unit.is_image and unit.shape}
        document = json.loads(arrays.pop("json").tobytes()) if "json" in arrays else {}
        if not isinstance(document, dict):
            raise InputError("its JSON extension is damaged")
    return Stored(version, document, arrays, header)
