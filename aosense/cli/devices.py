"""`aosense devices`: the installed drivers, or a check of the devices that a bench file names."""

import argparse
import json
import time
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from aosense.errors import DeviceError, InputError

if TYPE_CHECKING:
    from aosense.control.config import BenchConfig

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

    from aosense.io.bench_file import load_bench

    config = load_bench(source)
    reports, errors = _check(config)
    if not reports:
        raise InputError(f"{source} is a valid bench file, but names no [camera], [mirror] or [stage]")
    rows = [(report["kind"], "ok" if report["ok"] else "FAILED", _describe(report)) for report in reports]
    _show({"bench": config.name, "ok": not errors, "devices": reports}, rows, args.json)
    if errors:
        raise errors[0]
    return 0


def _show(document: dict[str, Any], rows: list[tuple[str, str, str]], as_json: bool) -> None:
    if as_json:
        print(json.dumps(document))
        return
    width = max(len(row[1]) for row in rows)
    for kind, title, text in rows:
        print(f"{kind:6}  {title:{width}}  " + text.replace("\n", "\n" + " " * (width + 10)))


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


def _check(config: "BenchConfig") -> tuple[list[dict[str, Any]], list[Exception]]:
    """Try every device, so that one run shows all that is wrong."""
    from aosense.control.registry import open_in_bench, open_simulator

    simulator = open_simulator(config) if config.simulated else None
    reports: list[dict[str, Any]] = []
    errors: list[Exception] = []
    opened: dict[str, Any] = {}
    with ExitStack() as stack:
        for kind, probe in (("camera", _probe_camera), ("stage", _probe_stage), ("mirror", _probe_mirror)):
            if getattr(config, kind) is None:
                continue
            report = {"kind": kind, "driver": getattr(config, kind).driver}
            try:
                device = opened[kind] = open_in_bench(kind, config, simulator, opened.get("camera"))
                stack.callback(device.close)
                report |= {"ok": True, "name": str(device.name)} | probe(device, config)
            except Exception as error:  # a lab's own driver may raise anything
                known = isinstance(error, InputError | DeviceError)
                errors.append(error if known else DeviceError(f"the {kind} failed: {error!r}"))
                report |= {"ok": False, "error": str(errors[-1])}
            reports.append(report)
    return reports, errors


def _probe_camera(camera: Any, config: "BenchConfig") -> dict[str, Any]:
    import numpy as np

    camera.grab()  # the first also starts the stream
    started = time.perf_counter()
    frame = np.asarray(camera.grab())
    frame_s = time.perf_counter() - started
    if frame.shape != (camera.region[3], camera.region[2]):
        raise DeviceError(f"{camera.name} gave a frame of {frame.shape} for the region {list(camera.region)}")
    frame = np.nan_to_num(frame)
    return {
        "sensor": [int(size) for size in reversed(camera.sensor_shape)],
        "region": [int(part) for part in camera.region],
        "exposure_s": float(camera.exposure_s),
        "saturation": int(camera.saturation),
        "peak": float(frame.max()),
        "median": float(np.median(frame)),
        "frame_s": frame_s,
    }


def _probe_stage(stage: Any, config: "BenchConfig") -> dict[str, Any]:
    return {"position_m": float(stage.position_m)}


def _probe_mirror(mirror: Any, config: "BenchConfig") -> dict[str, Any]:
    assert config.mirror is not None
    limits = config.mirror.limits.within(getattr(mirror, "limits", None))
    given = {name: limit for name, limit in vars(limits).items() if limit is not None}
    return {"actuators": len(mirror.positions), "limits": given, "safe_state": config.mirror.safe_state}


def _describe(report: dict[str, Any]) -> str:
    if not report["ok"]:
        return report["error"]
    if report["kind"] == "stage":
        return f"{report['name']}, at {report['position_m'] * 1e3:g} mm"
    if report["kind"] == "mirror":
        limits = ", ".join(f"{name} {limit:g}" for name, limit in report["limits"].items())
        return (
            f"{report['name']}\n{report['actuators']} actuators, {limits}, safe state {report['safe_state']}"
        )
    width, height = report["sensor"]
    return (
        f"{report['name']}\nsensor {width} x {height}, region {report['region']}, "
        f"exposure {report['exposure_s'] * 1e3:g} ms, {report['frame_s'] * 1e3:.1f} ms a frame\n"
        f"median {report['median']:g}, peak {report['peak']:g} of {report['saturation']} counts"
        + (": SATURATED" if report["peak"] >= report["saturation"] else "")
    )
