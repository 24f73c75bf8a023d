"""Settings as one flat mapping, which flags, bench files and headers each fill in part.

The names are the arguments of Optics, Detector and Estimator, in SI units, and `z_step`.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from aosense.errors import InputError
from aosense.estimation.detector import Detector
from aosense.estimation.setup import Setup
from aosense.optics.system import Optics
from aosense.units import ARCSECOND_RAD, format_length

OPTICS = tuple(item.name for item in fields(Optics))
DETECTOR = tuple(item.name for item in fields(Detector))
SCALES = ("f_number", "na", "sampling", "plate_scale")
BAND = ("bandwidth", "spectrum")
PLANES = ("defocus", "z", "z_step", "diversity")
FITTING = ("method", "max_noll", "fit", "options", "spot", "scene", "region", "tiles", "time_limit")

_LENGTHS = ("wavelength", "pixel_size", "bandwidth", "source_size", "defocus", "z", "z_step", "depth")
_TITLES = {"f_number": "f-number", "na": "NA", "max_noll": "max Noll"}
_HOW_TO_GIVE = {
    "wavelength": "the wavelength (--wavelength)",
    "scale": "the aperture (--f-number, --na or --sampling)",
    "diameter": "the telescope's diameter (--diameter)",
    "pixel_size": "the pixel size (--pixel)",
    "planes": "the planes' positions (--defocus, --z or --z-step)",
}


def settings_of(*parts: Optics | Detector | Setup | None) -> dict[str, Any]:
    """What these objects say of the bench. Values left at their defaults are not listed."""
    settings: dict[str, Any] = {}
    for part in parts:
        if isinstance(part, Setup):
            settings |= settings_of(part.optics, part.detector)
        for item in fields(part) if part is not None else ():
            value = getattr(part, item.name)
            default = value is None or (np.isscalar(value) and value == item.default)
            if item.name in (*OPTICS, *DETECTOR, *PLANES, "scene") and not default:
                settings[item.name] = value
    return settings


def missing(settings: Mapping[str, Any]) -> list[str]:
    """Which of "wavelength", "scale", "pixel_size", "diameter" and "planes" must still be given."""
    known = {
        "wavelength": "wavelength" in settings,
        "scale": any(name in settings for name in SCALES),
        "pixel_size": "pixel_size" in settings or "sampling" in settings or "plate_scale" in settings,
        "diameter": "diameter" in settings or "plate_scale" not in settings,
        "planes": any(name in settings for name in PLANES),
    }
    return [name for name, present in known.items() if not present]


def _refuse_missing(names: list[str]) -> None:
    if names:
        *rest, last = (_HOW_TO_GIVE[name] for name in names)
        raise InputError(f"missing {', '.join(rest)}{' and ' if rest else ''}{last}")


def make_optics(settings: Mapping[str, Any]) -> Optics:
    """The optics, or an InputError that names the flags still needed."""
    _refuse_missing([name for name in missing(settings) if name != "planes"])
    return Optics(**{name: settings[name] for name in OPTICS if name in settings})


def make_detector(settings: Mapping[str, Any]) -> Detector | None:
    """The detector, or None where nothing is known of it."""
    given = {name: settings[name] for name in DETECTOR if name in settings}
    return Detector(**given) if given else None


def setup_arguments(settings: Mapping[str, Any], planes: int | None = None) -> dict[str, Any]:
    """The arguments of `Estimator` or `Setup`. `z_step` needs the number of planes."""
    _refuse_missing(missing(settings))
    arguments = {name: settings[name] for name in (*PLANES, *FITTING) if name in settings}
    if "z_step" in arguments:
        if planes is None:
            raise InputError("--z-step needs a stack to count the planes of: list the positions with --z")
        arguments["z"] = (np.arange(planes) - (planes - 1) / 2) * arguments.pop("z_step")
    return arguments | {"optics": make_optics(settings), "detector": make_detector(settings)}


def describe(settings: Mapping[str, Any]) -> str:
    """Text such as "wavelength 635nm, f-number 20"."""
    return ", ".join(
        f"{_TITLES.get(name, name.replace('_', ' '))} {_shown(name, value)}"
        for name, value in settings.items()
    )


def _shown(name: str, value: Any) -> str:
    if name == "spectrum":
        ends = (_shown("wavelength", end(row[0] for row in value)) for end in (min, max))
        return f"({' to '.join(ends)})"
    if name == "diversity" and isinstance(value, list) and all(isinstance(row, Mapping) for row in value):
        return f"({' '.join(f'Z{noll}' for noll in sorted(set().union(*value)))} in {len(value)} planes)"
    if isinstance(value, bool):
        return "on" if value else "off"
    if name == "plate_scale":
        return f"{value / ARCSECOND_RAD:.6g}arcsec"
    if name == "time_limit":
        return f"{value:.6g}s"
    if name == "diameter":
        return f"{value:.6g}m"
    if isinstance(value, Mapping):
        return " ".join(f"{key}={item}" for key, item in value.items())
    if np.ndim(value) > 1:
        return f"({' x '.join(map(str, np.shape(value)))} image)"
    if np.ndim(value) == 1:
        items = [_shown(name, item) for item in value]
        return ",".join(items if len(items) <= 7 else [*items[:2], "...", items[-1]])
    if name in _LENGTHS:
        return format_length(float(f"{value:.{7 if name == 'z' else 6}g}"))
    return value if isinstance(value, str) else f"{value:.6g}{'rad' * (name == 'spider_angle')}"
