"""A fit, in the units and conventions that users see."""

from typing import Any

import numpy as np

from aosense.estimation.fit import Fit
from aosense.estimation.geometry import Geometry, PupilGrid
from aosense.estimation.judge import Verdict
from aosense.estimation.prepare import Observation
from aosense.estimation.result import Result
from aosense.estimation.terms import Values, catalogue_of
from aosense.optics.propagation import phasor
from aosense.optics.zernike import pupil_coordinates


def axis_tilt_rad(geometry: Geometry, observation: Observation, values: Values) -> np.ndarray:
    """The Z2 and Z3 that would move the spot from the middle of the frame to the window's axis."""
    row, column = observation.window.axis_in_frame(observation.frame_shape)
    stretch = np.exp(values["sampling"][0]) if "sampling" in values else 1.0
    return -np.pi / 2 * np.array([column, row]) / (geometry.sampling * stretch)


def pupil_of(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The phase, and the amplitude over that of the given pupil, on the fit's grid."""
    grid, coefficients = fit.model.grid, fit.vector[fit.mode_places]
    return coefficients.astype(np.float32) @ grid.modes(len(coefficients) + 1)[1:], fit.shading


def _flattener(grid: PupilGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Piston, tip and tilt; the rows that measure them over the pupil; and the cells that maps show."""
    planes = np.vstack([grid.inside, grid.modes(3)[1:]])
    weighted = planes * grid.weights
    on_disc = np.hypot(*pupil_coordinates(grid.samples)).ravel() <= 1
    return planes, np.linalg.solve(weighted @ planes.T, weighted), on_disc & (grid.aperture > 0.02)


def _fitted(fit: Fit, z4_rad: float) -> dict[str, Any]:
    geometry, values = fit.model.geometry, fit.values
    optics, fitted = geometry.setup.optics, dict[str, Any]()
    scale = 1 + float(values["defocus_scale"][0]) if "defocus_scale" in values else 1.0
    if "sampling" in values:
        stretch = float(np.exp(values["sampling"][0]))
        fitted["sampling"] = geometry.sampling * stretch
        if optics.f_number is not None:
            fitted["f_number"] = optics.f_number * stretch
        if optics.na is not None:
            fitted["na"] = optics.na / stretch
    if "source_size" in values:
        fitted["source_size_px"] = fit.source_px
        if optics.pixel_size is not None:
            fitted["source_size_m"] = fit.source_px * optics.pixel_size
    if "defocus_scale" in values:
        fitted["defocus_scale"] = scale
    if "defocus_shape" in values:
        shape = values["defocus_shape"].copy()
        shape[2] += scale
        fitted["defocus_shape"] = shape.tolist()
    if "jitter" in values:
        shifts_px = -2 / np.pi * geometry.sampling * values["jitter"].reshape(-1, 2)
        fitted["jitter_px"] = float(np.sqrt(np.mean(np.sum(shifts_px**2, axis=1))))
    if "defocus_jitter" in values:
        fitted["defocus_jitter_m"] = fit.defocus_jitter_rad * geometry.nm_per_rad * 1e-9
    if geometry.setup.z is not None and abs(scale) > 0.01:
        per_z = geometry.keep("defocus_per_z", lambda: optics.defocus_per_z)
        fitted["focus_m"] = -z4_rad * geometry.nm_per_rad * 1e-9 / (per_z * scale)
    return fitted


def report(
    fit: Fit,
    verdict: Verdict,
    sigma_rad: np.ndarray,
    state: np.ndarray,
    pupil: tuple[np.ndarray, np.ndarray] | None = None,
) -> Result:
    """The result, but for its time. `pupil` takes the place of the fit's own phase and amplitude."""
    geometry, grid, observation = fit.model.geometry, fit.model.grid, fit.observation
    setup = geometry.setup
    phase, shading = pupil or pupil_of(fit)
    planes, measure, shown = geometry.keep(("flattener", grid.samples), lambda: _flattener(grid))
    phase = phase - (measure @ phase) @ planes
    weights = grid.weights * shading
    amplitude = grid.aperture * shading * shown

    coefficients = fit.vector[fit.mode_places]
    coefficients[:2] += axis_tilt_rad(geometry, observation, fit.values)
    nolls = range(2, setup.max_noll + 1)
    to_counts = np.float32(observation.flux_e / observation.gain)
    measured = observation.signal - (fit.rendered.frames - fit.rendered.spots)
    kept, misfit = measured * observation.used, (observation.signal - fit.rendered.frames) * observation.used
    fitted = _fitted(fit, float(coefficients[2]))
    if getattr(setup.detector, "gain", None) is None:
        fitted["gain"] = float(observation.gain)
    fitted["photons"] = fit.photons / geometry.planes
    fitted["terms"] = [name for name in catalogue_of(geometry) if name in fit.values]
    return Result(
        status=verdict.status,
        warnings=verdict.warnings,
        method=setup.method,
        zernike_nm=dict(zip(nolls, (coefficients * geometry.nm_per_rad).tolist(), strict=False)),
        zernike_sigma_nm=dict(zip(nolls, (sigma_rad * geometry.nm_per_rad).tolist(), strict=False)),
        rms_nm=float(np.sqrt(max(grid.weights @ phase**2 / grid.weights.sum(), 0))) * geometry.nm_per_rad,
        strehl=min(float(abs(np.sum(weights * phasor(phase))) / weights.sum()) ** 2, 1.0),
        residual=float(np.sqrt(np.vdot(misfit, misfit) / max(np.vdot(kept, kept), 1e-30))),
        seconds=0.0,
        wavelength_m=setup.optics.wavelength,
        fitted=fitted,
        corner=observation.window.corner,
        opd_m=(phase * shown * np.float32(geometry.nm_per_rad * 1e-9)).reshape(grid.samples, -1),
        amplitude=(amplitude / amplitude.max()).reshape(grid.samples, -1),
        measured=np.where(observation.used, measured * to_counts, np.float32(np.nan)),
        model=fit.rendered.spots * to_counts,
        state=state,
    )
