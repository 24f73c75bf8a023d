"""Beads under a microscope, on hcipy. It shares no code with the estimator.

A bead's light is worked out as emission: each dipole's field, through Fresnel's coefficients, into the pupil.
"""

from dataclasses import dataclass
from functools import cached_property

import hcipy
import numpy as np

PUPIL = hcipy.make_pupil_grid(160, 2.0)
POINTS_PER_PIXEL = 3
NOLLS = range(5, 38)


def random_zernikes_nm(rms_nm, seed):
    orders = np.array([hcipy.noll_to_zernike(noll)[0] for noll in NOLLS])
    draw = np.random.default_rng(seed).normal(size=len(orders)) / orders
    return dict(zip(NOLLS, draw * rms_nm / np.linalg.norm(draw), strict=True))


def error_nm(result, true_nm):
    """Over Z5 to Z37, at best focus."""
    found = result.at_best_focus().zernike_nm
    return float(np.linalg.norm([found[noll] - true_nm.get(noll, 0.0) for noll in NOLLS]))


@dataclass(frozen=True)
class Microscope:
    wavelength: float = 520e-9
    na: float = 0.85
    index: float = 1.0
    pixel_size: float = 130e-9
    z_step: float = 250e-9
    planes: int = 9
    sample_index: float | None = None
    depth: float = 0.0

    @property
    def z(self):
        return (np.arange(self.planes) - (self.planes - 1) / 2) * self.z_step

    @property
    def optics(self):
        names = ("wavelength", "na", "index", "pixel_size", "sample_index", "depth")
        return {name: getattr(self, name) for name in names}

    @cached_property
    def _cosine(self):
        return np.sqrt(1 - (self.na * np.minimum(PUPIL.as_("polar").r, 1) / self.index) ** 2)

    @cached_property
    def _pupils(self):
        disc = hcipy.evaluate_supersampled(hcipy.make_circular_aperture(2), PUPIL, 4)
        if self.sample_index is None:
            return [disc]
        n_s, n_i, cos_i, polar = self.sample_index, self.index, self._cosine, PUPIL.as_("polar")
        sin_s = self.na * np.minimum(polar.r, 1) / n_s
        cos_s, cos, sin = np.emath.sqrt(1 - sin_s**2) + 0j, np.cos(polar.theta), np.sin(polar.theta)
        t_s, t_p = (2 * n_s * cos_s / each for each in (n_s * cos_s + n_i * cos_i, n_i * cos_s + n_s * cos_i))
        common = (
            disc * np.sqrt(cos_i) / cos_s * np.exp(2j * np.pi * n_s * self.depth * cos_s / self.wavelength)
        )
        pupils = []
        for x, y, z in np.eye(3):
            p, s = t_p * ((x * cos + y * sin) * cos_s - z * sin_s), t_s * (y * cos - x * sin)
            pupils += [common * (p * cos - s * sin), common * (p * sin + s * cos)]
        return pupils

    def spots(self, zernike_nm, side=64, offset_px=(0.0, 0.0), focus_m=0.0):
        """[plane, y, x] shares of the light of a bead at (x, y) from the middle, sharp at `focus_m`."""
        per_px = 2 * self.na * self.pixel_size / self.wavelength
        axis = (np.arange(side * POINTS_PER_PIXEL) + 0.5) / POINTS_PER_PIXEL - side / 2
        # hcipy's transform has the other sign.
        focal = hcipy.CartesianGrid(
            hcipy.SeparatedCoords([-np.pi * per_px * (axis - at) for at in offset_px])
        )
        transform = hcipy.MatrixFourierTransform(PUPIL, focal)
        opd_m = sum(1e-9 * nm * _mode(noll) for noll, nm in zernike_nm.items())
        frames = []
        for z in self.z - focus_m:
            phasor = np.exp(2j * np.pi / self.wavelength * (opd_m + z * self.index * (1 - self._cosine)))
            fields = (transform.forward(hcipy.Field(pupil * phasor, PUPIL)) for pupil in self._pupils)
            fine = np.asarray(sum(np.abs(field) ** 2 for field in fields))
            frames.append(fine.reshape(side, POINTS_PER_PIXEL, side, -1).mean(axis=(1, 3)))
        power = sum(np.sum(np.abs(pupil) ** 2) for pupil in self._pupils) * PUPIL.weights
        return np.array(frames) * per_px**2 / (4 * float(power))

    def field(self, beads, shape, side=96):
        """Photons from `beads`, each (x, y, photons, focus_m, zernike_nm)."""
        light = np.zeros((self.planes, shape[0] + 2 * side, shape[1] + 2 * side), np.float32)
        for x, y, photons, focus_m, zernike_nm in beads:
            left, top = (int(at) - side // 2 for at in (x, y))
            offset = x - left - (side - 1) / 2, y - top - (side - 1) / 2
            part = light[:, top + side : top + 2 * side, left + side : left + 2 * side]
            part += photons * self.spots(zernike_nm, side, offset, focus_m)
        return light[:, side:-side, side:-side]


_MODES = {}


def _mode(noll):
    if noll not in _MODES:
        _MODES[noll] = np.asarray(hcipy.zernike_noll(noll, 2, PUPIL, radial_cutoff=False))
    return _MODES[noll]


def recorded(photons, seed=0, background=10.0):
    rng = np.random.default_rng(seed)
    planes = (rng.poisson(plane + background) + rng.normal(100, 2, plane.shape) for plane in photons)
    return np.array([np.round(plane).astype(np.uint16) for plane in planes])


def scattered_beads(count, shape, zernike_nm, seed, photons=5e4, focus_m=150e-9):
    """Anywhere at all, so that some are in clumps and some on the edge."""
    rng = np.random.default_rng(seed)
    return [
        (*rng.uniform(0, shape[::-1]), photons * rng.lognormal(0, 0.25), focus_m * rng.normal(), zernike_nm)
        for _ in range(count)
    ]
