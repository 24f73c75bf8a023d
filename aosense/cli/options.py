"""The flags that describe a bench, shared by the commands. `given` turns them into settings."""

import argparse
import json
import re
from collections.abc import Callable
from typing import Any

from aosense.errors import InputError
from aosense.units import parse_angle, parse_length, parse_lengths, parse_place, parse_sky_angle, parse_time


def allow_negative_values(parser: argparse.ArgumentParser) -> None:
    """Let `--defocus -150nm,0nm` work. Before Python 3.14, argparse takes such a value for a flag."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def flag_type(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """An argparse `type` that keeps the message of an InputError."""

    def convert(text: str) -> Any:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise InputError(f"{text!r} is not of the form NAME=VALUE")
    try:
        return name, json.loads(value.lower() if value in ("True", "False") else value)
    except (ValueError, RecursionError):
        return name, value


place = flag_type(parse_place)
length = flag_type(parse_length)
lengths = flag_type(parse_lengths)
duration = flag_type(parse_time)


def add_optics(parser: argparse.ArgumentParser) -> None:
    """A flag for each argument of `Optics`."""
    allow_negative_values(parser)
    group = parser.add_argument_group("optics")
    add, scale = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--wavelength", type=length, metavar="LENGTH", help="such as 635nm")
    scale("--f-number", type=float, metavar="N", help="of the beam at the camera")
    scale("--na", type=float, help="numerical aperture, in place of --f-number")
    scale("--sampling", type=float, metavar="N", help="pixels per wavelength/D, in place of both")
    scale(
        "--plate-scale",
        type=flag_type(parse_sky_angle),
        metavar="ANGLE",
        help="of a pixel on the sky, such as 0.05arcsec",
    )
    add("--diameter", type=length, metavar="LENGTH", help="of the telescope, with --plate-scale")
    add("--index", type=float, metavar="N", help="refractive index that goes with --na (default 1)")
    add(
        "--pixel",
        dest="pixel_size",
        type=length,
        metavar="LENGTH",
        help="pitch; in the sample's space with --na",
    )
    add("--pixel-aspect", type=float, metavar="RATIO", help="a pixel's height over its width (default 1)")
    add(
        "--sample-index",
        type=float,
        metavar="N",
        help="refractive index round the bead; selects the vector model",
    )
    add("--depth", type=length, metavar="LENGTH", help="of the bead above the cover glass (default 0nm)")
    add("--obscuration", type=float, metavar="RATIO", help="diameter of the central stop over the pupil's")
    add("--spiders", type=int, metavar="N", help="number of evenly spaced vanes")
    add("--spider-width", type=float, metavar="RATIO", help="over the pupil's diameter (default 0.02)")
    add(
        "--spider-angle",
        type=flag_type(parse_angle),
        metavar="ANGLE",
        help="from +x towards +y, such as 45deg",
    )
    add("--pupil", metavar="FILE", help="square image of the pupil's amplitude")
    add(
        "--beam-modes",
        action="store_const",
        const=True,
        help="report modes that are orthonormal over that pupil's light, in place of Zernikes",
    )
    band = group.add_mutually_exclusive_group().add_argument
    band("--bandwidth", type=length, metavar="LENGTH", help="full width of the band of wavelengths")
    band("--spectrum", metavar="FILE", help="table of wavelengths and their shares of the detected photons")
    add(
        "--source-size", type=length, metavar="LENGTH", help="diameter of the bead or pinhole, as for --pixel"
    )


def add_planes(parser: argparse.ArgumentParser, from_stack: bool = False) -> None:
    """--defocus and --z; with `from_stack`, also the flags that describe frames already taken."""
    allow_negative_values(parser)
    group = parser.add_argument_group("planes")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    either("--defocus", type=lengths, metavar="LIST", help="Z4 added to each plane (RMS): -150nm,0nm,150nm")
    either("--z", type=lengths, metavar="LIST", help="stage positions: -1mm,0mm,1mm")
    if from_stack:
        either("--z-step", type=length, metavar="LENGTH", help="even stage steps about zero; focus is fitted")
        add("--reverse-z", action="store_true", default=None, help="the stage counts the other way")
        add(
            "--diversity",
            metavar="FILE",
            help="what each plane adds: a table of Zernikes, or OPD maps as [plane, y, x]",
        )
        add("--diversity-unit", choices=("m", "um", "nm"), help="of that file, if it names none (default m)")


def add_detector(parser: argparse.ArgumentParser, images: bool = True) -> None:
    """A flag for each argument of `Detector`; without `images`, for its numbers only."""
    add = parser.add_argument_group("detector").add_argument
    add("--gain", type=float, metavar="G", help="electrons per count")
    add("--read-noise", type=float, metavar="R", help="electrons RMS")
    add("--bias", type=float, metavar="COUNTS", help="level of a pixel with no light")
    add("--saturation", type=float, metavar="COUNTS", help="pixels at or above this are left out")
    if images:
        add(
            "--mosaic", action=argparse.BooleanOptionalAction, help="the frames are a raw 2 x 2 colour mosaic"
        )
        add("--dark", metavar="FILE", help="frame to subtract, bias included; several are averaged")
        add("--flat", metavar="FILE", help="image of the pixels' relative sensitivity")
        add("--bad-pixels", metavar="FILE", help="image that is not zero where a pixel is to be left out")


def add_fitting(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """The flags that choose the method and what it fits. Returns their group."""
    group = parser.add_argument_group("fitting")
    add = group.add_argument
    add("--method", metavar="M", help="auto (default), ml, copr, gs, airls, altmin, phasecut or phaselift")
    add("--max-noll", type=int, metavar="N", help="highest Zernike mode (default 37)")
    add("--time-limit", type=duration, metavar="TIME", help="end with the best so far by then (default 100s)")
    add(
        "--fit",
        action="extend",
        type=lambda text: [term.strip().replace("-", "_") for term in text.split(",")],
        metavar="TERMS",
        help="also fit these: amplitude, sampling, source_size, defocus_scale, defocus_shape, pixels",
    )
    add(
        "--option",
        dest="options",
        action="append",
        type=flag_type(_option),
        metavar="NAME=VALUE",
        help="an option of the method; may be repeated",
    )
    return group


def given(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, with their files read, by the names of `aosense.io.settings`."""
    from aosense.io.setting_files import with_files_read
    from aosense.io.settings import DETECTOR, FITTING, OPTICS, PLANES

    names = (*OPTICS, *DETECTOR, *PLANES, *FITTING, "reverse_z")
    settings = {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}
    settings = with_files_read(
        settings, getattr(args, "diversity_unit", None), getattr(args, "channel", None)
    )
    if settings.keys() & {"region", "tiles"}:
        settings.setdefault("scene", "extended")
    if "options" in settings:
        settings["options"] = dict(settings["options"])
    return settings
