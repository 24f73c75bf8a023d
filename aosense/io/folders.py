"""The image files that paths name, and the order that their names imply."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from aosense.errors import InputError
from aosense.io.formats import IMAGE_SUFFIXES, is_zarr

# Ends the name of each file that a batch writes, which is then never taken for a stack.
OUTPUT_MARK = ".wavefront"
_NUMBER = re.compile(r"((?:(?<!\d)[-+])?\d+(?:\.\d+)?)", re.ASCII)


def expand(patterns: Sequence[str]) -> list[Path]:
    """Paths, with wildcards expanded: Windows shells leave that to the program."""
    paths: list[Path] = []
    for pattern in patterns:
        wild = re.search(r"[*?[]", pattern) and not os.path.lexists(pattern)
        matches = glob.glob(pattern, recursive=True) if wild else []  # noqa: PTH207 (may be absolute)
        paths += natural_order([Path(match) for match in matches]) or [Path(pattern)]
    return paths


def is_batch_output(path: Path) -> bool:
    """Whether a file has the name that a batch gives its results and plots."""
    return path.stem.endswith(OUTPUT_MARK)


def is_folder(path: Path) -> bool:
    """Whether a path is a folder of files, and not a Zarr image."""
    return os.path.isdir(path) and not is_zarr(path)  # noqa: PTH112 (never raises)


def list_folder(folder: Path) -> tuple[list[Path], list[Path]]:
    """A folder's image files and its subfolders, in natural order. Hidden ones are left out."""
    try:
        entries = [entry for entry in folder.iterdir() if not entry.name.startswith((".", "__MACOSX"))]
        folders = {entry for entry in entries if is_folder(entry)}
        files = [
            entry
            for entry in entries
            if (entry.name.lower().endswith(IMAGE_SUFFIXES) or entry.is_dir())
            and entry not in folders
            and not is_batch_output(entry)
        ]
        return natural_order(files), natural_order(list(folders))
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from None


def no_images(folder: Path) -> InputError:
    """The error for a folder in which `list_folder` finds nothing to read."""
    return InputError(f"{folder} holds no image files: frames saved as text must be listed, as in *.csv")


def natural_order(paths: Sequence[Path]) -> list[Path]:
    """z9 before z10, and z-300 before z-150 before z0. A hyphen that every name has is no minus sign."""
    split = [_pieces(path) for path in paths]
    signed = {
        place
        for pieces in split
        for place in range(1, len(pieces), 2)
        if not pieces[place].startswith("-") or pieces[place - 1][-1:] in ("_", " ", "=", "/", "")
    }

    def key(pieces: list[str]) -> list[str | float]:
        return [
            piece if place % 2 == 0 else float(piece) if place in signed else abs(float(piece))
            for place, piece in enumerate(pieces)
        ]

    return [path for _, path in sorted(zip(map(key, split), paths, strict=True))]


def _pieces(path: Path) -> list[str]:
    """Text and numbers by turns, without the extension."""
    name = path.as_posix().casefold().replace("\u2212", "-")
    suffix = next((suffix for suffix in IMAGE_SUFFIXES if name.endswith(suffix)), "")
    return _NUMBER.split(name.removesuffix(suffix))


def frame_order(paths: Sequence[Path], order: str | None = None) -> list[Path]:
    """The order of the planes in a list of files: "natural", "given", or None to tell from the list.

    A shell's wildcard gives z1, z10, z2, which is put right. Names typed in an order of their own are kept.
    """
    paths, natural = list(paths), natural_order(paths)
    if order is not None:
        return natural if order == "natural" else paths
    if paths == natural or _alphabetical(paths):
        return natural
    if len({tuple(_pieces(path)[::2]) for path in paths}) == 1:
        raise InputError(
            f"the frames are listed out of their numbers' order ({', '.join(path.name for path in paths[:3])}"
            f"{', ...' * (len(paths) > 3)}): give --file-order given or --file-order natural"
        )
    return paths


def _alphabetical(paths: list[Path]) -> bool:
    names = [str(path) for path in paths]
    # Shells sort by code point, or by a locale that passes over case and punctuation.
    spellings = (
        names,
        [name.casefold() for name in names],
        [re.sub(r"[\W_]", "", name.casefold()) for name in names],
    )
    return any(spelt == sorted(spelt) for spelt in spellings)
