"""Stacks of frames, read from any supported form and written as FITS that describes itself."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from aosense.errors import InputError, unknown_name
from aosense.estimation.setup import Setup
from aosense.io.atomic import PathLike
from aosense.io.axes import channel_number
from aosense.io.camera_facts import settle_camera
from aosense.io.folders import frame_order, is_folder, list_folder, no_images
from aosense.io.formats.base import check_size, describe_shape, reading
from aosense.io.image_files import SUM, Choice, Frames, as_planes, checked_part, companions, read_file
from aosense.io.numbered_files import NumberedFiles, sort_by_name
from aosense.io.settings import settings_of
from aosense.io.z_positions import settle_planes

_ALL_PLANES = "--file-order given"
_FILE_ORDERS = ("natural", "given")
# As a `time`: files that are numbered by time are planes, which `repeats` or `sweeps` will group.
AS_PLANES = "planes"


@dataclass(frozen=True, eq=False)
class Stack:
    """Frames, and what their file says of them.

    frames: [plane, y, x] or [repeat, plane, y, x], in the file's own number type.
    settings: by the names of `aosense.io.settings`. Often incomplete.
    notes: sentences on what was assumed or passed over.
    repeats_first: False where the file does not say which of two leading axes holds the repeats.
    doubtful_scale: the pixel size and z step are a TIFF's, and so often wrong.
    remarks: by setting, a sentence on what it rests on, to show if that setting is used.
    binning: camera pixels to a stored pixel, along x and y.
    z_origin_m: the stage's reading at z = 0, where `z` comes from such readings.
    """

    frames: np.ndarray
    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    repeats_first: bool = True
    doubtful_scale: bool = False
    remarks: dict[str, str] = field(default_factory=dict)
    binning: tuple[int, int] = (1, 1)
    z_origin_m: float | None = None


def read_stack(
    path: PathLike | Sequence[PathLike],
    *,
    dataset: str | int | None = None,
    axes: str | None = None,
    channel: int | str | None = None,
    file_order: str | None = None,
    time: int | str | None = None,
    position: int | None = None,
) -> Stack:
    """Read one file, or a folder or list of files that hold a plane each.

    The options settle what a file leaves open, and an InputError says when one is needed.
    dataset: an array's name, a FITS extension's name or number, or "a,b,c" where each holds a plane.
    axes: letters from z (plane), t (repeat), c, y and x.
    channel: the colour to use, from 0 or by name. file_order: "natural" or "given".
    time, position: the stack to use of a time-lapse or of several stage positions, from 0. With no `time`,
        or with "sum", the times are the repeats.
    """
    if isinstance(time, str) and time not in (SUM, AS_PLANES):
        raise InputError(f'time must be a number from 0, or "{SUM}", not {time!r}')
    paths = stack_files(path, file_order)
    choice = Choice(None if dataset is None else str(dataset), axes, channel, time, position)
    if len(paths) == 1 or companions(paths):
        found = read_file(paths[0], choice)
    else:
        found = _read_named(numbered_files(paths, file_order, time), choice)
    header = found.header
    if channel not in (None, 0) and not found.channel_chosen:
        header.notes.append(f"The stack has only one channel, which was used in place of channel {channel}.")
    settle_planes(header, found.z_m)
    settle_camera(header, found.frames)
    notes = list(dict.fromkeys(header.notes))
    return Stack(
        found.frames,
        header.settings,
        notes,
        found.repeats_first,
        header.doubtful_scale,
        header.remarks,
        header.binning,
        header.z_origin_m,
    )


def read_image(path: PathLike, channel: int | str | None = None) -> np.ndarray:
    """One [y, x] image, such as a dark or a pupil. Several frames are averaged."""
    frames = read_stack(path, channel=channel).frames
    frames = frames.reshape(-1, *frames.shape[-2:])
    return frames[0] if len(frames) == 1 else frames.mean(axis=0, dtype=np.float64)


def stack_files(path: PathLike | Sequence[PathLike], file_order: str | None) -> list[Path]:
    """The files that a path or a list names, in the order of the planes."""
    if file_order not in (None, *_FILE_ORDERS):
        raise unknown_name("file order", file_order, _FILE_ORDERS)
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(each) for each in path]
    if not paths:
        raise InputError("no files were given")
    if len(paths) > 1 or not is_folder(paths[0]):
        return frame_order(paths, file_order)
    if not (files := list_folder(paths[0])[0]):
        raise no_images(paths[0])
    return files


def numbered_files(paths: list[Path], file_order: str | None, time: int | str | None) -> NumberedFiles:
    """The stacks among single frames. An order that the user insists on makes them all planes."""
    if file_order == "given":
        return NumberedFiles({}, {(): paths}, [])
    return sort_by_name(paths, times=time != AS_PLANES)


def _read_named(named: NumberedFiles, choice: Choice) -> Frames:
    with reading(next(iter(named.stacks.values()))[0].parent):
        chosen, notes = checked_part(named.counts, choice)
        if "c" in named.counts:
            chosen["c"] = channel_number(choice.channel, named.counts["c"], named.channels, _ALL_PLANES)
    within = Choice(choice.dataset, choice.axes, None if "c" in chosen else choice.channel, SUM)
    times = [chosen["t"]] if "t" in chosen else range(named.counts.get("t", 1))
    found = [_read_planes(named.files(chosen | {"t": time}), within) for time in times]
    whole = found[0]._replace(channel_chosen=found[0].channel_chosen or "c" in chosen)
    whole.header.notes += notes
    if len(found) == 1:
        return whole
    frames = np.concatenate([each.frames.reshape(-1, *each.frames.shape[-3:]) for each in found])
    return whole._replace(frames=frames, z_m=np.vstack([each.z_m for each in found]))


def _read_planes(paths: list[Path], choice: Choice) -> Frames:
    first = read_file(paths[0], choice)
    with reading(paths[0].parent):
        check_size((len(paths), *first.frames.shape), first.frames.itemsize)
    parts = [first, *(read_file(path, choice) for path in paths[1:])]
    if first.header.film:
        parts = _as_long_as_the_shortest(parts)
    for path, part in zip(paths, parts, strict=True):
        if part.frames.shape != parts[0].frames.shape:
            raise InputError(
                f"{paths[0]} is {describe_shape(parts[0].frames.shape)} but {path} is "
                f"{describe_shape(part.frames.shape)}: list only the frames of one stack, or give --batch"
            )
    names = [path.name for path in paths]
    shown = ", ".join(names if len(names) <= 7 else [*names[:3], "...", *names[-2:]])
    joined = as_planes(parts)
    joined.header.notes.insert(
        0, f"{len(paths)} files were taken as the planes of one stack, in the order {shown}."
    )
    return joined


def _as_long_as_the_shortest(films: list[Frames]) -> list[Frames]:
    """Films that were stopped by hand never have the same length."""
    lengths = [len(film.frames) for film in films]
    count = min(lengths)
    if count < max(lengths):
        films[0].header.notes.append(
            f"The films differ in length, so the first {count} frames of each were used."
        )
    return [film._replace(frames=film.frames[:count], z_m=film.z_m[:count]) for film in films]


def write_stack(
    path: PathLike,
    frames: np.ndarray,
    estimator: Setup,
    *,
    cards: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write [plane, y, x] or [repeat, plane, y, x] as FITS, with the estimator's optics, planes and detector.

    cards: further header cards, each a value or (value, comment).
    """
    from aosense.io.formats.fits import SETTING_EXTENSIONS, STACK_VERSION
    from aosense.io.formats.fits_cards import setting_cards
    from aosense.io.stored import write_stored

    frames = np.asarray(frames)
    if frames.ndim not in (3, 4) or frames.shape[-3] != estimator.planes:
        raise InputError(f"frames of {describe_shape(frames.shape)} do not match {estimator.planes} planes")
    settings = settings_of(estimator)
    images = {
        extension.lower(): settings[name]
        for extension, name in SETTING_EXTENSIONS.items()
        if name in settings
    }
    write_stored(
        path,
        "stack",
        STACK_VERSION,
        {},
        {"frames": frames} | images,
        units={"frames": "count", "dark": "count", "diversity_m": "m"},
        cards=setting_cards(settings) | dict(cards or {}),
        overwrite=overwrite,
    )
