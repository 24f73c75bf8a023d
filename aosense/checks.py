"""Checks on numbers and arrays that come from users."""

from numbers import Integral
from typing import Any

import numpy as np

from aosense.errors import InputError
from aosense.units import to_si


def number_within(value: Any, name: str, low: float, high: float, unit: str = "") -> float:
    """`value` as an SI float between `low` and `high`, both included."""
    number = to_si(value, unit, name)
    if not low <= number <= high:
        suffix = f" {unit}" if unit else ""
        raise InputError(f"{name} must be between {low:g} and {high:g}{suffix}, not {number:g}{suffix}")
    return number


def integer_within(value: Any, name: str, low: int, high: int) -> int:
    """`value` as an int between `low` and `high`, both included."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r:.60}")
    return int(value)


def real_array(value: Any, name: str, ndim: int, unit: str = "", finite: bool = True) -> np.ndarray:
    """A private, read-only float64 copy of an array, a quantity or a list of quantities."""
    if isinstance(value, list | tuple) and ndim == 1:
        value = [to_si(item, unit, name) for item in value]
    elif hasattr(value, "to_value"):
        value = value.value * to_si(1.0 * value.unit, unit, name)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "buif" or array.ndim != ndim or array.size == 0:
        raise InputError(f"{name} must be a {ndim}-dimensional array of real numbers")
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    array = array.astype(np.float64, order="C")
    array.flags.writeable = False
    return array
