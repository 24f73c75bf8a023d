"""Results as versioned FITS, with units, the settings that were used and the software's version."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from aosense.errors import InputError
from aosense.estimation.result import Result
from aosense.estimation.setup import SETUP_ARRAYS, Setup
from aosense.io.atomic import PathLike
from aosense.io.formats.fits_cards import setting_cards
from aosense.io.settings import settings_of
from aosense.io.stored import read_stored, write_stored
from aosense.optics.zernike import noll_to_ansi, noll_to_fringe, zernike_name

RESULT_VERSION = 1
_UNITS = {
    "opd_m": "m",
    "best_focus_opd_m": "m",
    "diversity_m": "m",
    "measured": "count",
    "restored": "count",
    "model": "count",
    "dark": "count",
}


def write_result(
    path: PathLike,
    result: Result,
    estimator: Setup | None = None,
    *,
    source: str | None = None,
    reading: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write `result` atomically, with the estimator's settings, the stack's name and how that was read."""
    document: dict[str, Any] = {"result": result.to_dict(), "file": source, "notes": list(notes)}
    document["reading"] = dict(reading or {})
    arrays = result.arrays()
    cards: dict[str, Any] = {
        "STATUS": (result.status, "trust the wavefront only if ok"),
        "METHOD": result.method,
        "WAVELEN": (result.wavelength_m, "[m] wavelength"),
    }
    for keyword, value, comment in (
        ("RMS", result.rms_nm, "[nm] OPD without piston, tip and tilt"),
        ("STREHL", result.strehl, "Strehl ratio"),
        ("RESIDUAL", result.residual, "|model - data| / |data|"),
    ):
        if np.isfinite(value):
            cards[keyword] = (value, comment)
    if (best := result.best_focus) is not None:
        cards |= {
            keyword: (best[key], comment)
            for keyword, key, comment in (
                ("BESTZ", "z_m", "[m] stage position of the best focus"),
                ("BESTRMS", "rms_nm", "[nm] RMS there"),
                ("BESTSTRE", "strehl", "Strehl ratio there"),
            )
            if np.isfinite(best[key])
        }
    if source is not None:
        cards["STACK"] = source
    if estimator is not None:
        document["setup"] = estimator.to_dict()
        arrays |= estimator.arrays()
        cards |= {"MAXNOLL": (estimator.max_noll, "highest mode fitted")} | setting_cards(
            settings_of(estimator)
        )
    write_stored(
        path,
        "result",
        RESULT_VERSION,
        document,
        arrays,
        units=_UNITS,
        cards=cards,
        tables=(_zernike_table(result), *([_tile_table(result)] if result.tiles else [])),
        overwrite=overwrite,
    )


def read_result(path: PathLike) -> Result:
    """The result in a file that `write_result` or `aosense estimate --out` wrote."""
    stored = read_stored(path, "result", RESULT_VERSION)
    document = stored.document.get("result")
    if not isinstance(document, Mapping):
        raise InputError(f"cannot read {path}: its JSON extension holds no result")
    return Result.from_dict(document, stored.arrays)


def read_result_setup(path: PathLike) -> tuple[Setup | None, list[str]]:
    """The settings that were stored beside a result, if any were, and the notes on its stack."""
    stored = read_stored(path, "result", RESULT_VERSION)
    notes = [str(note) for note in stored.document.get("notes") or ()]
    if not isinstance(setup := stored.document.get("setup"), Mapping):
        return None, notes
    return Setup.from_dict(
        setup, {name: stored.arrays[name] for name in SETUP_ARRAYS if name in stored.arrays}
    ), notes


def is_result(path: PathLike) -> bool:
    """Whether a file says that it is one of our results. It may still be damaged."""
    try:
        with Path(path).open("rb") as file:
            return b"AOSKIND = 'result " in file.read(2 * 2880)
    except OSError:
        return False


def _zernike_table(result: Result) -> fits.BinTableHDU:
    nolls = sorted(result.zernike_nm)
    names = [zernike_name(noll).replace("°", " deg") for noll in nolls]
    sigmas = [result.zernike_sigma_nm.get(noll, np.nan) for noll in nolls]
    columns = [
        fits.Column("NOLL", "J", array=nolls),
        fits.Column("ANSI", "J", array=[noll_to_ansi(noll) for noll in nolls]),
        fits.Column("FRINGE", "J", array=[noll_to_fringe(noll) for noll in nolls]),
        fits.Column("NAME", "32A", array=names),
        fits.Column("VALUE", "D", unit="nm", array=[result.zernike_nm[noll] for noll in nolls]),
        fits.Column("SIGMA", "D", unit="nm", array=sigmas),
    ]
    for name, modes in (
        ("BEST_FOCUS", (result.best_focus or {}).get("zernike_nm")),
        ("ANNULAR", result.annular_nm),
    ):
        if modes:
            columns.append(
                fits.Column(name, "D", unit="nm", array=[modes.get(noll, np.nan) for noll in nolls])
            )
    table = fits.BinTableHDU.from_columns(columns, name="ZERNIKE")
    table.header["COMMENT"] = "RMS optical path difference of modes with unit RMS on the full disc."
    return table


def _tile_table(result: Result) -> fits.BinTableHDU:
    def column(key: str) -> list[Any]:
        return [tile[key] for tile in result.tiles]

    columns = [
        fits.Column("ROW", "J", array=column("row")),
        fits.Column("COLUMN", "J", array=column("column")),
        fits.Column("REGION", "4J", unit="pixel", array=column("region_px")),
        fits.Column("STATUS", "24A", array=column("status")),
    ]
    for noll in sorted(result.zernike_nm):
        values = [tile.get("zernike_nm", {}).get(noll, np.nan) for tile in result.tiles]
        columns.append(fits.Column(f"Z{noll}", "D", unit="nm", array=values))
    return fits.BinTableHDU.from_columns(columns, name="TILES")
