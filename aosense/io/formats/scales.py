"""Units, pixel sizes and objectives as other programs record them, turned into settings."""

import math
import re
from typing import Any

from aosense.io.formats.base import Header

_PREFIXES = {
    "Y yotta": 24, "Z zetta": 21, "E exa": 18, "P peta": 15, "T tera": 12, "G giga": 9, "M mega": 6,
    "k kilo": 3, "h hecto": 2, "da deca": 1, "d deci": -1, "c centi": -2, "m milli": -3, "u micro": -6,
    "n nano": -9, "p pico": -12, "f femto": -15, "a atto": -18, "z zepto": -21, "y yocto": -24,
}  # fmt: skip
_INCH_M = 0.0254
# Every length of the OME schema, by its symbol, and of OME-Zarr, by its name.
_METRES = {
    **{f"{pair.split()[0]}m": 10.0**power for pair, power in _PREFIXES.items()},
    **{f"{pair.split()[1]}meter": 10.0**power for pair, power in _PREFIXES.items()},
    **{"m": 1.0, "meter": 1.0, "micron": 1e-6, "\u00c5": 1e-10, "\u212b": 1e-10, "angstrom": 1e-10},
    **{"thou": _INCH_M / 1000, "pt": _INCH_M / 72, "li": _INCH_M / 12, "in": _INCH_M, "inch": _INCH_M},
    **{"ft": 0.3048, "foot": 0.3048, "yd": 0.9144, "yard": 0.9144, "mi": 1609.344, "mile": 1609.344},
    **{
        "ua": 1.495978707e11,
        "ly": 9.4607304725808e15,
        "pc": 3.0856775814914e16,
        "parsec": 3.0856775814914e16,
    },
}
_MICRO = re.compile(r"(?i)\u00c2?\u00b5|\u03bc|\\u00b5")  # also garbled, or escaped as by ImageJ
_USUAL_INDEX = {"oil": 1.518, "water": 1.333, "waterdipping": 1.333, "glycerol": 1.47, "silicone": 1.406}
_SCANNING = re.compile(r"(?i)confocal|multi.?photon|sted|spim|light.?sheet|structured")


def number(value: Any) -> float:
    """A finite number, or NaN for anything else."""
    try:
        return float(value) if math.isfinite(float(value)) else math.nan
    except (TypeError, ValueError, OverflowError):
        return math.nan


def metres(value: Any, unit: Any, digits: int = 12) -> float:
    """A length, or NaN if the value is no number or the unit, such as "pixel", is no length."""
    name = _MICRO.sub("u", str(unit).strip())
    scale = _METRES.get(name) or _METRES.get(name.lower().removesuffix("s").replace("metre", "meter"))
    return float(f"{number(value) * (scale or math.nan):.{digits}g}")


def positive(**values: Any) -> dict[str, float]:
    """Those that are above zero. Programs write 0 or -1 for what they do not know."""
    return {name: number(value) for name, value in values.items() if number(value) > 0}


def scale_settings(x_m: float, y_m: float, z_m: float = math.nan) -> dict[str, float]:
    """The settings for a pixel's width and height and the step between planes, any of which may be NaN."""
    settings = positive(pixel_size=x_m) | aspect_setting(x_m, y_m)
    return settings | ({"z_step": z_m} if abs(z_m) > 0 else {})


def aspect_setting(width: float, height: float) -> dict[str, float]:
    """`pixel_aspect`, unless the pixel is square to within the rounding of a header."""
    if width > 0 and height > 0 and abs(height / width - 1) > 2e-4:
        return {"pixel_aspect": float(f"{height / width:.7g}")}
    return {}


def binning_of(text: Any) -> tuple[int, int]:
    """(x, y) from 2, "2x2", "1,2" or "2 2"."""
    factors = [int(part) for part in re.findall(r"\d{1,3}", str(text).removesuffix(".0")) if int(part)]
    return (factors[0], factors[:2][-1]) if factors else (1, 1)


def add_objective(header: Header, na: Any, index: Any = None, immersion: Any = None) -> None:
    """Record the NA and the index. Where only the medium's name is known, its usual index stands in."""
    header.settings |= positive(na=na) | ({"index": number(index)} if number(index) >= 1 else {})
    medium = str(immersion).lower()
    if "na" in header.settings and "index" not in header.settings and medium in _USUAL_INDEX:
        header.settings["index"] = _USUAL_INDEX[medium]
        header.remarks["index"] = (
            f"The file names the immersion ({medium}) but no index, so {_USUAL_INDEX[medium]} was assumed."
        )


def mode_notes(mode: Any) -> list[str]:
    """A caution where the microscope's way of imaging is not the one that is modelled."""
    if match := _SCANNING.search(str(mode)):
        return [
            f"The file says that the microscope is not a widefield one ({match[0].lower()}). That was not "
            "modelled: the frames were fitted as a camera's images of a point."
        ]
    return []
