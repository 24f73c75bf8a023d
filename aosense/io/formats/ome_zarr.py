"""OME-Zarr, versions 0.1 to 0.5, through the zarr library. It is a folder, and counts as one file."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aosense.errors import InputError
from aosense.io.formats.base import Channel, Header, needs_extra
from aosense.io.formats.ome import Ome
from aosense.io.formats.recording import Recording, choose_image, recording_of
from aosense.io.formats.scales import aspect_setting, metres, number, scale_settings
from aosense.io.text import read_text

_BY_TYPE = {"time": "t", "channel": "c"}


@contextmanager
def read(path: Path, dataset: str | None) -> Iterator[Recording]:
    """The finest level of one image: the folder's own, or one of a series or a plate."""
    with needs_extra("OME-Zarr"):
        import zarr

    root: Any = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    images = dict(_images(root, ""))
    if not images:
        raise InputError("it is a Zarr folder with no OME image in it")
    name = choose_image({name: _finest(group).shape for name, group in images.items()}, dataset)
    attributes, array = _attributes(images[name]), _finest(images[name])
    scales = attributes["multiscales"][0]
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in scales.get("axes", "tczyx")]
    names = [_BY_TYPE.get(axis.get("type", ""), axis["name"].lower()) for axis in axes]
    found = "".join(name if name in tuple("tczyx") else "?" for name in names)
    if len(found) != array.ndim or not found.endswith("yx"):
        raise InputError(f"its axes ({', '.join(names)}) do not describe frames in y and x")

    # Bio-Formats keeps the rest of what the microscope said beside the images, which it numbers.
    companion, image = path / "OME" / "METADATA.ome.xml", int(name) if name.isdecimal() else 0
    ome = Ome(read_text(companion) if companion.is_file() else None)
    header = ome.header(image)
    _add_scale(header, scales, dict(zip(found, enumerate(axes), strict=True)))
    labels = [str(channel.get("label", "")) for channel in attributes.get("omero", {}).get("channels", [])]
    header.channels = header.channels or [Channel(label) for label in labels]
    recording = recording_of(array, found, header)
    recording.z_m = lambda index: ome.z_m(image, *(recording.place(index, letter) for letter in "zct"))

    def frame(index: tuple[int, ...]) -> Any:
        pixels = array[index]
        # Zarr fills in whatever was never written, and keeps no list of what should be there.
        if array.nchunks_initialized < array.nchunks if (pixels == array.fill_value).all() else False:
            raise InputError("it is truncated: a frame was declared but never written")
        return pixels

    recording.read = frame
    yield recording


def _attributes(group: Any) -> dict[str, Any]:
    attributes = dict(group.attrs)
    return attributes.get("ome", attributes)  # where version 0.5 keeps them


def _finest(group: Any) -> Any:
    return group[_attributes(group)["multiscales"][0]["datasets"][0]["path"]]


def _images(group: Any, name: str) -> Iterator[tuple[str, Any]]:
    if "multiscales" in _attributes(group):
        yield name or "0", group
    elif hasattr(group, "group_keys") and name.count("/") < 3:  # a plate has rows, wells and fields
        for key in sorted(group.group_keys(), key=lambda key: (len(key), key)):
            yield from _images(group[key], f"{name}/{key}".lstrip("/"))


def _add_scale(header: Header, scales: Mapping[str, Any], axes: Mapping[str, tuple[int, Any]]) -> None:
    """The level's own scale, times that of the whole pyramid."""
    steps = [
        *scales["datasets"][0].get("coordinateTransformations", ()),
        *scales.get("coordinateTransformations", ()),
    ]
    factors = [step["scale"] for step in steps if "scale" in step]
    if factors:
        sizes = {
            letter: math.prod(number(each[place]) for each in factors) for letter, (place, _) in axes.items()
        }
        x_m, y_m, z_m = (
            metres(sizes[each], axes[each][1].get("unit")) if each in axes else math.nan for each in "xyz"
        )
        header.settings |= scale_settings(x_m, y_m, z_m)
        if math.isnan(x_m):
            header.settings |= aspect_setting(sizes["x"], sizes["y"])
