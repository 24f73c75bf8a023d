"""The settings that a user gives as the name of a file."""

import re
from collections.abc import Mapping
from typing import Any

from aosense.errors import InputError
from aosense.io.small_tables import read_spectrum, read_zernike_table
from aosense.io.stacks import read_image, read_stack
from aosense.units import parse_length

_IMAGES = ("pupil", "dark", "flat", "bad_pixels")
_TABLES = (".csv", ".tsv", ".txt", ".asc", ".dat")


def with_files_read(
    given: Mapping[str, Any], diversity_unit: str | None = None, channel: int | str | None = None
) -> dict[str, Any]:
    """The settings, with each file's contents in place of its name."""
    settings = dict(given)
    for name in (name for name in (*_IMAGES, "diversity", "spectrum") if isinstance(settings.get(name), str)):
        try:
            if name == "diversity":
                settings[name] = _diversity(settings[name], diversity_unit)
            elif name == "spectrum":
                settings[name] = read_spectrum(settings[name], settings.get("wavelength"))
            else:
                settings[name] = read_image(settings[name], channel)
        except InputError as error:
            # --dataset and --axes speak of the stack, not of this file.
            cause = re.sub(r": [^:]*--(dataset|axes).*", ": save it as a plain array on its own", str(error))
            raise InputError(f"--{name.replace('_', '-')}: {cause}") from None
    return settings


def _diversity(path: str, unit: str | None) -> Any:
    table = read_zernike_table(path, unit) if path.lower().endswith(_TABLES) else None
    return read_stack(path).frames * parse_length(f"1{unit or 'm'}") if table is None else table
