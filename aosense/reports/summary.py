"""A result in the numbering and unit that the user asked for: as text and as JSON."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from aosense.estimation.result import Result
from aosense.reports.analysis.tables import merit_lines
from aosense.reports.beads import bead_lines, tally
from aosense.reports.bench_summary import bench_lines, position_text
from aosense.reports.notation import Notation
from aosense.reports.scenes import scene_lines, tile_lines

_BAR_WIDTH = 12


def result_document(result: Result, notation: Notation) -> dict[str, Any]:
    """`result.to_dict()`, and beside it the coefficients in another notation where one was asked for."""
    document = result.to_dict()
    if notation != Notation():
        document |= _in_notation(result, notation)
        if result.best_focus is not None:
            document["best_focus"] |= _in_notation(result.at_best_focus(), notation)
    return _without_nan(document)


def _in_notation(result: Result, notation: Notation) -> dict[str, Any]:
    order, unit = notation.order, notation.unit
    prefix = "zernike" if order == "noll" else f"zernike_{order}"
    tables = {
        f"{prefix}_{unit}": result.zernike(order, unit),
        f"{prefix}_sigma_{unit}": result.zernike(order, unit, sigma=True),
    }
    if result.annular_nm:
        tables[f"annular_{prefix}_{unit}"] = replace(result, zernike_nm=result.annular_nm).zernike(
            order, unit
        )
    keyed = {key: {str(number): value for number, value in table.items()} for key, table in tables.items()}
    return keyed | {f"rms_{unit}": result.rms_nm * notation.per_nm(result)}


def _without_nan(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summary_text(
    result: Result,
    notation: Notation,
    notes: Sequence[str] = (),
    details: Sequence[tuple[str, str]] = (),
    without: Collection[int] = (),
) -> str:
    """The status, warnings and notes, the headline figures, any (title, text) `details`, then the modes.

    With stage positions, the figures and the modes are those at best focus.
    """
    at_zero, result = result, result.at_best_focus()
    verdict = "ok" if result.status == "ok" else f"{result.status}: do not trust this wavefront"
    rows = [
        ("Status", verdict),
        *(("Warning", sentence) for sentence in result.warnings),
        *(("Note", sentence) for sentence in notes),
        *focus_lines(at_zero, notation),
        ("RMS", f"{notation.rms_text(result)}, without piston, tip and tilt"),
        *(
            [("Error", f"{result.error_nm:.2g} nm RMS over the beam, in Z4 to Z37")]
            if result.error_nm
            else []
        ),
        ("Strehl", f"{result.strehl:.3f}"),
        *merit_lines(result, notation, without),
        ("Residual", f"{residual_text(result)} (method {result.method}, {result.seconds:.2g} s)"),
        *fitted_lines(result),
    ]
    lines = [f"{title:<10}{text}" for title, text in (*rows, *details)]
    beads = ["", *bead_lines(result, notation)] if result.beads else []
    tiles = ["", *tile_lines(result, notation)] if result.tiles else []
    return "\n".join([*lines, "", *_mode_table(result, notation), *beads, *tiles])


def focus_lines(result: Result, notation: Notation) -> list[tuple[str, str]]:
    """Where the best focus is, and what the wavefront is at z = 0 where that lies near."""
    if result.best_focus is None:
        return []
    text = f"the wavefront shown is at best focus, z = {position_text(result.best_focus['z_m'])}"
    if result.rms_nm < 1e9 * result.wavelength_m:
        text += f"; at z = 0 the RMS is {notation.rms_text(result)} and the Strehl ratio {result.strehl:.3f}"
    return [("Focus", text)]


def fitted_lines(result: Result) -> list[tuple[str, str]]:
    """The beads that were used, and what was learnt of the bench."""
    fitted = {key: value for key, value in result.fitted.items() if key != "focus_m" or not result.best_focus}
    return [
        *([("Beads", tally(result.beads))] if result.beads else []),
        *scene_lines(fitted),
        *bench_lines(fitted),
    ]


def residual_text(result: Result) -> str:
    """Text such as "5.4 %, or 0.8 % without the noise"."""
    text = f"{100 * result.residual:.1f} %"
    return (
        text
        if result.excess_residual is None
        else f"{text}, or {100 * result.excess_residual:.1f} % without the noise"
    )


def _mode_table(result: Result, notation: Notation) -> list[str]:
    modes = notation.modes(result)
    # Tip and tilt say where the spot is in the frame, and would dwarf the rest.
    shape = [mode for mode in modes if mode.noll > 3]
    largest = max((abs(mode.value) for mode in shape), default=0.0) or 1.0
    finest = min((mode.sigma for mode in shape if mode.sigma > 0), default=0.1 * notation.per_nm(result))
    decimals = min(max(1 - math.floor(math.log10(min(finest, 1.0))), 1), 7)
    lines = [f"{notation.order_title:>6}  {'mode':<22}{notation.unit + ' RMS':>11}{'error':>11}"]
    lines[0] += f"{'annular':>11}" * bool(result.annular_nm)
    for mode in modes:
        error = f"{mode.sigma:.{decimals}f}" if math.isfinite(mode.sigma) else "-"
        bar = "#" * round(_BAR_WIDTH * abs(mode.value) / largest) if mode.noll > 3 else ""
        row = f"{mode.number:>6}  {mode.name:<22}{mode.value:>+11.{decimals}f}{error:>11}"
        if result.annular_nm:
            row += f"{result.annular_nm.get(mode.noll, math.nan) * notation.per_nm(result):>+11.{decimals}f}"
        lines.append(f"{row}  {bar}".rstrip())
    return lines
