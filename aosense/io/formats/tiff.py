"""TIFF: plain pages, ImageJ, OME and BigTIFF, with any compression that imagecodecs knows."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from aosense.errors import InputError
from aosense.io.formats.base import Pixels, check_packed, check_present, check_size, choose_dataset
from aosense.units import parse_length

# tifffile's words for lost pixels. It also complains of makers' metadata, which does no harm.
_DAMAGE = re.compile(
    r"invalid (page )?offset (to|\d)|corrupted (tag list of|file)|circular|incompletely written"
    r"|is missing (\d|files)|[Mm]issing data|series expected \d+ frames|series failed to"
    r"|incorrect Strip|read_segments"
)


def read(path: Path, dataset: str | None) -> Pixels:
    """The frames of a TIFF file, with the scale that ImageJ or OME metadata give."""
    with _refusing_damage(), tifffile.TiffFile(path) as tiff:
        chosen = _frame_series(list(tiff.series), dataset)
        first = chosen[0]
        check_packed(path, check_size((len(chosen), *first.shape), first.dtype.itemsize))
        for series in chosen:
            _check_complete(path, tiff, series)
        axes = "".join(letter.lower() if letter in "ZTCSYX" else "?" for letter in first.axes)
        if len(chosen) == 1:
            pixels = Pixels(first.asarray(maxworkers=1), axes)
        else:
            pixels = Pixels(np.stack([series.asarray(maxworkers=1) for series in chosen]), "?" + axes)
        if axes.endswith("syx") and pixels.array.size == np.prod(pixels.array.shape[-3:]):
            # tifffile saves a stack of three or four planes as one colour image unless told otherwise.
            planes = pixels.array.reshape(pixels.array.shape[-3:])
            if not np.array_equal(planes[0], planes[1]):
                pixels = Pixels(planes, "zyx")
        if first.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE and not tiff.is_imagej:
            pixels.notes.append("The TIFF has a palette: its indices were taken as counts.")
        with suppress(
            ValueError, TypeError, ArithmeticError, ElementTree.ParseError
        ):  # the pixels are still good
            if tiff.is_ome:
                pixels.settings = _ome_settings(tiff.ome_metadata or "", tiff.series.index(first))
            elif tiff.is_imagej:
                pixels.settings = _imagej_settings(tiff.imagej_metadata or {}, first.keyframe)
        pixels.doubtful_scale = True
        return pixels


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile logs a broken chain of pages and returns the rest. A stack short of planes must not pass."""
    thread = threading.get_ident()
    complaints: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if record.thread == thread and _DAMAGE.search(message):
            complaints.append(message.rsplit("> ", 1)[-1])
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    if complaints:
        raise InputError(f"it is truncated or damaged ({complaints[0][:100]})")


def _frame_series(found: list[Any], dataset: str | None) -> list[Any]:
    if not found:
        raise InputError("it is truncated or damaged (it has no pages)")
    full = [series for series in found if not series.keyframe.is_reduced] or found
    frame_axes = 2 + ("S" in full[0].axes)
    single = all(len(series.pages) == 1 and series.shape == full[0].shape for series in full)
    if dataset is None and single and sum(side > 1 for side in full[0].shape) <= frame_axes:
        return full  # written a frame at a time
    return [
        full[int(choose_dataset({str(place): series.shape for place, series in enumerate(full)}, dataset))]
    ]


def _check_complete(path: Path, tiff: tifffile.TiffFile, series: Any) -> None:
    if series.dataoffset is not None and series.parent is tiff:
        check_present(path, series.dataoffset + series.nbytes)
        return
    for page in series.pages:
        if page is None:
            raise InputError("it is truncated: a page that its header declares is missing")
        if page.parent is tiff:
            check_present(path, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))))
            if series.keyframe.compression == 1 and sum(page.databytecounts) * 16 < series.keyframe.nbytes:
                raise InputError("it is damaged: a page declares more pixels than it holds")


def _imagej_settings(metadata: dict[str, Any], page: Any) -> dict[str, float]:
    def metres(value: float, key: str) -> float:
        unit = str(metadata.get(key, metadata.get("unit"))).lower().replace("\\u00b5", "u")
        return parse_length(f"{value:.7g}{unit}")

    settings = {}
    with suppress(InputError, KeyError):
        pixels, per_units = page.tags["XResolution"].value
        if pixels != per_units:  # 1:1 is what is written when nothing is known
            settings["pixel_size"] = metres(per_units / pixels, "unit")
    with suppress(InputError, KeyError):
        settings["z_step"] = metres(metadata["spacing"], "zunit")
    return settings


def _ome_settings(xml: str, image: int) -> dict[str, float]:
    root = ElementTree.fromstring(xml)
    settings = {}
    for name, tag, key, unit in (
        ("pixel_size", "Pixels", "PhysicalSizeX", "um"),
        ("z_step", "Pixels", "PhysicalSizeZ", "um"),
        ("wavelength", "Channel", "EmissionWavelength", "nm"),
        ("na", "Objective", "LensNA", ""),
        ("index", "ObjectiveSettings", "RefractiveIndex", ""),
    ):
        images = root.findall("{*}Image")
        scope = root if tag == "Objective" or image >= len(images) else images[image]
        values = {(item.get(key), item.get(f"{key}Unit", unit)) for item in scope.iterfind(f".//{{*}}{tag}")}
        if len(values) == 1:  # with several channels or objectives, it is not known which applies
            value, given_unit = values.pop()
            with suppress(ValueError):
                settings[name] = parse_length(f"{value}{given_unit}") if unit else float(value or "")
    return settings
