"""What a TIFF says of its frames, in the metadata of OME, ImageJ and Micro-Manager."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import tifffile

from aosense.io.formats import micromanager
from aosense.io.formats.base import Channel, Header
from aosense.io.formats.ome import Ome
from aosense.io.formats.scales import aspect_setting, metres, scale_settings

_UNREAD = {
    "lsm": "Zeiss LSM",
    "stk": "MetaMorph",
    "metaseries": "MetaMorph",
    "scanimage": "ScanImage",
    "fluoview": "FluoView",
}


@contextmanager
def opened(page: Any) -> Iterator[Any]:
    """The file of a page. tifffile keeps the other files of a set closed."""
    handle = page.parent.filehandle
    was_closed = handle.closed
    handle.open()
    try:
        yield handle
    finally:
        if was_closed:
            handle.close()


class TiffHeaders:
    """The metadata of an open TIFF."""

    def __init__(self, path: Path, tiff: tifffile.TiffFile) -> None:
        self._path, self._tiff = path, tiff
        self.ome = Ome(tiff.ome_metadata if tiff.is_ome else None)
        self._imagej: dict[str, Any] = {}
        with suppress(ValueError, TypeError):  # the pixels are still good
            self._imagej = tiff.imagej_metadata or {}
        self._tagged = micromanager.TIFF_TAG in tiff.pages.first.tags
        self._beside, self.summary = micromanager.beside(path)
        if tiff.is_micromanager:
            self.summary = (tiff.micromanager_metadata or {}).get("Summary", self.summary)

    def header(self, series: Any, image: int) -> Header:
        """The settings of a series, which is OME's image of that number."""
        header, page = self.ome.header(image), series.keyframe
        header.doubtful_scale = True
        if self._tiff.is_mmstack:
            header.notes.clear()  # each file of a set has the records of its own frames
        if not self._tiff.is_ome:
            header.settings = self._resolution(page)
        micromanager.add_to_header(header, self.record(series, 0), self.summary)
        if not header.channels and isinstance(names := self.summary.get("ChNames"), list):
            header.channels = [Channel(str(name)) for name in names]
        if page.photometric == tifffile.PHOTOMETRIC.CFA:
            header.settings["mosaic"] = True
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not self._tiff.is_imagej:
            header.notes.append("The TIFF has a palette: its indices were taken as counts.")
        header.notes += [
            f"The TIFF has {name} metadata, which were not used: check the scale and the direction of z."
            for flag, name in _UNREAD.items()
            if flag in page.flags
        ]
        return header

    def _resolution(self, page: Any) -> dict[str, float]:
        """Outside ImageJ a resolution is for printing, and tells only the pixels' shape."""
        width, height = (_pitch(page, f"{axis}Resolution") for axis in "XY")
        unit = self._imagej.get("unit")
        if not metres(1, unit) > 0 or unit == "inch":
            return aspect_setting(width, height)
        return scale_settings(
            metres(width, unit, 7) if (width, height) != (1, 1) else math.nan,  # 1:1 where nothing is known
            metres(height, self._imagej.get("yunit", unit), 7),
            metres(self._imagej.get("spacing"), self._imagej.get("zunit", unit), 7),
        )

    def record(self, series: Any, frame: int) -> micromanager.Record:
        """Micro-Manager's record of a frame, by its place in the series. Empty for other programs' files."""
        if self._tagged:
            with (
                suppress(ValueError, LookupError, AttributeError),
                opened(page := series.pages[frame]) as file,
            ):
                if series.kind != "ndtiff":
                    return micromanager.as_record(page.aspage().tags[micromanager.TIFF_TAG].value)
                offset, length = self._ndtiff_records[file.name, page.dataoffsets[0]]
                file.seek(offset)
                return micromanager.as_record(file.read(length))
        labels = self._imagej.get("Labels")
        label = labels[frame] if isinstance(labels, list) and frame < len(labels) else None
        if series.size > series.keyframe.size:
            return micromanager.as_record(label)
        return {**self._beside, **micromanager.as_record(self._imagej.get("Info", labels))}

    @cached_property
    def _ndtiff_records(self) -> dict[tuple[str, int], tuple[int, int]]:
        index = tifffile.tifffile.read_ndtiff_index(self._path.with_name("NDTiff.index"))
        return {(entry[1], entry[2]): (entry[7], entry[8]) for entry in index}


def _pitch(page: Any, tag: str) -> float:
    try:
        pixels, per_units = page.tags[tag].value
        return per_units / pixels
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        return math.nan
