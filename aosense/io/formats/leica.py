"""Leica LIF, through the liffile library."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile

from aosense.errors import InputError
from aosense.io.formats.base import Channel, Header, check_present
from aosense.io.formats.recording import Recording, choose_image, letters, recording_of
from aosense.io.formats.scales import add_objective, metres, mode_notes, number, positive, scale_settings

_DIMENSION_IDS = {"X": "1", "Y": "2", "Z": "3"}


@contextmanager
def read(path: Path, dataset: str | None) -> Iterator[Recording]:
    """One image of a project, by its name or its number. Scans along x and z alone hold no frames."""
    with liffile.LifFile(path) as file:
        images: dict[str, Any] = {}
        for place, image in enumerate(file.images):
            if {"X", "Y"} <= image.sizes.keys():
                images[f"{image.path} ({place})" if image.path in images else image.path] = image
            elif dataset == image.path:
                raise InputError(
                    f"{dataset} is a scan along {', '.join(image.sizes)}, with no frames in x and y"
                )
        if (
            dataset is not None
            and dataset not in images
            and dataset.isdecimal()
            and int(dataset) < len(images)
        ):
            dataset = list(images)[int(dataset)]
        name = choose_image({name: image.shape for name, image in images.items()}, dataset)
        image = images[name]
        block = image.memory_block
        if block.size < image.nbytes:
            raise InputError(f"it is truncated: {name} holds less than it declares")
        check_present(path, block.offset + block.size)
        header = _header(image)
        if len(file.images) > 1 and dataset is None:
            header.notes.append(f"Of the file's {len(file.images)} images, {name} was used.")
        recording = recording_of(image.asarray(out="memmap"), letters(list(image.sizes), "ML"), header)
        if abs(step_m := _step_m(image, "Z")) > 0:
            middle = (image.sizes["Z"] - 1) / 2
            recording.z_m = lambda index: round((recording.place(index, "z") - middle) * step_m, 15)
        yield recording


def _step_m(image: Any, axis: str) -> float:
    """A dimension's length runs from its first sample to its last, and is negative for a stack downwards."""
    found = image.xml_element.find(f".//DimensionDescription[@DimID='{_DIMENSION_IDS[axis]}']")
    if found is None or image.sizes.get(axis, 1) < 2:
        return math.nan
    return metres(number(found.get("Length")) / (image.sizes[axis] - 1), found.get("Unit"), 7)


def _header(image: Any) -> Header:
    header = Header(scale_settings(abs(_step_m(image, "X")), abs(_step_m(image, "Y"))))
    element = image.xml_element
    for channel in element.findall(".//ChannelDescription")[:1]:
        header.bits = positive(bits=channel.get("Resolution")).get("bits")
    setting = next((each for each in element.iter() if "NumericalAperture" in each.attrib), None)
    if setting is not None:
        add_objective(header, *map(setting.get, ("NumericalAperture", "RefractionIndex", "Immersion")))
        header.notes += mode_notes(setting.tag)
        channels = _channels(setting)
        # A scan in several passes lists its detectors elsewhere, and then the count does not match.
        header.channels = channels if len(channels) == image.sizes.get("C", 1) else []
    return header


def _channels(setting: Element) -> list[Channel]:
    """A camera's channels have a wavelength. A scanner's detectors have a band, whose middle is taken."""
    found = [
        (each.get("UserDefName", ""), number(each.get("EmissionWavelength")))
        for each in setting.iterfind(".//WideFieldChannelInfo")
    ]
    active = {each.get("Channel") for each in setting.iterfind(".//Detector[@IsActive='1']")}
    found = found or [
        (band.get("DyeName", ""), (number(band.get("LeftWorld")) + number(band.get("RightWorld"))) / 2)
        for band in setting.iterfind(".//MultiBand")
        if band.get("Channel") in active
    ]
    return [Channel(name, positive(wavelength=metres(nm, "nm", 4))) for name, nm in found]
