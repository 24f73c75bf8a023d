"""A result's figures, modes and curves as text that a spreadsheet takes."""

import csv
import io
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from aosense.estimation.result import Result
from aosense.optics.mode_lists import modes_text
from aosense.reports.analysis.spot import encircled_energy, mtf
from aosense.reports.analysis.surface import merit, profiles
from aosense.reports.notation import Notation

TABLE_VERSION = 1


def table_text(titles: Sequence[str], rows: Iterable[Sequence[Any]], separator: str = ",") -> str:
    """CSV, with the format's version as its last column. A number that is not known is an empty cell."""
    text = io.StringIO(newline="")
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerow([*titles, "version"])
    writer.writerows([*map(_cell, row), TABLE_VERSION] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    return (f"{value:.8g}" if math.isfinite(value) else "") if isinstance(value, float) else value


def zernike_table(result: Result, notation: Notation, separator: str = ",") -> str:
    """A row for each mode. Each carries the status, so that no row can be pasted without it."""
    titles = (notation.order, "name", f"rms_{notation.unit}", f"sigma_{notation.unit}", "status")
    rows = (
        (mode.number, mode.name, mode.value, mode.sigma, result.status) for mode in notation.modes(result)
    )
    return table_text(titles, rows, separator)


def curve_table(result: Result, notation: Notation, without: Collection[int] = ()) -> str:
    """A row for each point of the two profiles, the two MTFs and the encircled energy."""
    cuts, transfer, energy = profiles(result, without), mtf(result), encircled_energy(result)
    scale, no_limit = notation.per_nm(result), [None] * len(cuts.position)
    curves: list[tuple[str, str, Any, Any, Any]] = [
        (f"profile_x_{notation.unit}", "pupil radii", cuts.position, scale * cuts.along_x_nm, no_limit),
        (f"profile_y_{notation.unit}", "pupil radii", cuts.position, scale * cuts.along_y_nm, no_limit),
        ("mtf_x", "D/wavelength", transfer.at, transfer.measured[0], transfer.limit[0]),
        ("mtf_y", "D/wavelength", transfer.at, transfer.measured[1], transfer.limit[1]),
        ("encircled_energy", "wavelength/D", *energy),
    ]
    rows = (
        (name, at, unit, value, limit, result.status)
        for name, unit, *columns in curves
        for at, value, limit in zip(*columns, strict=True)
    )
    return table_text(("curve", "at", "at_unit", "value", "diffraction_limit", "status"), rows)


def merit_document(result: Result, without: Collection[int] = ()) -> dict[str, Any]:
    """The JSON keys that `merit` adds to a result's."""
    left = {"without": {"noll": sorted(without), **merit(result, without)._asdict()}} if without else {}
    return {"pv_nm": merit(result).pv_nm, **left}


def merit_lines(result: Result, notation: Notation, without: Collection[int] = ()) -> list[tuple[str, str]]:
    """(label, text) for the peak to valley, and for the figures with modes left out."""

    def size(nm: float) -> str:
        return f"{nm * notation.per_nm(result):.{notation.decimals}f} {notation.unit}"

    lines = [("PV", f"{size(merit(result).pv_nm)} from peak to valley")]
    if without:
        pv_nm, rms_nm, strehl = merit(result, without)
        figures = f"RMS {size(rms_nm)}, PV {size(pv_nm)}, Strehl {strehl:.3f}"
        lines.append(("Without", f"Noll {modes_text(without)}: {figures}"))
    return lines
