"""Whether a solution can be trusted, and if not, why.

Measured stacks never fit to the noise, so chi-square alone cannot decide. A solution is trusted when its
widened error bars are small, no rival fits as well, and any misfit is of a size and kind that a false
minimum does not leave. Only then, or failing that, are the usual causes looked for by name.
"""

from typing import NamedTuple

import numpy as np

from aosense.estimation.fit import Fit
from aosense.estimation.search import Solution
from aosense.estimation.shadow import shadow_of, with_shadow
from aosense.estimation.suspects import BRIGHT_SECOND_SOURCE
from aosense.estimation.terms import CORE_NOLL

# Radians RMS over Z4 to Z37. The promise is that nothing 0.3 rad off (30 nm at 635 nm) is "ok".
MOST_ERROR_RAD = 0.12
_MOST_WIDENED_RAD = 0.23
_DARK_PLANE = np.log(50)  # fainter than the brightest
_LEAST_DIVERSITY_RAD = 0.03


class Verdict(NamedTuple):
    status: str
    warnings: list[str]


class _Finding(NamedTuple):
    """fatal: spoils even a good fit. Otherwise it is a warning, or the likely cause of a bad fit."""

    status: str | None
    fatal: bool
    sentence: str


def widening(fit: Fit) -> float:
    """How much wider than the noise's the error bars must be.

    The misfit that is seen is a sample of the model's faults. Spread over so many independent cells of
    the frames, about as much again per cell has gone unseen into each parameter.
    """
    if fit.excess == 0:
        return max(fit.chi_square, 1.0) ** 0.5
    squares = np.square(fit.residuals[fit.observation.used], dtype=float)
    beyond_noise = squares[squares > 4]
    pixels = 3 * beyond_noise.sum() ** 2 / max(beyond_noise @ beyond_noise, 1e-30)
    cells = np.clip(pixels / fit.model.geometry.sampling**2, 60, 400)
    return float(np.sqrt(1 + fit.excess / cells))


def error_bars_rad(solution: Solution) -> np.ndarray:
    """The standard error of each fitted mode from Z2."""
    fit = solution.fit
    variance = np.diag(fit.covariance)[fit.mode_places]
    variance = with_shadow(fit, variance * (widening(fit) ** 2 + (solution.rim_rad / fit.noise_rad) ** 2))
    variance[2] += _focus_variance(fit)
    return np.sqrt(variance)


def _focus_variance(fit: Fit) -> float:
    """Z4 is where a line through the planes' positions meets zero, so it shares in their scatter."""
    if "defocus_jitter" not in fit.values:
        return 0.0
    given = fit.model.geometry.defocus_rad
    variance = fit.defocus_jitter_rad**2 / len(given)
    if "defocus_scale" not in fit.values:
        return variance
    # Planes that are out of place by chance may also be stretched by chance, about their middle.
    stretch_variance = variance / given.var() + fit.values["defocus_scale"][0] ** 2
    return float(variance + given.mean() ** 2 * stretch_variance)


def _most_unexplained_rad(fit: Fit) -> float:
    """The misfit below which no false minimum has been seen. The more the planes differ, the more one
    leaves; the more rays miss the window, the less."""
    geometry = fit.model.geometry
    most = 0.07 * (geometry.full_diversity_rad * (geometry.planes / 3) ** 0.5) ** 0.5
    most = np.clip(most * (1.15 if fit.mild else 1.0), 0.04, 0.17)
    if "amplitude" in fit.values and fit.dim_part[0] > 0.03:
        most = min(most, 0.1)  # dimming the part that it has wrong lets a false minimum fit better
    return float(np.interp(fit.rays_lost, (0.03, 0.08, 0.15), (most, min(most, 0.06), 0.02)))


def judge(solution: Solution) -> Verdict:
    fit = solution.fit
    findings = [finding for check in _CHECKS if (finding := check(solution))]
    doubt = _doubt(solution)
    causes = [found for found in findings if found.fatal]
    if doubt and not causes:
        causes = [found for found in findings if found.status] or [doubt]
    sentences = [found.sentence for found in (*causes, *([doubt] if doubt else []), *findings)]
    if not causes and fit.unexplained_rad > 0.03:
        sentences.append(
            f"The model leaves {fit.unexplained_rad:.0%} of the field unexplained, so the error bars are "
            f"widened {widening(fit):.1f} times."
        )
    return Verdict((causes[0].status if causes else None) or "ok", list(dict.fromkeys(sentences)))


