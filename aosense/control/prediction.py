"""The wavefront that a change of the mirror should leave."""

from math import pi

import numpy as np

from aosense.estimation.result import Result
from aosense.optics.zernike import pupil_coordinates, zernike_map


def predict(result: Result, change_m: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The OPD map, Strehl ratio and RMS in nm after adding coefficients from Z2 to a measured wavefront."""
    if result.opd_m.size and result.amplitude.shape == result.opd_m.shape:
        opd_m, amplitude = result.opd_m, result.amplitude.astype(float)
    else:
        opd_m = zernike_map(result.coefficients_m, 64)
        amplitude = (np.hypot(*pupil_coordinates(64)) <= 1).astype(float)
    lit = amplitude > 0
    weight = amplitude[lit] / amplitude.sum()
    values = (opd_m + zernike_map(change_m, len(opd_m)))[lit]
    plane = np.column_stack([np.ones(len(values)), *(axis[lit] for axis in pupil_coordinates(len(opd_m)))])
    root = np.sqrt(weight)
    values -= plane @ np.linalg.lstsq(plane * root[:, None], values * root, rcond=None)[0]
    predicted = np.zeros(opd_m.shape)
    predicted[lit] = values
    strehl = abs(weight @ np.exp(2j * pi * values / result.wavelength_m)) ** 2
    return predicted, float(strehl), float(1e9 * np.sqrt(weight @ values**2))
