"""The frames of one file: the chosen image, position, time and channel, with what the header says of them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aosense.errors import InputError
from aosense.io.axes import arrange, channel_number
from aosense.io.formats import is_recording, open_image
from aosense.io.formats.base import Header, Pixels, joined_settings
from aosense.io.formats.recording import TITLES, Recording, SeveralImages
from aosense.io.settings import describe

# As a `time`: all of them, as the repeats of one stack.
SUM = "sum"
_SAME_IN_EVERY_PLANE = ("wavelength", "pixel_size", "f_number", "na", "gain")


@dataclass(frozen=True)
class Choice:
    """The options of `read_stack` that speak of the inside of a file."""

    dataset: str | None = None
    axes: str | None = None
    channel: int | str | None = None
    time: int | str | None = None
    position: int | None = None


class Frames(NamedTuple):
    """See `Arranged`. channel_chosen: there were channels to choose from."""

    frames: np.ndarray
    z_m: np.ndarray
    header: Header
    repeats_first: bool
    channel_chosen: bool


def read_file(path: Path, choice: Choice) -> Frames:
    """Only the frames that are chosen are read, where the format allows."""
    try:
        return _read(path, choice)
    except SeveralImages as several:
        if choice.position is None or not 0 <= choice.position < len(several.names):
            raise
        # OME and CZI keep each stage position as an image of its own.
        return _read(path, replace(choice, dataset=several.names[choice.position], position=None))


def _read(path: Path, choice: Choice) -> Frames:
    if choice.dataset is not None and "," in choice.dataset and not is_recording(path):
        return _read_listed(path, choice)
    with open_image(path, choice.dataset) as found:
        channel, named_axes = None, isinstance(found, Recording) and not choice.axes
        if isinstance(found, Recording):
            found, channel = _take(found, choice) if named_axes else (found.take({}), None)
        frames, z_m, repeats_first, taken = arrange(found, choice.axes, choice.channel)
        if not named_axes:
            chosen, _ = checked_part({"t": len(frames)} if frames.ndim == 4 and repeats_first else {}, choice)
            frames, z_m = (frames[chosen["t"]], z_m[chosen["t"]]) if "t" in chosen else (frames, z_m)
    channel, header = taken if channel is None else channel, found.header
    if (channel or 0) < len(header.channels):
        own = header.channels[channel or 0]
        header.settings |= own.settings
        header.notes += own.notes
        header.binning = max(header.binning, own.binning)
    return Frames(frames, z_m, header, repeats_first, channel is not None)


def _read_listed(path: Path, choice: Choice) -> Frames:
    names = [name.strip() for name in str(choice.dataset).split(",")]
    parts = [read_file(path, replace(choice, dataset=name)) for name in names]
    if len({part.frames.shape for part in parts}) > 1:
        raise InputError(
            f"cannot read {path}: the arrays {choice.dataset} differ in size, so are not one stack"
        )
    return as_planes(parts)


def _take(recording: Recording, choice: Choice) -> tuple[Pixels, int | None]:
    parts, sizes = (
        recording.parts(),
        dict(zip(recording.axes[: recording.leading], recording.shape, strict=False)),
    )
    chosen, notes = checked_part(parts, choice)
    if sizes.get("c", 1) > 1 and choice.channel is not None:
        chosen["c"] = channel_number(choice.channel, sizes["c"], recording.header.channels)
    pixels = recording.take(chosen)
    for letter in TITLES.keys() - parts.keys():
        if sizes.get(letter, 1) > 1 and not np.ptp(pixels.z_m) > 0 and choice.time != SUM:
            notes.append(
                f"The file has no z axis, so its {sizes[letter]} {TITLES[letter]}s were taken as planes."
            )
    pixels.header.notes += notes
    return pixels, chosen.get("c")


def checked_part(counts: Mapping[str, int], choice: Choice) -> tuple[dict[str, int], list[str]]:
    """The chosen index along "p" and "t", where `counts` has them, and a note if times are to be summed."""
    chosen: dict[str, int] = {}
    notes = []
    for letter, wanted in (("p", choice.position), ("t", choice.time)):
        count, title = counts.get(letter, 1), TITLES[letter]
        if wanted is not None and not isinstance(wanted, str):
            if not 0 <= wanted < count:
                raise InputError(f"it has no {title} {wanted}: it has {count}, counted from 0")
            chosen |= {letter: wanted} if letter in counts else {}
        elif count > 1 and letter == "p":
            raise InputError(
                f"it holds {count} stage positions: choose one with --position (0 to {count - 1})"
            )
        elif count > 1:
            notes.append(
                f"The {count} times are summed, as repeats of one stack. --time chooses one of them."
            )
    return chosen, notes


def as_planes(parts: Sequence[Frames]) -> Frames:
    """One plane from each part. A part's several frames are repeats."""
    frames = np.stack([part.frames.reshape(-1, *part.frames.shape[-2:]) for part in parts], axis=1)
    z_m = np.stack([part.z_m.ravel() for part in parts], axis=1)
    headers = [part.header for part in parts]
    header = replace(headers[0], settings=joined_settings([each.settings for each in headers]))
    for name in _SAME_IN_EVERY_PLANE:
        if len({each.settings.get(name) for each in headers}) > 1 and name in header.settings:
            used = describe({name: header.settings[name]})
            header.notes.append(f"The planes' headers disagree, and only the first one's {used} was read.")
    readings = [each.focuser for each in headers if each.focuser is not None]
    if len(set(readings)) > 1:
        header.notes.append(
            f"The headers' focuser positions ({', '.join(f'{each:g}' for each in readings[:9])}) were "
            "not used, since the length of a step is unknown. Check that the planes were given in that order."
        )
    if len(frames) == 1:
        frames, z_m = frames[0], z_m[0]
    return Frames(frames, z_m, header, True, parts[0].channel_chosen)


def companions(paths: Sequence[Path]) -> bool:
    """Whether these files are all pieces of one recording, which any one of them opens whole."""
    try:
        if not is_recording(paths[0]):
            return False
        with open_image(paths[0]) as found:
            if not isinstance(found, Recording) or found.file_of is None:
                return False
            every = product(*map(range, found.shape[: found.leading]))
            files = {os.path.realpath(file) for file in set(map(found.file_of, every))}
    except InputError:
        return False
    return files >= set(map(os.path.realpath, paths))
