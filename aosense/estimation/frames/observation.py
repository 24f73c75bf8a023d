"""A window of a stack, with what is known of its noise: all that the later stages see of the frames."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import prod
from typing import Any

import numpy as np
from scipy import ndimage

from aosense.estimation.copies import changed
from aosense.estimation.frames.noise import Law
from aosense.estimation.frames.window import Window

_LEAST_VARIANCE_E2 = 0.3
# Noise-free frames imply endless light. Beyond this the model, not the noise, limits the answer.
_MOST_IMPLIED_PHOTONS = 3e7
_ARRAYS = ("signal", "usable", "used", "clipped", "stripes", "trust", "response", "stray")


@dataclass(frozen=True, eq=False)
class Observation:
    """Arrays are [plane, y, x]. Light is in float32 shares of `flux_e`.

    signal: above the background found so far. Pixels that are not `usable` hold a neighbour's value.
    floor, scatter: a pixel's variance is (signal + floor) / flux_e + (scatter * signal)^2.
    usable: not marked bad, NaN or saturated. used: usable, and not found to be an outlier.
    clipped: taken as saturated. sloped: a sloping background was taken off.
    gain_guessed: from the frames, whose own fine detail passes for noise, and not yet from a residual.
    rounding_counts2: the least variance to assume, for frames of whole counts.
    repeats: how many frames each plane is the sum of.
    stripes: the rows' and columns' offsets that were taken off. stripe_sizes: the RMS of each kind.
    model_variance: further variance, for the model's own error.
    trust: each pixel's weight beside what shot and read noise alone would give it. None is all ones.
    response: of each pixel of a colour mosaic. `signal` has been divided by it, and its noise with it.
    stray: further variance in each pixel, from the light of other beads that was taken off.
    stack: the whole frames, from which another window can be cut.
    """

    window: Window
    frame_shape: tuple[int, int]
    signal: np.ndarray
    floor: float
    flux_e: float
    gain: float
    usable: np.ndarray
    used: np.ndarray
    clipped: np.ndarray
    sloped: bool
    gain_guessed: bool
    rounding_counts2: float
    repeats: int = 1
    scatter: float = 0.0
    stripes: np.ndarray | None = None
    stripe_sizes: tuple[float, float] = (0.0, 0.0)
    model_variance: Law = Law()  # noqa: RUF009  (a tuple)
    trust: np.ndarray | None = None
    response: np.ndarray | None = None
    stray: np.ndarray | None = None
    stack: np.ndarray | None = None

    @cached_property
    def plane_flux(self) -> np.ndarray:
        """A first guess at each plane's flux over `flux_e`."""
        return np.maximum(self.filled.sum(axis=(1, 2), dtype=float), 0.02)

    @cached_property
    def filled(self) -> np.ndarray:
        """`signal` with its outliers replaced by their neighbours."""
        return filled(self.signal, self.usable & ~self.used)

    @cached_property
    def counted(self) -> np.ndarray:
        """`trust`, and zero at the pixels that are left out."""
        return self.used.astype(np.float32) if self.trust is None else self.used * self.trust

    @property
    def noise(self) -> Law:
        return Law(self.floor / self.flux_e, 1 / self.flux_e, self.scatter**2)

    def variance_at(self, light: np.ndarray) -> np.ndarray:
        response = self.response
        variance = self.noise.at(light) if response is None else self.noise.at(light * response) / response**2
        return variance if self.stray is None else variance + self.stray

    @property
    def flux_counts(self) -> float:
        return self.flux_e / self.gain

    @property
    def floor_counts2(self) -> float:
        return self.floor / self.flux_e * self.flux_counts**2

    def with_noise(self, gain: float, floor_counts2: float, scatter: float) -> "Observation":
        flux_e = self.flux_counts * gain
        floor = floor_of(max(floor_counts2, self.rounding_counts2) * gain**2, flux_e)
        return changed(self, gain=gain, flux_e=flux_e, floor=floor, scatter=scatter, gain_guessed=False)

    def with_model_variance(self, model_variance: Law, frames: np.ndarray) -> "Observation":
        """With this `model_variance`, and the `trust` that it and the scatter give at these frames."""
        uneven = self.response is not None or self.stray is not None
        if not (self.scatter or any(model_variance) or uneven):
            return changed(self, model_variance=model_variance, trust=None)
        light = np.maximum(frames, 0)
        plain = light + np.float32(self.floor)
        if uneven:
            variance = self.flux_e * (self.variance_at(light) + model_variance.at(light))
            return changed(self, model_variance=model_variance, trust=(plain / variance).astype(np.float32))
        further = Law(
            *(float(self.flux_e * term) for term in np.add(model_variance, (0, 0, self.scatter**2)))
        )
        return changed(self, model_variance=model_variance, trust=plain / (plain + further.at(light)))

    def cropped(self, part: Window) -> "Observation":
        """`part`'s corner counts from that of this window."""
        corner = self.window.corner[0] + part.corner[0], self.window.corner[1] + part.corner[1]
        return replace(self._indexed((slice(None), *part.slices)), window=Window(corner, part.shape))

    def of_planes(self, planes: np.ndarray) -> "Observation":
        return replace(self._indexed(planes), stack=None)

    def _indexed(self, index: Any) -> "Observation":
        whole = {name: getattr(self, name) for name in _ARRAYS if getattr(self, name) is not None}
        arrays: dict[str, Any] = {
            n: np.broadcast_to(a, self.signal.shape)[index].copy() for n, a in whole.items()
        }
        return replace(self, **arrays)


