"""ALPAO mirrors, through the C interface of their SDK. Its Python binding is tied to one Python version."""

import ctypes
import logging
from ctypes import POINTER, byref, c_char_p, c_double, c_int, c_size_t, c_uint32, c_void_p
from pathlib import Path

import numpy as np

from aosense.errors import DeviceError, InputError
from aosense_drivers.base import MirrorDriver
from aosense_drivers.sdk import check_flag, declare, load_library, vendor_layout

_LOG = logging.getLogger(__name__)
_SUCCESS = 0
# No C++ exception may cross ctypes, a send must wait for the transfer, and none may wait for a trigger.
_MODES = (b"UseException", b"SyncMode", b"TriggerIn")


class AlpaoMirror(MirrorDriver):
    """The SDK's commands are ours: -1 to 1, neutral at 0.

    reset_on_close: go to zero on closing, in place of staying in the safe state.
    """

    _handle = None

    @staticmethod
    def load_sdk(library_file: str | Path | None = None) -> ctypes.CDLL:
        sdk = load_library(ctypes.CDLL, library_file, ("ASDK", "asdk"), "install ALPAO's SDK (ASDK)")
        declare(sdk, "asdkInit", c_void_p, c_char_p)
        declare(sdk, "asdkGet", c_int, c_void_p, c_char_p, POINTER(c_double))
        declare(sdk, "asdkSet", c_int, c_void_p, c_char_p, c_double)
        declare(sdk, "asdkSend", c_int, c_void_p, POINTER(c_double))
        declare(sdk, "asdkRelease", c_int, c_void_p)
        declare(sdk, "asdkGetLastError", c_int, POINTER(c_uint32), c_char_p, c_size_t)
        return sdk

    def __init__(
        self,
        serial: str,
        library_file: str | Path | None = None,
        positions: np.ndarray | None = None,
        reset_on_close: bool = False,
    ) -> None:
        check_flag(reset_on_close, "reset_on_close")
        self.name = f"ALPAO {serial}"
        self._sdk = self.load_sdk(library_file)
        with self._opening():
            self._errors()
            self._handle = self._sdk.asdkInit(str(serial).encode())
            # A handle comes back even when the mirror's configuration is missing.
            if (errors := self._errors()) or not self._handle:
                raise DeviceError(
                    f"{self.name} did not open: {errors or 'no reason given'}. Check its power, and that "
                    f"{serial} and {serial}.acfg are in the folder that ACECFG names"
                )
            # Left to itself, the SDK zeroes the mirror as it lets go.
            refused = self._sdk.asdkSet(self._handle, b"ResetOnClose", float(reset_on_close)) != _SUCCESS
            self.keeps_shape_when_reopened = not (refused or reset_on_close)
            if refused and not reset_on_close:
                _LOG.warning(
                    "%s will go to zero on closing, whatever safe_state says: its SDK lacks ResetOnClose.",
                    self.name,
                )
            for key in _MODES:
                # An interface that lacks a mode refuses it, which does no harm.
                self._sdk.asdkSet(self._handle, key, 0.0)
            self._errors()
            count = c_double()
            self._check(self._sdk.asdkGet(self._handle, b"NbOfActuator", byref(count)))
            self.positions = vendor_layout("alpao", int(count.value)) if positions is None else positions
            # asdkSend takes no length: it would read past the end of a short command.
            if len(self.positions) != count.value:
                raise InputError(
                    f"the layout has {len(self.positions)} actuators, but {self.name} has {count.value:g}"
                )

    def _errors(self) -> str:
        """Empty the SDK's stack of errors."""
        messages = []
        for _ in range(16):
            code, text = c_uint32(), ctypes.create_string_buffer(512)
            self._sdk.asdkGetLastError(byref(code), text, len(text) - 1)
            message = text.value.decode(errors="replace").strip()
            if not code.value or message.lower().startswith("no error"):
                break
            messages.append(f"{message} (code {code.value})")
        return "; ".join(dict.fromkeys(messages))

    def _check(self, status: int) -> None:
        if status != _SUCCESS:
            raise RuntimeError(self._errors() or f"status {status}")

    def _send(self, command: np.ndarray) -> None:
        self._check(self._sdk.asdkSend(self._handle, command.ctypes.data_as(POINTER(c_double))))

    def _close(self) -> None:
        # No reset: the mirror has just been put in the safe state that the bench file asks for.
        if self._handle:
            self._check(self._sdk.asdkRelease(self._handle))
