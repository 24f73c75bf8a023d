"""What OME-XML says of one image: its scale, objective, channels and the position of each plane."""

import math
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from aosense.io.formats.base import Channel, Header
from aosense.io.formats.scales import (
    add_objective,
    binning_of,
    metres,
    mode_notes,
    number,
    positive,
    scale_settings,
)

_ABSENT = Element("absent")


class Ome:
    """An OME-XML document of any year's schema. One that cannot be parsed says nothing."""

    def __init__(self, xml: str | None) -> None:
        self._notes = []
        try:
            self._root = ElementTree.fromstring(xml) if xml else _ABSENT
        except (ElementTree.ParseError, ValueError):
            self._root = _ABSENT
            self._notes.append("The file's OME metadata are damaged, and were not used.")
        self._images = self._root.findall("{*}Image")
        self._planes: dict[int, dict[tuple[float, ...], Element]] = {}
        if (other := _child(self._root, "BinaryOnly").get("MetadataFile")) is not None:
            self._notes.append(f"The file's OME metadata are kept in {other}, and were not used.")

    def _image(self, image: int) -> Element:
        return self._images[image] if image < len(self._images) else _ABSENT

    def header(self, image: int) -> Header:
        """The settings of an image, counted from 0."""
        element, header = self._image(image), Header(notes=list(self._notes))
        pixels = _child(element, "Pixels")
        header.settings = scale_settings(*(_length(pixels, f"PhysicalSize{axis}", "um") for axis in "XYZ"))
        header.bits = positive(bits=pixels.get("SignificantBits")).get("bits")
        header.channels = [
            Channel(
                channel.get("Name", ""),
                positive(wavelength=_length(channel, "EmissionWavelength", "nm")),
                binning_of(_child(channel, "DetectorSettings").get("Binning")),
                mode_notes(channel.get("AcquisitionMode")),
            )
            for channel in pixels.findall("{*}Channel")
        ]
        used, objectives = _child(element, "ObjectiveSettings"), self._root.findall(".//{*}Objective")
        objectives = [each for each in objectives if each.get("ID") == used.get("ID")] or objectives
        # Of several objectives with no word of which was in use, none is taken.
        objective = objectives[0] if len({each.get("LensNA") for each in objectives}) == 1 else _ABSENT
        immersion = used.get("Medium") or objective.get("Immersion")
        add_objective(header, objective.get("LensNA"), used.get("RefractiveIndex"), immersion)
        if any(plane.get("PositionZ") and not _has_unit(plane) for plane in self._planes_of(image).values()):
            header.remarks["z"] = "The file gives the planes' positions no unit of length."
        return header

    def _planes_of(self, image: int) -> dict[tuple[float, ...], Element]:
        if image not in self._planes:
            self._planes[image] = {
                tuple(number(plane.get(f"The{axis}", 0)) for axis in "ZCT"): plane
                for plane in self._image(image).iterfind("{*}Pixels/{*}Plane")
            }
        return self._planes[image]

    def z_m(self, image: int, z: int, channel: int, time: int) -> float:
        """A plane's PositionZ. Some writers record it for the first channel or the first time alone."""
        planes = self._planes_of(image)
        for key in ((z, channel, time), (z, 0, time), (z, channel, 0), (z, 0, 0)):
            if (plane := planes.get(key)) is not None and (value := plane.get("PositionZ")):
                # The schema's default unit is the "reference frame". Writers mostly mean micrometres by it.
                return metres(value, plane.get("PositionZUnit") if _has_unit(plane) else "um")
        return math.nan


def _has_unit(plane: Element) -> bool:
    return metres(1, plane.get("PositionZUnit")) > 0


def _child(element: Element, tag: str) -> Element:
    return next(element.iterfind(f"{{*}}{tag}"), _ABSENT)


def _length(element: Element, key: str, default_unit: str) -> float:
    return metres(element.get(key), element.get(f"{key}Unit", default_unit))
