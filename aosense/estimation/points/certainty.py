"""When a fit of a point is so close that no other start need vouch for it."""

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.inference.spot_fit import SpotFit


def beyond_doubt(fit: SpotFit) -> bool:
    """So close a fit, on so plain a bench, that it cannot be a false minimum."""
    if (
        fit.explained
        and fit.roughness_rad < thresholds.MODEL_ERROR_RAD
        and fit.noise_rad < thresholds.PRECISE_RAD
    ):
        return fit.geometry.full_diversity_rad > thresholds.LITTLE_DIVERSITY_RAD
    return fit.rays_lost < thresholds.SPILLING and _close(fit)


def sure_but_for_rim(fit: SpotFit) -> bool:
    """Only the part whose rays are lost is in doubt. Restarts could settle that only on a plain bench."""
    uneven = np.linalg.norm(fit.values.get("amplitude", 0.0)) > thresholds.RIPPLED
    return bool(uneven) and not fit.mild and fit.unexplained_rad < thresholds.TIGHT_FIT_RAD and _close(fit)


def _close(fit: SpotFit) -> bool:
    return (
        fit.converged
        and fit.as_field_rad(fit.excess + fit.chance_excess) < thresholds.CLOSE_FIT_RAD
        and fit.flexible_rad < thresholds.PLAIN_BENCH_RAD
        and (
            fit.fine_rad < thresholds.PLAIN_BENCH_RAD
            or (
                fit.unexplained_rad < thresholds.TIGHT_FIT_RAD
                and fit.flexible_rad < thresholds.PLAIN_BENCH_RAD / 2
                and fit.fine_rad < thresholds.NEAR_RAD
                and not fit.slipped
            )
        )
        and fit.geometry.full_diversity_rad > 2 * thresholds.LITTLE_DIVERSITY_RAD
    )
