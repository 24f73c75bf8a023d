"""Stacks, results, bench files and logs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aosense.io.bench_file import load_bench, save_bench
    from aosense.io.calibrations import load_calibration
    from aosense.io.pictures import write_picture
    from aosense.io.results import read_result, write_result
    from aosense.io.stacks import Stack, read_stack, write_stack

__all__ = [
    "Stack",
    "load_bench",
    "load_calibration",
    "read_result",
    "read_stack",
    "save_bench",
    "write_picture",
    "write_result",
    "write_stack",
]

# Loaded on first use: writing a key file or a log must not wait for astropy.
_NAMES_IN = {
    "bench_file": ("load_bench", "save_bench"),
    "calibrations": ("load_calibration",),
    "pictures": ("write_picture",),
    "results": ("read_result", "write_result"),
    "stacks": ("Stack", "read_stack", "write_stack"),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_IN.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
