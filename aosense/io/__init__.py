"""Stacks, results, bench files and logs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aosense.io.bench_file import load_bench, save_bench
    from aosense.io.calibrations import load_calibration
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
    "io.bench_file": ("load_bench", "save_bench"),
    "io.calibrations": ("load_calibration",),
    "io.results": ("read_result", "write_result"),
    "io.stacks": ("Stack", "read_stack", "write_stack"),
    "reports.pictures": ("write_picture",),  # offered here too, beside the other writers
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_IN.items():
        if name in names:
            return getattr(import_module(f"aosense.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
