"""Checks on the fields of a bench's settings."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from aosense.checks import integer_within, number_within
from aosense.errors import InputError, unknown_name
from aosense.estimation.limits import LIMITS


def check_field(config: object, name: str, check: Callable[..., Any], *bounds: Any) -> None:
    """Replace a frozen field by its checked value. None stays None."""
    if getattr(config, name) is not None:
        object.__setattr__(
            config, name, check(getattr(config, name), re.sub("(?<!per)_[ms]$", "", name), *bounds)
        )


def one_of(value: Any, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(name, value, choices)
    return value


def sign(value: Any, name: str) -> int:
    if isinstance(value, bool) or value not in (1, -1):
        raise InputError(f"{name} must be 1 or -1, not {value!r:.60}")
    return int(value)


def pair(value: Any, name: str, check: Callable[..., Any], low: float, high: float) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{name} must be a pair of numbers, along x and y")
    return tuple(check(part, name, low, high) for part in value)


def zernike_terms(value: Any, name: str) -> dict[int, float]:
    """Checked RMS OPD in metres, by Noll index."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must map Noll indices to lengths")
    return {
        integer_within(noll, f"a Noll index of {name}", 2, LIMITS["max_noll"]): number_within(
            size, name, -1e-4, 1e-4, "m"
        )
        for noll, size in value.items()
    }
