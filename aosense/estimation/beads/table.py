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
    result: Result, shared: Posterior[SpotFit], beads: list[Bead], alone: dict[Bead, SpotFit], spots: Spots
) -> Result:
    rows = [_row(bead, alone.get(bead), result) for bead in beads]
    used = [row for row in rows if row["used"] and "zernike_nm" in row]
    more = max(-(-max(spots.picture.shape) // _WIDEST_PICTURE), 1)
    height, width = (size // more for size in spots.picture.shape)
    picture = (
        spots.picture[: height * more, : width * more].reshape(height, more, width, more).mean(axis=(1, 3))
    )
    fitted = result.fitted | {
        "beads_used": sum(row["used"] for row in rows),
        "field_binning": spots.binning * more,
    }
    hint = [] if result.status == "ok" else [_MAY_BE_A_SCENE]
    result = replace(result, warnings=result.warnings + hint, beads=rows, field=picture, fitted=fitted)
    return _with_spread(result, used, shared.fit.geometry.nm_per_rad) if len(used) > 2 else result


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
        # It started from the shared wavefront, and is in no surer a valley than that.
        "status": result.status if whole.status == "ok" else whole.status,
        "zernike_nm": {noll: nm for noll, nm in best.zernike_nm.items() if noll > 3},
        "zernike_sigma_nm": {noll: nm for noll, nm in best.zernike_sigma_nm.items() if noll > 3},
        "rms_nm": best.rms_nm,
        "strehl": best.strehl,
    }
    return row | ({"z_m": result.best_focus["z_m"]} if result.best_focus else {})


def _with_spread(result: Result, used: list[dict[str, Any]], nm_per_rad: float) -> Result:
    """How far the beads' wavefronts differ, beyond their noise. The mean of a few is that much less sure."""
    nolls = [noll for noll in result.zernike_nm if noll > 4]
    nm, sigma = (
        np.array([[row[key][n] for n in nolls] for row in used]) for key in ("zernike_nm", "zernike_sigma_nm")
    )
    weights = 1 / np.maximum(np.sum(sigma**2, axis=1), 1e-30)
    scatter = np.average((nm - np.average(nm, 0, weights)) ** 2, 0, weights) * len(nm) / (len(nm) - 1)
    noise = np.average(sigma**2, 0, weights)
    beyond = np.maximum(scatter - noise * (1 + 3 * np.sqrt(2 / len(nm))), 0)
    spread_nm = float(np.sqrt(beyond.sum()))
    warnings = list(result.warnings)
    if spread_nm > thresholds.MOST_ERROR_RAD / 2 * nm_per_rad:
        warnings.append(
            f"The aberration varies by {spread_nm:.0f} nm RMS across the field. This is its mean: "
            "see each bead's own, or choose one with --spot."
        )

    def widened(sigma_nm: dict[int, float]) -> dict[int, float]:
        further = dict(zip(nolls, np.sqrt(beyond / len(nm)).tolist(), strict=True))
        return {noll: float(np.hypot(each, further.get(noll, 0))) for noll, each in sigma_nm.items()}

    best = result.best_focus
    return replace(
        result,
        warnings=warnings,
        zernike_sigma_nm=widened(result.zernike_sigma_nm),
        best_focus=best and best | {"zernike_sigma_nm": widened(best["zernike_sigma_nm"])},
        error_nm=float(np.hypot(result.error_nm or 0, spread_nm / len(nm) ** 0.5)),
        fitted=result.fitted | {"field_spread_nm": spread_nm},
    )
