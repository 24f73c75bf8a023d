"""Loading vendors' libraries, and checking the settings that several drivers take."""

import ctypes
from collections.abc import Callable, Collection, Sequence
from ctypes.util import find_library
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from aosense.checks import number_within
from aosense.control.layouts import LAYOUT_ROWS, layout_positions
from aosense.errors import DeviceError, InputError
from aosense.units import parse_time


def import_sdk(module: str, advice: str) -> Any:
    try:
        return import_module(module)
    except (ImportError, OSError) as error:
        cause = "is not installed" if isinstance(error, ModuleNotFoundError) else f"does not load ({error})"
        raise DeviceError(f"{module.partition('.')[0]} {cause}: {advice}") from error


def load_library(
    loader: Callable[[str], ctypes.CDLL], file: str | Path | None, names: Sequence[str], advice: str
) -> ctypes.CDLL:
    """The C library at `file`, or else the first of `names` that the system finds."""
    found = (
        existing_file(file, "library_file") if file else next(filter(None, map(find_library, names)), None)
    )
    if found is None:
        raise DeviceError(f"the {names[0]} library is not installed: {advice}, or give library_file")
    try:
        return loader(str(found))
    except OSError as error:
        bits = 8 * ctypes.sizeof(ctypes.c_void_p)
        raise DeviceError(
            f"{found} does not load ({error}): this Python needs its {bits}-bit build"
        ) from error


def declare(library: ctypes.CDLL, name: str, result: Any, *arguments: Any) -> None:
    """State a C function's types. Undeclared, ctypes would cut a pointer to 32 bits."""
    if not hasattr(library, name):
        raise DeviceError(f"{library._name} has no function {name}: it is not the vendor's library")
    getattr(library, name).restype, getattr(library, name).argtypes = result, arguments


def vendor_layout(vendor: str, count: int) -> np.ndarray:
    """The positions of the vendor's mirror with this many actuators."""
    if f"{vendor}-{count}" not in LAYOUT_ROWS:
        raise InputError(
            f"no layout is known for {count} actuators: give layout or layout_file under [mirror]"
        )
    return layout_positions(f"{vendor}-{count}")


def choose_serial(wanted: object, found: Collection[str], title: str) -> str:
    """The serial number to open. Among several devices it never guesses."""
    if not found:
        raise DeviceError(f"no {title} was found: check its cable, and close other programs that use it")
    if wanted is None and len(found) > 1:
        raise InputError(f"there is more than one {title}: give serial, one of {', '.join(found)}")
    if wanted is not None and str(wanted) not in found:
        raise DeviceError(f"no {title} has the serial number {wanted}: found {', '.join(found)}")
    return next(iter(found)) if wanted is None else str(wanted)


def existing_file(path: str | Path, name: str) -> Path:
    if not Path(path).is_file():
        raise InputError(f"{name}: there is no file {path}")
    return Path(path).absolute()


def check_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r:.60}")
    return value


def parse_timeout(text: str) -> float:
    return number_within(parse_time(text, "timeout"), "timeout", 1e-3, 3600.0, "s")
