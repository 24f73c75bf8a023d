"""From the intensity in the focal plane to what the pixels record. Lengths are in wavelength/D.

Every blur multiplies the image's spectrum, at a frequency f, by its transfer function:

vibration: (c, a, b), a Gaussian whose covariance is [[c + a, b], [b, c - a]] along x and y.
seeing: (D / r0)^(5/3), a long exposure through turbulence.
source_size: a uniform disc's squared diameter, beyond that which was given.
halo: light scattered by polish that is finer than the fitted map. Its wings fall as radius^-2.5.
defocus_blur: a round Gaussian's variance per squared radian of a plane's defocus. A band of wavelengths, or
    a source with depth, washes out the rings of defocused planes but leaves the focus sharp.
second_source: a copy of the spot: its relative brightness, then its place along y and x.

Each passes smoothly through zero, which a fit needs.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import fft, special

from aosense.estimation.model.groups import Values
from aosense.optics.pixels import PixelAxis
from aosense.optics.propagation import Separable

BLUR_GROUPS = ("vibration", "seeing", "source_size", "halo", "defocus_blur", "second_source")
_SMALL_GRID = 56  # up to here, an FFT's overhead outweighs a matrix product
_SEEING_RMS = 0.42  # of the Gaussian with the same FWHM, per D / r0


def blur_rms(values: Values, given_diameter: float = 0.0) -> float:
    """All blurs together, as an RMS along one axis."""
    vibration = float(values["vibration"][0]) if "vibration" in values else 0.0
    seeing = float(values["seeing"][0]) if "seeing" in values else 0.0
    source = float(values["source_size"][0]) if "source_size" in values else 0.0
    variance = vibration + (given_diameter**2 + source) / 16 + _SEEING_RMS**2 * max(seeing, 0) ** 1.2
    return max(variance, 0.0) ** 0.5


def blur_of_kind(name: str, rms: float) -> Values:
    """The inverse of `blur_rms`, for one group."""
    numbers = {
        "vibration": [rms**2, 0, 0],
        "seeing": [(rms / _SEEING_RMS) ** (5 / 3)],
        "source_size": [16 * rms**2],
    }
    return {name: np.array(numbers[name], float)}


class Imager:
    """Blur and pixels for one grid of intensity samples. `samplings` are along y and x."""

    def __init__(
        self,
        rows: PixelAxis,
        columns: PixelAxis,
        samplings: tuple[float, float],
        given_diameter: float,
        defocus_rad: np.ndarray,
        padding: float,
    ) -> None:
        """`padding` lengthens the grid with zeros, so that a wide blur's wings do not wrap round."""
        self._defocus_squared = np.square(defocus_rad, dtype=np.float32)[:, None, None]
        self.rows, self.columns, self._given_diameter = rows, columns, given_diameter
        self.pixels = Separable(rows.to_pixels, columns.to_pixels)
        self.shape = tuple(
            len(axis.grid) + 8 * round(padding * len(axis.grid) / 8) for axis in (rows, columns)
        )
        self._fy = (samplings[0] * fft.fftfreq(self.shape[0], rows.spacing)).astype(np.float32)[:, None]
        self._fx = (samplings[1] * fft.rfftfreq(self.shape[1], columns.spacing)).astype(np.float32)

    def blurs(self, values: Values) -> bool:
        return bool(self._given_diameter) or any(name in values for name in BLUR_GROUPS)

    @cached_property
    def _exponents(self) -> dict[str, np.ndarray]:
        """The log of the transfer function per unit of each number."""
        fy, fx = self._fy, self._fx
        moments = np.array([fx**2 + fy**2, fx**2 - fy**2, 2 * fx * fy])
        moments[2, self.shape[0] // 2] = moments[2, :, -1] = 0  # the Nyquist frequency has no sign
        return {
            "vibration": -2 * np.pi**2 * moments,
            "seeing": -3.44 * moments[:1] ** (5 / 6),
            "halo": -(np.minimum(moments[:1], 0.1**2) ** 0.25) / 0.1**0.5,
        }

    def transfer(self, values: Values, free: Iterable[str] = ()) -> tuple[np.ndarray, Values]:
        """The transfer function on the half plane, and its derivatives in the `free` groups.

        They are [plane, y, x] and [number, plane, y, x], with one plane for all if the planes are alike.
        """
        shape = self.shape[0], len(self._fx)
        exponent: np.ndarray = np.zeros(shape[0] * shape[1], np.float32)
        for name, per_unit in self._exponents.items():
            if name in values:
                exponent += values[name].astype(np.float32) @ per_unit.reshape(len(per_unit), -1)
        # A negative blur sharpens, and must not blow up. Denormal numbers would slow every product.
        per_unit_of = {name: each[:, None] for name, each in self._exponents.items()}
        exponent = exponent.reshape(1, *shape)
        if "defocus_blur" in values:
            per_unit_of["defocus_blur"] = per_unit_of["vibration"][:1] * self._defocus_squared
            exponent = exponent + float(values["defocus_blur"][0]) * per_unit_of["defocus_blur"][0]
        transfer = np.exp(exponent.clip(-40, 3))
        changes = {name: transfer * per_unit_of[name] for name in free if name in per_unit_of}
        for name, factor_of in (("source_size", self._disc), ("second_source", self._copy)):
            if name in values or (name == "source_size" and self._given_diameter):
                factor, change = factor_of(*(values[name].tolist() if name in values else ()))
                changes = {other: each * factor for other, each in changes.items()}
                if name in free:
                    changes[name] = change[:, None] * transfer
                transfer = transfer * factor
        return transfer, changes

    def _disc(self, more: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        squared = self._given_diameter**2 + more
        per_unit = self._exponents["vibration"][0] / 16
        if squared < 0.05:  # so small a disc is a Gaussian
            factor = np.exp(np.minimum(squared * per_unit, 3))
            return factor, (per_unit * factor)[None]
        x = np.sqrt(np.maximum(-8 * squared * per_unit, 1e-4))
        factor = 2 * special.j1(x) / x
        return factor, ((special.j0(x) - factor) / squared)[None]

    def _copy(self, brightness: float, y: float, x: float) -> tuple[np.ndarray, np.ndarray]:
        along_y, along_x = (-2j * np.pi * f for f in (self._fy, self._fx))
        shift = (np.exp(along_y * y) * np.exp(along_x * x)).astype(np.complex64)
        return 1 + brightness * shift, np.array(
            [shift, *(brightness * shift * k for k in (along_y, along_x))]
        )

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
