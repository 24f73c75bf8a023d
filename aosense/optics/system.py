"""What the user knows of the optical system."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from aosense.checks import integer_within, number_within, real_array
from aosense.errors import InputError

SAMPLING_RANGE = (0.5, 100.0)


@dataclass(frozen=True, eq=False)
class Optics:
    """The light, the pupil and the image scale. Lengths are metres or astropy quantities.

    Give the scale in one of three ways: `f_number` with `pixel_size`; `na` (and `index`) with
    `pixel_size` in the same space; or `sampling`, in pixels per wavelength/D.

    obscuration: diameter of the central stop over that of the pupil.
    spiders, spider_width, spider_angle: the number of evenly spaced vanes, their width over the
        pupil's diameter, and the angle of the first in radians from +x towards +y.
    pupil: a square image of the field's amplitude, whose sides touch the unit disc.
    bandwidth: full width of a flat band about `wavelength`.
    source_size: diameter of the pinhole or bead, in the same space as `pixel_size`.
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
        ):
            value = getattr(self, name)
            if value is not None or name not in ("f_number", "pixel_size", "na", "sampling"):
                object.__setattr__(self, name, number_within(value, name, low, high, unit))
        object.__setattr__(self, "spiders", integer_within(self.spiders, "spiders", 0, 12))
        if self.pupil is not None:
            object.__setattr__(self, "pupil", _pupil_image(self.pupil))
        self._check_scale()

    def _check_scale(self) -> None:
        given = [name for name in ("f_number", "na", "sampling") if getattr(self, name) is not None]
        if len(given) != 1:
            raise InputError(f"give one of f_number, na or sampling; got {' and '.join(given) or 'none'}")
        if self.pixel_size is None and (self.sampling is None or self.source_size):
            raise InputError(f"pixel_size is needed with {'source_size' if self.sampling else given[0]}")
        if self.na is not None and self.na >= self.index:
            raise InputError(f"na {self.na:g} needs an index of the medium above it, not {self.index:g}")
        if self.bandwidth > 0.5 * self.wavelength:
            raise InputError("bandwidth must be at most half the wavelength")
        low, high = SAMPLING_RANGE
        if not low <= self.pixels_per_lambda_d <= high:
            raise InputError(
                f"these optics give a sampling of {self.pixels_per_lambda_d:.3g} pixels per wavelength/D, "
                f"outside {low:g} to {high:g}: check the wavelength, the pixel size and their units"
            )

    @property
    def numerical_aperture(self) -> float | None:
        """`na`, or 1 / (2 f_number). None when only the sampling is known."""
        return self.na if self.f_number is None else 0.5 / self.f_number

    @property
    def pixels_per_lambda_d(self) -> float:
        """The sampling, however the scale was given."""
        if self.sampling is not None:
            return self.sampling
        assert self.numerical_aperture is not None and self.pixel_size is not None
        return self.wavelength / (2 * self.numerical_aperture * self.pixel_size)

    def stage_opd(self, radius: np.ndarray) -> np.ndarray:
        """OPD per unit of stage travel at `radius` (in pupil radii), exact at any NA."""
        na = self.numerical_aperture
        if na is None:
            raise InputError("stage positions (z) need f_number or na: sampling alone gives no cone angle")
        sine_squared = (na * np.minimum(radius, 1.0)) ** 2
        # The same as n - sqrt(n^2 - s^2), without the cancellation at small NA.
        return sine_squared / (self.index + np.sqrt(self.index**2 - sine_squared))

    @property
    def defocus_per_z(self) -> float:
        """The Z4 coefficient (RMS OPD) that a unit of stage travel adds."""
        area = (np.arange(2000) + 0.5) / 2000
        return float(np.mean(self.stage_opd(np.sqrt(area)) * np.sqrt(3) * (2 * area - 1)))


def _pupil_image(value: object) -> np.ndarray:
    image = real_array(value, "pupil", ndim=2)
    if image.shape[0] != image.shape[1] or len(image) < 8:
        raise InputError(f"the pupil image must be square and at least 8 x 8, not {image.shape}")
    if image.min() < 0 or image.max() <= 0:
        raise InputError("the pupil image is an amplitude: it must not be negative, or zero everywhere")
    return image
