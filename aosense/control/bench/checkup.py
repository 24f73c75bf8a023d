"""Open each of a bench's devices and read it back. None is told to move."""

import time
from contextlib import ExitStack
from typing import Any

import numpy as np

from aosense.control.config import BenchConfig
from aosense.control.registry import open_in_bench, open_simulator, panel_of
from aosense.errors import DeviceError, InputError


def check_devices(config: BenchConfig) -> tuple[list[dict[str, Any]], list[Exception]]:
    """Try every device, so that one run shows all that is wrong."""
    simulator = open_simulator(config) if config.simulated else None
    reports: list[dict[str, Any]] = []
    errors: list[Exception] = []
    opened: dict[str, Any] = {}
    with ExitStack() as stack:
        for kind, probe in _PROBES.items():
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


def _probe_camera(camera: Any, config: BenchConfig) -> dict[str, Any]:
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


def _probe_stage(stage: Any, config: BenchConfig) -> dict[str, Any]:
    return {"position_m": float(stage.position_m)}


def _probe_mirror(mirror: Any, config: BenchConfig) -> dict[str, Any]:
    assert config.mirror is not None
    limits = config.mirror.limits.within(getattr(mirror, "limits", None))
    given = {name: limit for name, limit in vars(limits).items() if limit is not None}
    return {"actuators": len(mirror.positions), "limits": given, "safe_state": config.mirror.safe_state}


def _probe_modulator(panel: Any, config: BenchConfig) -> dict[str, Any]:
    assert config.modulator is not None
    (rows, columns), pitch_m = panel_of(panel, config.modulator)
    return {"panel": [columns, rows], "pitch_m": pitch_m, "safe_state": config.modulator.safe_state}


_PROBES = {
    "camera": _probe_camera,
    "stage": _probe_stage,
    "mirror": _probe_mirror,
    "modulator": _probe_modulator,
}


def describe(report: dict[str, Any]) -> str:
    if not report["ok"]:
        return report["error"]
    if report["kind"] == "stage":
        return f"{report['name']}, at {report['position_m'] * 1e3:g} mm"
    if report["kind"] == "mirror":
        limits = ", ".join(f"{name} {limit:g}" for name, limit in report["limits"].items())
        return (
            f"{report['name']}\n{report['actuators']} actuators, {limits}, safe state {report['safe_state']}"
        )
    if report["kind"] == "modulator":
        size = f"{report['panel'][0]} x {report['panel'][1]} pixels of {report['pitch_m'] * 1e6:g} µm"
        return f"{report['name']}\n{size}, safe state {report['safe_state']}"
    width, height = report["sensor"]
    return (
        f"{report['name']}\nsensor {width} x {height}, region {report['region']}, "
        f"exposure {report['exposure_s'] * 1e3:g} ms, {report['frame_s'] * 1e3:.1f} ms a frame\n"
        f"median {report['median']:g}, peak {report['peak']:g} of {report['saturation']} counts"
        + (": SATURATED" if report["peak"] >= report["saturation"] else "")
    )
