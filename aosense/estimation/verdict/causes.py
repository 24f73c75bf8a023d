"""Causes that can be named. Each rests on a fitted parameter or on a direct test of the frames."""

from math import log
from typing import NamedTuple

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.fit.posterior import Fit
from aosense.estimation.model.forward import stretch_of
from aosense.estimation.verdict.bench import air_rad, dark_share, shown
from aosense.estimation.verdict.wavefront import Wavefront, planes_out_of_order

_WATER_INDEX = 1.333


class Finding(NamedTuple):
    """fatal: spoils even a good fit. Otherwise it is a warning, and its status names a doubt's cause."""

    status: str | None
    fatal: bool
    sentence: str


def _believed(fit: Fit, name: str) -> bool:
    """A parameter is evidence only in a model that fits."""
    return shown(fit, name) and fit.sharp and fit.unexplained_rad < thresholds.FAIR_FIT_RAD


def _diversity(fit: Fit, wavefront: Wavefront) -> Finding | None:
    geometry = fit.geometry
    flux = fit.values["flux"]
    lit = (flux > max(flux.tolist()) - log(thresholds.DARK_PLANE)).nonzero()[0]
    if len(lit) == 1:
        dark = "Only one plane has light" if geometry.planes > 1 else "There is only one plane"
        sentence = f"{dark}, which cannot tell the sign of focus, astigmatism and other even modes"
        sentence += ": add a plane at another defocus."
        if fit.unexplained_rad < thresholds.FAIR_FIT_RAD:
            sentence += " The odd modes, such as coma and trefoil, and the size of the even ones still hold."
        return Finding("single_plane", True, sentence)
    diversity_rad = (
        geometry.full_diversity_rad if len(lit) == geometry.planes else geometry.diversity_rad(lit)
    )
    if diversity_rad < thresholds.NO_DIVERSITY_RAD:
        sentence = "The planes have the same defocus, which cannot tell the sign of the even modes"
        return Finding("no_diversity", True, f"{sentence}: spread them by about a quarter of a wave RMS.")
    plain = fit.unexplained_rad < thresholds.CLOSE_FIT_RAD and fit.values.get("defocus_scale", [0])[0] > -0.8
    if not plain and diversity_rad > thresholds.LITTLE_DIVERSITY_RAD and _frames_alike(fit, lit):
        sentence = "The frames are all alike, though their defocus should differ"
        return Finding("no_diversity", True, f"{sentence}: check that the stage or the mirror moved.")
    if diversity_rad < thresholds.LITTLE_DIVERSITY_RAD:
        return Finding(
            "no_diversity", False, f"The planes differ by only {diversity_rad:.2f} rad RMS of defocus."
        )
    if len(lit) < geometry.planes:
        dark_planes = ", ".join(str(plane) for plane in range(geometry.planes) if plane not in lit)
        return Finding(None, False, f"There is almost no light in plane {dark_planes} (counting from 0).")
    return None


def _frames_alike(fit: Fit, lit: np.ndarray) -> bool:
    observation = fit.observation
    frames = observation.signal[lit] * observation.used[lit].all(axis=0)
    frames = frames - frames.mean(axis=(1, 2), keepdims=True)
    noise = (observation.floor * frames[0].size + observation.plane_flux[lit]) / observation.flux_e
    power = np.square(frames).sum(axis=(1, 2))
    if np.any(power < 4 * noise):
        return False
    unit = frames.reshape(len(lit), -1) / np.sqrt(power - noise)[:, None]
    return bool(np.min(unit[1:] @ unit[0]) > 0.995)


def _gamma(fit: Fit, wavefront: Wavefront) -> Finding | None:
    if not _believed(fit, "gamma") or abs(log_gamma := -float(fit.values["gamma"][0])) < thresholds.GAMMA[0]:
        return None
    sentence = (
        f"The counts are not in proportion to the light, but fit a gamma of about {np.exp(log_gamma):.2g}"
    )
    advice = "turn the camera's gamma off, and save raw frames"
    fatal = abs(log_gamma) > thresholds.GAMMA[1]
    if not fatal and fit.mottle > thresholds.MOTTLED:
        return None  # an edge that was not found lifts the wings too
    return Finding("nonlinear" if fatal else None, fatal, f"{sentence}: {advice}.")


