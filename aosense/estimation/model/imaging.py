"""From the intensity in the focal plane to what the pixels record: the blurs, then each pixel's area."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy import fft

from aosense.estimation.blocks.block import Frequencies, Values
from aosense.estimation.geometry import Geometry
from aosense.estimation.model.values import BLUR_BLOCKS, only, without
from aosense.optics.pixels import PixelAxis
from aosense.optics.propagation import Separable

_SMALL_GRID = 56  # up to here, an FFT's overhead outweighs a matrix product


class Imager:
    """Blur and pixels for one grid of intensity samples."""

    def __init__(self, rows: PixelAxis, columns: PixelAxis, geometry: Geometry, padding: float) -> None:
        """`padding` lengthens the grid with zeros, so that a wide blur's wings do not wrap round."""
        self.rows, self.columns, self.pixels = rows, columns, Separable(rows.to_pixels, columns.to_pixels)
        self.shape = tuple(
            len(axis.grid) + 8 * round(padding * len(axis.grid) / 8) for axis in (rows, columns)
        )
        along_y, along_x = geometry.samplings
        self._fy = (along_y * fft.fftfreq(self.shape[0], rows.spacing)).astype(np.float32)[:, None]
        self._fx = (along_x * fft.rfftfreq(self.shape[1], columns.spacing)).astype(np.float32)
        self._frequencies = Frequencies(self._fy, self._fx, geometry)
        self._given = {"source_size": np.zeros(1)} if geometry.source_px else {}
        self._exponents: dict[str, np.ndarray | None] = {}

    def blurs(self, values: Values) -> bool:
        return bool(self._given) or not values.keys().isdisjoint(BLUR_BLOCKS)

    def transfer(self, values: Values, free: Collection[str] = ()) -> tuple[np.ndarray, Values]:
        """The transfer function on the half plane, and its derivatives in the `free` blocks.

        They are [plane, y, x] and [number, plane, y, x], with one plane for all if the planes are alike.
        """
        values = only(self._given | values, *BLUR_BLOCKS)
        exponent: np.ndarray = np.zeros((1, self.shape[0], len(self._fx)), np.float32)
        per_unit = {name: each for name in values if (each := self._exponents_of(name)) is not None}
        for name, each in per_unit.items():
            summed = values[name].astype(np.float32) @ each.reshape(len(each), -1)
            exponent = exponent + summed.reshape(each.shape[1:])
        # A negative blur sharpens, and must not blow up. Denormal numbers would slow every product.
        transfer = np.exp(exponent.clip(-40, 3))
        changes = {name: transfer * each for name, each in per_unit.items() if name in free}
        for name, numbers in without(values, *per_unit).items():
            factor, change = BLUR_BLOCKS[name].transfer(self._frequencies, numbers)
            changes = {other: each * factor for other, each in changes.items()}
            if name in free:
                changes[name] = change * transfer
            transfer = transfer * factor
        return transfer, changes

    def _exponents_of(self, name: str) -> np.ndarray | None:
        if name not in self._exponents:
            self._exponents[name] = BLUR_BLOCKS[name].exponents(self._frequencies)
        return self._exponents[name]

    def separable(self, transfer: np.ndarray) -> tuple[Separable, float]:
        """The pixels with the nearest separable blur folded in, and how far that is from the true one."""
        # The optics pass little at high frequencies, so an error there counts for little.
        passed = np.maximum(1 - np.hypot(self._fy, self._fx), 0)
        even, weights = (transfer[0] + np.roll(transfer[0, ::-1], 1, axis=0)).real / 2, passed**2 + 1e-6
        along_x = even[:1]
        for _ in range(2):
            along_y = np.sum(weights * even * along_x, 1, keepdims=True) / (weights @ along_x.T**2 + 1e-20)
            along_x = np.sum(weights * even * along_y, 0, keepdims=True) / (along_y.T**2 @ weights + 1e-20)
        error = float(np.max(np.abs(transfer - along_y * along_x) * passed))
        pairs = (self.rows, along_y[: self.shape[0] // 2 + 1, 0]), (self.columns, along_x[0])
        matrices = (
            fft.irfft(fft.rfft(axis.to_pixels, size) * part, size)[:, : len(axis.grid)].copy()
            for (axis, part), size in zip(pairs, self.shape, strict=True)
        )
        return Separable(*matrices), error

    def spectrum_of(self, intensity: np.ndarray) -> np.ndarray:
        if self._dft is None:
            return fft.rfft2(intensity, self.shape)
        along_y, along_x, _, _ = self._dft
        return along_y @ (intensity.astype(np.float32, copy=False) @ along_x).view(np.complex64)

    def from_spectrum(self, spectrum: np.ndarray) -> np.ndarray:
        if self._dft is None:
            return fft.irfft2(spectrum, self.shape)[..., : len(self.rows.grid), : len(self.columns.grid)]
        _, _, along_y, along_x = self._dft
        return (along_y @ spectrum.astype(np.complex64, copy=False)).view(np.float32) @ along_x

    @cached_property
    def _dft(self) -> tuple[np.ndarray, ...] | None:
        """For a small grid, matrices there and back. Along x they are real, and hold complex pairs."""
        if max(self.shape) > _SMALL_GRID:
            return None
        (rows, columns), lengths = self.shape, (len(self.rows.grid), len(self.columns.grid))
        along_y = fft.fft(np.eye(rows, lengths[0]), axis=0).astype(np.complex64)
        along_x = fft.rfft(np.eye(lengths[1], columns)).astype(np.complex64).view(np.float32)
        back_x = fft.irfft(np.eye(along_x.shape[1], dtype=np.float32).view(np.complex64), columns)
        return along_y, along_x, (along_y.conj().T / rows).copy(), back_x[:, : lengths[1]].copy()

    def overlap(self, first: np.ndarray, second: np.ndarray, planes: int) -> np.ndarray:
        """What to multiply a transfer function by, to sum to the product of two stacks with these spectra."""
        product = first.conj() * second
        product = (product.sum(axis=0) if planes == 1 else product) * np.float32(
            2 / (self.shape[0] * self.shape[1])
        )
        product[..., 0] /= 2
        product[..., -1] /= 2
        return product

    def stretched(self, intensity: np.ndarray) -> np.ndarray:
        """The intensity's derivative in the log of the sampling."""
        return -2 * intensity - self.rows.dilation @ intensity - intensity @ self.columns.dilation.T
