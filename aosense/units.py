"""Values with units, as typed by people or passed as astropy quantities, to SI floats."""

import math
import re
from numbers import Real
from typing import Any

from aosense.errors import InputError

# Powers of ten, applied in decimal, so that "5.86um" is exactly the float 5.86e-6.
_LENGTH_EXPONENTS = {"pm": -12, "nm": -9, "um": -6, "micron": -6, "microns": -6, "mm": -3, "cm": -2, "m": 0}
_TIME_EXPONENTS = {"ns": -9, "us": -6, "ms": -3, "s": 0}
ARCSECOND_RAD = math.pi / 648_000
_SKY_ANGLES_RAD = {
    **dict.fromkeys(("arcsec", "as", '"', "\u2033"), ARCSECOND_RAD),
    **{"mas": 1e-3 * ARCSECOND_RAD, "arcmin": 60 * ARCSECOND_RAD, "deg": 3600 * ARCSECOND_RAD},
    **{"rad": 1.0, "mrad": 1e-3, "urad": 1e-6, "nrad": 1e-9},
}
_VALUE = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eE]([-+]?\d{1,3}))?\s*([a-z]*)", re.ASCII)
_LOOKALIKES = str.maketrans({"\u00b5": "u", "\u03bc": "u", "\u2212": "-", "\u00a0": " ", "\u202f": " "})


def parse_length(text: object, name: str = "length") -> float:
    """Metres from text such as `635nm` or `5.86 µm`. A bare number is refused."""
    return _parse(text, name, _LENGTH_EXPONENTS, "635nm or 5.86um")


def parse_lengths(text: str, name: str = "length") -> list[float]:
    """Metres from a comma-separated list such as `-150nm,0nm,150nm`."""
    return [parse_length(part, name) for part in text.split(",")]


def parse_time(text: object, name: str = "time") -> float:
    """Seconds from text such as `10ms`. A bare number is refused."""
    return _parse(text, name, _TIME_EXPONENTS, "10ms or 0.5s")


def parse_angle(text: object, name: str = "angle") -> float:
    """Radians from text such as `45deg` or `0.79rad`. A bare number is refused."""
    spelt = str(text).strip().replace("°", "deg")
    value = _parse(spelt, name, {"deg": 0, "rad": 0}, "45deg or 0.79rad")
    return math.radians(value) if spelt.endswith("deg") else value


def parse_sky_angle(text: str, name: str = "plate scale") -> float:
    """Radians from text such as `0.05arcsec` or `50 mas/px`."""
    match = re.fullmatch(
        r"\s*(\d*\.?\d+(?:e[-+]?\d{1,2})?)\s*(.*?)\s*(?:/ ?pi?x(?:el)?)?\s*",
        text.translate(_LOOKALIKES).lower(),
    )
    if not match or match[2] not in _SKY_ANGLES_RAD:
        raise InputError(f"{name} {text!r} is not an angle with a unit, such as 0.05arcsec or 50mas")
    return float(match[1]) * _SKY_ANGLES_RAD[match[2]]


def parse_place(text: str, name: str = "spot") -> tuple[float, float]:
    """(x, y) in pixels from text such as `120,85`."""
    try:
        x, y = map(float, text.strip("()[] ").split(","))
    except ValueError:
        raise InputError(f"{name} {text!r} is not a column and a row in pixels, such as 120,85") from None
    return x, y


def format_length(metres: float) -> str:
    """Text that `parse_length` reads back to twelve digits."""
    unit, scale = ("nm", 1e9) if abs(metres) < 1e-6 else ("um", 1e6) if abs(metres) < 1e-3 else ("mm", 1e3)
    return f"{metres * scale:.12g}{unit}"


def _parse(text: object, name: str, exponents: dict[str, int], example: str) -> float:
    match = _VALUE.fullmatch(str(text).translate(_LOOKALIKES).strip())
    if match and not match[3]:
        raise InputError(f"{name} {text!r} needs a unit, as in {example}")
    if not match or match[3] not in exponents:
        raise InputError(f"{name} {text!r} is not a number with a unit, such as {example}")
    return to_si(float(f"{match[1]}e{int(match[2] or 0) + exponents[match[3]]}"), "", name)


def to_si(value: Any, unit: str, name: str) -> float:
    """A finite float in `unit` ("m", "rad", or "" for none) from an SI number or an astropy quantity."""
    if hasattr(value, "to_value"):
        try:
            value = value.to_value(unit)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be in units of {unit or 'one'}, not {value.unit}") from None
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r:.60}")
    try:
        number = float(value)
    except OverflowError:  # a huge int
        number = math.inf
    if not abs(number) < 1e300:
        raise InputError(f"{name} must be finite")
    return number
