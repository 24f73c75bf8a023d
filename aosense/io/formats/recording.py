"""A microscope's file, whose times, stage positions and channels are read only when they are chosen."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from aosense.errors import InputError
from aosense.io.formats.base import Header, Pixels, check_size, choose_dataset, describe_shape

Index = tuple[int, ...]
_MOST_FRAMES = 5_000_000
TITLES = {"t": "time", "p": "position"}


class SeveralImages(InputError):
    """A file holds several stacks, and none was chosen. `names` are the values of `dataset` for them."""

    names: Sequence[str] = ()


@dataclass
class Recording:
    """axes: a letter an axis, as in `Pixels`, with t for time and p for stage position.
    leading: how many axes an index has. `read` gives the rest of the array, usually one frame.
    z_m: the focus drive's reading for a frame, or NaN.
    file_of: the file that holds a frame, where the recording spans several.
    """

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    leading: int
    read: Callable[[Index], np.ndarray]
    header: Header = field(default_factory=Header)
    z_m: Callable[[Index], float] | None = None
    file_of: Callable[[Index], Path] | None = None

    def __post_init__(self) -> None:
        if math.prod(self.shape[: self.leading]) > _MOST_FRAMES:
            raise InputError(
                f"it declares {describe_shape(self.shape)} pixels, too large to read: it is damaged"
            )

    def place(self, index: Index, letter: str) -> int:
        """The part of an index that lies along one axis: 0 if there is no such axis."""
        return dict(zip(self.axes, index, strict=False)).get(letter, 0)

    def parts(self) -> dict[str, int]:
        """How many positions ("p") and times ("t") hold a stack each.

        With no other axis to hold the planes, the times do, as when a mirror makes the defocus.
        """
        long = {a: side for a, side in zip(self.axes[: self.leading], self.shape, strict=False) if side > 1}
        found = [letter for letter in "pt" if letter in long]
        return {letter: long[letter] for letter in (found if long.keys() & set("z?") else found[:-1])}

    def take(self, chosen: Mapping[str, int]) -> Pixels:
        """The pixels at the chosen index of some axes, which keep a length of 1, and all of the others."""
        ranges = [
            [chosen[letter]] if letter in chosen else range(side)
            for letter, side in zip(self.axes[: self.leading], self.shape, strict=False)
        ]
        counts = tuple(map(len, ranges))
        shape = counts + self.shape[self.leading :]
        check_size(shape, self.dtype.itemsize)
        array, z_m = np.empty(shape, self.dtype.newbyteorder("=")), np.full(counts, math.nan)
        for place, index in zip(np.ndindex(counts), product(*ranges), strict=True):
            array[place] = np.reshape(self.read(index), shape[self.leading :])
            if self.z_m is not None:
                z_m[place] = self.z_m(index)
        z_m = z_m.reshape(counts + (1,) * (len(shape) - self.leading))
        return Pixels(array, self.axes, header=replace(self.header), z_m=z_m)


def recording_of(array: Any, axes: str, header: Header) -> Recording:
    """A recording on anything that is indexed as a NumPy array is."""
    if not axes.endswith(("yx", "yxs")):
        order = sorted(range(len(axes)), key=lambda axis: "yxs".find(axes[axis]))
        array, axes = np.transpose(array, order), "".join(axes[axis] for axis in order)
    leading = len(axes.rstrip("yxs"))
    return Recording(axes, tuple(array.shape), np.dtype(array.dtype), leading, array.__getitem__, header)


def letters(names: Sequence[str], positions: str = "") -> str:
    """Our letters for a library's axes. `positions` has those of its letters that mean a stage position."""
    return "".join(
        "p" if name in tuple(positions) else name.lower() if name in tuple("TCZYXS") else "?"
        for name in names
    )


def choose_image(shapes: Mapping[str, Sequence[int]], dataset: str | None) -> str:
    """`choose_dataset` for a file whose images are each a measurement of their own."""
    try:
        return choose_dataset(shapes, dataset)
    except InputError as error:
        stacks = [name for name, shape in shapes.items() if sum(side > 1 for side in shape) > 2]
        if dataset is not None or len(stacks) < 2:
            raise
        several = SeveralImages(str(error))
        several.names = stacks
        raise several from None
