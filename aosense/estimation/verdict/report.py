"""A fit, in the units and conventions that users see."""

from typing import Any

import numpy as np

from aosense.estimation.fit.posterior import Fit
from aosense.estimation.result import Result
from aosense.estimation.verdict.bench import fitted_of
from aosense.estimation.verdict.judge import Verdict
from aosense.estimation.verdict.sharpest import Phase
from aosense.estimation.verdict.wavefront import Wavefront, defocus_scale_of, reported_rad, zernikes_rad
from aosense.optics.zernike import to_annular


def _residuals(fit: Fit, measured: np.ndarray) -> tuple[float, float]:
    """|model - data| / |data|; and the same with the noise's expected share taken from both."""
    observation, used = fit.observation, fit.observation.used
    kept, spots, whole = measured, fit.rendered.spots, fit.pixels_used == used.size
    if not whole:
        kept, spots = kept * used, spots * used
    misfit = kept - spots
    data, left = float(np.vdot(kept, kept)), float(np.vdot(misfit, misfit))
    floor, rise, curve = observation.noise
    noise = floor * fit.pixels_used + rise * float(spots.sum()) + curve * float(np.vdot(spots, spots))
    return (left / max(data, 1e-30)) ** 0.5, (max(left - noise, 0) / max(data - noise, left, 1e-30)) ** 0.5


def report(fit: Fit, wavefront: Wavefront, verdict: Verdict, state: np.ndarray) -> Result:
    """The result, but for its time."""
    return Result(**reported(fit, wavefront, verdict, state))


def reported(fit: Fit, wavefront: Wavefront, verdict: Verdict, state: np.ndarray) -> dict[str, Any]:
    """The fields of that result."""
    geometry, observation, setup, phase = fit.geometry, fit.observation, fit.geometry.setup, Phase(fit)
    figures = phase.figures(geometry.defocus_at_zero_rad(defocus_scale_of(fit)))
    coefficients, sigma = reported_rad(fit, wavefront), wavefront.sigma
    if geometry.origin_rad and "defocus_scale" in fit.values:
        shape = geometry.defocus_zernikes(len(sigma))
        sigma = np.hypot(sigma, geometry.origin_rad * fit.sigma("defocus_scale") * shape)
    fitted = fitted_of(fit, float(zernikes_rad(fit, wavefront)[2]) if setup.z is not None else 0.0)
    to_counts = np.float32(observation.flux_counts)
    measured = observation.signal - (fit.rendered.frames - fit.rendered.spots)
    residual, excess_residual = _residuals(fit, measured)
    measured *= to_counts
    if fit.pixels_used < measured.size:
        measured[~observation.used] = np.nan
    return dict(
        status=verdict.status,
        warnings=verdict.warnings,
        method=setup.method,
        zernike_nm=_in_nm(fit, coefficients),
        zernike_sigma_nm=_in_nm(fit, sigma),
        rms_nm=figures.rms_nm,
        strehl=figures.strehl,
        residual=residual,
        seconds=0.0,
        wavelength_m=setup.optics.wavelength,
        fitted=fitted,
        corner=observation.window.corner,
        opd_m=figures.opd_m,
        amplitude=phase.maps.amplitude.reshape(figures.opd_m.shape).copy(),
        measured=measured,
        model=fit.rendered.spots * to_counts,
        state=state,
        excess_residual=excess_residual,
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