def plausible_gain(rise: float, floor_counts2: float, flux_counts: float, peak_counts: float) -> float:
    """Electrons per count from the photon transfer curve, where that curve may be too flat to tell."""
    return 1 / max(rise, flux_counts / _MOST_IMPLIED_PHOTONS, 0.1 * floor_counts2 / peak_counts)


def floor_of(variance_e2: float, flux_e: float) -> float:
    return float(max(variance_e2 / flux_e, _LEAST_VARIANCE_E2 / flux_e, 1e-8))


def around(frames: np.ndarray, places: tuple[np.ndarray, ...], reach: int, step: int = 1) -> np.ndarray:
    """[place, neighbour]: the square of pixels round each of these, mirrored at the window's edge."""
    offsets = np.arange(-reach, reach + 1, step)
    planes, rows, columns = places
    rows, columns = (
        (size - 1 - np.abs(size - 1 - np.abs(at[:, None] + offsets))).clip(0)
        for at, size in zip((rows, columns), frames.shape[1:], strict=True)
    )
    return frames[planes[:, None, None], rows[:, :, None], columns[:, None]].reshape(
        len(planes), len(offsets) ** 2
    )


def places_of(marks: np.ndarray) -> tuple[np.ndarray, ...]:
    """`np.nonzero`, which is slow in three dimensions."""
    return np.unravel_index(np.flatnonzero(marks), marks.shape)


@lru_cache(maxsize=4)  # a camera's bad pixels are the same in every frame
def _neighbours_of(shape: tuple[int, ...], holes: bytes) -> tuple[np.ndarray, np.ndarray] | None:
    """[hole, neighbour] flat indices, and their shares of the mean. None if a hole has no neighbour."""
    places = np.frombuffer(holes, np.intp)
    index = np.arange(prod(shape))
    index[places] = -1
    near = around(index.reshape(shape), np.unravel_index(places, shape), 1)
    known = near >= 0
    if not known.any(axis=1).all():
        return None
    shares = known / known.sum(axis=1, keepdims=True)
    return np.where(known, near, near.max(axis=1, keepdims=True)), shares


def filled(frames: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """`frames`, with each hole given the mean of its neighbours, or else the nearest pixel's value."""
    if not holes.any():
        return frames
    result, places = frames.copy(), np.flatnonzero(holes)
    if plan := _neighbours_of(holes.shape, places.tobytes()):
        result.put(places, np.vecdot(frames.take(plan[0]), plan[1]))
        return result
    for frame, missing in zip(result, holes, strict=True):
        if missing.any() and not missing.all():
            nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
            frame[:] = frame[tuple(nearest)]
    return result
