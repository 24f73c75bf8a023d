"""The Imagine Optic Mirao 52e, through mirao52e.dll."""

import ctypes
import logging
from ctypes import POINTER, byref, c_byte, c_double, c_int
from pathlib import Path
from typing import Any

import numpy as np

from aosense.control.devices import MirrorLimits
from aosense.errors import InputError
from aosense_drivers.base import MirrorDriver
from aosense_drivers.sdk import check_flag, declare, load_library, vendor_layout

_LOG = logging.getLogger(__name__)
_ACTUATORS = 52
_CAUSES = {
    2: "it is not open",
    3: "it reports itself defective",
    4: "it is already open",
    5: "communication with it failed",
    6: "it has locked itself against heat or current",
    7: "it is disconnected",
    12: "it refused the command",
    22: "it was not found, or another program holds it",
}


class MiraoMirror(MirrorDriver):
    """Opening and closing both put the mirror at zero.

    serial: only tells calibrations of two mirrors apart; the SDK cannot read or choose one.
    smooth: use the SDK's slower move, which does not make the membrane ring.
    """

    keeps_shape_when_reopened = False
    # The header allows a sum of 25 and the manual 24.
    limits = MirrorLimits(max_sum=24.0)
    _open = False

    @staticmethod
    def load_sdk(library_file: str | Path | None = None) -> ctypes.CDLL:
        loader = getattr(ctypes, "WinDLL", ctypes.CDLL)
        sdk = load_library(loader, library_file, ("mirao52e",), "install Imagine Optic's SDK (Windows only)")
        # The SDK's boolean is one byte. As c_char it would come back as bytes, which are true even for 0.
        for name in ("mro_open", "mro_close"):
            declare(sdk, name, c_byte, POINTER(c_int))
        for name in ("mro_applyCommand", "mro_applySmoothCommand"):
            declare(sdk, name, c_byte, POINTER(c_double), c_byte, POINTER(c_int))
        declare(sdk, "mro_setMonitoringEnabled", c_byte, c_byte, POINTER(c_int))
        return sdk

    def __init__(
        self,
        serial: str = "",
        library_file: str | Path | None = None,
        smooth: bool = True,
        positions: np.ndarray | None = None,
    ) -> None:
        self.name = f"Mirao 52e {serial}".strip()
        self.positions = vendor_layout("mirao", _ACTUATORS) if positions is None else positions
        if len(self.positions) != _ACTUATORS:
            raise InputError(f"the layout has {len(self.positions)} actuators, but a Mirao has {_ACTUATORS}")
        self._sdk = self.load_sdk(library_file)
        self._apply = (
            self._sdk.mro_applySmoothCommand if check_flag(smooth, "smooth") else self._sdk.mro_applyCommand
        )
        with self._opening():
            _call(self._sdk.mro_open)
            self._open = True
            # Without monitoring, a locked or unplugged mirror is not reported.
            _call(self._sdk.mro_setMonitoringEnabled, True)
        _LOG.warning("%s will go to zero on closing, whatever safe_state says.", self.name)

    def _send(self, command: np.ndarray) -> None:
        _call(self._apply, command.ctypes.data_as(POINTER(c_double)), False)

    def _close(self) -> None:
        if self._open:
            _call(self._sdk.mro_close)


def _call(function: Any, *arguments: Any) -> None:
    status = c_int()
    if not function(*arguments, byref(status)):
        raise RuntimeError(f"{_CAUSES.get(status.value, 'the SDK reports an error')} (code {status.value})")
