"""Zeiss CZI, through Zeiss's own library, pylibCZIrw."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from aosense.errors import InputError
from aosense.io.formats.base import Channel, Header, check_present, check_size, needs_extra
from aosense.io.formats.recording import Index, Recording, choose_image, letters
from aosense.io.formats.scales import add_objective, binning_of, metres, mode_notes, positive, scale_settings

_IMAGE = "Metadata/Information/Image/"


@contextmanager
def read(path: Path, dataset: str | None) -> Iterator[Recording]:
    """One scene, with its tiles put together. Scenes are stage positions, and may differ in size."""
    with needs_extra("Zeiss CZI"):
        from pylibCZIrw import czi

    _check_complete(path)
    with czi.open_czi(str(path)) as file:
        ranges = {name: range(*ends) for name, ends in file.total_bounding_box.items() if name not in "XY"}
        counts = tuple(map(len, ranges.values()))
        scenes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
        shapes = {str(scene or 0): (*counts, box.h, box.w) for scene, box in scenes.items()}
        name = choose_image(shapes, dataset)
        scene, box = list(scenes.items())[list(shapes).index(name)]
        check_size((box.h, box.w), 4)

        def frame(index: Index) -> np.ndarray:
            plane = {name: values[place] for (name, values), place in zip(ranges.items(), index, strict=True)}
            return file.read(roi=box, plane=plane, scene=scene)[..., ::-1]  # colour comes as blue, green, red

        firsts = [
            frame(tuple(c * (name == "C") for name in ranges)) for c in range(len(ranges.get("C", "1")))
        ]
        root = ElementTree.fromstring(file.raw_metadata)
        shape = (*counts, *firsts[0].shape)
        recording = Recording(
            letters([*ranges, *"YXS"]), shape, np.result_type(*firsts), len(counts), frame, _header(root)
        )
        z_m = _positions_m(root, len(ranges.get("Z", "1")))
        recording.z_m = lambda index: z_m[recording.place(index, "z")]
        yield recording


def _check_complete(path: Path) -> None:
    """The file's header says where the directory, the metadata and the attachments begin."""
    with path.open("rb") as file:
        start = file.read(112)
        directory, metadata, pending, attachments = struct.unpack_from("<qqiq", start, 84)
        if pending:
            raise InputError("it is truncated: the program that wrote it did not finish")
        for offset in filter(None, (directory, metadata, attachments)):
            check_present(path, offset + 32)
            file.seek(offset + 24)
            check_present(path, offset + 32 + struct.unpack("<q", file.read(8))[0])


def _header(root: Element) -> Header:
    sizes = (root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value") for axis in "XYZ")
    header = Header(scale_settings(*(metres(size, "m") for size in sizes)))
    header.bits = positive(bits=root.findtext(f"{_IMAGE}ComponentBitCount")).get("bits")
    header.channels = [
        Channel(
            channel.get("Name", ""),
            positive(wavelength=metres(channel.findtext("EmissionWavelength"), "nm")),
            binning_of(channel.findtext("DetectorSettings/Binning")),
            mode_notes(channel.findtext("AcquisitionMode")),
        )
        for channel in root.iterfind(f"{_IMAGE}Dimensions/Channels/Channel")
    ]
    used = [each.get("Id") for each in root.iterfind(f"{_IMAGE}ObjectiveSettings/ObjectiveRef")]
    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    objectives = [each for each in objectives if each.get("Id") in used] or objectives
    if len(objectives) == 1:
        text = objectives[0].findtext
        index = text("ImmersionRefractiveIndex") or root.findtext(
            f"{_IMAGE}ObjectiveSettings/RefractiveIndex"
        )
        add_objective(header, text("LensNA"), index, text("Immersion"))
    return header


def _positions_m(root: Element, count: int) -> list[float]:
    """They are stored in micrometres, as a list or as an even step."""
    where = f"{_IMAGE}Dimensions/Z/Positions/"
    z_m = [metres(offset, "um") for offset in root.findtext(f"{where}List/Offsets", "").split()]
    if len(z_m) != count:
        step_m = metres(root.findtext(f"{where}Interval/Increment"), "um") or math.nan
        z_m = [step_m * plane for plane in range(count)]
    return z_m
