"""Sizes beyond which a stack is refused, before anything is allocated for it."""

from aosense.errors import InputError

LIMITS = {
    "planes": 256,
    "max_noll": 496,  # radial order 30
    "pupil_samples": 384,
    "window_pixels": 12_000_000,  # this and the next: over all planes and wavelengths
    "pupil_cells": 16_000_000,
}
TIME_LIMITS_S = (1e-3, 8e4)  # the range of `time_limit`


def check_limit(name: str, needed: float, advice: str) -> None:
    if needed > LIMITS[name]:
        what = name.replace("_", " ")
        raise InputError(f"this needs {needed:,.0f} {what}, above the limit of {LIMITS[name]:,}: {advice}")
