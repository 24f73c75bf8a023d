"""Follow a wavefront from one stack to the next.

All that is carried over travels in `Result.state`, so no estimator or service has to remember anything.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aosense.errors import InputError
from aosense.estimation.fit import Fit, polish
from aosense.estimation.geometry import Geometry
from aosense.estimation.limits import LIMITS
from aosense.estimation.prepare import prepare
from aosense.estimation.refine import samples_for_rays, tidy
from aosense.estimation.report import axis_tilt_rad
from aosense.estimation.result import Result
from aosense.estimation.rim import SPILLING
from aosense.estimation.search import Solution
from aosense.estimation.selection import asked_terms
from aosense.estimation.terms import CORE_NOLL, Values, catalogue_of, distance_rad, terms_for
from aosense.estimation.window import Window
from aosense.units import to_si

_VERSION = 1
_HEADER = 13
_MOST_CARRIED = 260  # parameters whose covariance is worth sending
_FRESH_RAD = 0.35  # the Fisher matrix holds this far from where it was taken
_NEAR_RAD = 0.5


@dataclass(frozen=True)
class Track:
    """What an earlier estimate hands on. Only `values` survives a change of set-up.

    trusted_rad: the misfit that the last full search vouched for; negative if it did not.
    anchor: the wavefront at which `covariance` was taken.
    """

    values: Values
    frame_shape: tuple[int, int] | None = None
    window: Window | None = None
    gain: float | None = None
    flux_e: float = 0.0
    samples: int = 0
    trusted_rad: float = -1.0
    rim_rad: float = 0.0
    anchor: np.ndarray | None = None
    covariance: np.ndarray | None = None


def _fingerprint(geometry: Geometry) -> int:
    def build() -> int:
        checksum = zlib.crc32(json.dumps([_VERSION, geometry.setup.to_dict()], default=str).encode())
        for array in geometry.setup.arrays().values():
            checksum = zlib.crc32(array.data, checksum)
        return checksum

    return geometry.keep("fingerprint", build)


def pack_state(solution: Solution, trusted_rad: float, earlier: Track | None) -> np.ndarray:
    fit = solution.fit
    geometry, observation = fit.model.geometry, fit.observation
    anchor, flux_e, samples = fit.values["wavefront"], observation.flux_e, fit.model.grid.samples
    if earlier is not None and earlier.anchor is not None and fit.covariance is earlier.covariance:
        anchor, flux_e = earlier.anchor, earlier.flux_e
    elif earlier is not None:  # as a loop flattens the wavefront, a coarser grid will do
        samples = min(samples, samples_for_rays(fit))
    chosen = sum(1 << bit for bit, name in enumerate(catalogue_of(geometry)) if name in fit.values)
    header: list[float] = [
        0,
        chosen,
        *observation.frame_shape,
        *(n for pair in observation.window for n in pair),
    ]
    header += [observation.gain, flux_e, samples, trusted_rad, solution.rim_rad]
    covariance = fit.covariance.ravel() if fit.terms.size <= _MOST_CARRIED else np.empty(0)
    state = np.concatenate([header, anchor, fit.vector, covariance])
    state[0] = zlib.crc32(state[1:].data, _fingerprint(geometry))
    return state


def _unpack_state(state: np.ndarray, geometry: Geometry) -> Track | None:
    """None for a state that is damaged, or from another set-up or release."""
    if state.ndim != 1 or len(state) < _HEADER + 2 * CORE_NOLL or state.dtype.kind != "f":
        return None
    state = np.ascontiguousarray(state, dtype=float)
    if state[0] != zlib.crc32(state[1:].data, _fingerprint(geometry)) or not np.abs(state).max() < 1e30:
        return None
    chosen, height, width, row, column, rows, columns = (int(n) for n in state[1:8].tolist())
    gain, flux_e, samples, trusted_rad, rim_rad = state[8:_HEADER].tolist()
    terms = terms_for(
        geometry, [name for bit, name in enumerate(catalogue_of(geometry)) if chosen >> bit & 1]
    )
    first = _HEADER + CORE_NOLL - 1
    anchor, vector, rest = (
        state[_HEADER:first],
        state[first : first + terms.size],
        state[first + terms.size :],
    )
    fits = 0 <= row <= height - rows and 0 <= column <= width - columns and min(rows, columns) >= 12
    if not (
        fits and len(vector) == terms.size and gain > 0 and flux_e > 0 and samples <= LIMITS["pupil_samples"]
    ):
        return None
    covariance = rest.reshape(terms.size, -1) if len(rest) == terms.size**2 else None
    window = Window((row, column), (rows, columns))
    values = terms.unpack(vector)
    return Track(
        values, (height, width), window, gain, flux_e, int(samples), trusted_rad, rim_rad, anchor, covariance
    )


def read_start(start: Result | Mapping[str, Any], geometry: Geometry) -> Track | None:
    state: object
    if isinstance(start, Result):
        state, zernike_nm = start.state, start.zernike_nm
    elif isinstance(start, Mapping):
        state, zernike_nm = start.get("state"), start.get("zernike_nm", {})
    else:
        raise InputError("start must be an earlier result")
    if isinstance(state, np.ndarray) and (track := _unpack_state(state, geometry)):
        return track
    if not isinstance(zernike_nm, Mapping):
        raise InputError("start's zernike_nm must map Noll indices to nm")
    by_name = {str(noll): nm for noll, nm in zernike_nm.items()}
    nm = np.array(
        [to_si(by_name.get(str(noll), 0.0), "", f"start's Z{noll}") for noll in range(2, CORE_NOLL + 1)]
    )
    usable = by_name and np.abs(nm).max() < 1e4 * geometry.nm_per_rad
    return Track({"wavefront": nm / geometry.nm_per_rad}) if usable else None


def follow(geometry: Geometry, stack: np.ndarray, track: Track) -> Fit | None:
    """The fit nearest to the earlier one; None if the spot has left the window or the phase has slipped."""
    if track.window is not None and track.frame_shape != stack.shape[2:]:
        return None
    try:
        observation = prepare(stack, geometry, track.window, track.gain)
    except InputError:
        return None  # a search of the whole frame finds the spot, or says what is wrong
    values, covariance = dict(track.values), track.covariance
    if track.window is None:
        values["wavefront"] = values["wavefront"].copy()
        values["wavefront"][:2] -= axis_tilt_rad(geometry, observation, values)
        values["flux"] = np.log(observation.plane_flux)
    names = {*values, *asked_terms(geometry.setup.fit, catalogue_of(geometry), observation.sloped)}
    if (
        len(names) > len(values)
        or track.anchor is None
        or abs(np.log(observation.flux_e / track.flux_e)) > 0.15
        or distance_rad(values, {"wavefront": track.anchor}) > _FRESH_RAD
    ):
        covariance = None
    dispersion = 1 + 16 * max(track.trusted_rad, 0) ** 2 * observation.flux_e / observation.signal[0].size
    fit = polish(
        geometry,
        observation,
        names,
        values,
        samples=track.samples,
        covariance=covariance,
        dispersion=dispersion,
        rounds=2,
        tolerance=25.0,  # no rival is compared with this fit, so its chi-square need not be exact
    )
    fit = tidy(fit) if fit.converged else fit
    return None if fit.may_have_slipped(since=track.values) else fit


def still_locked(fit: Fit, track: Track) -> Solution | None:
    """The followed fit as a solution, if it needs no search to vouch for it."""
    geometry, window = fit.model.geometry, fit.observation.window
    off_axis_px = 2 / np.pi * geometry.sampling * np.abs(fit.values["wavefront"][:2]).max()
    earlier_px = 2 / np.pi * geometry.sampling * np.abs(track.values["wavefront"][:2]).max()
    if window.shape != fit.observation.frame_shape and off_axis_px > max(min(window.shape) / 8, earlier_px):
        return None
    near = distance_rad(fit.values, track.values) < _NEAR_RAD
    as_good = fit.explained or (fit.converged and fit.unexplained_rad < 1.3 * track.trusted_rad)
    if near and track.trusted_rad >= 0 and as_good:
        return Solution(fit, rim_rad=track.rim_rad if fit.rays_lost > SPILLING else 0.0)
    if fit.explained and fit.precise and fit.rays_lost < SPILLING and geometry.full_diversity_rad > 0.3:
        return Solution(fit)
    return None
