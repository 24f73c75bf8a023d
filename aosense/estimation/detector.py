"""What the user knows of the camera."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from aosense.checks import number_within, real_array
from aosense.errors import InputError


@dataclass(frozen=True, eq=False)
class Detector:
    """The camera's noise and faults. What is not given is estimated from the frames.

    gain: electrons per count.
    read_noise: electrons RMS.
    bias, saturation: counts, in the raw frames. Pixels at or above `saturation` are left out.
    dark: counts to subtract, bias included. flat: relative sensitivity. bad_pixels: true where a
        pixel is to be left out. Each has the shape of one frame.
    mosaic: whether the frames are a colour camera's raw 2 x 2 mosaic. Each colour's response is then fitted.
    """

    gain: float | None = None
    read_noise: float | None = None
    _: KW_ONLY
    bias: float | None = None
    saturation: float | None = None
    dark: np.ndarray | None = None
    flat: np.ndarray | None = None
    bad_pixels: np.ndarray | None = None
    mosaic: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.mosaic, bool | None):
            raise InputError(f"mosaic must be true or false, not {self.mosaic!r:.60}")
        for name, low, high in (
            ("gain", 1e-12, 1e15),
            ("read_noise", 0.0, 1e6),
            ("bias", -1e12, 1e12),
            ("saturation", 1e-12, 1e30),
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, number_within(getattr(self, name), name, low, high))
        for name in ("dark", "flat", "bad_pixels"):
            if getattr(self, name) is not None:
                # NaN in any of these marks a pixel to leave out.
                object.__setattr__(self, name, real_array(getattr(self, name), name, ndim=2, finite=False))

    def check_frames(self, shape: tuple[int, ...]) -> None:
        """Refuse frames of another shape than the camera's own images."""
        for name in ("dark", "flat", "bad_pixels"):
            if (image := getattr(self, name)) is not None and image.shape != shape:
                raise InputError(
                    f"the {name} frame has shape {image.shape}, but the stack's frames have {shape}"
                )
