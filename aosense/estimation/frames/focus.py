"""Where the focus lies among a stage's readings, roughly, from how sharp each frame is."""

import numpy as np
from scipy import ndimage

from aosense.estimation.frames.observation import Observation
from aosense.estimation.frames.prepare import prepare
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry

# A fit finds a focus that is this near by itself. Coarse steps keep the origin steady from stack to stack.
_NEAR_RAD, _STEP_RAD = 1.5, 1.0
_CLEARLY_BETTER = 0.2  # RMS, in the log of the spots' areas
_AREA_PER_RAD2 = 48 / np.pi  # of a defocused spot, in (wavelength/D)^2


def focus_origin_rad(stack: np.ndarray, geometry: Geometry, window: Window | None = None) -> float:
    """The defocus from which to count the planes: `geometry`'s own, unless the focus is clearly elsewhere."""
    defocus = geometry.defocus_rad
    if np.ptp(defocus) == 0 or np.abs(defocus).max() < _NEAR_RAD + _STEP_RAD:
        return geometry.origin_rad
    areas = _spot_areas(prepare(stack, geometry, window), geometry)
    reach = 0.0 if defocus.min() <= 0 <= defocus.max() and len(defocus) < 4 else np.ptp(defocus)
    foci = np.append(np.linspace(defocus.min() - reach, defocus.max() + reach, 301), 0.0)
    # A spot's area is what it has in focus, and grows with the square of the defocus.
    growth = _AREA_PER_RAD2 * (1 - geometry.setup.optics.obscuration**2) * (defocus - foci[:, None]) ** 2
    in_focus = areas.min() * np.geomspace(1 / 8, 1.5, 8)[:, None, None]
    misses = np.log(areas / (in_focus + growth))
    misses -= misses.mean(axis=-1, keepdims=True).clip(-0.5, 0.5)
    costs = np.sqrt(np.mean(misses**2, axis=-1)).min(axis=0)
    best = int(np.argmin(costs))
    if abs(foci[best]) < _NEAR_RAD or costs[-1] < costs[best] + _CLEARLY_BETTER:
        return geometry.origin_rad
    return geometry.origin_rad + _STEP_RAD * round(foci[best] / _STEP_RAD)


def _spot_areas(observation: Observation, geometry: Geometry) -> np.ndarray:
    """Each plane's flux squared over its sum of squares, in (wavelength/D)^2."""
    light = ndimage.gaussian_filter(observation.filled, (0, *np.multiply(geometry.samplings, 0.4)))
    # Pixels a little apart share the spot but not their noise.
    apart = max(round(geometry.sampling), 1)
    squares = np.sum(light[..., apart:] * light[..., :-apart], axis=(1, 2))
    flux = observation.plane_flux
    flux = flux.clip(0.6 * np.median(flux), 1.6 * np.median(flux))  # a faint plane's sum is mostly noise
    return flux**2 / np.maximum(squares, 1e-3 * abs(squares.max()) + 1e-30) / np.prod(geometry.samplings)
