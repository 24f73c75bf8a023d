"""Find drivers by name, and open a bench's devices."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, Self

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.control.config import SIMULATED, BenchConfig, DeviceConfig, MirrorConfig, ModulatorConfig
from aosense.control.correctors.squared import SquaredMirror
from aosense.control.devices import Camera, Mirror, Modulator, Stage, Truth
from aosense.control.layouts import layout_positions
from aosense.errors import DeviceError, InputError, unknown_name

_SIMULATED_PANEL = "aosense_drivers.simulated.panel:open_panel_bench"
KINDS: dict[str, type] = {"camera": Camera, "mirror": Mirror, "modulator": Modulator, "stage": Stage}


@dataclass(frozen=True)
class Devices:
    """Open devices; None where the bench has none. `truth` is for reports and displays only."""

    camera: Camera
    mirror: Mirror | None = None
    stage: Stage | None = None
    truth: Truth | None = None
    modulator: Modulator | None = None

    def close(self) -> None:
        """Close every device, the corrector first, even if one of them fails."""
        with ExitStack() as stack:
            for device in (self.camera, self.stage, self.mirror, self.modulator):
                if device is not None:
                    stack.callback(device.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def installed_drivers(kind: str) -> dict[str, EntryPoint]:
    """The entry points of one kind of device, by name. Nothing is imported."""
    return {point.name: point for point in entry_points(group=f"aosense.{kind}s")}


def _import_from(folder: Path | None) -> None:
    # Last on the path, so that a lab's file cannot hide an installed package.
    if folder is not None and str(folder) not in sys.path:
        sys.path.append(str(folder))


def load_driver(kind: str, name: str, folder: Path | None = None) -> Callable[..., Any]:
    """The class behind an entry point's name, or `module:Class`, whose module may also be in `folder`."""
    target = name
    if ":" not in name:
        known = installed_drivers(kind)
        if name not in known:
            raise unknown_name(f"{kind} driver", name, {*known, SIMULATED})
        target = known[name].value
    module_name, _, class_name = target.partition(":")
    if target == name:
        _import_from(folder)
    try:
        module = import_module(module_name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}."):
            raise InputError(
                f"{kind} driver {name!r}: no module {module_name!r} is installed or beside the bench file"
            ) from None
        raise DeviceError(f"{kind} driver {name!r} does not load: {type(error).__name__}: {error}") from error
    if not callable(getattr(module, class_name, None)):
        raise unknown_name(f"class in {module_name}", class_name, (n for n in dir(module) if n[0].isupper()))
    return getattr(module, class_name)


def open_device(
    kind: str,
    config: DeviceConfig,
    folder: Path | None = None,
    camera: Camera | None = None,
    wavelength_m: float | None = None,
) -> Any:
    """One device, checked against its protocol. A driver with a `camera` argument gets the open one, and a
    modulator's with a `wavelength_m` argument gets that."""
    driver = load_driver(kind, config.driver, folder)
    settings = dict(config.settings)
    if isinstance(config, MirrorConfig) and config.layout is not None:
        settings["positions"] = layout_positions(config.layout)
    if camera is not None and "camera" in inspect.signature(driver).parameters:
        settings["camera"] = camera
    if kind == "modulator" and wavelength_m and "wavelength_m" in inspect.signature(driver).parameters:
        settings.setdefault("wavelength_m", wavelength_m)
    if any(":" in str(settings.get(key)) for key in ("device", "core")):  # a lab's function that opens it
        _import_from(folder)
    _check_settings(driver, settings, f"{config.driver} {kind}")
    with _opening(f"{config.driver} {kind}") as on_failure:
        device = driver(**settings)
        on_failure.callback(getattr(device, "close", lambda: None))
        if missing := [name for name in vars(KINDS[kind]) if name[0] != "_" and not hasattr(device, name)]:
            raise InputError(f"{config.driver} is not a {kind} driver: it lacks {', '.join(missing)}")
    return device


