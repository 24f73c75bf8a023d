"""Sets of the blocks' numbers, and what follows from them."""

from typing import TypeVar

import numpy as np

from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.block import (
    BlurBlock,
    CameraBlock,
    OutlineBlock,
    PlaneBlock,
    SpectrumBlock,
    Values,
)
from aosense.estimation.geometry import Geometry

T = TypeVar("T")
CORE_BLOCKS = ("wavefront", "flux", "background")
LIGHT_BLOCKS = ("flux", "background", "background_slope")
PLANE_BLOCKS = {name: block for name, block in BLOCKS.items() if isinstance(block, PlaneBlock)}
OUTLINE_BLOCKS = {name: block for name, block in BLOCKS.items() if isinstance(block, OutlineBlock)}
BLUR_BLOCKS = {name: block for name, block in BLOCKS.items() if isinstance(block, BlurBlock)}
SPECTRUM_BLOCKS = {name: block for name, block in BLOCKS.items() if isinstance(block, SpectrumBlock)}
CAMERA_BLOCKS = {name: block for name, block in BLOCKS.items() if isinstance(block, CameraBlock)}


def opened(geometry: Geometry, values: Values, **slots: int | None) -> Values:
    """`values` with these blocks too, grown with zeros to so many slots. None is the usual number."""
    values = dict(values)
    for name, count in slots.items():
        if count != 0 and (rows := rows_of(geometry, name)):
            old = values.get(name, np.zeros(0)).reshape(rows, -1)
            new = np.zeros((rows, max(count or BLOCKS[name].slots, old.shape[1])))
            new[:, : old.shape[1]] = old
            values[name] = new.ravel()
    return values


def rows_of(geometry: Geometry, name: str) -> int:
    return geometry.keep(("rows", name), lambda: len(BLOCKS[name].mix(geometry)))


def with_modes(values: Values, modes: np.ndarray) -> Values:
    """`values` with this wavefront, from Z2 to the last mode that is fitted."""
    core, higher = np.split(modes, [BLOCKS["wavefront"].slots])
    return values | {"wavefront": core} | ({"asked_modes": higher} if len(higher) else {})


def lasting(values: Values, *lasts: str) -> Values:
    return {name: value for name, value in values.items() if BLOCKS[name].lasts in lasts}


def only(values: Values, *names: str) -> Values:
    return {name: values[name] for name in names if name in values}


def without(values: dict[str, T], *names: str) -> dict[str, T]:
    return {name: value for name, value in values.items() if name not in names}


def asked_for(geometry: Geometry) -> set[str]:
    """The blocks that the user wants fitted, whatever the evidence."""
    names = set(geometry.setup.fit)
    if "defocus_shape" in names:
        names.add("defocus_scale")
    return names - {"pixels"} | ({"fine_phase", "fine_amplitude"} if "pixels" in names else set())


def distance_rad(first: Values, second: Values) -> float:
    """The RMS difference of two wavefronts over Z4 to Z37."""
    difference = first["wavefront"][2:] - second["wavefront"][2:]
    return float(difference @ difference) ** 0.5


def blur_rms(values: Values, given_diameter: float = 0.0) -> float:
    """All blurs together, as an RMS along one axis, in wavelength/D."""
    variance = sum(block.variance(values[name]) for name, block in BLUR_BLOCKS.items() if name in values)
    return max(variance + given_diameter**2 / 16, 0.0) ** 0.5


def blur_of(geometry: Geometry, values: Values) -> float:
    """The same, with the source's given size."""
    return blur_rms(values, geometry.source_px / geometry.sampling)


def widest_blur(geometry: Geometry, values: Values) -> float:
    """`blur_of`, in the plane that is farthest from focus."""
    further = max(float(values["defocus_blur"][0]), 0) if "defocus_blur" in values else 0.0
    blur = blur_of(geometry, values)
    return float(np.sqrt(blur**2 + further * np.max(geometry.defocus_rad**2))) if further else blur
