"""A field of beads: which were used and what each shows alone, as text, as CSV and as a row of maps."""

import csv
import io
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from aosense.estimation.result import Result
from aosense.io.atomic import PathLike, write_text
from aosense.reports.notation import Notation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

Bead = Mapping[str, Any]
TABLE_VERSION = 1
_SHOWN_MODES = (5, 6, 7, 8, 11)
_MOST_ROWS = 40
_USED, _LEFT_OUT = "#44dd88", "#ff9944"


def tally(beads: Sequence[Bead]) -> str:
    """Text such as "21 of 25 fitted together; left out: 4 (at the edge)"."""
    reasons = Counter(str(bead.get("reason")) for bead in beads if not bead["used"])
    left_out = ", ".join(f"{count} ({reason})" for reason, count in reasons.most_common())
    used = f"{len(beads) - reasons.total()} of {len(beads)} fitted together"
    return f"{used}; left out: {left_out}" if left_out else used


def bead_lines(result: Result, notation: Notation) -> list[str]:
    """A row for each bead, with its astigmatism, coma and spherical aberration."""
    scale, decimals = notation.per_nm(result), notation.decimals
    titles = "".join(f"{f'Z{notation.number(noll)}':>9}" for noll in _SHOWN_MODES)
    lines = [
        f"Each bead alone, in {notation.unit} RMS by {notation.order_title} index",
        f"{'bead':>6}{'x':>8}{'y':>8}{'z (um)':>11}{'RMS':>9}{'Strehl':>8}{titles}  status",
    ]
    for number, bead in enumerate(result.beads[:_MOST_ROWS], 1):
        row = f"{number:>6}{bead['x_px']:>8.1f}{bead['y_px']:>8.1f}"
        if "zernike_nm" in bead:
            row += f"{1e6 * bead['z_m']:>11.3f}" if bead.get("z_m") is not None else f"{'-':>11}"
            row += f"{scale * bead['rms_nm']:>9.{decimals}f}{bead['strehl']:>8.3f}"
            row += "".join(f"{scale * _mode(bead, noll):>+9.{decimals}f}" for noll in _SHOWN_MODES)
        status = [bead.get("status"), None if bead["used"] else f"left out: {bead.get('reason')}"]
        lines.append(f"{row}  {', '.join(filter(None, status))}".rstrip())
    if len(result.beads) > _MOST_ROWS:
        lines.append(f"... and {len(result.beads) - _MOST_ROWS} more: --beads FILE.csv saves them all.")
    return lines


def _mode(bead: Bead, noll: int) -> float:
    return bead["zernike_nm"].get(noll, math.nan)


def write_beads(path: PathLike, result: Result, notation: Notation, overwrite: bool = False) -> None:
    """A CSV row for each bead. A stack of one spot gives the header alone."""
    scale = notation.per_nm(result)
    nolls = sorted((noll for noll in result.zernike_nm if noll > 3), key=notation.number)
    facts = ("x_px", "y_px", "used", "reason", "status", "z_m", "strehl")
    modes = [
        (key, noll, notation.column(noll, sigma))
        for key, sigma in (("zernike_nm", False), ("zernike_sigma_nm", True))
        for noll in nolls
    ]
    text = io.StringIO(newline="")
    writer = csv.writer(text)
    writer.writerow(["bead", *facts, f"rms_{notation.unit}", *(title for _, _, title in modes), "version"])
    for number, bead in enumerate(result.beads, 1):
        values_nm = [bead.get("rms_nm"), *(bead.get(key, {}).get(noll) for key, noll, _ in modes)]
        cells = [*map(bead.get, facts), *(None if nm is None else scale * nm for nm in values_nm)]
        writer.writerow(
            [number, *(f"{cell:.8g}" if isinstance(cell, float) else cell for cell in cells), TABLE_VERSION]
        )
    write_text(path, text.getvalue(), overwrite)


def draw_field(panel: "SubFigure", result: Result, notation: Notation) -> None:
    """The field with its beads marked, then maps of the aberration from those whose own fit is ok."""
    alone = [bead for bead in result.beads if bead.get("status") == "ok" and "zernike_nm" in bead]
    axes = panel.subplots(1, 4 if alone else 1, sharex=True, sharey=True, squeeze=False)[0]
    _draw_choice(axes[0], result)
    if not alone:
        return
    x, y = (np.array([bead[key] for bead in alone]) for key in ("x_px", "y_px"))
    z = {
        noll: notation.per_nm(result) * np.array([_mode(bead, noll) for bead in alone])
        for noll in range(5, 9)
    }
    rms = notation.per_nm(result) * np.array([bead["rms_nm"] for bead in alone])
    # Even Noll indices are the cosine terms. Astigmatism repeats after half a turn.
    maps = (
        ("each bead's RMS", rms, None),
        ("astigmatism and its axis", np.hypot(z[5], z[6]), np.arctan2(z[5], z[6]) / 2),
        ("coma and its direction", np.hypot(z[7], z[8]), np.arctan2(z[7], z[8])),
    )
    for axis, (title, size, angle) in zip(axes[1:], maps, strict=True):
        # From zero, or the noise of an even field would fill the scale and look like a pattern.
        dots = axis.scatter(x, y, min(70, 4000 / len(x)), size, cmap="viridis", vmin=0)
        if angle is not None:
            heads = {} if "coma" in title else {"headlength": 0, "headaxislength": 0, "headwidth": 1}
            reach = size / (np.nanmax(size) or 1.0)
            scale = max(8, 1.3 * math.sqrt(len(x)))
            axis.quiver(
                x,
                y,
                reach * np.cos(angle),
                reach * np.sin(angle),
                pivot="middle",
                scale=scale,
                width=0.008,
                color="#cc3311",
                **heads,
            )
        axis.set(title=title, aspect="equal", xlabel="x (pixels)")
        panel.colorbar(dots, ax=axis, label=f"{notation.unit} RMS", location="bottom", shrink=0.8, pad=0.02)


def _draw_choice(axis: "Axes", result: Result) -> None:
    from matplotlib.colors import PowerNorm

    if result.field.size:
        height, width = np.array(result.field.shape) * result.fitted.get("field_binning", 1)
        low, high = np.nanpercentile(result.field, [20, 99.95])
        extent = (-0.5, width - 0.5, -0.5, height - 0.5)
        axis.imshow(result.field, "gray", PowerNorm(0.5, low, high, clip=True), origin="lower", extent=extent)
        axis.set(xlim=extent[:2], ylim=extent[2:])
    area = min(90, 5000 / len(result.beads))
    for used, marker, colour in ((True, "o", _USED), (False, "s", _LEFT_OUT)):
        places = [(bead["x_px"], bead["y_px"]) for bead in result.beads if bead["used"] == used]
        if places:
            x, y = np.transpose(places)
            axis.scatter(x, y, area, marker=marker, facecolors="none", edgecolors=colour, linewidths=0.8)
    for number, bead in enumerate(result.beads if len(result.beads) <= _MOST_ROWS else (), 1):
        colour = _USED if bead["used"] else _LEFT_OUT
        axis.annotate(
            str(number),
            (bead["x_px"], bead["y_px"]),
            (4, 4),
            textcoords="offset points",
            size=5,
            color=colour,
        )
    count = sum(bead["used"] for bead in result.beads)
    title = f"{count} used (circles), {len(result.beads) - count} left out (squares)"
    axis.set(title=title, aspect="equal", xlabel="x (pixels)", ylabel="y (pixels)")
