"""Stacks of frames, read from any supported form and written as FITS that describes itself."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from aosense.errors import InputError, unknown_name
from aosense.estimation.setup import Setup
from aosense.io.atomic import PathLike
from aosense.io.axes import arrange
from aosense.io.folders import frame_order, list_folder, no_images
from aosense.io.formats import read_pixels
from aosense.io.formats.base import check_size, describe_shape, joined_settings, reading
from aosense.io.settings import settings_of

_FILE_ORDERS = ("natural", "given")


@dataclass(frozen=True, eq=False)
class Stack:
    """Frames, and what their file says of them.

    frames: [plane, y, x] or [repeat, plane, y, x], in the file's own number type.
    settings: by the names of `aosense.io.settings`. Often incomplete.
    notes: sentences on what was assumed or passed over.
    repeats_first: False where the file does not say which of two leading axes holds the repeats.
    doubtful_scale: the pixel size and z step are a TIFF's, and so often wrong.
    """

    frames: np.ndarray
    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    repeats_first: bool = True
    doubtful_scale: bool = False


def read_stack(
    path: PathLike | Sequence[PathLike],
    *,
    dataset: str | int | None = None,
    axes: str | None = None,
    channel: int | None = None,
    file_order: str | None = None,
) -> Stack:
    """Read one file, or a folder or list of files that hold a plane each.

    The options settle what a file leaves open, and an InputError says when one is needed.
    dataset: an array's name, a FITS extension's name or number, or "a,b,c" where each holds a plane.
    axes: letters from z (plane), t (repeat), c, y and x.
    channel: the colour to use, from 0. file_order: "natural" or "given".
    """
    if file_order not in (None, *_FILE_ORDERS):
        raise unknown_name("file order", file_order, _FILE_ORDERS)
    dataset = None if dataset is None else str(dataset)
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(each) for each in path]
    if len(paths) == 1 and os.path.isdir(paths[0]):  # noqa: PTH112 (never raises)
        paths, _ = list_folder(folder := paths[0])
        if not paths:
            raise no_images(folder)
    elif not paths:
        raise InputError("no files were given")
    else:
        paths = frame_order(paths, file_order)
    first = _read_file(paths[0], dataset, axes, channel)
    if len(paths) == 1:
        return first
    with reading(paths[0].parent):
        check_size((len(paths), *first.frames.shape), first.frames.itemsize)
    return _join(paths, [first, *(_read_file(each, dataset, axes, channel) for each in paths[1:])])


def read_image(path: PathLike, channel: int | None = None) -> np.ndarray:
    """One [y, x] image, such as a dark or a pupil. Several frames are averaged."""
    frames = read_stack(path, channel=channel).frames
    frames = frames.reshape(-1, *frames.shape[-2:])
    return frames[0] if len(frames) == 1 else frames.mean(axis=0, dtype=np.float64)


def _read_file(path: Path, dataset: str | None, axes: str | None, channel: int | None) -> Stack:
    if dataset is not None and "," in dataset:
        parts = [_read_file(path, name.strip(), axes, channel) for name in dataset.split(",")]
        if len({part.frames.shape for part in parts}) > 1:
            raise InputError(f"cannot read {path}: the arrays {dataset} differ in size, so are not one stack")
        settings = joined_settings([part.settings for part in parts])
        return replace(parts[0], frames=_as_planes(parts), settings=settings, repeats_first=True)
    pixels = read_pixels(path, dataset)
    with reading(path):
        frames, repeats_first = arrange(pixels, axes, channel)
    return Stack(frames, pixels.settings, pixels.notes, repeats_first, pixels.doubtful_scale)


def _as_planes(parts: list[Stack]) -> np.ndarray:
    """One plane from each part. A part's several frames are repeats."""
    frames = np.stack([part.frames.reshape(-1, *part.frames.shape[-2:]) for part in parts], axis=1)
    return frames[0] if len(frames) == 1 else frames


def _join(paths: list[Path], parts: list[Stack]) -> Stack:
    for path, part in zip(paths, parts, strict=True):
        if part.frames.shape != parts[0].frames.shape:
            raise InputError(
                f"{paths[0]} is {describe_shape(parts[0].frames.shape)} but {path} is "
                f"{describe_shape(part.frames.shape)}: list only the frames of one stack, or give --batch"
            )
    settings = joined_settings([part.settings for part in parts])
    names = [path.name for path in paths]
    shown = ", ".join(names if len(names) <= 7 else [*names[:3], "...", *names[-2:]])
    notes = [
        f"{len(paths)} files were taken as the planes of one stack, in the order {shown}.",
        *parts[0].notes,
    ]
    return Stack(_as_planes(parts), settings, notes, True, parts[0].doubtful_scale)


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
