"""What to improve first on a bench, from what an estimate has learnt of it."""

from collections.abc import Iterator, Mapping
from math import exp, log, pi, sqrt
from typing import Any, NamedTuple

import numpy as np

from aosense.control.calibration import Calibration
from aosense.optics.zernike import pupil_coordinates
from aosense.reports.bench_summary import FORMLESS_LAMBDA_D

# A flaw that costs less of the peak than this is not worth an afternoon.
_LEAST_COST = 0.005
_FEW_PHOTONS = 10_000
_MUCH_HYSTERESIS = 0.05
# A narrower disc blurs the spot just as vibration on both axes does, with an RMS of a quarter of its width.
_RESOLVED_LAMBDA_D = 4 * FORMLESS_LAMBDA_D


class Flaw(NamedTuple):
    """cost: the share of the spot's peak that it takes, at the same power. None for other costs."""

    title: str
    cost: float | None
    found: str
    remedy: str

    def __str__(self) -> str:
        cost = "" if self.cost is None else f" It costs about {max(self.cost, 0.01):.0%} of the spot's peak."
        return f"{self.found}{cost} {self.remedy}"


def bench_flaws(fitted: Mapping[str, Any], wavelength_m: float, sampling: float) -> list[Flaw]:
    """The flaws in `Result.fitted`, the costliest first. sampling: pixels per wavelength/D."""
    flaws = [*_blurs(fitted, sampling), *_phases(fitted, wavelength_m), *_beam(fitted), *_stray_light(fitted)]
    ranked = sorted((flaw for flaw in flaws if (flaw.cost or 0) >= _LEAST_COST), key=lambda f: -(f.cost or 0))
    if (photons := fitted.get("photons", _FEW_PHOTONS)) < _FEW_PHOTONS:
        found = f"Each plane has only {photons:,.0f} photons, so noise limits the measurement."
        ranked.append(Flaw("Light", None, found, "Lengthen the exposure, or average more frames."))
    return ranked


def calibration_flaws(calibration: Calibration) -> list[Flaw]:
    """The bench's flaws as calibration found them, and then the mirror's own."""
    identity = calibration.identity
    flaws = bench_flaws(calibration.fitted, identity.wavelength_m, calibration.sampling or identity.sampling)
    if count := len(calibration.dead):
        found = f"{count} of the {identity.actuators} actuators {'does' if count == 1 else 'do'} not move."
        flaws.append(Flaw("Actuators", None, found, "Check the mirror's cable and its connectors."))
    if (hysteresis := calibration.hysteresis or 0) > _MUCH_HYSTERESIS:
        found = f"The mirror has {hysteresis:.0%} of hysteresis, so a stored flat does not come back exactly."
        flaws.append(Flaw("Hysteresis", None, found, "Relax the mirror before a flat, or close the loop."))
    return flaws


def _blur_cost(*sigmas_lambda_d: float) -> float:
    """Of a Gaussian blur along two axes. Near its peak an Airy spot is a Gaussian of variance 2 / pi^2."""
    return 1 - 1 / sqrt(np.prod([1 + (pi * sigma) ** 2 / 2 for sigma in sigmas_lambda_d]))


