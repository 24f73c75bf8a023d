"""A result's pupil as maps on any grid, and the sums over them."""

from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aosense.estimation.result import Result
from aosense.optics.zernike import pupil_coordinates, zernike_basis

_SAMPLES_WITHOUT_MAPS = 64
# Added to both of two Strehl ratios before they are compared, since near zero their ratio is noise.
_FAINT_STREHL = 0.01


class PupilMap(NamedTuple):
    """[y, x] maps whose sides touch the pupil. area: the share of each cell that lies inside the outline."""

    opd_m: np.ndarray
    amplitude: np.ndarray
    area: np.ndarray

    def without(self, nolls: Collection[int] = ()) -> "PupilMap":
        """What is left after a least-squares fit of piston, tip, tilt and these modes over the outline."""
        rows = sorted({0, 1, 2, *(noll - 1 for noll in nolls)})
        basis = _basis(rows[-1] + 1, len(self.area))[rows].reshape(len(rows), -1)
        weighted = basis * self.area.ravel()
        fitted = np.linalg.lstsq(weighted @ basis.T, weighted @ self.opd_m.ravel(), rcond=1e-9)[0] @ basis
        return self._replace(opd_m=(self.opd_m - fitted.reshape(self.area.shape)) * (self.area > 0))

    def rms_nm(self) -> float:
        return 1e9 * float(np.sqrt(np.average(self.opd_m**2, weights=self.area)))

    def field(self, wavelength_m: float) -> np.ndarray:
        """The complex field, with the tilt that the beam itself sees taken out, as for the Strehl ratio."""
        level = self._replace(area=self.amplitude).without().opd_m
        return self.amplitude * np.exp(2j * np.pi * level / wavelength_m)

    def strehl(self, wavelength_m: float) -> float:
        return float(abs(self.field(wavelength_m).sum() / self.amplitude.sum()) ** 2)


def pupil_map(result: Result) -> PupilMap:
    """On the result's own grid. One that came without maps gives its Zernikes on an evenly lit disc."""
    if not (result.opd_m.size and result.amplitude.size):
        disc = _disc(_SAMPLES_WITHOUT_MAPS)
        return PupilMap(_polynomial_m(result, len(disc)), disc, disc).without()
    amplitude = np.maximum(result.amplitude.astype(float), 0)
    # A cell on the rim is dim because only a part of it is lit. The nearest whole cell says how large a part.
    whole = ndimage.binary_erosion(amplitude > 0, np.ones((3, 3)))
    area = np.minimum(amplitude / _spread(amplitude, whole), 1) if whole.any() else 1.0 * (amplitude > 0)
    return PupilMap(result.opd_m.astype(float), amplitude, area)


def regridded(result: Result, samples: int) -> PupilMap:
    """On another grid. The Zernikes are evaluated there, and only the ripple beyond them is interpolated."""
    own = pupil_map(result)
    if len(own.area) == samples:
        return own
    # A cell on the rim stands for a place off its centre, so its difference from the Zernikes is no ripple.
    lit, whole = own.area > 0, own.area > 0.9
    beyond_m = own.opd_m - _polynomial_m(result, len(own.area))
    ripple_m = PupilMap(beyond_m, own.amplitude, 1.0 * whole).without().opd_m
    # The outline is made sharp again, or its blur would count as a beam that is dim at the edge.
    area = np.clip(0.5 + (_resized(own.area, samples) - 0.5) * max(samples / len(own.area), 1), 0, 1)
    shading = _resized(_spread(own.amplitude / np.where(lit, own.area, 1), lit), samples)
    opd_m = _polynomial_m(result, samples) + _resized(_spread(ripple_m, whole), samples)
    return PupilMap(opd_m, shading * area, area).without()


def unmapped_strehl(result: Result) -> float:
    """The factor by which ripple too fine for the map lowers the result's Strehl ratio."""
    mapped = pupil_map(result).strehl(result.wavelength_m)
    return min((result.strehl + _FAINT_STREHL) / (mapped + _FAINT_STREHL), 1.0)


def _polynomial_m(result: Result, samples: int) -> np.ndarray:
    nolls = [noll for noll in result.zernike_nm if noll > 3]
    basis = _basis(max(nolls, default=3), samples)[[noll - 1 for noll in nolls]]
    return np.tensordot([1e-9 * result.zernike_nm[noll] for noll in nolls], basis, 1)


@lru_cache(maxsize=8)
def _basis(max_noll: int, samples: int) -> np.ndarray:
    return zernike_basis(max_noll, *pupil_coordinates(samples))


def _disc(samples: int) -> np.ndarray:
    return np.clip(0.5 + (1 - np.hypot(*pupil_coordinates(samples))) * samples / 2, 0, 1)


def _spread(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each cell takes the value of the nearest known one."""
    return values[tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))]


def _resized(values: np.ndarray, samples: int) -> np.ndarray:
    return ndimage.zoom(values, samples / len(values), order=1, mode="nearest", grid_mode=True)
