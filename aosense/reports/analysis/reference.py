"""A wavefront less a reference wavefront."""

from collections.abc import Mapping
from dataclasses import replace
from math import hypot

import numpy as np

from aosense.errors import InputError
from aosense.estimation.result import Result
from aosense.reports.analysis.maps import pupil_map, regridded


def require_trusted(reference: Result, title: str = "the reference") -> Result:
    """A doubtful reference would spoil every result that is compared with it."""
    if reference.status != "ok":
        raise InputError(f"{title} cannot be trusted: its status is {reference.status}")
    return reference


def subtract(result: Result, reference: Result) -> Result:
    """`result` less `reference`: its Zernikes, map, RMS and Strehl ratio. The errors of both are added.

    The best focus of one is compared with that of the other. Single beads and tiles stay as measured.
    """
    difference = _difference(result, require_trusted(reference))
    if result.best_focus is None:
        return difference
    best = _difference(result.at_best_focus(), reference.at_best_focus())
    figures = {key: getattr(best, key) for key in ("zernike_nm", "zernike_sigma_nm", "rms_nm", "strehl")}
    annular = {"annular_zernike_nm": best.annular_nm} if best.annular_nm else {}
    best_focus = {"z_m": result.best_focus["z_m"], **figures, **annular}
    return replace(difference, best_focus=best_focus, best_focus_opd_m=best.opd_m)


def _difference(result: Result, reference: Result) -> Result:
    own = pupil_map(result)
    other = regridded(reference, len(own.area))
    shared = other.area > 0
    if not (own.area * shared).any():
        raise InputError("the reference's pupil has no part in common with this one")
    left = own._replace(
        opd_m=own.opd_m - other.opd_m, amplitude=own.amplitude * shared, area=own.area * shared
    ).without()
    sigmas, errors = reference.zernike_sigma_nm, (result.error_nm, reference.error_nm)
    return replace(
        result,
        zernike_nm=_less(result.zernike_nm, reference.zernike_nm),
        zernike_sigma_nm={n: hypot(nm, sigmas.get(n, 0.0)) for n, nm in result.zernike_sigma_nm.items()},
        annular_nm=_less(result.annular_nm, reference.annular_nm) if reference.annular_nm else {},
        error_nm=result.error_nm and hypot(*(error or 0.0 for error in errors)),
        rms_nm=left.rms_nm(),
        strehl=left.strehl(result.wavelength_m),
        opd_m=left.opd_m.astype(np.float32),
        amplitude=left.amplitude.astype(np.float32),
    )


def _less(ours: Mapping[int, float], theirs: Mapping[int, float]) -> dict[int, float]:
    return {noll: nm - theirs.get(noll, 0.0) for noll, nm in ours.items()}
