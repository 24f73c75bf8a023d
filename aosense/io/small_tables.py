"""A spectrum, and the Zernikes added to each plane, from small tables as people write them."""

import math
import re

import numpy as np

from aosense.errors import InputError
from aosense.io.atomic import PathLike
from aosense.io.text import parse_table, read_table_text

_POWERS = {"nm": -9, "um": -6, "mm": -3, "m": 0, "\u00c5": -10}
_SPELLINGS = (
    (r"nano ?met(?:er|re)s?|nm", "nm"),
    (r"microns?|micro ?met(?:er|re)s?|[\u00b5\u03bcu]m", "um"),
    (r"[a\u00e5]ngstr[o\u00f6]ms?|\u00e5", "\u00c5"),
)
_VALUE_WITH_UNIT = re.compile(
    r"(?<![\w.])(\d*\.?\d+\.?)(?:[eE]([-+]?\d{1,3}))?[ \u00a0\u202f]?(nm|um|mm|m|\u00c5)\b"
)
_UNIT = re.compile(r"(?<![^\W_])(nm|um|mm|m|\u00c5|waves?|rad(?:ians?)?)(?![^\W_])")
_MODE = re.compile(r"(?i)(?:z|noll|zernike)[ _]?(\d{1,4})(?!\d)")
_MODE_ROW = re.compile(
    r"""(?im)^([ \t"']*)(?:z|noll ?|zernike ?)(\d{1,4})(?=["']?[ ,;\t|]+["']?[-+\u2212]?[.,]?\d)"""
)
_ROW_OF_UNITS = re.compile(r"""(?m)^(?:[ \t,;|"()\[\]-]*\b(?:nm|um|mm|m)\b)+[ \t,;|"()\[\]-]*$""")
_LARGEST_IN_METRES = 1e-4


def _with_plain_units(text: str) -> str:
    for spelling, unit in _SPELLINGS:
        text = re.sub(rf"(?i)(?<![^\W\d_])(?:{spelling})(?![^\W_])", unit, text)
    return text


def _in_metres(text: str) -> tuple[str, bool]:
    """The text with "150nm" as "150e-9", and whether a row of numbers had such a value."""
    lines, found = [], False
    for line in text.split("\n"):
        if re.match(r"""[\s,;|"']*[-+\u2212]?[.,]?\d""", line):
            values, mark, remark = line.partition("#")
            values, count = _VALUE_WITH_UNIT.subn(
                lambda m: f"{m[1]}e{int(m[2] or 0) + _POWERS[m[3]]}", values
            )
            line, found = values.replace("%", "") + mark + remark, found or count > 0
        lines.append(line)
    return "\n".join(lines), found


def _headings(text: str) -> str:
    """Titles and headers, with "Z4 (nm)" as one word, which spaces between the columns would split."""
    return re.sub(r"(?<=\w) +(?=[(\[]|(?:nm|um)\b)", "_", text)


def read_spectrum(path: PathLike, near_m: float | None = None) -> list[tuple[float, float]]:
    """(wavelength in metres, weight) rows. A table that names no unit has the one that fits `near_m`."""
    text, has_units = _in_metres(_with_plain_units(read_table_text(path)))
    values, names = parse_table(_headings(text), str(path), blank=math.nan)
    used = np.flatnonzero(np.isfinite(values).any(axis=0))
    values, names = values[:, used], tuple(names[place] for place in used if names)
    if len(values) == 2 and values.shape[1] > 2 and not names:
        values = values.T
    first = next((place for place, name in enumerate(names) if re.search(r"(?i)wave|lambda|λ", name)), 0)
    others = [place for place in range(values.shape[1]) if place != first]
    emission = [
        place for place in others if names and re.search(r"(?i)(?<![a-z])em(?:ission)?\b", names[place])
    ]
    if len(emission or others) != 1:
        raise InputError(
            f"{path} needs two columns, the wavelength and its weight, but has {values.shape[1]}"
        )
    wavelengths, weights = values[:, first], values[:, (emission or others)[0]]
    if emission:
        weights = np.nan_to_num(weights)  # blank where the dye is only excited
    if (bad := np.flatnonzero(~(np.isfinite([wavelengths, weights]).all(axis=0) & (wavelengths > 0)))).size:
        raise InputError(
            f"{path} needs a wavelength above zero and a weight in row {bad[0] + 1} of its numbers"
        )
    if weights.min() < -0.1 * weights.max():
        raise InputError(f"{path} has negative weights: give the share of the photons at each wavelength")
    named = _UNIT.search(names[first]) if names else None
    if has_units:
        scale = 1.0
    elif named and named[1] in _POWERS:
        scale = 10.0 ** _POWERS[named[1]]
    else:
        middle = float(np.median(wavelengths))
        scale = min((1, 1e-6, 1e-9, 1e-10), key=lambda each: abs(math.log(each * middle / (near_m or 7e-7))))
    # A spectrometer's baseline scatters about zero.
    return [
        (float(f"{scale * each:.12g}"), max(float(weight), 0.0))
        for each, weight in zip(wavelengths, weights, strict=True)
    ]


