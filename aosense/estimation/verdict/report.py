"""A fit, in the units and conventions that users see."""

from typing import Any

import numpy as np

from aosense.estimation.blocks.defocus import defocus_scale_of
from aosense.estimation.inference.fit import Fit
from aosense.estimation.result import Result
from aosense.estimation.verdict.bench import fitted_of
from aosense.estimation.verdict.judge import Verdict
from aosense.estimation.verdict.sharpest import Phase
from aosense.estimation.verdict.wavefront import Wavefront, reported_rad, zernikes_rad
from aosense.optics.zernike import to_annular


def report(
    fit: Fit, wavefront: Wavefront, verdict: Verdict, state: np.ndarray, further: dict[str, Any] | None = None
) -> Result:
    """The result, but for its time. `further` has the sensor's own keys of `fitted`."""
    geometry, setup, phase = fit.geometry, fit.geometry.setup, Phase(fit)
    figures = phase.figures(geometry.defocus_at_zero_rad(defocus_scale_of(fit)))
    coefficients, sigma = reported_rad(fit, wavefront), wavefront.sigma
    if geometry.origin_rad and "defocus_scale" in fit.values:
        shape = geometry.defocus_zernikes(len(sigma))
        sigma = np.hypot(sigma, geometry.origin_rad * fit.sigma("defocus_scale") * shape)
    fitted = fitted_of(fit, float(zernikes_rad(fit, wavefront)[2]) if setup.z is not None else 0.0)
    images = fit.images()
    return Result(
        status=verdict.status,
        warnings=verdict.warnings,
        method=setup.method,
        zernike_nm=_in_nm(fit, coefficients),
        zernike_sigma_nm=_in_nm(fit, sigma),
        rms_nm=figures.rms_nm,
        strehl=figures.strehl,
        residual=images.residual,
        seconds=0.0,
        wavelength_m=setup.optics.wavelength,
        fitted=fitted | (further or {}),
        corner=fit.window.corner,
        opd_m=figures.opd_m,
        amplitude=phase.maps.amplitude.reshape(figures.opd_m.shape).copy(),
        measured=images.measured,
        model=images.model,
        state=state,
        excess_residual=images.excess_residual,
        error_nm=wavefront.beam_error_rad * geometry.nm_per_rad,
        annular_nm=_annular_nm(fit, coefficients),
        **({} if setup.z is None else _best_focus(fit, wavefront, phase)),
    )


def _in_nm(fit: Fit, radians: np.ndarray) -> dict[int, float]:
    nolls = range(2, fit.geometry.setup.max_noll + 1)
    return dict(zip(nolls, (radians * fit.geometry.nm_per_rad).tolist(), strict=False))


def _annular_nm(fit: Fit, coefficients: np.ndarray) -> dict[int, float]:
    obscuration = fit.geometry.setup.optics.obscuration
    return _in_nm(fit, to_annular(len(coefficients) + 1, obscuration) @ coefficients) if obscuration else {}


def _best_focus(fit: Fit, wavefront: Wavefront, phase: Phase) -> dict[str, Any]:
    geometry, scale, defocus_rad = fit.geometry, defocus_scale_of(fit), phase.sharpest_defocus_rad()
    if abs(scale) < 0.01:  # the stage did not move
        return {}
    figures, coefficients = phase.figures(defocus_rad), zernikes_rad(fit, wavefront, defocus_rad)
    m_per_rad = 1e-9 * geometry.nm_per_rad / geometry.setup.optics.defocus_per_z
    best_focus = {
        "z_m": (geometry.origin_rad + defocus_rad / scale) * m_per_rad,
        "zernike_nm": _in_nm(fit, coefficients),
        "zernike_sigma_nm": _in_nm(fit, wavefront.sigma),
        "rms_nm": figures.rms_nm,
        "strehl": figures.strehl,
    }
    if annular_nm := _annular_nm(fit, coefficients):
        best_focus["annular_zernike_nm"] = annular_nm
    return {"best_focus": best_focus, "best_focus_opd_m": figures.opd_m}
