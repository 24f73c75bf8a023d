"""The separate stacks in one file or folder: one for each image, stage position and time."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from aosense.errors import InputError
from aosense.io.formats import is_recording, open_image
from aosense.io.formats.recording import TITLES, Recording, SeveralImages
from aosense.io.image_files import companions
from aosense.io.stacks import numbered_files, stack_files


@dataclass(frozen=True)
class Part:
    """options: those of `read_stack` that choose it. home: the file of its first frame, in a set of files."""

    options: tuple[tuple[str, Any], ...] = ()
    home: str | None = None

    @property
    def title(self) -> str:
        """Text such as "position 1, time 3"."""
        return ", ".join(f"{name.replace('dataset', 'image')} {value}" for name, value in self.options)


def list_parts(paths: Sequence[Path], options: Mapping[str, Any]) -> list[Part]:
    """The stacks that `options`, those of `read_stack`, leave to choose from. No pixels are read.

    A file that cannot be opened is one part, whose fault shows when it is read.
    """
    try:
        files = stack_files(paths, options.get("file_order"))
        if len(files) > 1 and not companions(files):
            counts = numbered_files(files, options.get("file_order"), options.get("time")).counts
            return [Part(_named(chosen)) for chosen in _each(counts, options)]
        if options.get("axes") or not is_recording(files[0]):
            return [Part()]
        return list(_in_recording(files, options)) or [Part()]
    except InputError:
        return [Part()]


def _each(counts: Mapping[str, int], options: Mapping[str, Any]) -> Iterator[dict[str, int]]:
    free = [letter for letter in "pt" if letter in counts and options.get(TITLES[letter]) is None]
    for index in product(*(range(counts[letter]) for letter in free)):
        yield dict(zip(free, index, strict=True))


def _named(chosen: Mapping[str, int]) -> tuple[tuple[str, int | str], ...]:
    return tuple((TITLES[letter], place) for letter, place in chosen.items())


def _in_recording(files: Sequence[Path], options: Mapping[str, Any]) -> Iterator[Part]:
    try:
        with open_image(files[0], options.get("dataset")) as found:
            assert isinstance(found, Recording)
            parts = [_part(found, chosen, files) for chosen in _each(found.parts(), options)]
        yield from (part for part in parts if part is not None)
    except SeveralImages as several:
        wanted = options.get("position")
        for place, name in enumerate(several.names):
            if wanted in (None, place):
                for part in _in_recording(files, {**options, "dataset": name, "position": None}):
                    yield Part((("dataset", name),) * (wanted is None) + part.options, part.home)


def _part(recording: Recording, chosen: dict[str, int], files: Sequence[Path]) -> Part | None:
    """None for a stack that lies wholly in files of the set that the user did not name."""
    if recording.file_of is None:
        return Part(_named(chosen))
    sides = zip(recording.axes[: recording.leading], recording.shape, strict=False)
    indices = product(*([chosen[letter]] if letter in chosen else range(side) for letter, side in sides))
    homes = [os.path.realpath(home) for home in dict.fromkeys(map(recording.file_of, indices))]
    return Part(_named(chosen), homes[0]) if set(homes) & set(map(os.path.realpath, files)) else None
