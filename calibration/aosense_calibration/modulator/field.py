"""The field on the panel, cell by cell, from frames of several known patterns.

The estimator must be told the beam's outline, and here nothing is known of it. A panel can show patterns
so unlike each other that they fix amplitude and phase together, as in ptychography.
"""

from collections.abc import Callable, Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from aosense.control.correctors.panel.disc import Disc
from aosense.control.correctors.panel.surface import Surface
from aosense.optics.pixels import PixelAxis
from aosense.optics.propagation import Separable, intensity_of, phasor, propagator
from aosense.optics.zernike import pupil_coordinates
from aosense_calibration.modulator.rig import Shot

MOST_SAMPLES = 160
_LEAST_SAMPLES = 48
_DENSITY = 1.6  # samples of the intensity per wavelength/D. A beam's far edges hardly interfere.
_SMOOTHNESS = 0.02
_FLOOR = 3e-4  # of the peak: below it, the model is trusted no more than the noise


class Seen(NamedTuple):
    """A frame, and the phase that was added to the carrier for it."""

    surface: Surface
    shot: Shot


def _binned(images: np.ndarray, by: int) -> np.ndarray:
    rows, columns = (side // by for side in images.shape[-2:])
    return images[:, : rows * by, : columns * by].reshape(-1, rows, by, columns, by).sum(axis=(2, 4))


def samples_for(disc: Disc, shape: tuple[int, ...]) -> int:
    """A grid whose far field repeats only beyond a frame of this shape."""
    return max(8 * ceil(1.15 * max(shape) / disc.sampling / 8), _LEAST_SAMPLES)


class FieldFit:
    """axis: (x, y) in the frames of a flat wavefront's spot. stray: the zero order's counts a second."""

    def __init__(self, disc: Disc, seen: Sequence[Seen], axis: np.ndarray, stray: np.ndarray) -> None:
        shots, by = [each.shot for each in seen], max(int(disc.sampling / 1.4), 1)
        self.disc, self.samples = disc, samples_for(disc, stray.shape)
        self.cover = disc.cover(self.samples).astype(np.float32)
        points = disc.points(self.samples)
        self._masks = phasor(np.array([each.surface.at(points) for each in seen], np.float32), self.cover)

        light = _binned(np.array([shot.light for shot in shots]), by)
        self._exposures_s = np.array([shot.exposure_s for shot in shots], np.float32)[:, None, None]
        self._full = _binned(np.array([shot.full for shot in shots]), by) > 0
        flux = np.maximum(light, 0).sum(axis=(1, 2), keepdims=True)
        # A saturated frame has lost light, which its exposure tells. Its faint parts count for the more.
        self._flux = flux = np.where(
            self._full.any(axis=(1, 2), keepdims=True),
            np.maximum(flux, np.median(flux / self._exposures_s) * self._exposures_s),
            flux,
        )
        worth = np.sqrt(np.maximum(flux / np.median(flux), 1))
        noise = np.array([by * shot.noise for shot in shots], np.float32)[:, None, None]
        stray = np.maximum(_binned(stray[None], by), 0) * self._exposures_s
        floor = 3 * noise + _FLOOR * light.max(axis=(1, 2), keepdims=True)
        self._beneath = (stray + floor) / flux
        self._root = np.sqrt(np.maximum(light + floor, 0.1 * floor) / flux)
        self._black = _binned(np.array([shot.pixels > 0 for shot in shots]), by) == 0
        usable = _binned(np.array([shot.hot for shot in shots]), by) == 0
        # The zero order makes fringes with the first, which this model leaves out.
        self._weights = (usable * worth / (1 + stray / floor)).astype(np.float32)
        self._per_background = 2 * np.sqrt(floor / flux / light[0].size)

        sampling = disc.sampling / by
        down, along = (
            PixelAxis(np.arange(side) - (at - (by - 1) / 2) / by, sampling, sampling, _DENSITY)
            for side, at in zip(light.shape[1:], axis[::-1], strict=True)
        )
        self._far = propagator(
            self.samples, down.grid / sampling, along.grid / sampling, 1 / (self.samples * sampling)
        )
        self._pixels = Separable(down.to_pixels, along.to_pixels)

    def solve(
        self, amplitude: np.ndarray, phase_rad: np.ndarray, steps: int, check: Callable[[], None]
    ) -> np.ndarray:
        """The field, from this start, with its phase taken off. That remainder is expected to be smooth.

        Each frame also has its own flux, background and shift. `check` may raise, to cancel.
        """
        lit, frames = self.cover > 0, len(self._masks)
        start = (amplitude / np.linalg.norm(amplitude * self.cover)).astype(np.float32)
        power = (start * self.cover) ** 2
        tilts = np.array(
            [axis - np.vdot(axis, power) for axis in pupil_coordinates(self.samples)], np.float32
        )
        tilts /= np.sqrt(np.sum(tilts**2 * power, axis=(1, 2), keepdims=True))
        masks, pairs = (
            self._masks * phasor(phase_rad.astype(np.float32)),
            (lit[1:] & lit[:-1], lit[:, 1:] & lit[:, :-1]),
        )

        def unpacked(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            field = np.zeros(lit.shape, np.complex64)
            field[lit] = vector[4 * frames :].view(complex) / frames**0.5
            return field, vector[: 4 * frames].reshape(frames, 4).astype(np.float32)

        def cost(vector: np.ndarray) -> tuple[float, np.ndarray]:
            check()
            field, own = unpacked(vector)
            shifts = own[:, 2:] - own[:, 2:].mean(axis=0)
            passes = masks * phasor(np.tensordot(shifts, tilts, 1), np.exp(own[:, :1, None]))
            near = passes * field
            misfit, back, in_background = self._misfit(near, own[:, 1, None, None])
            beat = back * near.conj()
            in_shifts = np.tensordot(beat.imag, tilts, ((1, 2), (1, 2)))
            in_own = [beat.real.sum(axis=(1, 2)), in_background, *(in_shifts - in_shifts.mean(axis=0)).T]
            rough, in_rough = _roughness(field, pairs)
            in_field = np.sum(back * passes.conj(), axis=0) + _SMOOTHNESS * frames * in_rough
            slope = np.concatenate([np.array(in_own).T.ravel(), in_field[lit].view(np.float32) / frames**0.5])
            return misfit + _SMOOTHNESS * frames * rough, slope.astype(float)

        vector = np.concatenate(
            [np.zeros(4 * frames), (start[lit] * frames**0.5).astype(complex).view(float)]
        )
        options = {"maxiter": steps, "maxcor": 6, "ftol": 1e-6, "gtol": 0}
        field, own = unpacked(minimize(cost, vector, jac=True, method="L-BFGS-B", options=options).x)
        rates = np.exp(2 * own[:, 0]) * (self._flux / self._exposures_s).ravel()
        return field * np.sqrt(np.median(rates))

    def _misfit(self, near: np.ndarray, background: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Of the frames' square roots, whose noise is even; with its slopes in the two arguments."""
        far = self._far.forward(near)
        model = self._pixels.forward(intensity_of(far)) + self._beneath + background * self._per_background
        root = np.sqrt(np.maximum(model, 0.05 * self._beneath))
        residual = root - self._root
        # A pixel at either end of the camera's range only sets a bound.
        residual[np.where(residual > 0, self._full, self._black)] = 0
        slope = self._weights * residual / root
        back = self._far.adjoint(far * (2 * self._pixels.adjoint(slope)))
        in_background = np.sum(slope * self._per_background, axis=(1, 2))
        return float(np.sum(self._weights * residual**2, dtype=float)), back, in_background


def _roughness(field: np.ndarray, pairs: tuple[np.ndarray, np.ndarray]) -> tuple[float, np.ndarray]:
    """The squared steps between these pairs of neighbours, and the slope of that."""
    down, along = np.diff(field, axis=0) * pairs[0], np.diff(field, axis=1) * pairs[1]
    slope = -2 * (np.diff(down, axis=0, prepend=0, append=0) + np.diff(along, axis=1, prepend=0, append=0))
    return float(np.vdot(down, down).real + np.vdot(along, along).real), slope.astype(np.complex64)