def _doubt(solution: Solution) -> _Finding | None:
    fit = solution.fit
    nm_per_rad = fit.model.geometry.nm_per_rad
    error_rad = float(np.linalg.norm(error_bars_rad(solution)[2 : CORE_NOLL - 1]))
    if not fit.unexplained_rad < _most_unexplained_rad(fit) or not fit.converged:
        return _Finding(
            "poor_fit",
            True,
            f"The model leaves {min(fit.unexplained_rad, 1):.0%} of the field unexplained: the aberration "
            "may be too strong for these frames, or the optics or the planes are not as given.",
        )
    if solution.rival_rad:
        sentence = (
            f"Another wavefront, {solution.rival_rad * nm_per_rad:.0f} nm away, fits the frames as well"
        )
        return _Finding("ambiguous", True, f"{sentence}: use more defocus, more planes or more light.")
    if solution.rim_rad > 0.15 or (fit.rays_lost > 0.09 and fit.fine_rad > 0.08):
        return _Finding(
            "truncated", True, "The frames do not pin down the part of the pupil whose light they miss."
        )
    if not solution.confirmed:
        return _Finding("ambiguous", True, "Separate starts did not agree on one wavefront.")
    if not (fit.noise_rad < MOST_ERROR_RAD and error_rad < _MOST_WIDENED_RAD):
        sentence = f"The wavefront is uncertain by {error_rad * nm_per_rad:.0f} nm RMS."
        return _Finding("poor_fit" if fit.noise_rad < MOST_ERROR_RAD else "ambiguous", True, sentence)
    return None


def _diversity(solution: Solution) -> _Finding | None:
    fit = solution.fit
    geometry = fit.model.geometry
    flux = fit.values["flux"]
    lit = np.nonzero(flux > flux.max() - _DARK_PLANE)[0]
    if len(lit) == 1:
        dark = "Only one plane has light" if geometry.planes > 1 else "There is only one plane"
        sentence = f"{dark}, which cannot tell the sign of focus, astigmatism and other even modes"
        return _Finding("single_plane", True, f"{sentence}: add a plane at another defocus.")
    diversity_rad = (
        geometry.full_diversity_rad if len(lit) == geometry.planes else geometry.diversity_rad(lit)
    )
    if diversity_rad < _LEAST_DIVERSITY_RAD:
        sentence = "The planes have the same defocus, which cannot tell the sign of the even modes"
        return _Finding("no_diversity", True, f"{sentence}: spread them by about a quarter of a wave RMS.")
    plain = fit.explained and "defocus_scale" not in fit.values
    if not plain and diversity_rad > 0.3 and _frames_alike(fit, lit):
        sentence = "The frames are all alike, though their defocus should differ"
        return _Finding("no_diversity", True, f"{sentence}: check that the stage or the mirror moved.")
    if diversity_rad < 0.3:
        return _Finding(
            "no_diversity", False, f"The planes differ by only {diversity_rad:.2f} rad RMS of defocus."
        )
    if len(lit) < geometry.planes:
        dark_planes = ", ".join(str(plane) for plane in range(geometry.planes) if plane not in lit)
        return _Finding(None, False, f"There is almost no light in plane {dark_planes} (counting from 0).")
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


def _gamma(solution: Solution) -> _Finding | None:
    if solution.gamma is None:
        return None
    sentence = f"The counts are not in proportion to the light, but fit a gamma of about {solution.gamma:.1f}"
    return _Finding("nonlinear", True, f"{sentence}: turn the camera's gamma off, and save raw frames.")


def _sampling(solution: Solution) -> _Finding | None:
    fit = solution.fit
    geometry = fit.model.geometry
    found = solution.better_sampling
    if found is None and "sampling" in fit.values and "sampling" not in geometry.setup.fit:
        found = geometry.sampling * float(np.exp(fit.values["sampling"][0]))
    if found is None or abs(found / geometry.sampling - 1) < 0.01:
        return None
    gross = solution.better_sampling is not None or abs(np.log(found / geometry.sampling)) > 0.1
    return _Finding(
        "wrong_sampling" if gross or fit.unexplained_rad < 0.1 else None,
        gross,
        f"The frames fit a sampling of {found:.3f} pixels per wavelength/D, not the {geometry.sampling:.3f} "
        "given: check the f-number or NA, the pixel size, the binning and the wavelength.",
    )


