"""A picture's spectra up to some frequency, and their sums over coarse cells of frequency.

Frequencies are in cycles per wavelength/D, so the optics' cut-off is 1. The planes are mixed so that their
noise is independent, with a variance of 1.
"""

from copy import copy
from functools import cached_property
from math import ceil

import numpy as np
from scipy import fft

from aosense.estimation.scene.picture import Picture
from aosense.optics.propagation import Separable

CELL = 1 / 24  # a transfer function changes little across a cell


class Spectra:
    """band: the highest frequency to use. blur_radius: the spots' reach, in wavelength/D.

    data: [plane, y, x] on the half plane. mixing: [plane, plane], from the frames to `data`.
    passed: how far each frequency counts. It falls smoothly to zero at the band's edge.
    mask: how far each place counts, on the grid that `image` gives. Near an edge of the frame, light comes
        from a part of the object that no frame shows, so those places do not.
    """

    def __init__(self, picture: Picture, band: float, blur_radius: float) -> None:
        self.picture, self.band, self.blur_radius = picture, band, blur_radius
        rows, columns = (
            min(2 * fft.next_fast_len(ceil(band * size / sampling) + 1, True), size)
            for size, sampling in zip(picture.padded_shape, picture.samplings, strict=True)
        )
        self.shape = rows, columns
        kept_rows, kept_columns = np.r_[: rows // 2, -(rows // 2) : 0], slice(columns // 2 + 1)
        self.fy, self.fx = picture.frequencies[0][kept_rows], picture.frequencies[1][kept_columns]
        self.radius = np.hypot(self.fy[:, None], self.fx).astype(np.float32)
        variances, axes = np.linalg.eigh(picture.noise)
        self.mixing = ((axes * variances**-0.5) @ axes.T).astype(np.float32)
        self.data = mixed(self.mixing, picture.spectra[:, kept_rows, kept_columns])

        # Coarse pixels fold the finest detail back below their own limit.
        along_y, along_x = (
            rise((limit - np.abs(f)) / (0.2 * limit))
            for f, limit in zip((self.fy, self.fx), np.divide(picture.samplings, 2), strict=True)
        )
        self.passed = rise((band - self.radius) / min(0.4 * band, 0.15)) * along_y[:, None] * along_x
        self.twice = np.where(self.fx > 0, 2, 1).astype(np.float32)  # for the other half plane
        inside, self.local_noise = self._mask()
        self.mask = self.whole_mask = inside / self.local_noise
        self.area = float(inside.mean())

        half = ceil(min(band, max(picture.samplings) / 2) / CELL)
        self.cell_fy, self.cell_fx = CELL * np.arange(-half, half + 1), CELL * np.arange(half + 1)
        self.cell_radius = np.hypot(self.cell_fy[:, None], self.cell_fx)
        apart = [
            np.abs(at[:, None] - f) / CELL for at, f in ((self.cell_fy, self.fy), (self.cell_fx, self.fx))
        ]
        self._nearest = Separable(*((np.rint(each - 1e-6) == 0).astype(np.float32) for each in apart))
        self._linear = Separable(*(np.maximum(1 - each, 0).astype(np.float32) for each in apart))
        self.counts = self.summed(np.ones_like(self.radius))

    def _mask(self) -> tuple[np.ndarray, np.ndarray]:
        picture = self.picture
        inner, outer = 0.3 * self.blur_radius + 1, self.blur_radius + 4  # wavelength/D from an edge
        places, ramps = [], []
        for count, padded, size, sampling in zip(
            self.shape, picture.padded_shape, picture.window.shape, picture.samplings, strict=True
        ):
            at = np.arange(count) * padded / count
            shrink = min(0.4 * size / sampling / outer, 1)
            ramps.append(rise((np.minimum(at, size - 1 - at) / sampling / shrink - inner) / (outer - inner)))
            places.append(np.minimum(np.rint(at).astype(int), size - 1))
        mask = np.outer(*ramps)
        if picture.holes.any():
            mask *= rise((picture.depth[np.ix_(*places)] - inner) / (outer - inner))
        return mask, picture.local_noise[np.ix_(*places)]

    def trusting(self, steadiness: np.ndarray) -> "Spectra":
        """The same, with `whole_mask` times this as its mask."""
        changed = copy(self)
        for cached in ("products", "principal"):
            vars(changed).pop(cached, None)
        changed.mask = self.whole_mask * steadiness
        changed.area = float(np.mean(changed.mask * self.local_noise))
        return changed

    @property
    def counted(self) -> np.ndarray:
        """[y, x] the picture's pixels that count by more than half."""
        rows, columns = (
            np.arange(size) * count // padded
            for size, count, padded in zip(
                self.picture.window.shape, self.shape, self.picture.padded_shape, strict=True
            )
        )
        return self.mask[np.ix_(rows, columns)] * self.picture.local_noise > 0.5

    def image(self, spectra: np.ndarray) -> np.ndarray:
        return fft.irfft2(spectra, self.shape, norm="ortho")

    def inside(self, spectra: np.ndarray) -> np.ndarray:
        """The spectra of what the mask lets through. They are flattened first, or the lowest would leak."""
        flattening = np.minimum(self.radius + np.float32(0.02), np.float32(0.5)) * (self.passed + 1e-3)
        return fft.rfft2(self.image(spectra * flattening) * np.sqrt(self.mask), norm="ortho") / (
            np.minimum(self.radius + np.float32(0.02), np.float32(0.5))
        )

    @cached_property
    def products(self) -> np.ndarray:
        """[y, x, plane, plane]: each cell's sums of the products of two planes, inside the mask."""
        inside = self.inside(self.data)
        products = np.zeros((*self.counts.shape, len(inside), len(inside)), np.complex64)
        for plane, spectrum in enumerate(inside):
            products[..., plane:, plane] = np.moveaxis(self.summed(inside[plane:] * spectrum.conj()), 0, -1)
        return products  # Only the lower triangle is filled.

    @cached_property
    def principal(self) -> np.ndarray:
        """[part, plane, y, x]: the few spectra that make up most of `products`, beyond the noise."""
        powers, parts = np.linalg.eigh(self.products)
        parts = parts * np.sqrt(np.maximum(powers - powers[..., :1], 0))[..., None, :]
        return np.ascontiguousarray(parts[..., 1:][..., -2:].transpose(3, 2, 0, 1))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """[..., y, x] at each frequency, to their sums over each cell."""
        return self._nearest.forward(values)

    def spread(self, cells: np.ndarray) -> np.ndarray:
        """From the cells back to each frequency."""
        return self._linear.adjoint(cells.astype(np.float32))


def smoothed(sums: np.ndarray, width: float, power: int = 1) -> np.ndarray:
    """Cells' sums [..., y, x], added up under a Gaussian so many cells wide, or under a `power` of it."""
    other_half = sums[..., ::-1, ::-1].conj()
    whole = np.concatenate([other_half[..., :-1], sums], axis=-1)
    whole[..., sums.shape[-1] - 1] += other_half[..., -1]
    steps = np.arange(whole.shape[-1])
    kernel = np.exp(-0.5 * power * ((steps[:, None] - steps) / width) ** 2)
    return kernel @ whole @ kernel[:, sums.shape[-1] - 1 :]


def mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """A real matrix times complex or real arrays [plane, ...]."""
    flat = np.ascontiguousarray(planes).reshape(len(planes), -1)
    return (matrix @ flat.view(np.float32)).view(planes.dtype).reshape(planes.shape)


def rise(x: np.ndarray) -> np.ndarray:
    """A smooth step from 0 to 1, as `x` goes from 0 to 1."""
    return (np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2).astype(np.float32)
