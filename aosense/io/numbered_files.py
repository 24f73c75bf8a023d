"""Single frames whose names tell their channel, time and stage position, as Micro-Manager's do."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from aosense.errors import InputError
from aosense.io.formats import micromanager
from aosense.io.formats.base import Channel

_MICRO_MANAGER_2 = re.compile(r"img(_(channel|position|time|z)\d+)+", re.ASCII)
_MICRO_MANAGER_1 = re.compile(r"img_(\d{9})_(.*)_\d{3,}", re.ASCII)
_LABEL = re.compile(
    r"(?i)(?<![a-z])(?:(?P<c>channel|ch|c|w)|(?P<t>time|t)|(?P<p>position|pos|xy|p|s))(\d+)(?![.\d])",
    re.ASCII,
)


@dataclass(frozen=True)
class NumberedFiles:
    """counts: the length of each axis ("p", "t", "c") that varies.
    stacks: the files of each stack, by its index along those axes.
    channels: their names, where those are known.
    """

    counts: dict[str, int]
    stacks: dict[tuple[int, ...], list[Path]]
    channels: list[Channel]

    def files(self, chosen: Mapping[str, int]) -> list[Path]:
        """The planes of one stack."""
        files = self.stacks.get(tuple(chosen[letter] for letter in self.counts), [])
        planes = max(map(len, self.stacks.values()))
        if len(files) < planes:
            folder = next(iter(self.stacks.values()))[0].parent
            raise InputError(f"{folder} has only {len(files)} of this stack's {planes} planes")
        return files


def sort_by_name(paths: Sequence[Path], times: bool = True) -> NumberedFiles:
    """The stacks among files that are in the planes' order.

    Without `times`, those count as planes, and so do other programs' positions, which may be the focus's.
    """
    labels = [_labels(path) for path in paths]
    trusted = all(_MICRO_MANAGER_2.fullmatch(p.stem) or _MICRO_MANAGER_1.fullmatch(p.stem) for p in paths)
    values: dict[str, list[int | str]] = {}
    for letter in "ptc" if times else "pc" if trusted else "c":
        found = list(dict.fromkeys(each.get(letter, "") for each in labels))
        if len(found) > 1 and all(letter in each for each in labels):
            values[letter] = _in_order(found, paths[0])
    # Something must be left to number the planes. In other programs' names even a "c" may do that.
    for letter in ("", "t", "p", "c"):
        if letter == "c" and trusted:
            break
        values.pop(letter, None)
        stacks = defaultdict(list)
        places = {name: {value: place for place, value in enumerate(each)} for name, each in values.items()}
        for path, each in zip(paths, labels, strict=True):
            stacks[tuple(places[name][each[name]] for name in values)].append(path)
        if len(stacks) < len(paths):
            break
    if (
        not trusted
        and len({tuple(_without(path, values) for path in files) for files in stacks.values()}) > 1
    ):
        return NumberedFiles({}, {(): list(paths)}, [])
    known = micromanager.channel_names(paths[0])
    names = [
        value if isinstance(value, str) else known[value] if value < len(known) else ""
        for value in values.get("c", ())
    ]
    return NumberedFiles(
        {name: len(each) for name, each in values.items()}, dict(stacks), list(map(Channel, names))
    )


def _labels(path: Path) -> dict[str, int | str]:
    if match := _MICRO_MANAGER_1.fullmatch(path.stem):
        return {"t": int(match[1]), "c": match[2], "p": str(path.parent)}
    return {
        letter: int(match[4]) for match in _LABEL.finditer(_stem(path)) for letter in "ctp" if match[letter]
    }


def _stem(path: Path) -> str:
    return re.sub(r"(\.[A-Za-z]\w*)+$", "", path.name)


def _without(path: Path, axes: Mapping[str, object]) -> str:
    """The rest of a name, which is the same for the same plane of every stack."""
    return _LABEL.sub(lambda match: "" if any(match[letter] for letter in axes) else match[0], _stem(path))


def _in_order(values: list[int | str], beside: Path) -> list[int | str]:
    """Numbers rise. Named channels go as they were taken, if that is on record, and else by the alphabet."""
    known = micromanager.channel_names(beside)
    return sorted(values, key=lambda value: (known.index(value) if value in known else len(known), value))