def _second_source(solution: Solution) -> _Finding | None:
    if "second_source" not in solution.fit.values:
        return None
    brightness, *place = solution.fit.values["second_source"]
    brightness = min(brightness, 1 / max(brightness, 1e-9))
    away_px = np.hypot(*place) * solution.fit.model.geometry.sampling
    sentence = f"A second source, {brightness:.0%} as bright, lies {away_px:.0f} pixels from the first."
    return _Finding("second_source", bool(brightness > BRIGHT_SECOND_SOURCE), sentence)


def _edge(solution: Solution) -> _Finding | None:
    fit = solution.fit
    lost = fit.rays_lost
    # The phase in a shadow runs wild, but its rays carry no light.
    if lost < 0.05 or ((shadow := shadow_of(fit)) and fit.rays_lost_from(shadow[1]) < 0.4 * lost):
        return None
    sentence = f"The spot is cut by the frame's edge, with {lost:.0%} of its light outside"
    return _Finding(
        "truncated", lost > 0.3, f"{sentence}: centre it, enlarge the region or use less defocus."
    )


def _pupil(solution: Solution) -> _Finding | None:
    fit = solution.fit
    shadow = shadow_of(fit)
    # A false minimum darkens part of the pupil too, but it leaves a large misfit.
    if shadow is None or not fit.unexplained_rad < 0.12:
        return None
    sentence = f"About {shadow[0]:.0%} of the pupil is dark, and the wavefront there is a guess"
    return _Finding(
        "wrong_pupil", shadow[0] > 0.1, f"{sentence}: centre the beam, or give the pupil's true shape."
    )


def _saturation(solution: Solution) -> _Finding | None:
    fit = solution.fit
    clipped = fit.observation.clipped
    # A tie at the top that the model does not rise above was chance, or a noise-free symmetric spot.
    if not clipped.any() or (fit.explained and fit.residuals[clipped].min() > -5):
        return None
    share = float(fit.rendered.spots[clipped].sum() / fit.rendered.spots.sum())
    count = np.count_nonzero(clipped)
    sentence = (
        f"{count} saturated pixels, with {share:.0%} of the light, were left out: shorten the exposure."
    )
    return _Finding("saturated" if share > 0.1 else None, share > 0.7, sentence)


def _light(solution: Solution) -> _Finding | None:
    fit = solution.fit
    if fit.noise_rad < 0.5 * MOST_ERROR_RAD:
        return None
    geometry = fit.model.geometry
    floor_e = fit.observation.floor * fit.observation.flux_e * geometry.sampling**2 * 100 * geometry.planes
    if fit.photons**2 / (fit.photons + floor_e) > 3e4:
        return None  # plenty of light: something else leaves the modes loose
    return _Finding(
        "low_light",
        fit.noise_rad > MOST_ERROR_RAD,
        f"With about {fit.photons / geometry.planes:.2g} photons a plane, noise alone leaves "
        f"{fit.noise_rad * geometry.nm_per_rad:.0f} nm RMS: lengthen the exposure or sum more frames.",
    )


def _defocus_scale(solution: Solution) -> _Finding | None:
    fit = solution.fit
    scale = 1 + float(fit.values["defocus_scale"][0]) if "defocus_scale" in fit.values else 1.0
    asked = {"defocus_scale", "defocus_shape"} & set(fit.model.geometry.setup.fit)
    if scale < 0.05:
        return _Finding("no_diversity", True, f"The defocus fits as {scale:.2f} times what was given.")
    if asked or abs(scale - 1) < 0.05:
        return None
    return _Finding(None, False, f"The defocus fits as {scale:.2f} times what was given.")


def _defocus_jitter(solution: Solution) -> _Finding | None:
    fit = solution.fit
    if fit.defocus_jitter_rad < 0.1:
        return None
    jitter_nm = fit.defocus_jitter_rad * fit.model.geometry.nm_per_rad
    sentence = f"The planes are about {jitter_nm:.0f} nm RMS of defocus from where they were said to be"
    return _Finding(None, False, f"{sentence}: check their order, and the stage for backlash.")


def _outliers(solution: Solution) -> _Finding | None:
    observation = solution.fit.observation
    share = 1 - solution.fit.pixels_used / np.count_nonzero(observation.usable)
    if share < 0.003:
        return None
    sentence = f"{share:.1%} of the pixels were left out as hot, dead or struck by cosmic rays."
    return _Finding("poor_fit" if share > 0.1 else None, bool(share > 0.2), sentence)


# In the order in which they are blamed for a doubtful fit
_CHECKS = (
    _diversity,
    _gamma,
    _sampling,
    _second_source,
    _edge,
    _saturation,
    _light,
    _pupil,
    _defocus_scale,
    _defocus_jitter,
    _outliers,
)
