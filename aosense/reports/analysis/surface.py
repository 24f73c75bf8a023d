"""The wavefront's peak to valley, its RMS with chosen modes left out, and its profiles."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aosense.checks import integer_within
from aosense.estimation.result import Result
from aosense.estimation.setup import MAX_NOLL
from aosense.optics.zernike import pupil_coordinates
from aosense.reports.analysis.maps import PupilMap, pupil_map, regridded, unmapped_strehl

# Fine enough that the outermost cells lie within half a percent of the rim, where most modes peak.
_SAMPLES = 128
_PROFILE_POINTS = 101


class Merit(NamedTuple):
    """Peak to valley and RMS of the optical path over the pupil, and the Strehl ratio."""

    pv_nm: float
    rms_nm: float
    strehl: float


class Profiles(NamedTuple):
    """Two cuts through the pupil's centre. position: in pupil radii. A place that is not lit is NaN."""

    position: np.ndarray
    along_x_nm: np.ndarray
    along_y_nm: np.ndarray


def merit(result: Result, without: Collection[int] = ()) -> Merit:
    """The figures without piston, tip and tilt, and `without` these Noll indices, which are fitted away."""
    fine = _surface(result, without)
    inside = (fine.area >= 0.5) & (np.hypot(*pupil_coordinates(_SAMPLES)) <= 1)
    pv_nm = 1e9 * float(np.ptp(fine.opd_m[inside]))
    if not any(noll > 3 for noll in without):
        return Merit(pv_nm, result.rms_nm, result.strehl)
    own = pupil_map(result).without(without)
    return Merit(pv_nm, own.rms_nm(), own.strehl(result.wavelength_m) * unmapped_strehl(result))


def profiles(result: Result, without: Collection[int] = ()) -> Profiles:
    """The wavefront along x and along y, with the same modes left out as in `merit`."""
    fine, position = _surface(result, without), np.linspace(-1, 1, _PROFILE_POINTS)
    along, middle = (position + 1) * _SAMPLES / 2 - 0.5, np.full(len(position), (_SAMPLES - 1) / 2)
    cuts = []
    for places in ((middle, along), (along, middle)):
        opd_m, lit = (
            ndimage.map_coordinates(values, places, order=1) for values in (fine.opd_m, 1.0 * (fine.area > 0))
        )
        cuts.append(np.where(lit > 0.999, 1e9 * opd_m, np.nan))
    return Profiles(position, *cuts)


def _surface(result: Result, without: Collection[int]) -> PupilMap:
    nolls = [integer_within(noll, "a mode to leave out", 1, MAX_NOLL) for noll in without]
    return regridded(result, _SAMPLES).without(nolls)
