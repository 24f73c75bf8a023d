"""What a fit says of the bench, under the keys of `Result.fitted`. Each key ends in its unit.

A key is present only where the frames measure it. Angles run from +x towards +y.

    oval, oval_angle_deg                    1 - short axis / long axis of the outline, and its angle
    obscuration, obscuration_offset_radii   a central stop's diameter over the pupil's, and its place
    cut_radii, cut_angle_deg                where a straight edge clips the beam
    vane_angles_deg, vane_width             2, 3, 4 or 6 vanes, and their width over the diameter
    edge_amplitude, beam_offset_radii       the beam's taper, and the place of its peak
    mottle                                  the RMS of dust and fringes in the amplitude
    fine_phase_nm                           the RMS of polish, up to 14 cycles across the pupil
    cliff_nm                                the least RMS of a rim that is too steep to be seen whole
    vibration_lambda_d, vibration_angle_deg a Gaussian blur's RMS on each axis, and its angle
    seeing_lambda_d                         the FWHM of a long exposure's blur through turbulence
    source_size_m, source_size_px           a uniform disc. A solid bead acts as one of 0.89 its diameter.
    blur_lambda_d                           the RMS of those three, also where its kind cannot be told
    defocus_blur_lambda_d                   a blur that grows with defocus, in the outermost plane
    halo                                    the share of the light that is scattered far from the spot
    ghost, ghost_offset_px                  a second source's relative brightness, and its place
    sampling                                with f_number, na or plate_scale_rad, whichever was given
    gamma                                   the power law of a camera that is not linear
    defocus_scale                           the factor by which all planes are too near or too far
    defocus_shape                           Z2 upwards, per unit of a mirror's defocus
    defocus_jitter_m                        the scatter of three or more planes, as RMS Z4
    focus_m                                 the stage position at which Z4 is zero
    jitter_px                               how far the spot moves between frames
    air_nm                                  the RMS of each frame's own wavefront, for up to five planes
    gain, photons                           electrons per count, and a plane's photons in the window
    row_noise_counts, column_noise_counts   the camera's stripes
    pixel_scatter, colour_response          its pixels' uneven response, and that of a mosaic's colours
    field_spread_nm                         by how much a field's beads differ, beyond their noise
    terms                                   the groups of parameters that were kept
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.fit.posterior import Fit
from aosense.estimation.fit.rim import hidden_rim
from aosense.estimation.grid import PupilGrid
from aosense.estimation.model.forward import Pupil, stretch_of
from aosense.estimation.model.groups import GROUPS, lasting
from aosense.estimation.model.outline import oval_axes
from aosense.estimation.model.ripples import ripple_frequencies

T = TypeVar("T")
_FINEST_POLISH_CYCLES = 40.0
# Of the fine map. The frames cannot tell: it is all on a rough bench, and little under a hard-driven mirror.
_POLISH_SHARE = 0.75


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


def shown(fit: Fit, name: str, numbers: slice = slice(None)) -> bool:
    """Whether the user asked for a group, or it stands clear of zero whatever the other groups do."""
    if name not in fit.values:
        return False
    scores = fit.values[name][numbers] / np.maximum(fit.sigma(name)[numbers], 1e-30)
    return name in fit.geometry.setup.fit or bool(scores @ scores > thresholds.SHOWN_SIGMA**2)


def dark_share(fit: Fit) -> float:
    """How much of the given pupil lies outside the fitted outline."""
    return _dark_share(fit.model.grid, fit.rendered.pupil)


@lru_cache(maxsize=4)
def _dark_share(grid: PupilGrid, pupil: Pupil) -> float:
    return 1 - float(pupil.outline.sum() / grid.weights.sum())


def air_rad(fit: Fit) -> float:
    """The RMS of each frame's own wavefront, with the part that all share by chance."""
    return float(np.sqrt(np.sum(fit.values["air"] ** 2 + fit.sigma("air") ** 2) / fit.geometry.planes))


