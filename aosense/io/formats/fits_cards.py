"""The FITS header cards that describe a bench."""

import re
from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

from astropy.io import fits

from aosense.errors import InputError
from aosense.units import parse_length

# setting -> keyword, unit, comment
_CARDS = {
    "wavelength": ("WAVELEN", "m", "wavelength"),
    "f_number": ("FNUMBER", "", "f-number"),
    "na": ("NA", "", "numerical aperture"),
    "index": ("INDEX", "", "refractive index of the medium"),
    "sampling": ("SAMPLING", "", "pixels per wavelength/D"),
    "pixel_size": ("PIXSIZE", "m", "pixel pitch"),
    "obscuration": ("OBSCURAT", "", "central stop over pupil diameter"),
    "spiders": ("SPIDERS", "", "number of vanes"),
    "spider_width": ("SPIDWID", "", "vane width over pupil diameter"),
    "spider_angle": ("SPIDANG", "rad", "first vane, from +x towards +y"),
    "bandwidth": ("BANDWID", "m", "full width of the band"),
    "source_size": ("SRCSIZE", "m", "diameter of the source"),
    "gain": ("EGAIN", "electron/count", "gain"),
    "read_noise": ("RDNOISE", "electron", "read noise"),
    "bias": ("BIASLEV", "count", "bias"),
    "saturation": ("SATURATE", "count", "saturation level"),
}
_PLANE_CARDS = {"defocus": ("DEFOC", "Z4 added, as RMS OPD"), "z": ("ZPOS", "stage position")}
_MAY_BE_ZERO = ("obscuration", "spiders", "spider_width", "bandwidth", "source_size", "read_noise")
# Other programs' keywords, and the unit that they use by custom.
_ALIASES = {
    "wavelength": (("WAVELENG", ""), ("WAVELNTH", ""), ("LAMBDA", "")),
    "f_number": (("FOCRATIO", ""),),
    "pixel_size": (("XPIXSZ", "um"),),
}


def setting_cards(settings: Mapping[str, Any]) -> dict[str, tuple[Any, str]]:
    """Keyword -> (value, comment) for the settings that have a card."""
    cards = {
        keyword: (settings[name], f"[{unit}] {comment}" if unit else comment)
        for name, (keyword, unit, comment) in _CARDS.items()
        if name in settings
    }
    for name, (prefix, comment) in _PLANE_CARDS.items():
        for plane, position in enumerate(settings.get(name, ()), 1):
            cards[f"{prefix}{plane}"] = (float(position), f"[m] {comment}")
    return cards


def settings_from_header(header: fits.Header) -> tuple[dict[str, Any], list[str]]:
    """The settings in a header, and a sentence for each card that had to be passed over."""
    settings: dict[str, Any] = {}
    notes = []
    for name, (own, unit, _) in _CARDS.items():
        for keyword, custom in ((own, ""), *_ALIASES.get(name, ())):
            if keyword in header and name not in settings:
                try:
                    value = _length(header, keyword, custom) if unit == "m" else _number(header, keyword)
                    settings[name] = _possible(name, value)
                except (InputError, fits.VerifyError) as error:
                    notes.append(f"The header's {keyword} was not used: {error}.")
    if "na" not in settings and "AOSKIND" not in header:
        settings.pop("index", None)  # elsewhere INDEX is a frame's number
    for name, (prefix, _) in _PLANE_CARDS.items():
        keywords = list(takewhile(header.__contains__, (f"{prefix}{plane}" for plane in count(1))))
        try:
            if keywords:
                settings[name] = [_length(header, keyword, "") for keyword in keywords]
        except (InputError, fits.VerifyError) as error:
            notes.append(f"The header's {prefix}n were not used: {error}.")
    return settings, notes


def _possible(name: str, value: float) -> float:
    """Capture programs write 0 or -1 for what they do not know."""
    if name not in ("bias", "spider_angle") and (value < 0 or (value == 0 and name not in _MAY_BE_ZERO)):
        raise InputError("it is not above zero")
    return value


def _number(header: fits.Header, keyword: str) -> float:
    value = header[keyword]
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d+(\.\d*)?\s*", value):
        return float(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{value!r:.30} is not a number")
    return value


def _length(header: fits.Header, keyword: str, custom: str) -> float:
    value = header[keyword]
    if isinstance(value, str) and value.strip()[-1:].isalpha():
        return parse_length(value, "the value")
    value = _number(header, keyword)
    comment = header.comments[keyword].lower()
    if "angstrom" in comment:
        return value * 1e-10
    if named := re.search(r"\b(nm|um|mm|m)\b|\b(nano|micro|milli|)(?:met(?:er|re)|(?<=micro)n)s?\b", comment):
        custom = named[1] or {"nano": "nm", "micro": "um", "milli": "mm", "": "m"}[named[2]]
    # No wavelength, pixel or defocus is this small in any other unit.
    if not custom and abs(value) < 5e-5:
        custom = "m"
    if not custom:
        raise InputError(f"{value:g} has no unit")
    return parse_length(f"{value!r}{custom}", "the value")
