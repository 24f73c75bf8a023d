"""Micro-Manager's record of each frame: JSON in a TIFF tag, in ImageJ's notes, or in metadata.txt."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from aosense.errors import InputError
from aosense.io.formats.base import Header
from aosense.io.formats.scales import binning_of, metres, number, positive
from aosense.io.text import MAX_TEXT_BYTES, decode

TIFF_TAG = 51123
Record = Mapping[str, Any]
_ENTRY = re.compile(r'"(Summary|(?:FrameKey|Metadata)-[^"]*)"\s*:\s*(?=\{)')
_FILE_NAME = re.compile(r"img_channel(\d+)_position\d+_time(\d+)_z(\d+)")
_FRAME_KEY = re.compile(r"FrameKey-(\d+)-(\d+)-(\d+)")


def as_record(value: Any) -> Record:
    """The JSON object in a tag or a note. Anything else is an empty record."""
    if isinstance(value, str | bytes):
        with suppress(ValueError, RecursionError):
            text = value if isinstance(value, str) else value.decode("utf-8", "replace")
            value = json.JSONDecoder().raw_decode(text, text.index("{"))[0]
    return value if isinstance(value, Mapping) else {}


def z_m(record: Record) -> float:
    """The focus drive's position, by the keys of versions 2 and 1.4, of 1.3, and of Pycro-Manager."""
    keys = ("ZPositionUm", "Z-um", "ZPosition_um_Intended")
    return metres(next((record[key] for key in keys if key in record), None), "um")


def add_to_header(header: Header, record: Record, summary: Record) -> None:
    """Fill in what the file's other metadata left out. Micro-Manager's pixel size includes the binning."""
    both = {**as_record(record.get("Summary")), **summary, **record}
    size_m = metres(both.get("PixelSizeUm") or both.get("PixelSize_um"), "um")
    header.settings = positive(pixel_size=size_m) | header.settings
    if abs(step_m := metres(both.get("z-step_um"), "um")) > 0:
        header.settings["z_step"] = step_m  # only here does it keep its sign
    if "Binning" in both:
        header.binning = binning_of(both["Binning"])
    if number(both.get("BitDepth")) > 0:
        header.bits = number(both["BitDepth"])


def beside(path: Path) -> tuple[Record, Record]:
    """The record of a single frame's file, and the summary, from the metadata.txt in its folder."""
    entries = _entries_beside(path)
    record = entries.get(path.name, {})
    if not record and (match := _FILE_NAME.fullmatch(path.stem)):
        record = entries.get(f"FrameKey-{int(match[2])}-{int(match[1])}-{int(match[3])}", {})
    return record, entries.get("Summary", {}) if record or path.name.startswith("img_") else {}


def channel_names(path: Path) -> list[str]:
    """The channels in the order of the acquisition, from the metadata.txt in a file's folder."""
    names = _entries_beside(path).get("Summary", {}).get("ChNames")
    return [str(name) for name in names] if isinstance(names, list) else []


def _entries_beside(path: Path) -> dict[str, Record]:
    try:
        status = (file := path.absolute().with_name("metadata.txt")).stat()
        return (
            _entries(file, status.st_mtime_ns, status.st_size) if status.st_size < 8 * MAX_TEXT_BYTES else {}
        )
    except (OSError, InputError):
        return {}


@lru_cache(maxsize=2)
def _entries(file: Path, changed_ns: int, size: int) -> dict[str, Record]:
    """By key and by file name. Each is parsed alone, since a stopped acquisition leaves the JSON unclosed."""
    text, decoder = decode(file.read_bytes()), json.JSONDecoder()
    entries: dict[str, Record] = {}
    for match in _ENTRY.finditer(text):
        with suppress(ValueError, RecursionError, LookupError, TypeError):
            record = decoder.raw_decode(text, match.end())[0]
            entries[match[1]] = record
            name = record.get("FileName") if match[1] != "Summary" else None
            if not name and (key := _FRAME_KEY.fullmatch(match[1])):
                time, channel, z = map(int, key.groups())
                label = record.get("Channel") or entries["Summary"]["ChNames"][channel]
                name = f"img_{time:09d}_{label}_{z:03d}.tif"
            name = (
                match[1].removeprefix("Metadata-") if match[1].startswith("Metadata-") else name or match[1]
            )
            entries.setdefault(re.split(r"[/\\]", name)[-1], record)
    return entries
