"""What the user knows of the optical system."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aosense.checks import integer_within, number_within, real_array
from aosense.errors import InputError
from aosense.optics.zernike import pupil_coordinates

SAMPLING_RANGE = (0.5, 100.0)
_OPTIONAL = ("f_number", "pixel_size", "na", "sampling", "plate_scale", "diameter", "sample_index")
_MOST_SPECTRUM_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Optics:
    """The light, the pupil and the image scale. Lengths are metres or astropy quantities.

    Give the scale in one of four ways: `f_number` with `pixel_size`; `na` (and `index`) with
    `pixel_size` in the same space; `sampling`, in pixels per wavelength/D; or `plate_scale`, in radians
    a pixel, with the telescope's `diameter`.

    pixel_aspect: a pixel's height over its width. The scale is then that along x.

    obscuration: diameter of the central stop over that of the pupil.
    spiders, spider_width, spider_angle: the number of evenly spaced vanes, their width over the
        pupil's diameter, and the angle of the first in radians from +x towards +y.
    pupil: a square image of the field's amplitude, whose sides touch the unit disc. Its corners count.
    beam_modes: for a `pupil` that leaves much of the disc dark. From Z5 on, each mode is then its Zernike
        made orthonormal over the beam to those before it, in the fit and in the result.
    bandwidth: full width of a flat band about `wavelength`.
    spectrum: in place of that, rows of a wavelength and its share of the detected photons.
    source_size: diameter of the pinhole or bead, in the same space as `pixel_size`.
    sample_index, depth: the medium round a bead, and the bead's height above the cover glass. Giving
        the index selects the vector model.
    """

    wavelength: float
    f_number: float | None = None
    pixel_size: float | None = None
    _: KW_ONLY
    na: float | None = None
    index: float = 1.0
    sampling: float | None = None
    obscuration: float = 0.0
    spiders: int = 0
    spider_width: float = 0.02
    spider_angle: float = 0.0
    pupil: np.ndarray | None = None
    bandwidth: float = 0.0
    source_size: float = 0.0
    pixel_aspect: float = 1.0
    plate_scale: float | None = None
    diameter: float | None = None
    spectrum: Sequence[tuple[float, float]] | None = None
    sample_index: float | None = None
    depth: float = 0.0
    beam_modes: bool = False

    def __post_init__(self) -> None:
        for name, low, high, unit in (
            ("wavelength", 1e-9, 1e-3, "m"),
            ("index", 1.0, 5.0, ""),
            ("obscuration", 0.0, 0.9, ""),
            ("spider_width", 0.0, 0.3, ""),
            ("spider_angle", -7.0, 7.0, "rad"),
            ("bandwidth", 0.0, 1e-3, "m"),
            ("source_size", 0.0, 1e-2, "m"),
            ("f_number", 0.5, 1e4, ""),
            ("pixel_size", 1e-10, 1e-2, "m"),
            ("na", 5e-5, 5.0, ""),
            ("sampling", *SAMPLING_RANGE, ""),
            ("pixel_aspect", 0.2, 5.0, ""),
            ("plate_scale", 1e-12, 1e-2, "rad"),
            ("diameter", 1e-4, 200.0, "m"),
            ("sample_index", 1.0, 5.0, ""),
            ("depth", 0.0, 1e-3, "m"),
        ):
            value = getattr(self, name)
            if value is not None or name not in _OPTIONAL:
                object.__setattr__(self, name, number_within(value, name, low, high, unit))
        object.__setattr__(self, "spiders", integer_within(self.spiders, "spiders", 0, 12))
        if self.pupil is not None:
            object.__setattr__(self, "pupil", _pupil_image(self.pupil))
        if not isinstance(self.beam_modes, bool) or (self.beam_modes and self.pupil is None):
            raise InputError("beam_modes must be true or false, and needs a pupil image")
        if self.spectrum is not None:
            object.__setattr__(self, "spectrum", _spectrum(self.spectrum))
        self._check_scale()
        self._check_light()

    def _check_scale(self) -> None:
        given = [
            name for name in ("f_number", "na", "sampling", "plate_scale") if getattr(self, name) is not None
        ]
        if len(given) != 1:
            raise InputError(f"give one of f_number, na or sampling; got {' and '.join(given) or 'none'}")
        if (self.plate_scale is None) != (self.diameter is None):
            raise InputError("plate_scale and diameter go together: give both, or neither")
        if self.pixel_size is None and (self.numerical_aperture or self.source_size):
            raise InputError(
                f"pixel_size is needed with {given[0] if self.numerical_aperture else 'source_size'}"
            )
        if self.na is not None and self.na >= self.index:
            raise InputError(f"na {self.na:g} needs an index of the medium above it, not {self.index:g}")
        low, high = SAMPLING_RANGE
        if not low <= self.pixels_per_lambda_d <= high:
            raise InputError(
                f"these optics give a sampling of {self.pixels_per_lambda_d:.3g} pixels per wavelength/D, "
                f"outside {low:g} to {high:g}: check the wavelength, the pixel size and their units"
            )

    def _check_light(self) -> None:
        if self.bandwidth > 0.5 * self.wavelength:
            raise InputError("bandwidth must be at most half the wavelength")
        if self.spectrum is not None:
            if self.bandwidth:
                raise InputError("give bandwidth or spectrum, not both")
            shortest_nm, longest_nm = (1e9 * self.wavelength * end for end in self.band)
            if self.band[0] < 0.6 or self.band[1] > 1.6:
                raise InputError(
                    f"the spectrum runs from {shortest_nm:.4g} to {longest_nm:.4g} nm, but must lie within "
                    f"0.6 to 1.6 times the wavelength, {1e9 * self.wavelength:.4g} nm: check its unit"
                )
        if self.sample_index is None and self.depth:
            raise InputError("depth needs sample_index, the refractive index of the medium round the bead")
        if self.sample_index is not None and self.numerical_aperture is None:
            raise InputError("sample_index needs na, the objective's numerical aperture")

    @cached_property
    def band(self) -> tuple[float, float]:
        """The shortest and the longest wavelength, each over `wavelength`."""
        if self.spectrum is not None:
            return self.spectrum[0][0] / self.wavelength, self.spectrum[-1][0] / self.wavelength
        half = self.bandwidth / self.wavelength / 2
        return 1 - half, 1 + half

    @cached_property
    def lit_corners(self) -> bool:
        """Whether the pupil image has light beyond the disc, and not just a grey edge or a noisy floor."""
        if self.pupil is None:
            return False
        beyond = np.hypot(*pupil_coordinates(len(self.pupil))) > 1 + 3 / len(self.pupil)
        return bool(np.sum(self.pupil[beyond] ** 2) > 1e-3 * np.sum(self.pupil**2))

    @property
    def numerical_aperture(self) -> float | None:
        """`na`, or 1 / (2 f_number). None when only the sampling is known."""
        return self.na if self.f_number is None else 0.5 / self.f_number

    @property
    def pixels_per_lambda_d(self) -> float:
        """The sampling, however the scale was given."""
        if self.sampling is not None:
            return self.sampling
        if self.plate_scale is not None and self.diameter is not None:
            return self.wavelength / self.diameter / self.plate_scale
        assert self.numerical_aperture is not None and self.pixel_size is not None
        return self.wavelength / (2 * self.numerical_aperture * self.pixel_size)

    def stage_opd(self, radius: np.ndarray, rim: float = 1.0) -> np.ndarray:
        """OPD per unit of stage travel at `radius` (in pupil radii), exact at any NA, up to `rim`."""
        na = self.numerical_aperture
        if na is None:
            raise InputError("stage positions (z) need f_number or na: sampling alone gives no cone angle")
        sine_squared = (na * np.minimum(radius, rim)) ** 2
        # The same as n - sqrt(n^2 - s^2), without the cancellation at small NA.
        return sine_squared / (self.index + np.sqrt(self.index**2 - sine_squared))

    @cached_property
    def defocus_per_z(self) -> float:
        """The Z4 coefficient (RMS OPD) that a unit of stage travel adds."""
        area = (np.arange(2000) + 0.5) / 2000
        return float(np.mean(self.stage_opd(np.sqrt(area)) * np.sqrt(3) * (2 * area - 1)))


def _spectrum(value: Any) -> tuple[tuple[float, float], ...]:
    """In order of wavelength, without the far tails, where it is under a thousandth of its peak."""
    try:
        rows = [(wavelength, weight) for wavelength, weight in value[: _MOST_SPECTRUM_ROWS + 1]]
    except (TypeError, ValueError, KeyError):
        raise InputError("spectrum must be rows of a wavelength and a weight") from None
    if not 0 < len(rows) <= _MOST_SPECTRUM_ROWS:
        raise InputError(f"spectrum must have from 1 to {_MOST_SPECTRUM_ROWS:,} rows")
    table = sorted(
        (
            number_within(wavelength, "a wavelength of the spectrum", 1e-9, 1e-3, "m"),
            number_within(weight, "a weight of the spectrum", 0.0, 1e100),
        )
        for wavelength, weight in rows
    )
    faint = 1e-3 * max(weight for _, weight in table)
    if not faint:
        raise InputError("the spectrum's weights are all zero")
    bright = [row for row, (_, weight) in enumerate(table) if weight > faint]
    return tuple(table[bright[0] : bright[-1] + 1])


def _pupil_image(value: object) -> np.ndarray:
    image = real_array(value, "pupil", ndim=2)
    if image.shape[0] != image.shape[1] or len(image) < 8:
        raise InputError(f"the pupil image must be square and at least 8 x 8, not {image.shape}")
    if image.min() < 0 or image.max() <= 0:
        raise InputError("the pupil image is an amplitude: it must not be negative, or zero everywhere")
    return image
