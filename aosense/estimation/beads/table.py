"""What a field's result says of its beads: which were used, and each one's own wavefront."""

from dataclasses import replace
from typing import Any

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.beads.bead import Bead
from aosense.estimation.beads.finding import Spots
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.points.conclusion import judge_stack
from aosense.estimation.result import Result
from aosense.estimation.verdict.report import report
from aosense.estimation.verdict.wavefront import wavefront_of

_WIDEST_PICTURE = 512
_MAY_BE_A_SCENE = (
    "The frames were fitted as separate beads. If they are not all single points, give --scene extended."
)


def with_beads(
    result: Result, beads: list[Bead], alone: dict[Bead, SpotFit], spots: Spots, spread_rad: float
) -> Result:
    """`spread_rad` is how far the beads' wavefronts differ, beyond their noise."""
    rows = [_row(bead, alone.get(bead), result) for bead in beads]
    more = max(-(-max(spots.picture.shape) // _WIDEST_PICTURE), 1)
    height, width = (size // more for size in spots.picture.shape)
    picture = (
        spots.picture[: height * more, : width * more].reshape(height, more, width, more).mean(axis=(1, 3))
    )
    fitted = result.fitted | {
        "beads_used": sum(row["used"] for row in rows),
        "field_binning": spots.binning * more,
    }
    hint = [] if result.status in ("ok", "out_of_time") else [_MAY_BE_A_SCENE]
    if len(alone) > 2:
        fitted["field_spread_nm"] = spread_nm = spread_rad * result.wavelength_m * 1e9 / (2 * np.pi)
        if spread_rad > thresholds.MOST_ERROR_RAD / 2:
            hint.append(
                f"The aberration varies by {spread_nm:.0f} nm RMS across the field. This is its mean: "
                "see each bead's own, or choose one with --spot."
            )
    return replace(result, warnings=result.warnings + hint, beads=rows, field=picture, fitted=fitted)


def _row(bead: Bead, fit: SpotFit | None, whole: Result) -> dict[str, Any]:
    row = {
        "x_px": float(bead.place[1]),
        "y_px": float(bead.place[0]),
        "used": not bead.reason,
        "reason": bead.reason,
    }
    if fit is None or bead.reason:
        return row
    wavefront = wavefront_of(fit)
    result = report(fit, wavefront, judge_stack(Posterior(fit), wavefront), np.empty(0))
    best = result.at_best_focus()
    row |= {
        # It started from the shared wavefront, and is in no surer a minimum than that.
        "status": result.status if whole.status == "ok" else whole.status,
        "zernike_nm": {noll: nm for noll, nm in best.zernike_nm.items() if noll > 3},
        "zernike_sigma_nm": {noll: nm for noll, nm in best.zernike_sigma_nm.items() if noll > 3},
        "rms_nm": best.rms_nm,
        "strehl": best.strehl,
    }
    return row | ({"z_m": result.best_focus["z_m"]} if result.best_focus else {})
