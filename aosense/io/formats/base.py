"""What every image reader returns, and the checks that they share."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from aosense.errors import InputError, unknown_name

MAX_IMAGE_BYTES = 4 << 30
MIN_FRAME_SIDE = 8
_ALWAYS_READ_BYTES = 256 << 20
_BEST_PACKING = 1100  # deflate's limit, and far beyond any camera's frames
_USUAL_NAMES = ("frames", "stack", "images", "sci", "data")


@dataclass(frozen=True)
class Channel:
    """What a file says of one channel alone. See `Header`."""

    name: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict)
    binning: tuple[int, int] = (1, 1)
    notes: Sequence[str] = ()


@dataclass
class Header:
    """What a file says of its frames.

    settings: by the names of `aosense.io.settings`.
    notes: sentences on what was assumed or passed over.
    remarks: by setting, a sentence that matters only if that setting is used.
    binning: camera pixels to a stored pixel, along x and y. bits: of the camera's converter.
    doubtful_scale: its lengths are of a kind that programs often fill in wrongly.
    converter_gain: its gain is for the converter's counts, which may have been stored shifted.
    film: its frames were all taken at one focus, for all that it says.
    z_origin_m: the stage's reading from which `z` is counted.
    focuser: a focuser's reading, in steps of unknown length.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    remarks: dict[str, str] = field(default_factory=dict)
    channels: list[Channel] = field(default_factory=list)
    binning: tuple[int, int] = (1, 1)
    bits: float | None = None
    doubtful_scale: bool = False
    converter_gain: bool = False
    film: bool = False
    z_origin_m: float | None = None
    focuser: float | None = None


@dataclass
class Pixels:
    """An array as a file holds it.

    axes: a letter an axis, where the format says: z plane, t repeat, c channel, s colour sample, y, x,
        and ? for one that it leaves open. Empty where the format says nothing.
    planes_last: the format's custom, where `axes` is empty.
    z_m: the focus drive's reading for each frame, or NaN. It broadcasts against `array`.
    """

    array: np.ndarray
    axes: str = ""
    planes_last: bool = False
    header: Header = field(default_factory=Header)
    z_m: np.ndarray | float = math.nan


@contextmanager
def needs_extra(name: str) -> Iterator[None]:
    """Round the import of a library that the base install leaves out."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f'{name} needs {error.name or "a library"}, from the extra "formats": '
            'pip install "aosense[formats]"'
        ) from None


def check_size(shape: Sequence[int], item_bytes: int) -> int:
    """The bytes that a declared array needs. Called before any of it is read."""
    needed = math.prod(int(side) for side in shape) * item_bytes
    if needed > MAX_IMAGE_BYTES or min(shape, default=0) < 0:
        raise InputError(
            f"it declares {describe_shape(shape)} pixels, too large to read (the limit is "
            f"{MAX_IMAGE_BYTES >> 30} GiB): the header is damaged, or the frames need cropping"
        )
    return needed


def check_packed(path: Path, needed: int) -> None:
    """Refuse a compressed file that is far too short for the large array that it declares."""
    size = path.stat().st_size
    if needed > max(_ALWAYS_READ_BYTES, _BEST_PACKING * size):
        raise InputError(f"it is truncated or damaged: its {size} bytes cannot hold the {needed} it declares")


def check_present(path: Path, end: int) -> None:
    """Refuse a file that stops before byte `end`."""
    size = path.stat().st_size
    if size < end:
        raise InputError(f"it is truncated: it has {size} bytes of the {end} that its header declares")


def describe_shape(shape: Sequence[int]) -> str:
    """Text such as "3 x 64 x 64"."""
    return " x ".join(str(side) for side in shape) or "1"


def is_image(shape: Sequence[int]) -> bool:
    """Whether an array has two axes long enough to be those of a frame."""
    return sum(side >= MIN_FRAME_SIDE for side in shape) >= 2


def choose_dataset(shapes: Mapping[str, Sequence[int]], dataset: str | None) -> str:
    """The name of the array that holds the frames, among those in a container."""
    if dataset is not None:
        for name in (dataset, dataset.strip("/")):
            if name in shapes:
                return name
        raise unknown_name("dataset", dataset, list(shapes)[:20])
    images = [name for name, shape in shapes.items() if is_image(shape)]
    if not images:
        raise InputError(
            f"it holds no array of numbers as large as a {MIN_FRAME_SIDE} x {MIN_FRAME_SIDE} frame"
        )
    found = [name for name in images if sum(side > 1 for side in shapes[name]) > 2] or images
    usual = [name for name in found if name.rsplit("/", 1)[-1].lower() in _USUAL_NAMES]
    if len(found) > 1 and len(usual) != 1:
        listed = ", ".join(f"{name} ({describe_shape(shapes[name])})" for name in found[:6])
        raise InputError(
            f"it holds {len(found)} images: choose with --dataset from {listed}; "
            "if each is a plane, list them in order, with commas"
        )
    return (usual or found)[0]


def joined_settings(planes: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The settings of a stack whose planes each have a header: the first's, with each one's own position."""
    settings = {name: value for name, value in planes[0].items() if name not in ("defocus", "z", "diversity")}
    for name in ("defocus", "z"):
        if all(len(plane.get(name, ())) == 1 for plane in planes):
            settings[name] = [plane[name][0] for plane in planes]
    return settings


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises into one line that names the file."""
    try:
        yield
    except InputError as error:
        error.args = (f"cannot read {path}: {error}",)  # its kind is kept for callers that act on it
        raise
    except MemoryError:
        raise InputError(f"cannot read {path}: it is too large for this computer's memory") from None
    except Exception as error:  # decoders raise nearly every type on damaged bytes
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read {path}: {error.strerror.lower()}") from None
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"cannot read {path}: it is truncated or damaged ({detail})") from None
