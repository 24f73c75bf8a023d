"""The panels and cameras that slmsuite drives. See docs/modulator.md."""

import inspect
import logging
import math
import sys
from contextlib import redirect_stdout
from importlib import import_module
from typing import Any

import numpy as np

from aosense.checks import integer_within
from aosense.control.calibration import SERIAL
from aosense.control.devices import Region
from aosense.errors import InputError, unknown_name
from aosense_drivers.base import CameraDriver
from aosense_drivers.modulator import ModulatorDriver
from aosense_drivers.sdk import check_flag, import_sdk

_LOG = logging.getLogger(__name__)
_ADVICE = "pip install slmsuite (the slmsuite extra)"
# Class: its module, and the settings without which it would open whichever device it finds first.
_PANELS: dict[str, tuple[str, ...]] = {
    "Hamamatsu": ("hamamatsu", "serial_number"),
    "Holoeye": ("holoeye", "preselect"),
    "Meadowlark": ("meadowlark", "slm_number"),
    "PLM": ("texasinstruments", "display_number", "model_name"),
    "Santec": ("santec", "slm_number", "display_number"),
    "ScreenMirrored": ("screenmirrored", "display_number"),
}
# These show a window on a display, which closing takes away. A PLM is a ScreenMirrored.
_WINDOWED = frozenset({"Holoeye", "Santec", "ScreenMirrored"})
# These keep their picture in their own memory, but slmsuite blanks it as it opens them.
_BLANKED_ON_OPENING = frozenset({"Hamamatsu", "Meadowlark"})
_CAMERAS: dict[str, tuple[str, ...]] = {
    "AlliedVision": ("alliedvision", "serial"),
    "Basler": ("basler", "serial"),
    "FLIR": ("flir", "serial"),
    "ImagingSource": ("imagingsource", "serial"),
    "MindVision": ("mindvision", "serial"),
    "MMCore": ("mmcore", "config"),
    "ThorCam": ("thorlabs", "serial"),
    "Webcam": ("webcam", "identifier"),
}


def _opened(
    device: Any, package: str, known: dict[str, tuple[str, ...]], settings: dict[str, Any], **offered: Any
) -> tuple[Any, str]:
    """The open device and its name. `offered` settings go to a device that takes them and was given none."""
    if not isinstance(device, str):
        return device, f"slmsuite {type(device).__name__} {getattr(device, 'name', '')}".strip()
    module_name, _, function = device.partition(":")
    if function:
        try:
            make, which = getattr(import_module(module_name), function), ""
        except (ImportError, AttributeError) as error:
            raise InputError(f"device {device!r} does not load: {error}") from None
    elif device not in known:
        raise unknown_name("slmsuite device", device, known)
    else:
        module_name, *keys = known[device]
        if missing := [key for key in keys if settings.get(key) in (None, "")]:
            raise InputError(f"give {' and '.join(missing)} under settings, to say which {device} to open")
        make = getattr(import_sdk(f"slmsuite.hardware.{package}.{module_name}", _ADVICE), device)
        which = str(settings[keys[0]])
    taken = inspect.signature(make).parameters
    defaults = {name: value for name, value in offered.items() if name in taken and value is not None}
    arguments = defaults | settings
    opened = _with_its_picture(make, arguments) if device in _BLANKED_ON_OPENING else make(**arguments)
    name = f"slmsuite {type(opened).__name__} {which or getattr(opened, 'name', '')}".strip()
    # These two are opened by their place on the computer, and slmsuite names them by their serial.
    return opened, name + (f"{SERIAL}{opened.name}" if device in ("Meadowlark", "Santec") else "")


def _load_quietly() -> object:
    """slmsuite logs and prints to standard output, which is for our JSON."""
    with redirect_stdout(sys.stderr):
        return import_sdk("slmsuite", _ADVICE)


def _with_its_picture(kind: Any, arguments: dict[str, Any]) -> Any:
    """Open a panel, and pass over the blank pattern with which its constructor ends."""
    panel = kind.__new__(kind)
    panel.set_phase = lambda *_, **__: None
    kind.__init__(panel, **arguments)
    del panel.set_phase
    return panel