def _blurs(fitted: Mapping[str, Any], sampling: float) -> Iterator[Flaw]:
    steady = "Float the table, tighten the mounts, and move fans and pumps off it."
    if (sigmas := fitted.get("vibration_lambda_d")) is not None:
        found = (
            f"The spot shakes by {sigmas[0]:.2f} λ/D RMS, most along {fitted['vibration_angle_deg']:.0f}°."
        )
        yield Flaw("Vibration", _blur_cost(*sigmas), found, steady)
    if (size := fitted.get("source_size_px", 0) / sampling) >= _RESOLVED_LAMBDA_D:
        found = f"The source is {size:.1f} λ/D wide."
        yield Flaw("Source", _blur_cost(size / 4, size / 4), found, "Use a smaller pinhole or bead.")
    if (width := fitted.get("seeing_lambda_d")) is not None:
        found, sigma = f"A soft blur like seeing is {width:.2g} λ/D wide.", width / sqrt(8 * log(2))
        yield Flaw("Seeing", _blur_cost(sigma, sigma), found, "Cover the beam, or shorten the exposure.")
    blur = size / 4 if sigmas or size or width else fitted.get("blur_lambda_d")
    if blur and size < _RESOLVED_LAMBDA_D:
        found = f"The spot is blurred by {blur:.2f} λ/D RMS, from vibration or from the source's size."
        yield Flaw("Blur", _blur_cost(blur, blur), found, f"{steady} If it stays, use a smaller source.")
    if (shift := fitted.get("jitter_px", 0) / sampling) > 0:
        found = f"The spot wanders by {shift:.2f} λ/D RMS between frames, which blurs a long exposure."
        yield Flaw(
            "Pointing", _blur_cost(*[shift / sqrt(2)] * 2), found, "Look for a loose mount or a draught."
        )


def _phases(fitted: Mapping[str, Any], wavelength_m: float) -> Iterator[Flaw]:
    for key, title, found, remedy in (
        (
            "air_nm",
            "Air",
            "The wavefront changes by {:.0f} nm RMS from frame to frame.",
            "Cover the beam, and keep warm electronics and air vents away from it.",
        ),
        (
            "fine_phase_nm",
            "Ripple",
            "The wavefront has {:.0f} nm RMS of ripple that is too fine to correct.",
            "Clean the optics, and look for a mirror or a filter with a poor polish.",
        ),
    ):
        if key in fitted:
            cost = 1 - exp(-((2e-9 * pi * fitted[key] / wavelength_m) ** 2))
            yield Flaw(title, cost, found.format(fitted[key]), remedy)


def _beam(fitted: Mapping[str, Any]) -> Iterator[Flaw]:
    """At a given power, the peak is (sum of the amplitude)^2 over the sum of its square."""
    x, y = pupil_coordinates(128)
    disc = np.hypot(x, y) <= 1
    if 0 < (edge := fitted.get("edge_amplitude", 1.0)) < 1:
        x0, y0 = fitted.get("beam_offset_radii", (0.0, 0.0))
        squares = ((x - x0) ** 2 + (y - y0) ** 2)[disc]
        amplitude = edge ** (squares - squares.min())
        off_centre = np.hypot(x0, y0) > 0.1
        yield Flaw(
            "Beam",
            1 - float(amplitude.mean() ** 2 / np.mean(amplitude**2)),
            f"The beam's amplitude falls to {edge:.2f} at the pupil's edge"
            + f", and its centre is at x {x0:+.2f}, y {y0:+.2f} radii" * bool(off_centre)
            + ".",
            "Centre the beam on the stop, and widen it." if off_centre else "Widen the beam.",
        )
    if (oval := fitted.get("oval")) is not None:
        found = f"The pupil is {oval:.0%} oval, with its long axis at {fitted['oval_angle_deg']:.0f}°."
        yield Flaw("Outline", oval, found, "Set the stop square to the beam, or fold the beam less.")
    if (cut := fitted.get("cut_radii")) is not None:
        found = (
            f"An edge cuts the beam {cut:.2f} radii from its centre, towards {fitted['cut_angle_deg']:.0f}°."
        )
        yield Flaw("Clipping", float(np.mean(x[disc] > cut)), found, "Find the mount that is in the way.")


def _stray_light(fitted: Mapping[str, Any]) -> Iterator[Flaw]:
    if (ghost := fitted.get("ghost")) is not None:
        found = f"A ghost has {ghost:.1%} of the spot's light."
        yield Flaw("Ghost", ghost / (1 + ghost), found, "Tilt or remove the window or filter that makes it.")
    if (halo := fitted.get("halo")) is not None:
        yield Flaw("Halo", halo, f"A wide halo holds {halo:.0%} of the light.", "Clean the optics.")
