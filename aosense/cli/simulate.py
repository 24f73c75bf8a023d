"""`aosense simulate`: a stack from the simulated bench, with the truth in its header."""

import argparse
import json
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from aosense.cli import options
from aosense.errors import InputError
from aosense.units import parse_length

if TYPE_CHECKING:
    from aosense.control.config import BenchConfig
    from aosense.estimation.setup import Setup

EXAMPLE = """aosense simulate --out stack.fits
aosense simulate --out lab.fits --bench ordinary --seed 3
aosense simulate --out cells.fits --scene
aosense simulate --out coma.fits --zernike 8=60nm,11=-20nm --photons 1e5 --obscuration 0.2"""

_NOT_SIMULATED = ("pixel_aspect", "spectrum", "sample_index")
_REFERENCE_OPTICS = {"wavelength": 635e-9, "f_number": 20.0, "pixel_size": 5.86e-6}


def _terms(text: str) -> dict[int, float]:
    matches = [re.fullmatch(r"\s*[Zz]?([0-9]{1,3})\s*=(.*)", term) for term in text.split(",")]
    if not all(matches):
        raise InputError(f"{text!r} is not a list of Noll indices and lengths, such as 4=50nm,8=-20nm")
    return {int(match[1]): parse_length(match[2]) for match in matches if match}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="STACK.fits", help="the file to write")
    add("--overwrite", action="store_true", help="replace it if it exists")
    add("--bench", metavar="NAME|FILE.toml", help="a built-in bench, such as ordinary, or a bench file")
    add("--seed", type=int, default=0, metavar="N", help="fixes the aberration and the noise (default 0)")
    add(
        "--aberration",
        type=float,
        metavar="RAD",
        help="RMS of the random aberration (default 1, or the bench's; 0 with --zernike)",
    )
    add("--zernike", type=options.flag_type(_terms), metavar="LIST", help="modes to add: 4=50nm,8=-20nm")
    add("--photons", type=float, metavar="N", help="in each plane (default 1e6, or the bench's)")
    add("--size", type=int, metavar="PIXELS", help="side of a frame (default 30 wavelengths/D, at least 64)")
    add(
        "--scene",
        nargs="?",
        const="extended",
        choices=("point", "extended"),
        help="show a sample of cells in place of the bead",
    )
    add("--json", action="store_true", help="print the true wavefront as JSON")
    options.add_optics(parser)
    options.add_planes(parser)
    options.add_detector(parser, images=False)
    parser.description = (
        "Write a simulated stack whose header describes it. The default is 635nm, f/20, 5.86um pixels and\n"
        "a defocus of -150nm,0nm,150nm."
    )


def _settings(args: argparse.Namespace, bench: "BenchConfig | None") -> dict[str, Any]:
    """Flags, over the bench file, over the reference case."""
    from aosense.io.settings import PLANES, SCALES, settings_of

    settings: dict[str, Any] = dict(_REFERENCE_OPTICS)
    if bench:
        settings = settings_of(bench.optics, bench.detector)
        settings |= {name: value for name in PLANES if (value := getattr(bench.planes, name, None))}
    flags = options.given(args)
    for rivals in (SCALES, PLANES):
        if flags.keys() & rivals:
            settings = {name: value for name, value in settings.items() if name not in rivals}
    settings |= flags
    if not settings.keys() & PLANES:
        step_m = float(f"{150e-9 * settings['wavelength'] / 635e-9:.3g}")
        settings["defocus"] = [-step_m, 0.0, step_m]
    return settings


def _for_simulator(setup: "Setup") -> "Setup":
    """The header must not describe what the frames do not show."""
    from aosense.io.settings import describe, settings_of

    optics = setup.optics
    if beyond := {name: value for name, value in settings_of(optics).items() if name in _NOT_SIMULATED}:
        raise InputError(
            f"the simulator has square pixels, a flat band and scalar light, so not {describe(beyond)}"
        )
    if optics.plate_scale is None:
        return setup
    return replace(
        setup, optics=replace(optics, sampling=optics.pixels_per_lambda_d, plate_scale=None, diameter=None)
    )


def run(args: argparse.Namespace) -> int:
    from aosense.estimation.detector import Detector
    from aosense.estimation.setup import Setup
    from aosense.io.atomic import check_writable
    from aosense.io.bench_file import load_bench
    from aosense.io.settings import setup_arguments
    from aosense.io.stacks import write_stack

    if not args.out.lower().endswith((".fits", ".fit", ".fts")):
        raise InputError(f"--out {args.out}: a simulated stack is FITS, so end its name in .fits")
    check_writable(args.out, args.overwrite)
    bench = load_bench(args.bench) if args.bench else None
    wanted = Setup(**setup_arguments(_settings(args, bench)))

    from aosense_drivers.simulated.stack import simulate_stack

    stack = simulate_stack(
        _for_simulator(wanted),
        seed=args.seed,
        aberration_rad=0.0 if args.zernike and args.aberration is None else args.aberration,
        zernike_m=args.zernike,
        photons=args.photons,
        size=args.size,
        simulation=bench.simulation if bench and bench.simulation.spoils_frames else None,
    )
    cards: dict[str, Any] = {
        "SIMSEED": (args.seed, "seed of the simulation"),
        "TRUESTRL": (stack.strehl, "true Strehl"),
    }
    cards |= {f"TRUEZ{noll}": (round(nm, 6), "[nm] true Noll term") for noll, nm in stack.zernike_nm.items()}
    detector = Detector(**stack.detector)
    setup = Setup(wanted.optics, wanted.defocus, z=wanted.z, detector=detector, scene=wanted.scene)
    write_stack(args.out, stack.frames, setup, cards=cards, overwrite=args.overwrite)
    if args.json:
        print(
            json.dumps({"file": args.out, "true_strehl": stack.strehl, "true_zernike_nm": stack.zernike_nm})
        )
    else:
        planes, height, width = stack.frames.shape
        print(
            f"Wrote {args.out}: {planes} planes of {width} x {height} pixels, true Strehl {stack.strehl:.3f}."
        )
    return 0