def _keeping_whole_nanometres(wavelength_um: Any) -> Any:
    """slmsuite's Santec takes int(1e3 * wav_um). One rounding error short, it rewrites the panel's table."""
    if not isinstance(wavelength_um, float) or not math.isfinite(wavelength_um):
        return wavelength_um
    if abs((whole_nm := round(1e3 * wavelength_um)) - 1e3 * wavelength_um) > 1e-6:
        return wavelength_um
    nearest_um = whole_nm / 1e3
    return nearest_um if 1e3 * nearest_um >= whole_nm else math.nextafter(nearest_um, math.inf)


class SlmsuiteModulator(ModulatorDriver):
    """device: a class of slmsuite's by name, `module:function` that returns a panel, or an open panel.

    Other settings go to that class or function. A panel that came open is left open.
    """

    name = "the slmsuite panel"
    _panel: Any = None

    def __init__(self, device: Any, wavelength_m: float | None = None, **settings: Any) -> None:
        with self._opening(), redirect_stdout(sys.stderr):
            self._lent = not isinstance(device, str)
            wav_um = _keeping_whole_nanometres(wavelength_m and 1e6 * wavelength_m)
            for key in settings.keys() & {"wav_um", "wav_design_um"}:
                settings[key] = _keeping_whole_nanometres(settings[key])
            self._panel, self.name = _opened(device, "slms", _PANELS, settings, wav_um=wav_um)
            rows, columns = self._panel.shape
            self.shape = (int(rows), int(columns))
            # Oblong pixels show as a squeeze in the map from panel to camera, which calibration measures.
            self.pitch_m = 1e-6 * float(np.sqrt(np.prod(np.broadcast_to(self._panel.pitch_um, 2))))
            self.grey_falls = getattr(self._panel, "_gamma_sign", -1) < 0
        if not self._lent and any(kind.__name__ in _WINDOWED for kind in type(self._panel).__mro__):
            _LOG.warning(
                "%s will lose its picture on closing, whatever safe_state says: its window closes too.",
                self.name,
            )

    @staticmethod
    def load_sdk() -> object:
        return _load_quietly()

    def _show(self, phase_rad: np.ndarray) -> None:
        # A correction that slmsuite holds is left out, so that the exported one can take its place.
        self._panel.set_phase(phase_rad, phase_correct=False, settle=True)

    def _close(self) -> None:
        if self._panel is not None and not self._lent:
            self._panel.close()


class SlmsuiteCamera(CameraDriver):
    """`device` and the other settings are as for the panel. Whole frames are read, and cropped here.

    flush: drop the frames that the camera may hold before each one, which costs two more exposures.
    """

    name = "the slmsuite camera"
    _camera: Any = None

    def __init__(
        self, device: Any, saturation: int | None = None, flush: bool = False, **settings: Any
    ) -> None:
        self._flush, self._lent = check_flag(flush, "flush"), not isinstance(device, str)
        with self._opening(), redirect_stdout(sys.stderr):
            self._camera, self.name = _opened(device, "cameras", _CAMERAS, settings)
            rows, columns = (int(side) for side in self._camera.shape)
            self.sensor_shape, self.region = (rows, columns), Region(0, 0, columns, rows)
            self.saturation = 2 ** int(self._camera.bitdepth) - 1
            if saturation is not None:
                self.saturation = integer_within(saturation, "saturation", 1, self.saturation)
            self.exposure_s = float(self._camera.get_exposure())

    @staticmethod
    def load_sdk() -> object:
        return _load_quietly()

    def _set_exposure(self, seconds: float) -> None:
        self._camera.set_exposure(seconds)
        self.exposure_s = float(self._camera.get_exposure())

    def _set_region(self, region: Region) -> None:
        self.region = region

    def _grab(self) -> np.ndarray:
        x, y, width, height = self.region
        if self._flush:
            self._camera.flush()
        return self._camera.get_image(hdr=False, averaging=1)[y : y + height, x : x + width]

    def _close(self) -> None:
        if self._camera is not None and not self._lent:
            self._camera.close()
