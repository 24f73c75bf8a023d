"""The FITS header cards that describe a bench.

A length may name its unit in the comment (635 / [nm]) or the value ('635nm'). One with no unit is in metres
if it is under 5e-5, and is otherwise passed over with a note. FOCUSPOS is not read, since a focuser's steps
have no known length.
"""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import count, takewhile
from typing import Any

from astropy.io import fits

from aosense.errors import InputError
from aosense.io.formats.base import Header
from aosense.io.formats.scales import aspect_setting, binning_of, metres, number, positive
from aosense.units import ARCSECOND_RAD, parse_length

# setting -> keyword, unit, comment
_CARDS = {
    "wavelength": ("WAVELEN", "m", "wavelength"),
    "f_number": ("FNUMBER", "", "f-number"),
    "na": ("NA", "", "numerical aperture"),
    "index": ("INDEX", "", "refractive index of the medium"),
    "sampling": ("SAMPLING", "", "pixels per wavelength/D"),
    "pixel_size": ("PIXSIZE", "m", "pixel pitch"),
    "pixel_aspect": ("PIXASPEC", "", "pixel height over width"),
    "plate_scale": ("PLATESCR", "rad", "angle of a pixel on the sky"),
    "diameter": ("APERDIAM", "m", "diameter of the telescope"),
    "sample_index": ("SAMPINDX", "", "refractive index round the bead"),
    "depth": ("SAMPDEEP", "m", "height of the bead above the cover glass"),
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
_MAY_BE_ZERO = ("obscuration", "spiders", "spider_width", "bandwidth", "source_size", "read_noise", "depth")
# Other programs' keywords, and the unit that they use by custom.
_ALIASES = {
    "wavelength": (("WAVELENG", ""), ("WAVELNTH", ""), ("LAMBDA", "")),
    "f_number": (("FOCRATIO", ""),),
    "pixel_size": (("XPIXSZ", "um"),),
}
_BINNING = (
    ("XBINNING", "YBINNING"),
    ("CCDXBIN", "CCDYBIN"),
    ("XBIN", "YBIN"),
    ("BINX", "BINY"),
    ("HBIN", "VBIN"),
)
_PLATE_SCALES = ("PIXSCALE", "PIXELSCL", "SECPIX", "SECPIX1")
_DIAMETERS = (("APTDIA", "mm"), ("TELDIAM", "m"), ("DIAM", "m"))


def setting_cards(settings: Mapping[str, Any]) -> dict[str, tuple[Any, str]]:
    """Keyword -> (value, comment) for the settings that have a card."""
    cards = {
        keyword: (settings[name], f"[{unit}] {comment}" if unit else comment)
        for name, (keyword, unit, comment) in _CARDS.items()
        if name in settings
    }
    if "scene" in settings:
        cards["AOSSCENE"] = (settings["scene"], "what the camera sees")
    if settings.get("mosaic"):
        cards["MOSAIC"] = (True, "the camera has a 2 x 2 colour mosaic")
    for name, (prefix, comment) in _PLANE_CARDS.items():
        for plane, position in enumerate(settings.get(name, ()), 1):
            cards[f"{prefix}{plane}"] = (float(position), f"[m] {comment}")
    return cards


def read_header(cards: fits.Header) -> Header:
    """What a FITS header says of the bench, in our own cards and in those of capture programs."""
    header = Header(*_settings(cards))
    if _value(cards, "MOSAIC") is True and "AOSKIND" in cards:
        header.settings["mosaic"] = True
    if "AOSSCENE" in cards:
        header.settings["scene"] = str(_value(cards, "AOSSCENE"))
    if "AOSKIND" not in cards:
        header.converter_gain = "gain" in header.settings
        header.focuser = next(
            iter(positive(**{key: _value(cards, key) for key in ("FOCUSPOS", "FOCPOS")}).values()), None
        )
        _add_pixels(header, cards)
        _add_mosaic(header, cards)
        _add_telescope(header, cards)
        _add_third_axis(header, cards)
    return header


def _value(cards: fits.Header, keyword: str) -> Any:
    try:
        return cards.get(keyword)
    except fits.VerifyError:
        return None


def _length_or_nan(cards: fits.Header, keyword: str, custom: str) -> float:
    with suppress(KeyError, InputError, fits.VerifyError):
        return _length(cards, keyword, custom)
    return math.nan


def _add_pixels(header: Header, cards: fits.Header) -> None:
    """XPIXSZ and YPIXSZ include the binning. PIXSIZE1 and PIXSIZE2 are the sensor's own."""
    pairs = (f"{_value(cards, x)} {_value(cards, y)}" for x, y in _BINNING if x in cards)
    across, down = header.binning = binning_of(next(pairs, _value(cards, "CCDSUM")))
    width, height = (_length_or_nan(cards, f"{axis}PIXSZ", "um") for axis in "XY")
    if not width > 0:
        width, height = (
            n * _length_or_nan(cards, f"PIXSIZE{axis}", "um") for axis, n in ((1, across), (2, down))
        )
        header.settings = positive(pixel_size=width) | header.settings
    if not width > 0 and _value(cards, "CUNIT1") == _value(cards, "CUNIT2"):
        width, height = (abs(number(_value(cards, f"CDELT{axis}"))) for axis in (1, 2))
        header.settings = positive(pixel_size=metres(width, _value(cards, "CUNIT1"))) | header.settings
    header.settings = aspect_setting(width, height) | header.settings


def _add_mosaic(header: Header, cards: fits.Header) -> None:
    for keyword in ("BAYERPAT", "COLORTYP"):
        pattern = str(_value(cards, keyword)).strip().upper()
        if re.fullmatch("[RGB]{4}|[CMYG]{4}|TRUE", pattern):
            header.settings["mosaic"] = True
        elif re.fullmatch("[RGB]{5,}", pattern):
            header.notes.append(f"The header's {keyword} was not used: only a 2 x 2 mosaic can be fitted.")


def _add_telescope(header: Header, cards: fits.Header) -> None:
    """The aperture, where no card gave it outright: an f-number if there is a pixel size to go with it."""
    sizes = (_length_or_nan(cards, keyword, unit) for keyword, unit in _DIAMETERS)
    diameter = next((size for size in sizes if size > 0), math.nan)
    if not diameter > 0 or header.settings.keys() & {"f_number", "na", "sampling", "plate_scale"}:
        return
    arcseconds = positive(**{key: _value(cards, key) for key in _PLATE_SCALES})
    if (focal_length := _length_or_nan(cards, "FOCALLEN", "mm")) > 0:
        header.settings["f_number"] = focal_length / diameter
    elif arcseconds:
        header.settings |= {
            "plate_scale": next(iter(arcseconds.values())) * ARCSECOND_RAD,
            "diameter": diameter,
        }


def _add_third_axis(header: Header, cards: fits.Header) -> None:
    kind = str(_value(cards, "CTYPE3")).strip().upper()
    step_m = metres(_value(cards, "CDELT3"), _value(cards, "CUNIT3"))
    if kind.startswith(("WAV", "AWAV", "FREQ", "LAMBDA", "STOKES")):
        header.notes.append(f"The header calls the third axis {kind}, but it was taken as the planes.")
    elif kind in ("Z", "FOCUS") and abs(step_m) > 0:
        header.settings["z_step"] = step_m


def _settings(header: fits.Header) -> tuple[dict[str, Any], list[str]]:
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