@_once_for_a_held_bench
def unseen_variance(fit: Fit) -> float:
    """The expected variance, in rad^2, of polish too fine for these frames to map. It still costs Strehl."""
    if "fine_phase" not in fit.values:
        return 0.0
    values, variance = fit.values["fine_phase"], fit.sigma("fine_phase") ** 2
    cycles = ripple_frequencies(len(values))
    # Polish goes on to finer scales. A mirror's ripple, which is strongest in one band, does not.
    levels = ((values**2 + variance) * cycles**2.5)[len(values) // 7 :]
    level = min(levels[: len(levels) // 3 + 1].mean(), levels[len(levels) // 2 :].mean())
    beyond = _POLISH_SHARE * 4 * np.pi * level * (cycles[-1] ** -0.5 - _FINEST_POLISH_CYCLES**-0.5)
    return float(beyond + variance[cycles > 3].sum())


def fitted_of(fit: Fit, z4_rad: float) -> dict[str, Any]:
    geometry, observation = fit.geometry, fit.observation
    of_bench = _lasting(fit) if lasting(fit.values, "bench") else {}
    fitted = {key: each.copy() if isinstance(each, list) else each for key, each in of_bench.items()}
    fitted |= _planes(fit, z4_rad)
    if getattr(geometry.setup.detector, "gain", None) is None:
        fitted["gain"] = float(observation.gain)
    for key, size in zip(("row_noise_counts", "column_noise_counts"), observation.stripe_sizes, strict=True):
        if size:
            fitted[key] = size * observation.flux_counts
    if observation.scatter and fit.unexplained_rad < thresholds.CLOSE_FIT_RAD:
        fitted["pixel_scatter"] = float(observation.scatter)
    if observation.response is not None:
        first = np.mod(observation.window.corner, 2)  # as for the frame's own corner
        fitted["colour_response"] = np.roll(observation.response[0, :2, :2], tuple(first), (0, 1)).tolist()
    if hidden_rim(fit) and fit.cliff_rad > thresholds.CLIFF_RAD:
        fitted["cliff_nm"] = fit.cliff_rad * geometry.nm_per_rad
    if shown(fit, "gamma"):
        fitted["gamma"] = float(np.exp(-fit.values["gamma"][0]))
    fitted["photons"] = fit.photons / geometry.planes
    fitted["terms"] = [name for name in GROUPS if name in fit.values]
    return fitted


@_once_for_a_held_bench
def _lasting(fit: Fit) -> dict[str, Any]:
    return _scale(fit) | _pupil(fit) | _blur(fit)


def _scale(fit: Fit) -> dict[str, Any]:
    if not shown(fit, "sampling"):
        return {}
    optics, stretch = fit.geometry.setup.optics, stretch_of(fit.values)
    fitted = {"sampling": fit.geometry.sampling * stretch}
    if optics.f_number is not None:
        fitted["f_number"] = optics.f_number * stretch
    if optics.plate_scale is not None:
        fitted["plate_scale_rad"] = optics.plate_scale / stretch
    if optics.na is not None:
        fitted["na"] = optics.na / stretch
    return fitted


def _planes(fit: Fit, z4_rad: float) -> dict[str, Any]:
    geometry, values, fitted = fit.geometry, fit.values, dict[str, Any]()
    scale = 1 + float(values["defocus_scale"][0]) if "defocus_scale" in values else 1.0
    if shown(fit, "defocus_scale") or "defocus_shape" in values:
        fitted["defocus_scale"] = scale
    if "defocus_shape" in values:
        shape = values["defocus_shape"].copy()
        shape[2] += scale
        fitted["defocus_shape"] = shape.tolist()
    if "jitter" in values:
        shifts_px = -2 / np.pi * values["jitter"].reshape(-1, 2) * geometry.samplings[::-1]
        fitted["jitter_px"] = float(np.sqrt(np.sum(shifts_px**2) / len(shifts_px)))
    if shown(fit, "defocus_jitter"):
        fitted["defocus_jitter_m"] = (
            float(np.sqrt(np.mean(values["defocus_jitter"] ** 2))) * geometry.nm_per_rad * 1e-9
        )
    if "air" in values:
        fitted["air_nm"] = air_rad(fit) * geometry.nm_per_rad
    if geometry.setup.z is not None and abs(scale) > 0.01:
        focus_rad = geometry.origin_rad - z4_rad / scale
        fitted["focus_m"] = focus_rad * geometry.nm_per_rad * 1e-9 / geometry.setup.optics.defocus_per_z
    return fitted


def _pupil(fit: Fit) -> dict[str, Any]:
    values, fitted = fit.values, dict[str, Any]()
    if shown(fit, "oval"):
        ratio, angle = oval_axes(values["oval"])
        fitted |= {"oval": 1 - ratio, "oval_angle_deg": _degrees(angle, 180)}
    if shown(fit, "obscuration"):
        more, x, y = values["obscuration"].tolist()
        fitted |= {"obscuration": fit.model.grid.obscuration + more, "obscuration_offset_radii": [x, y]}
    if "cut" in values:
        fitted |= {"cut_radii": float(values["cut"][0]), "cut_angle_deg": _degrees(values["cut"][1], 360)}
    if "vanes" in values:
        half_width, *angles = values["vanes"].tolist()
        fitted |= {
            "vane_angles_deg": sorted(_degrees(angle, 360) for angle in angles),
            "vane_width": half_width,
        }
    if shown(fit, "amplitude", slice(3)):
        along_x, along_y, taper = values["amplitude"][:3].tolist()
        fitted["edge_amplitude"] = float(np.exp(min(2 * np.sqrt(3) * taper, 10)))
        if taper < -0.05:
            fitted["beam_offset_radii"] = [-each / (2 * np.sqrt(3) * taper) for each in (along_x, along_y)]
    if "fine_amplitude" in values:
        fitted["mottle"] = float(np.linalg.norm(values["fine_amplitude"]))
    if "fine_phase" in values:
        variance = np.sum(values["fine_phase"] ** 2) + unseen_variance(fit)
        fitted["fine_phase_nm"] = float(np.sqrt(variance)) * fit.geometry.nm_per_rad
    return {key: np.asarray(value, float).tolist() for key, value in fitted.items()}


def _blur(fit: Fit) -> dict[str, Any]:
    """The sum of the blurs is well measured. A kind is named only where the frames tell it apart."""
    geometry, values, fitted = fit.geometry, fit.values, dict[str, Any]()
    kinds = [name for name in ("vibration", "seeing", "source_size") if name in values]
    if kinds and fit.blur:
        fitted["blur_lambda_d"] = fit.blur
    if shown(fit, "vibration", slice(1)):
        mean, a, b = values["vibration"].tolist()
        fitted["vibration_lambda_d"] = [
            max(mean + sign * float(np.hypot(a, b)), 0) ** 0.5 for sign in (1, -1)
        ]
        fitted["vibration_angle_deg"] = _degrees(np.arctan2(b, a) / 2, 180)
    if shown(fit, "seeing") and values["seeing"][0] > 0:
        fitted["seeing_lambda_d"] = 0.98 * float(values["seeing"][0]) ** 0.6
    if "source_size" in values:
        size_px = (
            max(geometry.source_px**2 + float(values["source_size"][0]) * geometry.sampling**2, 0) ** 0.5
        )
        if shown(fit, "source_size") or size_px > geometry.sampling:
            fitted["source_size_px"] = size_px
            if geometry.setup.optics.pixel_size is not None:
                fitted["source_size_m"] = size_px * geometry.setup.optics.pixel_size
    if shown(fit, "defocus_blur") and values["defocus_blur"][0] > 0:
        fitted["defocus_blur_lambda_d"] = float(
            values["defocus_blur"][0] ** 0.5 * np.abs(geometry.defocus_rad).max()
        )
    if shown(fit, "halo") and values["halo"][0] > 0:
        fitted["halo"] = 1 - float(np.exp(-values["halo"][0]))
    if "second_source" in values:
        brightness, y, x = values["second_source"].tolist()
        fitted |= {
            "ghost": brightness,
            "ghost_offset_px": [x * geometry.samplings[1], y * geometry.samplings[0]],
        }
    return fitted


def _degrees(angle_rad: float, turn: int) -> float:
    return float(np.degrees(angle_rad) % turn)
