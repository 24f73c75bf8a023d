"""Blurs of the image. Their sum is well measured, but a kind is reported only where the frames tell it."""

from typing import Any

import numpy as np
from scipy import special

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import BlurBlock, FitView, Frequencies, degrees, padded
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry

_SEEING_RMS = 0.42  # of the Gaussian with the same FWHM, per D / r0
_HALO_CUTOFF = 0.1  # the frequency beyond which the halo holds nothing


class _Blur(BlurBlock):
    def is_positive(self, geometry: Geometry) -> bool:
        return True

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        return 0 if first_round else self.slots


class Vibration(_Blur):
    """(c, a, b): a Gaussian whose covariance is [[c + a, b], [b, c - a]] along x and y.

    It reports `vibration_lambda_d`, the RMS on each of its axes, and `vibration_angle_deg`.
    """

    name, slots = "vibration", 3
    width, wide = 0.05, 0.15

    def shape(self, slots: int) -> np.ndarray:
        return padded((1, 0.4), slots)

    def exponents(self, frequencies: Frequencies) -> np.ndarray:
        return -2 * np.pi**2 * frequencies.moments

    def variance(self, numbers: np.ndarray) -> float:
        return float(numbers[0])

    def of_variance(self, variance: float) -> np.ndarray:
        return np.array([variance, 0, 0])

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        slight = fit.unexplained_rad <= 0.85 * thresholds.POOR_FIT_RAD and not far_from_focus(fit.geometry)
        return 0 if first_round and slight else self.slots

    def starts(self, geometry: Geometry, observation: Observation) -> list[np.ndarray]:
        widest = geometry.reach_of(observation.window.shape) / 6
        return [self.of_variance(rms**2) for rms in 0.4 * 2.0 ** np.arange(5) if rms < widest]

    def report(self, fit: FitView) -> dict[str, Any]:
        if not self.is_shown(fit, slice(1)):
            return {}
        mean, a, b = fit.values[self.name].tolist()
        return {
            "vibration_lambda_d": [max(mean + sign * float(np.hypot(a, b)), 0) ** 0.5 for sign in (1, -1)],
            "vibration_angle_deg": degrees(np.arctan2(b, a) / 2, 180),
        }


class Seeing(_Blur):
    """(D / r0)^(5/3), for a long exposure through turbulence. `seeing_lambda_d` is its FWHM."""

    name = "seeing"
    width, wide, step = 0.1, 0.5, 3.0

    def exponents(self, frequencies: Frequencies) -> np.ndarray:
        return -3.44 * frequencies.moments[:1] ** (5 / 6)

    def variance(self, numbers: np.ndarray) -> float:
        return _SEEING_RMS**2 * max(float(numbers[0]), 0) ** 1.2

    def of_variance(self, variance: float) -> np.ndarray:
        return np.array([(variance / _SEEING_RMS**2) ** (1 / 1.2)])

    def report(self, fit: FitView) -> dict[str, Any]:
        strength = float(fit.values[self.name][0])
        return {"seeing_lambda_d": 0.98 * strength**0.6} if strength > 0 and self.is_shown(fit) else {}


class SourceSize(_Blur):
    """A uniform disc's squared diameter, beyond that which was given.

    It reports `source_size_px` and `source_size_m`. A solid bead acts as a disc of 0.89 its diameter.
    """

    name = "source_size"
    width, wide, step = 0.5, 2.0, 6.0

    def is_positive(self, geometry: Geometry) -> bool:
        return not geometry.source_px

    def transfer(self, frequencies: Frequencies, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        geometry = frequencies.geometry
        squared = (geometry.source_px / geometry.sampling) ** 2 + float(numbers[0])
        per_unit = -(np.pi**2) / 8 * frequencies.moments[0]
        if squared < 0.05:  # so small a disc is a Gaussian
            factor = np.exp(np.minimum(squared * per_unit, 3))
            return factor, (per_unit * factor)[None]
        x = np.sqrt(np.maximum(-8 * squared * per_unit, 1e-4))
        factor = 2 * special.j1(x) / x
        return factor, ((special.j0(x) - factor) / squared)[None]

    def variance(self, numbers: np.ndarray) -> float:
        return float(numbers[0]) / 16

    def of_variance(self, variance: float) -> np.ndarray:
        return np.array([16 * variance])

    def report(self, fit: FitView) -> dict[str, Any]:
        geometry, pixel_m = fit.geometry, fit.geometry.setup.optics.pixel_size
        size_px = (
            max(geometry.source_px**2 + float(fit.values[self.name][0]) * geometry.sampling**2, 0) ** 0.5
        )
        if not (self.is_shown(fit) or size_px > geometry.sampling):
            return {}
        return {"source_size_px": size_px} | ({} if pixel_m is None else {"source_size_m": size_px * pixel_m})


class Halo(_Blur):
    """Light scattered by ripple that is finer than the fitted map. Its wings fall as radius^-2.5.

    `halo` is its share of the light.
    """

    name = "halo"
    width, wide, step = 0.01, 0.1, 0.2

    def exponents(self, frequencies: Frequencies) -> np.ndarray:
        return -(np.minimum(frequencies.moments[:1] / _HALO_CUTOFF**2, 1) ** 0.25)

    def report(self, fit: FitView) -> dict[str, Any]:
        depth = float(fit.values[self.name][0])
        return {"halo": 1 - float(np.exp(-depth))} if depth > 0 and self.is_shown(fit) else {}


class DefocusBlur(_Blur):
    """A round Gaussian's variance per squared radian of a plane's defocus.

    A band of wavelengths, or a source with depth, washes out the rings of defocused planes but leaves the
    focus sharp. `defocus_blur_lambda_d` is its RMS in the outermost plane.
    """

    name = "defocus_blur"
    width, wide, step = 0.003, 0.02, 0.01
    seen_in_scenes = True

    def exponents(self, frequencies: Frequencies) -> np.ndarray:
        squared = np.square(frequencies.geometry.defocus_rad, dtype=np.float32)[:, None, None]
        return -2 * np.pi**2 * frequencies.moments[:1] * squared

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        return int(far_from_focus(fit.geometry) and not fit.geometry.setup.optics.beam_modes)

    def report(self, fit: FitView) -> dict[str, Any]:
        variance = float(fit.values[self.name][0] * np.max(fit.geometry.defocus_rad**2))
        return {"defocus_blur_lambda_d": variance**0.5} if variance > 0 and self.is_shown(fit) else {}


def far_from_focus(geometry: Geometry) -> bool:
    """Whether some planes have many rings to wash out, and others few."""
    return bool(np.ptp(np.abs(geometry.defocus_rad)) > 3)
