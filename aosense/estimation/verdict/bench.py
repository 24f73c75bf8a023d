"""What a fit says of the bench, under the keys of `Result.fitted`. Each block reports its own, and these:

blur_lambda_d   the RMS of all blurs together, also where their kind cannot be told
focus_m         the stage position at which Z4 is zero
terms           the blocks that were kept
"""

from collections.abc import Callable, Iterable
from functools import lru_cache, wraps
from typing import Any, TypeVar

from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.defocus import defocus_scale_of
from aosense.estimation.blocks.fine_phase import unmapped_variance
from aosense.estimation.grid import PupilGrid
from aosense.estimation.inference.fit import Fit
from aosense.estimation.model.forward import Pupil
from aosense.estimation.model.values import BLUR_BLOCKS, lasting

T = TypeVar("T")


def _once_for_a_held_bench(figure: Callable[[Fit], T]) -> Callable[[Fit], T]:
    """For a figure of the bench alone, which tracking would work out again for every stack."""

    @wraps(figure)
    def kept(fit: Fit) -> T:
        if not fit.held or lasting(fit.free, "bench"):
            return figure(fit)
        # The entry keeps the bench alive, so its identity is a safe key.
        key = figure, id(fit.held), bool(fit.prior.carried)
        return fit.geometry.keep(key, lambda: (figure(fit), fit.held))[0]

    return kept


def dark_share(fit: Fit) -> float:
    """How much of the given pupil lies outside the fitted outline."""
    return _dark_share(fit.model.grid, fit.rendered.pupil)


@lru_cache(maxsize=4)
def _dark_share(grid: PupilGrid, pupil: Pupil) -> float:
    return 1 - float(pupil.outline.sum() / grid.weights.sum())


@_once_for_a_held_bench
def unmapped_rad2(fit: Fit) -> float:
    return unmapped_variance(fit)


def fitted_of(fit: Fit, z4_rad: float) -> dict[str, Any]:
    geometry, scale = fit.geometry, defocus_scale_of(fit)
    fitted = {key: each.copy() if isinstance(each, list) else each for key, each in _of_bench(fit).items()}
    fitted |= _reports(fit, lasting(fit.values, "stack", "frame"))
    if geometry.setup.z is not None and abs(scale) > 0.01:
        focus_rad = geometry.origin_rad - z4_rad / scale
        fitted["focus_m"] = focus_rad * geometry.nm_per_rad * 1e-9 / geometry.setup.optics.defocus_per_z
    return fitted | fit.camera_report() | {"terms": [name for name in BLOCKS if name in fit.values]}


def _reports(fit: Fit, names: Iterable[str]) -> dict[str, Any]:
    return {key: value for name in names for key, value in BLOCKS[name].report(fit).items()}


@_once_for_a_held_bench
def _of_bench(fit: Fit) -> dict[str, Any]:
    fitted = _reports(fit, lasting(fit.values, "bench"))
    kinds = [
        name for name, block in BLUR_BLOCKS.items() if name in fit.values and block.variance(fit.values[name])
    ]
    return fitted | ({"blur_lambda_d": fit.blur} if kinds and fit.blur else {})
