"""Whether some paths are the planes of one stack, or a batch of stacks."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from aosense.errors import InputError
from aosense.io.folders import is_batch_output, is_folder, list_folder, no_images
from aosense.io.image_files import companions
from aosense.io.parts import Part, list_parts
from aosense.io.stacks import Stack


@dataclass(frozen=True)
class Source:
    """One stack: a file, or the files of its planes. `name` is what the user knows it by.

    part: which of its stacks, where the file or folder holds several times or positions.
    """

    name: str
    paths: tuple[Path, ...]
    part: Part = field(default_factory=Part)

    @property
    def title(self) -> str:
        """The name, and the part: "bead.tif [time 2]"."""
        return f"{self.name} [{self.part.title}]" if self.part.options else self.name

    @property
    def mark(self) -> str:
        """The part, for the name of an output file: "_time2"."""
        return "".join(f"_{word}" for word in re.findall(r"[\w-]+", re.sub(r" (?=\d)", "", self.part.title)))


def find_stacks(
    paths: Sequence[Path],
    read: Callable[[Path], Stack],
    grouping: str | None = None,
    not_stacks: Collection[Path] = (),
) -> tuple[list[Source], bool]:
    """The stacks, and whether they are a batch: a folder of one cube is a batch of one.

    Files that hold one frame each are one stack; files that hold several are a stack each. `grouping`,
    "one" or "each", says so instead. `not_stacks`, such as a dark frame, and the files of an earlier batch
    are passed over: in folders, and in a list, which a wildcard may have made.
    """
    skipped = {os.path.realpath(path) for path in not_stacks}
    paths = _without(skipped, paths) or paths
    folders = {path: is_folder(path) for path in paths}
    if not any(folders.values()):
        if len(paths) == 1:
            return [Source(str(paths[0]), (paths[0],))], grouping == "each"
        if _are_planes(paths, read, grouping):
            return [Source(f"{paths[0]} and {len(paths) - 1} more", tuple(paths))], False
    found = [
        source
        for path, folder in folders.items()
        for source in (_in_folder(path, read, grouping, skipped) if folder else [Source(str(path), (path,))])
    ]
    if not found:
        raise no_images(paths[0])
    return found, [source.name for source in found] != [str(paths[0])] or len(paths) > 1


def split_into_parts(sources: Sequence[Source], reading: Mapping[str, Any]) -> list[Source]:
    """A source for each time and position. A stack that spans several files is listed once."""
    found: dict[object, Source] = {}
    for source in sources:
        for part in list_parts(source.paths, reading):
            found.setdefault(part if part.home else (source.name, part), replace(source, part=part))
    return list(found.values())


def _without(skipped: Collection[str], paths: Sequence[Path]) -> list[Path]:
    return [
        path
        for path in paths
        if not is_batch_output(path) and not (skipped and os.path.realpath(path) in skipped)
    ]


def _in_folder(
    folder: Path, read: Callable[[Path], Stack], grouping: str | None, skipped: Collection[str]
) -> list[Source]:
    try:
        files, subfolders = list_folder(folder)
    except InputError:
        return [Source(str(folder), (folder,))]  # reported when its turn comes
    files = _without(skipped, files)
    if len(files) > 1 and _are_planes(files, read, grouping):
        return [Source(str(folder), tuple(files))]
    if files:
        return [Source(str(file), (file,)) for file in files]
    inner = (subfolder for subfolder in subfolders if not subfolder.is_symlink())
    return [source for subfolder in inner for source in _in_folder(subfolder, read, grouping, skipped)]


def _are_planes(files: Sequence[Path], read: Callable[[Path], Stack], grouping: str | None) -> bool:
    if grouping is not None:
        return grouping == "one"
    if all(file.suffix.lower() == ".ser" for file in files) and len(files) > 1:
        return True  # a film is taken at one focus, unless --batch says otherwise
    if companions(files):
        return True
    # A sample of three settles it; unreadable files say nothing, so others are tried in their place.
    single = 0
    for place in dict.fromkeys([0, len(files) - 1, len(files) // 2, *range(min(len(files), 20))]):
        try:
            frames = read(files[place]).frames
        except InputError:
            continue
        if frames.shape[-3] > 1:
            return False
        single += 1
        if single == 3:
            break
    return single > 0


def output_stems(sources: Sequence[Source]) -> list[str]:
    """A different file name, without extension, for each stack: its own wherever that is enough."""
    wholes = {source.name: source for source in sources}
    stems = dict(zip(wholes, _stems(list(wholes.values())), strict=True))
    return [stems[source.name] + source.mark for source in sources]


def _stems(sources: Sequence[Source]) -> list[str]:
    paths = [Path(source.name).absolute() for source in sources]
    stems = [
        Path(path.name.removesuffix(".gz").removesuffix(".fz")).stem if len(source.paths) == 1 else path.name
        for path, source in zip(paths, sources, strict=True)
    ]
    for depth in range(1, max(len(path.parts) for path in paths) + 1):
        # Windows and macOS do not tell names apart by case.
        counts = Counter(stem.casefold() for stem in stems)
        clashes = [place for place, stem in enumerate(stems) if counts[stem.casefold()] > 1]
        if not clashes:
            return stems
        for place in clashes:
            stems[place] = "_".join(paths[place].parts[1:][-depth:])
    return [f"{stem}_{place + 1}" if place in clashes else stem for place, stem in enumerate(stems)]
