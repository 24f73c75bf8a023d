"""Loading vendors' libraries, and checking the settings that several drivers take."""

import ctypes
import sys
import zipfile
from collections.abc import Callable, Collection, Sequence
from ctypes.util import find_library
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from aosense.checks import number_within, real_array
from aosense.control.layouts import LAYOUT_NAMES, UNCONFIRMED_LAYOUTS, layout_positions
from aosense.errors import DeviceError, InputError
from aosense.io.stacks import read_image
from aosense.units import parse_time

BITS = 8 * ctypes.sizeof(ctypes.c_void_p)
_LOAD_WITH_ALTERED_SEARCH_PATH = 8


def import_sdk(module: str, advice: str) -> Any:
    try:
        return import_module(module)
    except (ImportError, OSError) as error:
        cause = "is not installed" if isinstance(error, ModuleNotFoundError) else f"does not load ({error})"
        raise DeviceError(f"{module.partition('.')[0]} {cause}: {advice}") from error


def load_library(
    loader: Callable[..., ctypes.CDLL],
    file: str | Path | None,
    names: Sequence[str],
    advice: str,
    folder: Path | None = None,
) -> ctypes.CDLL:
    """The C library at `file`, or else the first of `names` that the system finds.

    folder: where the vendor's installer puts it on Windows, which need not be on PATH.
    The search on Windows has been tested only against a mock of its loader.
    """
    installed = [dll for name in names if folder and (dll := folder / f"{name}.dll").is_file()]
    found = (
        existing_file(file, "library_file")
        if file
        else next(filter(None, map(find_library, names)), installed[0] if installed else None)
    )
    if found is None:
        raise DeviceError(f"the {names[0]} library is not installed: {advice}, or give library_file")
    try:
        try:
            return loader(str(found))
        except FileNotFoundError:
            # On Windows, the DLLs that this one needs were sought only beside it. This mode adds PATH.
            return loader(str(found), winmode=_LOAD_WITH_ALTERED_SEARCH_PATH)
    except OSError as error:
        raise DeviceError(f"{found} does not load ({error}): {_remedy(error)}") from error


def _remedy(error: OSError) -> str:
    if isinstance(error, FileNotFoundError) or "cannot open shared object" in str(error):
        path = "PATH" if sys.platform == "win32" else "LD_LIBRARY_PATH"
        return f"a library that it needs is missing. Install the whole SDK, and put its folder on {path}"
    if "undefined symbol" in str(error) or getattr(error, "winerror", None) == 127:
        return "a library that it needs is of another version. Install the vendor's whole SDK again"
    return f"this Python needs its {BITS}-bit build"


def declare(library: ctypes.CDLL, name: str, result: Any, *arguments: Any) -> None:
    """State a C function's types. Undeclared, ctypes would cut a pointer to 32 bits."""
    if not hasattr(library, name):
        raise DeviceError(f"{library._name} has no function {name}: it is not the vendor's library")
    getattr(library, name).restype, getattr(library, name).argtypes = result, arguments


def vendor_layout(vendor: str, count: int) -> np.ndarray:
    """The positions of the vendor's mirror with this many actuators."""
    if f"{vendor}-{count}" in UNCONFIRMED_LAYOUTS:
        raise InputError(
            f'check the manual\'s map, and give layout = "{vendor}-{count}" or your own under [mirror]'
        )
    if f"{vendor}-{count}" not in LAYOUT_NAMES:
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


def called(target: str, name: str) -> Any:
    """What the lab's `module:function` returns."""
    module_name, _, function = target.partition(":")
    try:
        make = getattr(import_module(module_name), function)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{name} {target!r} does not load as module:function: {error}") from None
    return make()


def is_from_pyrtc(file: str | Path) -> bool:
    """pyRTC saves an archive, whatever the file's suffix."""
    if not zipfile.is_zipfile(file):
        return False
    with zipfile.ZipFile(file) as archive:
        return "pyrtc_calibration.npy" in archive.namelist()


def read_matrix(file: str | Path, name: str) -> np.ndarray:
    if is_from_pyrtc(path := existing_file(file, name)):
        with np.load(path) as archive:
            return real_array(archive["data"], f"the matrix in {path}", ndim=2)
    return real_array(read_image(path), f"the matrix in {path}", ndim=2)


def check_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r:.60}")
    return value


def parse_timeout(text: str) -> float:
    return number_within(parse_time(text, "timeout"), "timeout", 1e-3, 3600.0, "s")
