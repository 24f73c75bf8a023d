"""Between a `BenchConfig` and the tables of a bench file, where values carry units and paths are relative.

The keys are the fields of the configuration classes, less their `_m` or `_s`: a new field needs no code here.
"""

import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, Field, fields
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosense.control import config as classes
from aosense.control.config import BenchConfig
from aosense.control.config.simulation import ScheduledFault
from aosense.control.devices import MirrorLimits
from aosense.control.layouts import layout_positions, map_positions
from aosense.control.limits import pitch_of
from aosense.errors import InputError, unknown_name
from aosense.estimation.detector import Detector
from aosense.io.text import read_table, split_unit
from aosense.io.vectors import numbering_column
from aosense.optics.system import Optics
from aosense.units import format_length, parse_angle, parse_length, parse_lengths, parse_sky_angle, parse_time

VERSION = 1
_ARCSEC = math.radians(1 / 3600)
_FAULTS = "[[simulation.faults]]"

_TABLES: dict[str, type] = {
    "optics": Optics,
    "detector": Detector,
    "planes": classes.Planes,
    "camera": classes.CameraConfig,
    "mirror": classes.MirrorConfig,
    "modulator": classes.ModulatorConfig,
    "limits": MirrorLimits,
    "stage": classes.StageConfig,
    "estimator": classes.EstimatorConfig,
    "loop": classes.LoopConfig,
    "simulation": classes.SimulationConfig,
}
_NOT_IN_FILES = {Optics: ("pupil",), Detector: ("dark", "flat", "bad_pixels"), BenchConfig: ("path",)}


class _Codec(NamedTuple):
    read: Callable[[Any, str], Any]
    write: Callable[[Any], Any]


def _read_lengths(value: Any, name: str) -> list[float]:
    if isinstance(value, list):
        return [parse_length(item, name) for item in value]
    return parse_lengths(str(value), name)


def _read_terms(value: Any, name: str) -> dict[int, float]:
    if not isinstance(value, Mapping) or not all(re.fullmatch("[Zz]?[0-9]{1,3}", str(key)) for key in value):
        raise InputError(f'{name} must give lengths by Noll index, as in {{ 4 = "20nm" }}')
    terms = {int(str(key).lstrip("Zz")): parse_length(size, name) for key, size in value.items()}
    if len(terms) < len(value):
        raise InputError(f"{name} names a mode twice")
    return terms


def _read_spectrum(value: Any, name: str) -> list[tuple[float, Any]]:
    if not (isinstance(value, list) and all(isinstance(row, list) and len(row) == 2 for row in value)):
        raise InputError(
            f'{name} must be rows of a wavelength and a weight, as in [["600nm", 1], ["650nm", 2]]'
        )
    return [(parse_length(wavelength, name), weight) for wavelength, weight in value]


def _read_faults(tables: Any, name: str) -> list[ScheduledFault]:
    if not isinstance(tables, list) or not all(isinstance(table, Mapping) for table in tables):
        raise InputError(f"each of the {name} needs a heading of its own in double brackets, {_FAULTS}")
    faults = []
    for number, table in enumerate(tables, start=1):
        try:
            faults.append(ScheduledFault(**_arguments(ScheduledFault, table, name, Path())))
        except InputError as error:
            raise InputError(f"{_FAULTS} number {number}: {error}") from None
    return faults


