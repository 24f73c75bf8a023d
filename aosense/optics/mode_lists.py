"""Lists of Zernike modes as people type them, such as 4-11, 22."""

import re
from collections.abc import Iterable
from itertools import groupby

from aosense.errors import InputError


def parse_modes(text: str) -> list[int]:
    """Noll indices from text such as `4-11,22` or `Z4, Z11`."""
    parts = re.sub("[\u2013\u2212]", "-", text).split(",")
    matches = [re.fullmatch(r"[Zz]?(\d{1,3})(?:\s*-\s*[Zz]?(\d{1,3}))?", part.strip()) for part in parts]
    spans = [range(int(match[1]), int(match[2] or match[1]) + 1) for match in matches if match]
    if len(spans) < len(matches) or not all(spans):
        raise InputError(f"{text!r} is not a list of Noll indices, such as 4-11,22")
    return [noll for span in spans for noll in span]


def modes_text(nolls: Iterable[int]) -> str:
    """The shortest text that `parse_modes` reads back as these."""
    counted = enumerate(sorted(set(nolls)))
    runs = [[noll for _, noll in run] for _, run in groupby(counted, lambda pair: pair[1] - pair[0])]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
