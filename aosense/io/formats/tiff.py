"""TIFF: plain pages, ImageJ, OME and BigTIFF, with any compression that imagecodecs knows."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from aosense.errors import InputError
from aosense.io.formats import micromanager
from aosense.io.formats.base import check_packed, check_present, check_size, choose_dataset
from aosense.io.formats.recording import Index, Recording, choose_image, letters
from aosense.io.formats.tiff_headers import TiffHeaders, opened

# tifffile's words for lost pixels. It also complains of makers' metadata, which does no harm.
_DAMAGE = re.compile(
    r"invalid (page )?offset (to|\d)|corrupted (tag list of|file)|circular|incompletely written"
    r"|is missing (\d|files)|[Mm]issing data|series expected \d+ frames|series failed to"
    r"|incorrect Strip|read_segments"
)


@contextmanager
def read(path: Path, dataset: str | None) -> Iterator[Recording]:
    """The frames of a TIFF file, with what its metadata say of them."""
    with _refusing_damage() as complaints, tifffile.TiffFile(path) as tiff:
        chosen = _frame_series(list(tiff.series), dataset)
        first, headers = chosen[0], TiffHeaders(path, tiff)
        check_size(first.keyframe.shape, first.dtype.itemsize)
        for series in chosen:
            _check_complete(path, tiff, series)
        if first.kind != "mmstack":
            check_packed(path, len(chosen) * first.nbytes)
        elif dict(zip(first.axes, first.shape, strict=True)).get("Z", 1) == headers.summary.get("Slices"):
            # One position's file was copied without the others, and its stack is whole.
            complaints[:] = [each for each in complaints if "is missing files" not in each]
        if complaints:
            raise _damaged(complaints)
        images = [tiff.series.index(series) for series in chosen]
        recording = _recording(chosen, images, headers)
        if recording.axes.endswith("syx") and math.prod(recording.shape[:-3]) == 1:
            # tifffile saves a stack of three or four planes as one colour image unless told otherwise.
            planes = recording.take({}).array.reshape(recording.shape[-3:])
            if not np.array_equal(planes[0], planes[1]):
                recording = Recording(
                    "zyx", planes.shape, planes.dtype, 1, planes.__getitem__, recording.header
                )
        yield recording


def _recording(chosen: list[Any], images: list[int], headers: TiffHeaders) -> Recording:
    """The series, one after another along a first axis. `images` has their numbers in the OME metadata."""
    first = chosen[0]
    leading = len(first.axes.rstrip("YXS"))
    counts, frame_shape = first.shape[:leading], first.shape[leading:]
    paged = math.prod(frame_shape) == first.keyframe.size and not re.search("[YX]", first.axes[:leading])
    if not paged:
        leading, counts, frame_shape = 0, (), first.shape

    def locate(index: Index) -> tuple[Any, int]:
        return chosen[index[0]], int(np.ravel_multi_index(index[1:], counts)) if counts else 0

    def frame(index: Index) -> np.ndarray:
        series, place = locate(index)
        if not paged or series.transform is not None:
            return whole(index[0])[index[1:]]
        if len(series.pages) == math.prod(counts):
            with opened(page := series.pages[place]):
                return page.asarray(maxworkers=1)
        # ImageJ lists only the first page of a large file. The other frames follow its pixels.
        size, file = math.prod(frame_shape), series.parent.filehandle
        file.seek(series.dataoffset + place * size * series.dtype.itemsize)
        return file.read_array(series.parent.byteorder + series.dtype.char, size)

    @cache
    def whole(series: int) -> np.ndarray:
        check_size(first.shape, first.dtype.itemsize)
        return chosen[series].asarray(maxworkers=1)

    def z_m(index: Index) -> float:
        if math.isfinite(z := micromanager.z_m(headers.record(*locate(index)))):
            return z
        image = images[index[0]] + recording.place(index, "p")
        return headers.ome.z_m(image, *(recording.place(index, letter) for letter in "zct"))

    def file_of(index: Index) -> Path:
        series, place = locate(index)
        return Path(series.pages[place].parent.filehandle.path)

    axes, shape = "?" + letters(first.axes, "RM"), (len(chosen), *first.shape)
    header = headers.header(first, images[0])
    recording = Recording(axes, shape, first.dtype, leading + 1, frame, header, z_m)
    if first.is_multifile:
        recording.file_of = file_of
    return recording


@contextmanager
def _refusing_damage() -> Iterator[list[str]]:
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
        yield complaints
    finally:
        logger.removeFilter(keep)
    if complaints:
        raise _damaged(complaints)


def _damaged(complaints: list[str]) -> InputError:
    return InputError(f"it is truncated or damaged ({complaints[0][:100]})")


def _frame_series(found: list[Any], dataset: str | None) -> list[Any]:
    if not found:
        raise InputError("it is truncated or damaged (it has no pages)")
    full = [series for series in found if not series.keyframe.is_reduced] or found
    frame_axes = 2 + ("S" in full[0].axes)
    single = all(len(series.pages) == 1 and series.shape == full[0].shape for series in full)
    if dataset is None and single and sum(side > 1 for side in full[0].shape) <= frame_axes:
        return full  # written a frame at a time
    choose = choose_image if full[0].kind == "ome" else choose_dataset
    return [full[int(choose({str(place): series.shape for place, series in enumerate(full)}, dataset))]]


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