def wrong_sampling(fit: Fit, found: float, fatal: bool) -> Finding:
    return Finding(
        "wrong_sampling" if fatal else None,
        fatal,
        f"The frames fit a sampling of {found:.3f} pixels per wavelength/D, not the "
        f"{fit.geometry.sampling:.3f} given: check the f-number or NA, the pixel size, the binning and the "
        "wavelength.",
    )


def _sampling(fit: Fit, wavefront: Wavefront) -> Finding | None:
    if not _believed(fit, "sampling") or "sampling" in fit.geometry.setup.fit:
        return None
    error = abs(float(fit.values["sampling"][0]))
    if error < thresholds.SAMPLING[0] + 2 * fit.unexplained_rad / 3:
        return None
    return wrong_sampling(fit, fit.geometry.sampling * stretch_of(fit.values), error > thresholds.SAMPLING[1])


def _second_source(fit: Fit, wavefront: Wavefront) -> Finding | None:
    if "second_source" not in fit.values:
        return None
    brightness, *place = fit.values["second_source"]
    brightness = min(brightness, 1 / max(brightness, 1e-9))
    if brightness < thresholds.SECOND_SOURCE[0]:
        return None
    away_px = np.hypot(*place) * fit.geometry.sampling
    sentence = f"A second source, {brightness:.0%} as bright, lies {away_px:.0f} pixels from the first."
    fatal = bool(brightness > thresholds.SECOND_SOURCE[1])
    return Finding("second_source" if fatal else None, fatal, sentence)


def _edge(fit: Fit, wavefront: Wavefront) -> Finding | None:
    if fit.rays_lost < thresholds.SPILLING:
        return None
    # The rays of a wrong wavefront say nothing. Light at the window's edge does.
    signal = fit.observation.filled
    sides = (signal[:, :2], signal[:, -2:], signal[:, :, :2], signal[:, :, -2:])
    if max(side.mean(axis=(1, 2)).max() for side in sides) < 0.05 * signal.mean() and not fit.explained:
        return None
    sentence = f"The spot is cut by the frame's edge, with {fit.rays_lost:.0%} of its light outside"
    advice = "centre it, enlarge the region or use less defocus"
    return Finding("truncated", fit.rays_lost > thresholds.MOST_LOST, f"{sentence}: {advice}.")


def _pupil(fit: Fit, wavefront: Wavefront) -> Finding | None:
    dark = dark_share(fit)
    if dark < thresholds.DARK_PUPIL[0] or not fit.unexplained_rad < thresholds.FAIR_FIT_RAD:
        return None
    fatal = dark > thresholds.DARK_PUPIL[1]
    # It matters only where it leaves the modes loose, beyond what the light does.
    if not fatal and wavefront.modes_error_rad < max(
        thresholds.MOST_ERROR_RAD, 1.5 * wavefront.beam_error_rad
    ):
        return None
    sentence = f"About {dark:.0%} of the pupil is dark, and the wavefront there is a guess"
    return Finding("wrong_pupil", fatal, f"{sentence}: centre the beam, or give the pupil's true shape.")


def _saturation(fit: Fit, wavefront: Wavefront) -> Finding | None:
    clipped = fit.observation.clipped
    if not clipped.any():
        return None
    # A tie at the top that the model does not rise above was chance, or a noise-free symmetric spot.
    count = np.count_nonzero(clipped)
    if (fit.explained or count < 2 * fit.geometry.planes) and fit.residuals[clipped].min() > -5:
        return None
    share = float(fit.rendered.spots[clipped].sum() / fit.rendered.spots.sum())
    sentence = (
        f"{count} saturated pixels, with {share:.0%} of the light, were left out: shorten the exposure."
    )
    return Finding(
        "saturated" if share > thresholds.SATURATED[0] else None, share > thresholds.SATURATED[1], sentence
    )


def _light(fit: Fit, wavefront: Wavefront) -> Finding | None:
    geometry, observation = fit.geometry, fit.observation
    if wavefront.beam_error_rad < 0.6 * thresholds.MOST_ERROR_RAD:
        return None
    floor_e = observation.floor * observation.flux_e * geometry.sampling**2 * 100 * geometry.planes
    if (
        fit.photons**2 / (fit.photons + floor_e) > thresholds.PLENTY_OF_PHOTONS
        or fit.excess > fit.pixels_used
    ):
        return None  # something else leaves the modes loose
    return Finding(
        "low_light",
        False,
        f"With about {float(f'{fit.photons / geometry.planes:.2g}'):,.0f} photons a plane, noise leaves "
        f"{wavefront.beam_error_rad * geometry.nm_per_rad:.0f} nm RMS: "
        "lengthen the exposure or sum more frames.",
    )


