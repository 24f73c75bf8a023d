"""`aosense devices`: the installed drivers, or a check of the devices that a bench file names."""

import argparse
import json
from typing import Any

from aosense.errors import InputError

EXAMPLE = """aosense devices
aosense devices --bench bench.toml"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    which = parser.add_mutually_exclusive_group()
    which.add_argument("file", nargs="?", metavar="FILE.toml", help="the same as --bench")
    which.add_argument(
        "--bench", metavar="sim|FILE.toml", help="open each device and take a frame; nothing is told to move"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def run(args: argparse.Namespace) -> int:
    if (source := args.bench or args.file) is None:
        drivers = _drivers()
        rows = [(row["kind"], row["driver"], row["problem"] or "ready") for row in drivers]
        _show({"drivers": drivers}, rows, args.json)
        return 0

    from aosense.control.bench.checkup import check_devices, describe
    from aosense.io.bench_file import load_bench

    config = load_bench(source)
    reports, errors = check_devices(config)
    if not reports:
        raise InputError(f"{source} is a valid bench file, but names no [camera], [mirror] or [stage]")
    rows = [(report["kind"], "ok" if report["ok"] else "FAILED", describe(report)) for report in reports]
    _show({"bench": config.name, "ok": not errors, "devices": reports}, rows, args.json)
    if errors:
        raise errors[0]
    return 0


def _show(document: dict[str, Any], rows: list[tuple[str, str, str]], as_json: bool) -> None:
    if as_json:
        print(json.dumps(document))
        return
    kinds, width = (max(len(row[column]) for row in rows) for column in (0, 1))
    for kind, title, text in rows:
        print(f"{kind:{kinds}}  {title:{width}}  " + text.replace("\n", "\n" + " " * (kinds + width + 4)))


def _drivers() -> list[dict[str, Any]]:
    from aosense.control.registry import KINDS, installed_drivers, load_driver

    rows: list[dict[str, Any]] = []
    for kind in KINDS:
        rows.append({"kind": kind, "driver": "sim", "ready": True, "problem": None})
        for name in sorted(installed_drivers(kind)):
            problem = None
            try:
                getattr(load_driver(kind, name), "load_sdk", lambda: None)()
            except Exception as error:  # one broken plug-in must not hide the rest
                problem = str(error) or type(error).__name__
            rows.append({"kind": kind, "driver": name, "ready": not problem, "problem": problem})
    return rows
