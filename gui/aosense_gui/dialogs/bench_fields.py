"""The bench form's fields, and their way to and from a bench file's tables. Nothing here imports Qt."""

import copy
import math
import tomllib
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import tomlkit

from aosense.control.config import DIVERSITY_SOURCES, SAFE_STATES
from aosense.control.layouts import LAYOUT_NAMES
from aosense.errors import InputError
from aosense.estimation.setup import METHODS, SCENES

DEVICES = ("camera", "mirror", "modulator", "stage")


class Field(NamedTuple):
    """key: dotted, as in the file. An empty field is left out of the file, and so takes its default.

    kind: "text" may be a value with a unit, and "list" several. "table" is a driver's settings, as TOML.
    """

    key: str
    title: str
    hint: str
    kind: Literal["text", "number", "list", "numbers", "table"] = "text"
    choices: tuple[str, ...] = ()


def _driver(kind: str) -> Field:
    return Field(f"{kind}.driver", "Driver", f"empty if there is no {kind}; or module:Class")


def _settings(kind: str) -> Field:
    return Field(f"{kind}.settings", "Driver's settings", "", "table")


PAGES: dict[str, tuple[Field, ...]] = {
    "Optics": (
        Field("name", "Name", "what you call this bench"),
        Field("optics.wavelength", "Wavelength", "needed, such as 635nm"),
        Field("optics.pixel_size", "Pixel size", "such as 5.86um; with an NA, in the sample"),
        Field("optics.f_number", "f-number", "at the camera, such as 20", "number"),
        Field("optics.na", "or NA", "such as 0.85", "number"),
        Field("optics.sampling", "or pixels per λ/D", "such as 2.17", "number"),
        Field("optics.index", "Refractive index", "1, with an NA", "number"),
        Field("optics.obscuration", "Obscuration", "0; the central stop over the pupil's diameter", "number"),
        Field("optics.bandwidth", "Bandwidth", "0nm; the source's full width"),
        Field("optics.source_size", "Source size", "0um; the pinhole's or bead's diameter"),
    ),
    "Camera": (
        _driver("camera"),
        _settings("camera"),
        Field("camera.exposure", "Exposure", "automatic; or such as 10ms"),
        Field("camera.region", "Region", "automatic; or x, y, width, height in pixels", "numbers"),
        Field("camera.discard_frames", "Frames to discard", "1, after each move", "number"),
        Field("camera.frames_per_plane", "Frames a plane", "1", "number"),
        Field("detector.gain", "Gain", "measured; or electrons per count", "number"),
        Field("detector.read_noise", "Read noise", "measured; or electrons RMS", "number"),
    ),
    "Mirror": (
        _driver("mirror"),
        _settings("mirror"),
        Field("mirror.layout", "Layout", "the driver's; or each row's length", "numbers", LAYOUT_NAMES),
        Field("mirror.polarity", "Polarity", "1: a rising command lengthens the path", "number", ("1", "-1")),
        Field("mirror.flat", "Flat", "none; or a saved flat's file"),
        Field("mirror.settle", "Settling time", "0ms"),
    ),
    "Safety": (
        Field("mirror.safe_state", "Safe state", "flat: where the mirror is left", "text", SAFE_STATES),
        Field("mirror.limits.max_command", "Largest command", "1, the whole range", "number"),
        Field("mirror.limits.max_step", "Largest step", "no limit; in one send", "number"),
        Field("mirror.limits.max_neighbour_difference", "Between neighbours", "no limit", "number"),
        Field("mirror.limits.max_sum", "Sum of magnitudes", "no limit", "number"),
        Field("mirror.limits.max_sum_squares", "Sum of squares", "no limit", "number"),
    ),
    "Modulator": (
        Field("modulator.driver", "Driver", "empty if there is none; it takes the place of a mirror"),
        _settings("modulator"),
        Field("modulator.focal_length", "Focal length", "needed: of the lens to the camera, such as 200mm"),
        Field("modulator.safe_state", "Safe state", "hold: what the panel is left on", "text", SAFE_STATES),
        Field("modulator.flat", "Flat", "none; or a saved flat's file"),
        Field("modulator.pattern_file", "Pattern", "none; or your own, to show with the correction"),
        Field("modulator.settle", "Settling time", "0ms"),
    ),
    "Stage": (
        _driver("stage"),
        _settings("stage"),
        Field("stage.focus", "Reading in focus", "where it stands; or such as 12.5mm"),
        Field(
            "stage.direction", "Direction", "1: a rising reading is away from the lens", "number", ("1", "-1")
        ),
        Field("stage.settle", "Settling time", "0ms"),
    ),
    "Sensing": (
        Field("planes.defocus", "Defocus (Z4 RMS)", "such as -150nm, 0nm, 150nm", "list"),
        Field("planes.z", "or stage travel", "such as -2mm, 0mm, 2mm", "list"),
        Field("planes.source", "Planes made by", "the stage, if there is one", "text", DIVERSITY_SOURCES),
        Field("estimator.scene", "Object", "point; or extended, such as cells", "text", SCENES),
        Field("estimator.method", "Method", "auto", "text", METHODS),
        Field("estimator.max_noll", "Last Zernike", "to suit the mirror", "number"),
        Field("loop.gain", "Loop gain", "0.7", "number"),
        Field("loop.leak", "Loop leak", "0", "number"),
        Field("folder", "Folder", "for calibrations and flats; the bench file's"),
    ),
}
FIELDS = {field.key: field for page in PAGES.values() for field in page}


