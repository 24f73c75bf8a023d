"""Calibrations as versioned FITS."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from aosense.control.calibration import Calibration, Dark, Geometry, Identity
from aosense.control.config import BenchConfig
from aosense.control.devices import Region
from aosense.errors import InputError
from aosense.io.archive import bench_folder, newest_first, require_new
from aosense.io.atomic import PathLike
from aosense.io.panels import panel_arrays, panel_document, panel_from
from aosense.io.stored import read_stored, write_stored

# Version 2 added the learnt bench, hysteresis, the conditions, and the mirror's family and stretch.
# What a file of version 1 lacks keeps its default.
# Version 3 added a modulator's panel. A mirror's is still written as version 2, which older releases read.
VERSION = 3
_ARRAYS = (
    "response_m",
    "positions",
    "unseen_m",
    "weights",
    "actuator_gains",
    "defocus_command",
    "defocus_shape",
    "bench",
)
_RAW = "raw_"


class _DarkFacts(msgspec.Struct):
    noise_counts: float
    exposure_s: float
    region: Region


class _Facts(msgspec.Struct):
    """The JSON extension."""

    identity: Identity
    geometry: Geometry | None = None
    dead: tuple[int, ...] = ()
    defocus_sign: int = 0
    quality: float | None = None
    sampling: float | None = None
    focus_m: float | None = None
    exposure_s: float | None = None
    region: Region | None = None
    dark: _DarkFacts | None = None
    gain: float | None = None
    stale_frames: int = 0
    bench_lines: tuple[tuple[str, str], ...] = ()
    hysteresis: float | None = None
    hysteresis_swing: float | None = None
    frames_per_plane: int | None = None
    defocus_m: tuple[float, ...] | None = None
    unfit_defocus_m: tuple[float, ...] | None = None
    fitted: dict[str, Any] = {}
    created: str = ""
    warnings: tuple[str, ...] = ()


def calibration_document(calibration: Calibration) -> dict[str, Any]:
    """Everything but the arrays, ready for JSON."""
    document = {name: getattr(calibration, name) for name in _Facts.__struct_fields__}
    document["identity"] = asdict(calibration.identity)
    document["geometry"] = calibration.geometry and asdict(calibration.geometry)
    document["dark"] = calibration.dark and {
        name: getattr(calibration.dark, name) for name in _DarkFacts.__struct_fields__
    }
    if calibration.panel is not None:
        document["panel"] = panel_document(calibration.panel)
    return document


def save_calibration(calibration: Calibration, path: PathLike) -> None:
    """Write it atomically, with its raw data. An existing file is never replaced."""
    require_new(path, "calibration")
    arrays = {name: array for name in _ARRAYS if (array := getattr(calibration, name)) is not None}
    if calibration.dark is not None:
        arrays |= {"dark": calibration.dark.counts, "bad_pixels": calibration.dark.bad_pixels}
    if calibration.panel is not None:
        arrays |= panel_arrays(calibration.panel)
    arrays |= {_RAW + name: array for name, array in calibration.raw.items()}
    units = {name: "m" for name in arrays if name.endswith("_m")} | {"dark": "count"}
    cards = {"MIRROR": calibration.identity.mirror, "CAMERA": calibration.identity.camera}
    write_stored(
        path,
        "calibration",
        VERSION if calibration.panel else 2,
        calibration_document(calibration),
        arrays,
        units=units,
        cards=cards,
    )


def load_calibration(path: PathLike) -> Calibration:
    """Read one. `Loop.use_calibration` checks that it suits the bench."""
    _, document, arrays, _ = read_stored(path, "calibration", VERSION)
    try:
        facts = msgspec.structs.asdict(msgspec.convert(document, _Facts))
        if (dark := facts.pop("dark")) is not None:
            counts, bad = arrays["dark"], arrays["bad_pixels"].astype(bool)
            if not counts.shape == bad.shape == (dark.region.height, dark.region.width):
                raise InputError("its dark does not match its region")
            facts["dark"] = Dark(counts, bad, dark.noise_counts, dark.exposure_s, dark.region)
        raw = {name.removeprefix(_RAW): np.asarray(a) for name, a in arrays.items() if name.startswith(_RAW)}
        facts.update((name, arrays[name]) for name in _ARRAYS if name in arrays)
        if "panel" in document:
            facts["panel"] = panel_from(document["panel"], arrays)
            if missing := {"working_point", "before", "after"} - raw.keys():
                raise InputError(f"it lacks {', '.join(sorted(missing))}")
        return Calibration(**facts, raw=raw)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"cannot read {path}: it is a damaged calibration ({error})") from None


def calibration_files(config: BenchConfig) -> list[Path]:
    """Those in the bench's folder, the newest first."""
    folder = bench_folder(config)
    return [] if folder is None else newest_first(folder / "calibrations", ".fits")
