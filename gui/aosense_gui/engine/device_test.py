"""Trying one device with the settings of a form that has not been saved."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from aosense.control.bench.checkup import check_devices, describe
from aosense.control.config import SIMULATED, BenchConfig
from aosense.errors import DeviceError, InputError
from aosense.io.bench_file import bench_from_document
from aosense_gui.engine.journal import sentence
from aosense_gui.engine.session import Session

_DEVICES = ("camera", "mirror", "modulator", "stage")
# A device can be tried before the optics have been filled in.
_ANY_OPTICS = {"wavelength": "633nm", "pixel_size": "5um"}


def run(
    session: Session,
    kind: str,
    tables: Callable[[], Mapping[str, Any]],
    path: Path | None,
    answer: Callable[[bool, str], object],
) -> None:
    """On the Qt thread, `answer` gets whether the device works, and what it is or why not."""

    def work(stop: object) -> None:
        try:
            config = _only(kind, tables(), path)
            _refuse_if_in_use(config, session.loop.config if session.loop else None)
            reports = check_devices(config)[0]
            report = min(reports, key=lambda each: (each["ok"], each["kind"] != kind))
            session.call_back(
                answer, report["ok"], describe(report) if report["ok"] else sentence(report["error"])
            )
        except (InputError, DeviceError) as error:
            session.call_back(answer, False, sentence(str(error)))

    if session.view().closed or session.view().task:
        answer(False, "The bench is busy. Press STOP first.")
    else:
        session.submit(work, f"Testing the {kind}")


def _only(kind: str, tables: Mapping[str, Any], path: Path | None) -> BenchConfig:
    drivers = {tables[name].get("driver") for name in tables.keys() & _DEVICES}
    if drivers == {SIMULATED} and "simulation" in tables:  # Its devices are made together.
        return bench_from_document(tables, path)
    # Some stages are reached through their camera's software.
    shared = kind == "stage" and tables.get("camera", {}).get("driver") == tables[kind]["driver"]
    optics = _ANY_OPTICS | {
        name: tables["optics"][name] for name in tables.get("optics", {}).keys() & _ANY_OPTICS
    }
    devices = {name: tables[name] for name in (kind, *["camera"] * shared)}
    aperture = {} if kind == "modulator" else {"f_number": 20}
    return replace(bench_from_document({"optics": optics | aperture, **devices}, path), path=path)


def _refuse_if_in_use(config: BenchConfig, opened: BenchConfig | None) -> None:
    """Opening a mirror for a second time may reset it, behind the back of its guard."""
    for kind in _DEVICES if opened else ():
        wanted, held = getattr(config, kind), getattr(opened, kind)
        if wanted and held and SIMULATED not in (wanted.driver, held.driver):
            raise InputError(f"the open bench is using its {kind}. Choose File > Close bench, and test again")