def parse_number(text: str, name: str) -> int | float:
    plain = text.strip().replace("\u2212", "-")
    try:
        number = int(plain) if plain.lstrip("+-").isdigit() else float(plain)
    except ValueError:
        number = math.nan
    if "_" in plain or not abs(number) < 1e300:
        raise InputError(f"{name} {text!r} is not a number{': use a decimal point' * (',' in text)}")
    return number


def texts_of(document: Mapping[str, Any]) -> dict[str, str]:
    """What each field shows."""
    texts = {}
    for key, field in FIELDS.items():
        value: Any = document
        for part in key.split("."):
            value = (value or {}).get(part)
        if value is None:
            texts[key] = ""
        elif field.kind == "table":
            texts[key] = tomlkit.dumps(value).strip()
        else:
            items = value if isinstance(value, list) else [value]
            texts[key] = ", ".join(f"{item:.12g}" if isinstance(item, float) else str(item) for item in items)
    return texts


def changed_titles(document: Mapping[str, Any], texts: Mapping[str, str]) -> dict[str, str]:
    """By key, a name for each field that no longer shows what the tables hold."""
    before = texts_of(document)
    return {
        field.key: f"{field.title.removeprefix('or ')} ({page})"
        for page, fields in PAGES.items()
        for field in fields
        if texts[field.key].strip() != before[field.key]
    }


def edited(document: Mapping[str, Any], texts: Mapping[str, str]) -> dict[str, Any]:
    """The tables with the fields that were changed. Keys that the form does not show are kept."""
    tables, before = copy.deepcopy(dict(document)), texts_of(document)
    for key, text in texts.items():
        if text.strip() != before[key]:
            _put(tables, key.split("."), _parse(FIELDS[key], text.strip()) if text.strip() else None)
    for kind in DEVICES:
        if "driver" not in tables.get(kind, {}):
            tables.pop(kind, None)
    return tables


def _put(table: dict[str, Any], path: list[str], value: Any) -> None:
    name, *rest = path
    if rest:
        _put(inner := table.get(name, {}), rest, value)
        value = inner or None
    if value is None:
        table.pop(name, None)
    else:
        table[name] = value


def _parse(field: Field, text: str) -> Any:
    title = field.title.removeprefix("or ")
    if field.kind == "number":
        return parse_number(text, title)
    if field.kind == "list":
        return [part.strip() for part in text.split(",")]
    if field.kind == "numbers" and not (field.choices and text[0].isalpha()):
        return [parse_number(part, title) for part in text.replace(",", " ").split()]
    return parse_table(text, field.key.partition(".")[0]) if field.kind == "table" else text


def parse_table(text: str, device: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'the {device}\'s other settings must be lines such as serial = "1234", with Windows paths in '
            f"'single quotes': {error}"
        ) from None