def _check_settings(driver: Callable[..., Any], settings: Mapping[str, Any], title: str) -> None:
    parameters = inspect.signature(driver).parameters.values()
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        for key in settings.keys() - named.keys():
            if key == "positions":
                raise InputError(f"the {title} takes no layout: its driver has no `positions` argument")
            raise unknown_name(f"setting of the {title}", key, named.keys() - {"positions", "camera"})
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in settings:
            wanted = "a layout" if key == "positions" else f"the setting {key!r}"
            raise InputError(f"the {title} needs {wanted}")


def open_simulator(config: BenchConfig) -> Devices:
    """Every device of the simulated bench."""
    return load_driver("simulator", _SIMULATED_PANEL if config.modulator else SIMULATED)(config)


def open_in_bench(kind: str, config: BenchConfig, simulator: Devices | None, camera: Camera | None) -> Any:
    """One of a bench's devices. A camera is given the bench's region and exposure, and a mirror is linear."""
    wanted = getattr(config, kind)
    if wanted.driver == SIMULATED:
        if (device := getattr(simulator, kind)) is None:
            raise InputError(f"the simulated bench with a modulator has no {kind}")
    else:
        folder = config.path.parent if config.path else None
        device = open_device(kind, wanted, folder, camera, config.optics.wavelength)
    with _opening(f"{wanted.driver} {kind}") as on_failure:
        on_failure.callback(device.close)
        if kind == "camera" and wanted.region is not None:
            device.set_region(wanted.region)
        if kind == "camera" and wanted.exposure_s is not None:
            device.set_exposure(wanted.exposure_s)
        if kind == "mirror" and wanted.response == "squared":
            device = SquaredMirror(device, wanted)
        if kind == "modulator":
            panel_of(device, wanted)
    return device


def panel_of(device: Modulator, config: ModulatorConfig) -> tuple[tuple[int, int], float]:
    """The panel's shape and pitch, checked."""
    if not isinstance(device.shape, list | tuple | np.ndarray) or len(device.shape) != 2:
        raise InputError(f"the shape of {device.name} must be its rows and columns, not {device.shape!r:.60}")
    rows, columns = (integer_within(side, f"each side of {device.name}", 16, 16384) for side in device.shape)
    if config.panel is not None and tuple(config.panel) != (columns, rows):
        raise InputError(
            f"the panel's size is wrong: the bench file gives {config.panel[0]} x {config.panel[1]} pixels, "
            f"but {device.name} is {columns} wide and {rows} high"
        )
    return (rows, columns), number_within(device.pitch_m, f"the pitch_m of {device.name}", 1e-7, 1e-2, "m")


def open_devices(config: BenchConfig) -> Devices:
    """Open a bench's devices. On failure none is left open."""
    if config.camera is None:
        raise InputError(f"the bench {config.name!r} has no [camera]")
    simulator = open_simulator(config) if config.simulated else None
    opened: dict[str, Any] = {}
    with _opening("bench") as on_failure:
        # The mirror comes last, so that it is not powered for a bench that cannot run.
        for kind in ("camera", "stage", "mirror", "modulator"):
            if getattr(config, kind) is not None:
                opened[kind] = open_in_bench(kind, config, simulator, opened.get("camera"))
                on_failure.callback(opened[kind].close)
    return Devices(**opened, truth=simulator.truth if simulator else None)


@contextmanager
def _opening(title: str) -> Iterator[ExitStack]:
    """A stack that unwinds only on failure. A lab's own driver may raise anything, also while it closes."""
    on_failure = ExitStack()
    try:
        yield on_failure
    except BaseException as error:
        with suppress(Exception):
            on_failure.close()
        if isinstance(error, InputError | DeviceError) or not isinstance(error, Exception):
            raise
        raise DeviceError(f"the {title} did not open: {type(error).__name__}: {error}") from error
