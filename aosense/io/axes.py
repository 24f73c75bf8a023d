"""Which axis of a file's array is which: planes, repeats, colour, rows and columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aosense.errors import InputError
from aosense.io.formats.base import MIN_FRAME_SIDE, Channel, Pixels, describe_shape, is_image
from aosense.units import format_length


class Arranged(NamedTuple):
    """frames: [plane, y, x] or [repeat, plane, y, x]. z_m: the stage's reading for each, or NaN.
    repeats_first: False if those two leading axes may be swapped. channel: the one taken, if any was.
    """

    frames: np.ndarray
    z_m: np.ndarray
    repeats_first: bool
    channel: int | None


def arrange(pixels: Pixels, axes: str | None = None, channel: int | str | None = None) -> Arranged:
    """Put a file's array in order. `axes` overrules the file: z plane, t repeat, c channel, y, x."""
    array, known = pixels.array, pixels.header.channels
    if not is_image(array.shape):
        raise InputError(
            f"it holds {describe_shape(array.shape)} values, not frames of at least "
            f"{MIN_FRAME_SIDE} x {MIN_FRAME_SIDE} pixels"
        )
    letters = _given_axes(array.shape, axes.lower()) if axes else pixels.axes or _guess_axes(pixels)
    letters = "".join(letter for letter, side in zip(letters, array.shape, strict=True) if side > 1)
    array, z_m, taken = array.squeeze(), np.broadcast_to(pixels.z_m, array.shape).squeeze(), None
    for letter in "sc":
        # ImageJ calls the slices of many a plain stack channels.
        lone = letter == "c" and len(letters) == 3 and channel is None and not axes
        if letter in letters and lone and not any(each.settings for each in known):
            pixels.header.notes.append(
                f"The file's {array.shape[letters.index('c')]} channels were taken as planes."
            )
        elif letter in letters:
            array, z_m = (np.moveaxis(each, letters.index(letter), 0) for each in (array, z_m))
            taken = _one_channel(array, letter, channel, known if letter == "c" else [])
            array, z_m, letters = array[taken], z_m[taken], letters.replace(letter, "")
    if array.ndim > 4 or not {"x", "y"} <= set(letters):
        raise InputError(f"it is {describe_shape(array.shape)}: name its axes with --axes, such as tzcyx")
    rank = {"t": 0, "z": 2, "y": 3, "x": 4}
    order = sorted(range(array.ndim), key=lambda axis: rank.get(letters[axis], 1))
    array, z_m = array.transpose(order), z_m.transpose(order)[..., 0, 0]
    if array.ndim == 2 or (axes and "z" not in letters):
        array, z_m = array[..., np.newaxis, :, :], z_m[..., np.newaxis]
    array = np.ascontiguousarray(array, np.uint8 if array.dtype == bool else array.dtype.newbyteorder("="))
    return Arranged(array, z_m, array.ndim == 3 or bool({"t", "z"} & set(letters)), taken)


def _given_axes(shape: tuple[int, ...], axes: str) -> str:
    if len(set(axes)) != len(axes) or not {"y", "x"} <= set(axes) <= set("tzcyx"):
        raise InputError(
            f"--axes {axes} must have y and x, and may have z (plane), t (repeat) and c (channel)"
        )
    if len(axes) == len(shape):
        return axes
    if len(axes) != sum(side > 1 for side in shape):
        raise InputError(f"it is {describe_shape(shape)}, which --axes {axes} does not describe")
    return _spread(axes, shape)


def _spread(letters: str, shape: tuple[int, ...]) -> str:
    """Letters for the long axes of `shape`, padded for those of length 1."""
    remaining = iter(letters)
    return "".join(next(remaining) if side > 1 else "?" for side in shape)


def _guess_axes(pixels: Pixels) -> str:
    array = pixels.array.squeeze()
    # Grey saved as colour: NumPy's layout for a film, then MATLAB's.
    for letters in ("?yxs", "yxs?") if array.ndim == 4 else ():
        channels = np.moveaxis(array, letters.index("s"), 0)
        if len(channels) in (3, 4) and np.array_equal(channels[0], channels[1]):
            return _spread(letters, pixels.array.shape)
    return _spread(_frames_first_or_last(array.shape, pixels), pixels.array.shape)


def _frames_first_or_last(shape: tuple[int, ...], pixels: Pixels) -> str:
    """The format's custom, unless that makes slivers of frames that are square the other way round."""
    spare, shown = "?" * (len(shape) - 2), describe_shape(shape)
    choices = [(spare + "yx", shape[-2:]), ("yx" + spare, shape[:2])]
    (usual, usual_frame), (other, other_frame) = choices[::-1] if pixels.planes_last else choices
    narrow = min(usual_frame)
    if spare and min(other_frame) >= MIN_FRAME_SIDE:
        oblong = usual_frame[0] != usual_frame[1]
        if narrow < MIN_FRAME_SIDE or (oblong and other_frame[0] == other_frame[1] >= 2 * narrow):
            pixels.header.notes.append(
                f"The array is {shown}: frames were taken as {describe_shape(other_frame)}."
            )
            return other
        if oblong and (min(other_frame) >= 2 * narrow or other_frame[0] == other_frame[1] > narrow):
            first, last = ("zyx", "yxz") if len(spare) == 1 else ("tzyx", "yxzt")
            raise InputError(
                f"it is {shown}, so the planes could come first or last: give --axes {first} or --axes {last}"
            )
    if narrow < MIN_FRAME_SIDE:
        raise InputError(f"it is {shown}: name its axes with --axes, such as yzx")
    return usual


def _one_channel(
    channels: np.ndarray, letter: str, channel: int | str | None, known: Sequence[Channel]
) -> int:
    # The last of two or four colour samples is opacity.
    colours = (
        channels[:-1] if letter == "s" and len(channels) in (2, 4) and np.ptp(channels[-1]) == 0 else channels
    )
    alike = all(np.array_equal(colours[0], other, equal_nan=True) for other in colours[1:])
    if alike and all(each.settings == known[0].settings for each in known):
        return 0
    return channel_number(channel, len(colours), known)


def channel_number(
    channel: int | str | None, count: int, known: Sequence[Channel], flag: str = "--axes"
) -> int:
    """The channel that a number or a name means. With none given, the error lists those that there are."""
    titles = [_title(each) for each in known[:count]]
    listed = ", ".join(f"{place} is {title}" for place, title in enumerate(titles[:12]) if title)
    if channel is None:
        raise InputError(
            f"it has {count} colour channels that differ: choose one with --channel "
            f"({listed or f'0 to {count - 1}'}), or, if they are planes or repeats, say so with {flag}"
        )
    names = [each.name.casefold() for each in known[:count]]
    if isinstance(channel, str) and names.count(channel.casefold()) == 1:
        return names.index(channel.casefold())
    if isinstance(channel, str) or not 0 <= channel < count:
        raise InputError(
            f"it has no channel {channel}: there are {count}, counted from 0{listed and f' ({listed})'}"
        )
    return channel


def _title(channel: Channel) -> str:
    wavelength_m = channel.settings.get("wavelength")
    return f"{channel.name} {format_length(wavelength_m) if wavelength_m else ''}".strip()