def _defocus_scale(fit: Fit, wavefront: Wavefront) -> Finding | None:
    if not _believed(fit, "defocus_scale") or planes_out_of_order(fit) is not None:
        return None
    scale = 1 + float(fit.values["defocus_scale"][0])
    sentence = f"The defocus fits as {scale:.2f} times what was given."
    if scale < 0.05:
        return Finding("no_diversity", True, sentence)
    asked = {"defocus_scale", "defocus_shape"} & set(fit.geometry.setup.fit)
    # At a high aperture the scale soaks up any fault in how the rim's steep rays are modelled.
    soaked = fit.chi_square > 2 and (fit.geometry.setup.optics.numerical_aperture or 0) > 1
    slight = abs(scale - 1) < thresholds.DEFOCUS_SCALE * (4 if soaked else 1) + fit.unexplained_rad
    return None if asked or slight else Finding(None, False, sentence)


def _defocus_jitter(fit: Fit, wavefront: Wavefront) -> Finding | None:
    if not _believed(fit, "defocus_jitter") or ("air" in fit.values and fit.prior.width("air") > 0.1):
        return None
    if planes_out_of_order(fit) is not None:
        return Finding(
            None, False, "The frames fit the given planes in another order: check how they were saved."
        )
    if fit.chi_square > 2:  # the planes' places soak up any fault of the way that the spot defocuses
        return None
    jitter_rad = float(np.sqrt(np.mean(fit.values["defocus_jitter"] ** 2)))
    if jitter_rad < thresholds.DEFOCUS_JITTER_RAD + 3 * fit.roughness_rad:
        return None
    jitter_nm = jitter_rad * fit.geometry.nm_per_rad
    sentence = f"The planes are about {jitter_nm:.0f} nm RMS of defocus from where they were said to be"
    return Finding(None, False, f"{sentence}: check their order, and the stage for backlash.")


def _air(fit: Fit, wavefront: Wavefront) -> Finding | None:
    if "air" not in fit.values or not fit.unexplained_rad < thresholds.FAIR_FIT_RAD:
        return None
    changes_rad = air_rad(fit)
    changes_nm = changes_rad * fit.geometry.nm_per_rad
    if changes_rad / fit.geometry.planes**0.5 < 0.6 * thresholds.MOST_ERROR_RAD:
        return None
    sentence = f"The wavefront changes by about {changes_nm:.0f} nm RMS from frame to frame"
    return Finding(None, False, f"{sentence}: shield the beam from draughts, or average more frames.")


def _outliers(fit: Fit, wavefront: Wavefront) -> Finding | None:
    share = 1 - fit.pixels_used / np.count_nonzero(fit.observation.usable)
    if share < thresholds.OUTLIERS[0]:
        return None
    sentence = f"{share:.1%} of the pixels were left out as hot, dead or struck by cosmic rays."
    fatal = bool(share > thresholds.OUTLIERS[1])
    return Finding("poor_fit" if fatal else None, fatal, sentence)


def _scalar_model(fit: Fit, wavefront: Wavefront) -> Finding | None:
    optics = fit.geometry.setup.optics
    if optics.sample_index is not None or (na := optics.numerical_aperture or 0) <= 1:
        return None
    bias = "a few nm"
    if na > _WATER_INDEX:
        bias = "about 14 nm for a bead in water on the cover glass, and more for a deeper one"
    sentence = f"At NA {na:.3g}, the scalar model is likely to bias the wavefront by {bias}"
    return Finding(None, False, f"{sentence}: give the sample's index (--sample-index) for the vector model.")


# In the order in which they are blamed for a doubtful fit
CHECKS = (
    _diversity, _gamma, _sampling, _second_source, _pupil, _edge, _saturation, _light,
    _defocus_scale, _defocus_jitter, _air, _outliers, _scalar_model,
)  # fmt: skip