def _plain(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


_PLAIN = _Codec(lambda value, name: value, _plain)
_LENGTH = _Codec(parse_length, format_length)
_TIME = _Codec(parse_time, lambda seconds: f"{seconds * 1e3:.12g}ms")
_CODECS = {
    **dict.fromkeys(("wavelength", "pixel_size", "bandwidth", "source_size", "diameter", "depth"), _LENGTH),
    "plate_scale": _Codec(
        lambda text, name: parse_sky_angle(str(text), name), lambda rad: f"{rad / _ARCSEC:.12g}arcsec"
    ),
    "spectrum": _Codec(_read_spectrum, lambda rows: [[format_length(m), weight] for m, weight in rows]),
    **dict.fromkeys(("defocus", "z"), _Codec(_read_lengths, lambda sizes: list(map(format_length, sizes)))),
    **dict.fromkeys(
        ("target_m", "zernike_m"),
        _Codec(_read_terms, lambda terms: {str(noll): format_length(size) for noll, size in terms.items()}),
    ),
    "faults": _Codec(_read_faults, lambda faults: [_document(fault, Path()) for fault in faults]),
    "spider_angle": _Codec(
        parse_angle, lambda rad: f"{round(math.degrees(rad), 10) + 0:.10f}".rstrip("0").rstrip(".") + "deg"
    ),
}


def _codec(name: str, folder: Path) -> _Codec:
    if name in ("folder", "calibration", "flat", "file") or name.endswith("_file"):
        return _Codec(lambda text, key: _read_path(text, key, folder), lambda path: _write_path(path, folder))
    if name == "settings":
        return _Codec(
            lambda table, key: {k: _setting(k, folder).read(v, k) for k, v in _table(table, key).items()},
            lambda table: {k: _setting(k, folder).write(v) for k, v in table.items() if v is not None},
        )
    if name in _CODECS or _key(name) == name:
        return _CODECS.get(name, _PLAIN)
    return _LENGTH if name.endswith("_m") else _TIME


def _setting(name: str, folder: Path) -> _Codec:
    """A driver's settings are its own affair, except that files are found from the bench file's folder."""
    return _codec("file", folder) if name == "file" or name.endswith(("_file", "_folder")) else _PLAIN


def _read_path(text: Any, name: str, folder: Path) -> Path:
    if not isinstance(text, str) or not text:
        raise InputError(f"{name} must be a path in quotes")
    if not text.isprintable():
        raise InputError(f"{name} {text!r} holds a backslash escape: put Windows paths in 'single quotes'")
    return folder / os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111 (never raises)


def _write_path(path: str | Path, folder: Path) -> str:
    whole = Path(path).absolute()
    return (whole.relative_to(folder) if whole.is_relative_to(folder) else whole).as_posix()


def _key(name: str) -> str:
    return re.sub("(?<!_per)_[ms]$", "", name)


def _fields(kind: type) -> dict[str, Field]:
    return {_key(item.name): item for item in fields(kind) if item.name not in _NOT_IN_FILES.get(kind, ())}


def _table(value: Any, title: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{title} must be a table of keys, under a [heading]")
    return dict(value)


def _default(item: Field) -> Any:
    return item.default if item.default_factory is MISSING else item.default_factory()


@contextmanager
def _within(title: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith("[") else f"[{title}] {error}") from None


def _unknown_key(key: str, kind: type, title: str) -> InputError:
    """TOML puts a key in whichever table came last, so a well-spelt key may only be in the wrong place."""
    homes = [
        f"under [{name.replace('limits', 'mirror.limits')}]"
        for name, other in _TABLES.items()
        if key in _fields(other)
    ]
    if key in _fields(ScheduledFault) and kind is classes.SimulationConfig:
        homes.append(f"under {_FAULTS}")
    if key in (*_fields(BenchConfig), "version"):
        homes.append(f"in a table of its own, [{key}]" if key in _TABLES else "above the first table")
    if homes:
        return InputError(f"{key!r} belongs {' or '.join(homes)}")
    error = unknown_name("key", key, _fields(kind))
    if "settings" in _fields(kind) and "did you mean" not in str(error):
        return InputError(f"{error}; the driver's own go under [{title}.settings]")
    return error


def _arguments(kind: type, table: Mapping[str, Any], title: str, folder: Path) -> dict[str, Any]:
    known, arguments = _fields(kind), {}
    for key in table:
        if key not in known:
            raise _unknown_key(key, kind, title)
    for key, item in known.items():
        if key not in table:
            if _default(item) is MISSING:
                raise InputError(f"{f'[{key}]' if key in _TABLES else key} is missing")
        elif key in _TABLES:
            inner = f"{title}.{key}".lstrip(".")
            arguments[key] = _build(_TABLES[key], _table(table[key], key), inner, folder, table)
        else:
            arguments[item.name] = _codec(item.name, folder).read(table[key], key)
    return arguments


def _build(kind: type, table: dict[str, Any], title: str, folder: Path, outer: Mapping[str, Any]) -> Any:
    with _within(title):
        arguments = _arguments(kind, table, title, folder)
        if kind is Optics and "pupil_file" in outer:
            from aosense.io.stacks import read_image

            arguments["pupil"] = read_image(_read_path(outer["pupil_file"], "pupil_file", folder))
        if kind is Optics and "modulator" in outer:
            arguments = _behind_modulator(arguments)
        if "layout_file" in arguments:
            if "layout" in arguments:
                raise InputError("give layout or layout_file, not both")
            arguments["layout"] = _read_layout(arguments["layout_file"])
        return kind(**arguments)


def _behind_modulator(optics: dict[str, Any]) -> dict[str, Any]:
    """Calibration finds the aperture. Until then, one that the pixels sample critically stands in."""
    if "pixel_size" not in optics:
        raise InputError("pixel_size is missing")
    if optics.keys() & {"f_number", "na", "sampling", "plate_scale"} or not optics["wavelength"] > 0:
        return optics
    return optics | {"f_number": _stand_in_f_number(optics["wavelength"], optics["pixel_size"])}


def _stand_in_f_number(wavelength_m: float, pixel_m: float) -> float:
    return 2 * pixel_m / wavelength_m


def _read_layout(path: Path) -> np.ndarray:
    if path.suffix.lower() in (".fits", ".fit", ".npy", ".mat"):
        from aosense.io.stacks import read_image

        return map_positions(read_image(path))
    values, headers = read_table(path, blank=math.nan)
    names = tuple(split_unit(header.lower())[0] for header in headers)
    if "x" in names and "y" in names:
        places = [names.index("x"), names.index("y")]
        for place in places:
            if (empty := np.flatnonzero(~np.isfinite(values[:, place]))).size:
                raise InputError(f"{path} has no {names[place]} in row {empty[0] + 1} of its numbers")
        if (numbers := numbering_column(values, names, path)) is not None:
            values = values[np.argsort(values[:, numbers])]
        positions = values[:, places]
        if split_unit(headers[places[0]])[1].endswith("m") and len(positions) > 1:  # a length, such as mm
            return positions / pitch_of(layout_positions(positions))
        return positions
    filled = values[:, ~np.isnan(values).all(axis=0)]
    if "x" in names or "y" in names:
        raise InputError(f"{path} needs both an x and a y column")
    return filled if filled.shape[1] == 2 else map_positions(values)


def bench_from_document(document: Mapping[str, Any], path: Path | None = None) -> BenchConfig:
    """The bench that these tables describe. Paths are taken from the folder of `path`."""
    tables = dict(document)
    version = tables.pop("version", VERSION)
    if type(version) is not int or version < 1:
        raise InputError(f"version must be a whole number, such as {VERSION}")
    if version > VERSION:
        raise InputError(
            f"it is version {version} of the format, and this aosense reads up to {VERSION}: upgrade it"
        )
    path = path and path.absolute()
    if isinstance(tables.get("optics"), Mapping) and "pupil_file" in tables["optics"]:
        tables["optics"] = dict(tables["optics"])
        tables["pupil_file"] = tables["optics"].pop("pupil_file")
    arguments = _arguments(BenchConfig, tables, "", path.parent if path else Path.cwd())
    from_path: dict[str, Any] = {"name": path.stem, "path": path} if path else {}
    return BenchConfig(**from_path | arguments)


def bench_to_document(config: BenchConfig, path: Path | None = None) -> dict[str, Any]:
    """The tables of a bench file at `path`, with defaults left out."""
    images = [config.optics.pupil if config.pupil_file is None else None]
    images += [getattr(config.detector, name, None) for name in _NOT_IN_FILES[Detector]]
    if any(image is not None for image in images):
        raise InputError("a bench file holds no images: name a pupil_file, and keep darks in a calibration")
    document: dict[str, Any] = {"version": VERSION, "name": config.name}
    document |= _document(config, path.absolute().parent if path else Path.cwd())
    if "pupil_file" in document:
        document["optics"]["pupil_file"] = document.pop("pupil_file")
    optics = config.optics
    if config.modulator and optics.f_number == _stand_in_f_number(optics.wavelength, optics.pixel_size or 0):
        del document["optics"]["f_number"]
    if config.mirror is not None and config.mirror.layout_file is not None:
        document["mirror"].pop("layout", None)
    return document


def _document(source: Any, folder: Path) -> dict[str, Any]:
    document = {}
    for key, item in _fields(type(source)).items():
        value, default = getattr(source, item.name), _default(item)
        if value is None:
            continue
        if key in _TABLES:
            if table := _document(value, folder):
                document[key] = table
        elif _plain(value) != _plain(default):
            document[key] = _codec(item.name, folder).write(value)
    return document
