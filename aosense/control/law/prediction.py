"""The wavefront that a change of the mirror should leave."""

from dataclasses import replace
from math import pi

import numpy as np

from aosense.control.calibration import Calibration
from aosense.control.law.beam import resized
from aosense.estimation.result import Result
from aosense.optics.zernike import pupil_coordinates


def predict(
    result: Result, calibration: Calibration, correction: np.ndarray, next_correction: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The OPD map, Strehl ratio and RMS in nm once `next_correction` replaces the measured `correction`."""
    amplitude = result.amplitude if result.amplitude.size else np.hypot(*pupil_coordinates(64)) <= 1
    lit = amplitude > 0
    weight = amplitude[lit] / np.sum(amplitude, dtype=float)
    change_m = calibration.response_m @ (next_correction - correction)
    modes = max(len(change_m), len(result.zernike_nm))
    before_m = resized(result.coefficients_m, modes)
    maps_m = calibration.maps_m(np.array([before_m, before_m + resized(change_m, modes)]), len(lit))[:, lit]
    planes = np.array([np.ones(len(weight)), *(axis[lit] for axis in pupil_coordinates(len(lit)))])

    def level(maps_m: np.ndarray) -> np.ndarray:
        return maps_m - np.linalg.solve((planes * weight) @ planes.T, (planes * weight) @ maps_m.T).T @ planes

    before, after = level(maps_m)

    # Ripple finer than the measured modes is known only by its variance: the bench's own, and the mirror's.
    unseen_m = np.zeros((1, len(correction))) if calibration.unseen_m is None else calibration.unseen_m
    made, to_be_made = (float(np.sum((unseen_m @ command) ** 2)) for command in (correction, next_correction))
    whole = (1e-9 * result.rms_nm) ** 2
    if calibration.panel is None and result.opd_m.shape == lit.shape:
        whole = weight @ level(result.opd_m[lit]) ** 2  # `rms_nm` counts a faint rim in full.
    ripple = max(whole - weight @ before**2 - made, 0.0) + to_be_made

    opd_m = np.zeros(lit.shape)
    opd_m[lit] = after
    wavenumber = 2 * pi / result.wavelength_m
    strehl = abs(weight @ np.exp(1j * wavenumber * after)) ** 2 * np.exp(-(wavenumber**2) * ripple)
    return opd_m, float(strehl), float(1e9 * np.sqrt(weight @ after**2 + ripple))


def moved(result: Result, calibration: Calibration, change: np.ndarray) -> Result:
    """`result`, as it would have been with `change` added to the command of a corrector that is exact."""
    opd_m, strehl, rms_nm = predict(result, calibration, 0 * change, change)
    after_m = result.coefficients_m + resized(calibration.response_m @ change, len(result.zernike_nm))
    zernike_nm = dict(enumerate((1e9 * after_m).tolist(), 2))
    return replace(result, zernike_nm=zernike_nm, opd_m=opd_m, strehl=strehl, rms_nm=rms_nm)