def read_zernike_table(path: PathLike, unit: str | None = None) -> list[dict[int, float]] | None:
    """{Noll index: RMS OPD in metres} for each plane, or None if the file is a picture saved as text.

    The modes may head the columns or the rows, or be a column beside those of the plane and the value.
    """
    written = _with_plain_units(read_table_text(path))
    if other := re.search(r"(?i)\b(ansi|osa|fringe)", written):
        raise InputError(f"{path} speaks of {other[1]} indices: number its modes as Noll does")
    text, mode_rows = _MODE_ROW.subn(r"\1\2", _ROW_OF_UNITS.sub("", written))
    text, has_units = _in_metres(text)
    values, names = parse_table(_headings(text), str(path))
    if not (names or mode_rows) and values.shape[0] == values.shape[1] >= 8:
        return None
    if not np.isfinite(values).all():
        raise InputError(f"{path} needs a number in every cell")

    def scale(column: int) -> float:
        own = _UNIT.findall(names[column]) if names else []
        stated = set(own or _UNIT.findall(_VALUE_WITH_UNIT.sub("", written)))
        return (
            1.0
            if has_units and not own and abs(values[:, column]).max() < _LARGEST_IN_METRES
            else _scale_m(path, stated, unit, values[:, column])
        )

    plane = next(
        (place for place, name in enumerate(names) if re.fullmatch(r"(?i)plane|frame|image", name)), None
    )
    mode = next(
        (
            place
            for place, name in enumerate(names)
            if re.fullmatch(r"(?i)noll.*|mode|zernike|j", name) and not _MODE.match(name)
        ),
        0 if mode_rows else None,
    )
    rest = [place for place in range(values.shape[1]) if place not in (plane, mode)]
    if mode is not None and plane is not None and len(rest) == 1:
        return [
            _modes(path, rows[:, mode], rows[:, rest[0]] * scale(rest[0]))
            for rows in (values[values[:, plane] == each] for each in _planes(path, values[:, plane]))
        ]
    if mode is not None and plane is None and rest:
        return [_modes(path, values[:, mode], values[:, place] * scale(place)) for place in rest]
    headed = [_MODE.match(names[place]) for place in rest] if names else []
    if mode is not None or not headed or not all(headed):
        raise InputError(
            f"{path} needs a header that names each column's mode, such as Z4,Z5, then a row a plane"
        )
    nolls, scales = np.array([int(match[1]) for match in headed if match]), [scale(place) for place in rest]
    rows = values if plane is None else values[np.argsort(values[:, plane], kind="stable")]
    return [_modes(path, nolls, row[rest] * scales) for row in rows]


def _scale_m(path: PathLike, stated: set[str], unit: str | None, values: np.ndarray) -> float:
    if not values.any():
        return 1.0
    if len(stated) > 1 or not stated <= _POWERS.keys():
        raise InputError(
            f"{path} speaks of {' and '.join(sorted(stated))}: give its values in one unit of length, as RMS"
        )
    if stated and unit is not None and stated != {unit}:
        raise InputError(f"{path} is in {stated.pop()}, but --diversity-unit says {unit}")
    if not stated and unit is None and np.abs(values).max() > _LARGEST_IN_METRES:
        raise InputError(
            f"{path} names no unit: write 150nm, head the column Z4 (nm), or give --diversity-unit"
        )
    return 10.0 ** _POWERS[stated.pop() if stated else unit or "m"]


def _planes(path: PathLike, numbers: np.ndarray) -> np.ndarray:
    planes = np.unique(numbers)
    if planes[0] not in (0, 1) or (np.diff(planes) != 1).any():
        raise InputError(
            f"{path} must list every plane, from 0 or 1. Give one that adds nothing a value of 0"
        )
    return planes


def _modes(path: PathLike, nolls: np.ndarray, values_m: np.ndarray) -> dict[int, float]:
    if (nolls != np.round(nolls)).any() or nolls.min() < 1 or len(set(nolls)) < len(nolls):
        raise InputError(f"{path} must name each mode once in a plane, by a whole Noll index")
    # Piston changes no image.
    return {
        int(noll): float(f"{value:.12g}") for noll, value in zip(nolls, values_m, strict=True) if noll > 1
    }
