"""Find drivers by name, and open a bench's devices."""

import inspect
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, Self

from aosense.control.config import SIMULATED, BenchConfig, DeviceConfig, MirrorConfig
from aosense.control.devices import Camera, Mirror, Stage, Truth
from aosense.control.layouts import layout_positions
from aosense.errors import DeviceError, InputError, unknown_name

KINDS: dict[str, type] = {"camera": Camera, "mirror": Mirror, "stage": Stage}


@dataclass(frozen=True)
class Devices:
    """Open devices; None where the bench has none. `truth` is for reports and displays only."""

    camera: Camera
    mirror: Mirror | None = None
    stage: Stage | None = None
    truth: Truth | None = None

    def close(self) -> None:
        """Close every device, the mirror first, even if one of them fails."""
        with ExitStack() as stack:
            for device in (self.camera, self.stage, self.mirror):
                if device is not None:
                    stack.callback(device.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def installed_drivers(kind: str) -> dict[str, EntryPoint]:
    """The entry points of one kind of device, by name. Nothing is imported."""
    return {point.name: point for point in entry_points(group=f"aosense.{kind}s")}


def load_driver(kind: str, name: str, folder: Path | None = None) -> Callable[..., Any]:
    """The class behind an entry point's name, or `module:Class`, whose module may also be in `folder`."""
    target = name
    if ":" not in name:
        known = installed_drivers(kind)
        if name not in known:
            raise unknown_name(f"{kind} driver", name, {*known, SIMULATED})
        target = known[name].value
    module_name, _, class_name = target.partition(":")
    # Last on the path, so that a lab's file cannot hide an installed package.
    if ":" in name and folder is not None and str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        module = import_module(module_name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}."):
            raise InputError(
                f"{kind} driver {name!r}: no module {module_name!r} is installed or beside the bench file"
            ) from None
        raise DeviceError(f"{kind} driver {name!r} does not load: {type(error).__name__}: {error}") from error
    if not callable(getattr(module, class_name, None)):
        raise unknown_name(f"class in {module_name}", class_name, filter(str.istitle, dir(module)))
    return getattr(module, class_name)


def open_device(kind: str, config: DeviceConfig, folder: Path | None = None) -> Any:
    """One device, checked against its protocol."""
    driver = load_driver(kind, config.driver, folder)
    settings = dict(config.settings)
    if isinstance(config, MirrorConfig) and config.layout is not None:
        settings["positions"] = layout_positions(config.layout)
    _check_settings(driver, settings, f"{config.driver} {kind}")
    with ExitStack() as stack:
        try:
            device = driver(**settings)
            stack.callback(getattr(device, "close", lambda: None))
            missing = [name for name in vars(KINDS[kind]) if name[0] != "_" and not hasattr(device, name)]
        except (InputError, DeviceError):
            raise
        except Exception as error:
            raise DeviceError(
                f"the {config.driver} {kind} did not open: {type(error).__name__}: {error}"
            ) from error
        if missing:
            raise InputError(f"{config.driver} is not a {kind} driver: it lacks {', '.join(missing)}")
        stack.pop_all()
    return device


def _check_settings(driver: Callable[..., Any], settings: Mapping[str, Any], title: str) -> None:
    parameters = inspect.signature(driver).parameters.values()
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        for key in settings.keys() - named.keys():
            if key == "positions":
                raise InputError(f"the {title} takes no layout: its driver has no `positions` argument")
            raise unknown_name(f"setting of the {title}", key, named.keys() - {"positions"})
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in settings:
            wanted = "a layout" if key == "positions" else f"the setting {key!r}"
            raise InputError(f"the {title} needs {wanted}")


def open_simulator(config: BenchConfig) -> Devices:
    """Every device of the simulated bench."""
    return load_driver("simulator", SIMULATED)(config)


def open_devices(config: BenchConfig) -> Devices:
    """Open the devices and set the camera's region and exposure. On failure none is left open."""
    if config.camera is None:
        raise InputError(f"the bench {config.name!r} has no [camera]")
    simulator = open_simulator(config) if config.simulated else None
    opened: dict[str, Any] = {}
    with ExitStack() as stack:
        # The mirror comes last, so that it is not powered for a bench that cannot run.
        for kind in ("camera", "stage", "mirror"):
            if (device_config := getattr(config, kind)) is None:
                continue
            if device_config.driver == SIMULATED:
                opened[kind] = getattr(simulator, kind)
            else:
                opened[kind] = open_device(kind, device_config, config.path.parent if config.path else None)
            stack.callback(opened[kind].close)
            if kind == "camera":
                set_up_camera(opened[kind], config)
        stack.pop_all()
    return Devices(**opened, truth=simulator.truth if simulator else None)


def set_up_camera(camera: Camera, config: BenchConfig) -> None:
    """Apply the bench's region and exposure, where it gives them."""
    assert config.camera is not None
    if config.camera.region is not None:
        camera.set_region(config.camera.region)
    if config.camera.exposure_s is not None:
        camera.set_exposure(config.camera.exposure_s)
