"""Planes that are not where they were said to be."""

from typing import Any

import numpy as np
from scipy.linalg import null_space

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import FitView, PlaneBlock, radial_orders
from aosense.estimation.blocks.turbulence import turbulence_rad
from aosense.estimation.blocks.wavefront import planes_may_shift
from aosense.estimation.findings import Finding, note
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry


class _GrowsWithDefocus(PlaneBlock):
    lasts = "stack"

    def mix(self, geometry: Geometry) -> np.ndarray:
        return geometry.defocus_rad[None][: int(np.ptp(geometry.defocus_rad) > 0)]


class DefocusScale(_GrowsWithDefocus):
    """All planes are too near or too far by one factor, which `defocus_scale` reports."""

    name = "defocus_scale"
    width, wide = 0.05, 0.15

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        # A beam with no edge has no scale of its own, so the planes must give it one.
        return int(not fit.geometry.setup.optics.beam_modes)

    def starts(self, geometry: Geometry, observation: Observation) -> list[np.ndarray]:
        """A mirror's surface taken for the wavefront, or the other way round."""
        free = len(self.mix(geometry)) and not geometry.setup.optics.beam_modes
        return [np.array([factor - 1]) for factor in (0.5, 2.0) if free]

    def report(self, fit: FitView) -> dict[str, Any]:
        measured = self.is_shown(fit) or "defocus_shape" in fit.values
        return {"defocus_scale": defocus_scale_of(fit)} if measured else {}

    def cause(self, fit: FitView) -> Finding | None:
        if not self.is_shown(fit) or planes_out_of_order(fit) is not None:
            return None
        scale, setup = defocus_scale_of(fit), fit.geometry.setup
        sentence = f"The defocus fits as {scale:.2f} times what was given."
        if scale < thresholds.DEFOCUS_SCALE:
            return Finding("no_diversity", True, sentence)
        # At a high aperture the scale soaks up any fault in how the rim's steep rays are modelled.
        soaked = fit.chi_square > thresholds.MISFITTING and (setup.optics.numerical_aperture or 0) > 1
        slight = abs(scale - 1) < thresholds.DEFOCUS_SCALE * (4 if soaked else 1) + fit.unexplained_rad
        return None if slight or {self.name, "defocus_shape"} & set(setup.fit) else note(sentence)


class DefocusShape(_GrowsWithDefocus):
    """A mirror's defocus is not pure Z4. `defocus_shape` has Z2 upwards, per unit of it."""

    name = "defocus_shape"
    first, slots, learnt = 1, 65, False

    def shape(self, slots: int) -> np.ndarray:
        widths = 1 / radial_orders(range(1, 1 + slots))
        widths[2] = 1e-4  # Z4 is the scale's
        return widths

    def report(self, fit: FitView) -> dict[str, Any]:
        shape = fit.values[self.name].copy()
        shape[2] += defocus_scale_of(fit)
        return {"defocus_shape": shape.tolist()}


class DefocusJitter(PlaneBlock):
    """Single planes of three or more are out of place. `defocus_jitter_m` is their scatter, as RMS Z4."""

    name, lasts, width = "defocus_jitter", "frame", 0.05

    def mix(self, geometry: Geometry) -> np.ndarray:
        defocus = geometry.defocus_rad
        if np.ptp(defocus) == 0:
            return np.zeros((0, geometry.planes))
        # What all planes share is Z4, and what grows with their defocus is the scale.
        return null_space(np.vstack([np.ones_like(defocus), defocus / np.abs(defocus).max()])).T

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        return int(planes_may_shift(fit.geometry) and not fit.geometry.setup.optics.beam_modes)

    def _rms_rad(self, fit: FitView) -> float:
        return float(np.sqrt(np.mean(fit.values[self.name] ** 2)))

    def report(self, fit: FitView) -> dict[str, Any]:
        scatter_m = self._rms_rad(fit) * fit.geometry.nm_per_rad * 1e-9
        return {"defocus_jitter_m": scatter_m} if self.is_shown(fit) else {}

    def cause(self, fit: FitView) -> Finding | None:
        if not self.is_shown(fit) or turbulence_rad(fit) > thresholds.DEFOCUS_JITTER_RAD:
            return None
        if planes_out_of_order(fit) is not None:
            return note("The frames fit the given planes in another order: check how they were saved.")
        # The planes' places soak up any fault of the way that the spot defocuses.
        least_rad = thresholds.DEFOCUS_JITTER_RAD + 3 * fit.roughness_rad
        if fit.chi_square > thresholds.MISFITTING or self._rms_rad(fit) < least_rad:
            return None
        return note(
            f"The planes are about {self._rms_rad(fit) * fit.geometry.nm_per_rad:.0f} nm RMS of defocus from "
            "where they were said to be: check their order, and the stage for backlash."
        )


def defocus_scale_of(fit: FitView) -> float:
    return 1 + float(fit.values["defocus_scale"][0]) if "defocus_scale" in fit.values else 1.0


def planes_out_of_order(fit: FitView) -> np.ndarray | None:
    """If the fitted planes are the given ones in another order, how far each is from its match.

    Among three, every order is another one's mirror image, which flips the even modes and fits as well.
    """
    given = fit.geometry.defocus_rad
    if "defocus_jitter" not in fit.values or len(given) < 4:
        return None
    fitted = given + fit.defocus_errors_rad
    if np.array_equal(np.argsort(fitted), np.argsort(given)):
        return None
    errors = np.sort(fitted - fitted.mean()) - np.sort(given - given.mean()) * fitted.std() / given.std()
    return errors if errors.std() < 0.2 * np.sqrt(np.mean(fit.values["defocus_jitter"] ** 2)) else None


def focus_variance(fit: FitView) -> float:
    """Z4 is where a line through the planes' positions meets zero, so it shares in their scatter."""
    given, stretch = fit.geometry.defocus_rad, (defocus_scale_of(fit) - 1) ** 2
    if len(given) == 2 and "defocus_scale" not in fit.geometry.setup.fit:
        # Two planes cannot tell a wrong scale from two planes out of place, which leaves Z4 elsewhere.
        return 0.5 * float(given.mean()) ** 2 * stretch
    if "defocus_jitter" not in fit.values:
        return 0.0
    errors = planes_out_of_order(fit)
    variance = np.mean((fit.values["defocus_jitter"] if errors is None else errors) ** 2) / len(given)
    if "defocus_scale" not in fit.values:
        return float(variance)
    # Planes that are out of place by chance may also be stretched by chance, about their middle.
    by_chance = variance / given.var()
    if errors is None:
        stretch = min(stretch, 9 * by_chance)
    return float(variance + given.mean() ** 2 * (by_chance + stretch))
