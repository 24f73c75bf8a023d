"""`aosense calibrate`: measure the camera and the mirror or modulator, or import a vendor's flat."""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from aosense.cli import running
from aosense.errors import InputError

if TYPE_CHECKING:
    from aosense.control.calibration import Calibration
    from aosense.control.config import BenchConfig

EXAMPLE = """aosense calibrate --bench bench.toml
aosense calibrate --bench sim --folder lab
aosense calibrate --bench modulator --export correction.fits --export correction.png
aosense calibrate --bench bench.toml --import-flat FLAT_MAP_COMMANDS.csv --flat-unit voltage"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    running.add_bench(parser)
    parser.add_argument("--quick", action="store_true", help="poke a few smooth modes, and model the rest")
    parser.add_argument("--no-dark", action="store_true", help="do not ask for the beam to be blocked")
    running.add_export(parser, "correction")
    parser.add_argument("--overwrite", action="store_true", help="replace an exported file if it exists")
    instead = parser.add_argument_group("in place of calibrating")
    one = instead.add_mutually_exclusive_group()
    one.add_argument("--show", type=Path, metavar="FILE.fits", help="print a stored calibration")
    one.add_argument(
        "--import-flat", type=Path, metavar="FILE", help="store a vendor's flat: txt, csv, npy, mat or FITS"
    )
    instead.add_argument(
        "--flat-unit",
        metavar="UNIT",
        help="command (-1 to 1), fraction (0 to 1), voltage (0 to 1 of the full voltage), "
        "or for a file in volts the full voltage, such as 200V",
    )
    instead.add_argument("--dataset", metavar="NAME", help="the flat's variable, extension or column")
    instead.add_argument("--name", default="", help="of the imported flat (default: the file's)")


def run(args: argparse.Namespace) -> int:
    if args.import_flat is None and (args.flat_unit or args.dataset or args.name):
        raise InputError("--flat-unit, --dataset and --name go with --import-flat")
    if args.show is not None:
        from aosense.io.calibrations import load_calibration

        running.check_exports(args, None)
        calibration = load_calibration(args.show)
        _print(calibration, args.show, args.json, running.export(args, calibration))
        return 0
    config = running.chosen_bench(args)
    running.check_exports(args, config)
    work = _calibrate if args.import_flat is None else _import_flat
    return running.exit_on_signal(lambda: work(config, args))


def _calibrate(config: "BenchConfig", args: argparse.Namespace) -> int:
    from aosense.io.archive import bench_folder, dated_path
    from aosense.io.atomic import check_writable
    from aosense_calibration import store

    if (folder := bench_folder(config)) is not None:
        check_writable(dated_path(folder / "calibrations", "calibration", ".fits"))
    kept: list[tuple[Calibration, Path | None, dict[str, str]]] = []

    def keep(calibration: "Calibration") -> None:
        path = folder and store(calibration, folder)
        kept.append((calibration, path, running.export(args, calibration)))

    try:
        # The one that the bench file names may be the very one that no longer suits.
        with running.open_loop(replace(config, calibration=None), args.service) as loop:
            if running.calibrate_with_progress(loop, args.quick, not args.no_dark, keep).panel is not None:
                loop.go_calibrated()
    finally:
        for calibration, path, exported in kept:  # Whatever failed afterwards, it is on the disk.
            _print(calibration, path, args.json, exported)
    if folder is None:
        running.say(
            f"Nothing{' else' * bool(args.export)} was saved: "
            "give --folder to keep a simulated bench's calibration."
        )
    elif config.calibration is not None:
        running.say(f"The bench file still names {config.calibration}. Change that to use the new one.")
    return 0


def _print(calibration: "Calibration", path: Path | None, as_json: bool, exported: dict[str, str]) -> None:
    from aosense.io.calibrations import calibration_document
    from aosense_calibration import summary

    files = {"calibration": path, "report": path and path.with_suffix(".png")}
    saved = {kind: str(file) for kind, file in files.items() if file is not None and file.exists()} | exported
    if as_json:
        singular_values_m = calibration.reconstructor().singular_values_m.tolist()
        print(
            json.dumps(
                calibration_document(calibration) | {"singular_values_m": singular_values_m, "files": saved}
            )
        )
        return
    rows = [*summary(calibration), *(("Warning", warning) for warning in calibration.warnings)]
    for label, text in [*rows, *((kind.capitalize(), file) for kind, file in saved.items())]:
        print(f"{label:<17}{text}")


def _import_flat(config: "BenchConfig", args: argparse.Namespace) -> int:
    from aosense.control.bench import Bench
    from aosense.control.registry import open_devices
    from aosense.io.archive import bench_folder
    from aosense.io.flats import FLAT_UNITS, import_flat
    from aosense.reports.loop_pictures import store_flat

    if args.flat_unit is None:
        units = "; ".join(f"{unit}: {meaning}" for unit, meaning in FLAT_UNITS.items())
        raise InputError(
            f"the file does not say its unit, so give --flat-unit ({units}; or volts, as in 200V)"
        )
    if (folder := bench_folder(config)) is None:
        raise InputError("--import-flat needs --folder on this bench, which has none of its own")
    # The devices are only asked their names. Nothing is sent to the mirror.
    with open_devices(config) as devices:
        bench = Bench(config, None, devices)
    mirror = bench.require_mirror()
    flat = import_flat(
        args.import_flat, args.flat_unit, bench.identity, args.name, args.dataset, bounds=mirror.bounds
    )
    path = store_flat(replace(flat, positions=mirror.positions), folder)
    low, high = float(flat.command.min()), float(flat.command.max())
    if args.json:
        print(json.dumps({"files": {"flat": str(path)}, "command": flat.command.tolist()}))
    else:
        print(
            f"Flat: {path}\nIts commands run from {low:.3f} to {high:.3f}. "
            "Name it as `flat` under [mirror] to start from it."
        )
    return 0
