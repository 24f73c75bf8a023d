"""Thorlabs' DMP40 and DMH40 bimorph mirrors, through the TLDFM library."""

import ctypes
import logging
import math
import os
from ctypes import POINTER, byref, c_char_p, c_double, c_int32, c_uint16, c_uint32
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aosense.errors import DeviceError, InputError
from aosense_drivers.base import MirrorDriver
from aosense_drivers.sdk import BITS, check_flag, choose_serial, declare, load_library, vendor_layout

_LOG = logging.getLogger(__name__)
# VISA's types. Its boolean has 16 bits, and a status below zero is an error, above zero a warning.
_Status, _Session, _Boolean = c_int32, c_uint32, c_uint16
_TEXT_BYTES = 512  # the header's longest text, an error message
_SEGMENTS_ONLY = 0  # T_MIRROR in the header: not the tilt arms
_NONE_FOUND = _Status(0xBFFF0011).value


class _Listed(NamedTuple):
    model: str
    free: bool
    resource: bytes


class ThorlabsMirror(MirrorDriver):
    """Commands of -1 and 1 are the lowest and highest voltages that the mirror reports. Tilt arms stay put.

    serial: needed if there is more than one mirror.
    hysteresis_compensation: turn the vendor's own on or off. By default it is left as it is.
    """

    keeps_shape_when_reopened = False
    name = "the Thorlabs mirror"
    _session = 0

    @staticmethod
    def load_sdk(library_file: str | Path | None = None) -> ctypes.CDLL:
        visa = os.environ.get("VXIPNPPATH64" if BITS == 64 else "VXIPNPPATH")
        sdk = load_library(
            getattr(ctypes, "WinDLL", ctypes.CDLL),
            library_file,
            (f"TLDFM_{BITS}",),
            "install Thorlabs' deformable mirror software (Windows only)",
            folder=Path(visa, "Win64" if BITS == 64 else "WinNT", "Bin") if visa else None,
        )
        texts = (c_char_p, c_char_p, c_char_p)
        for name, *arguments in (
            ("get_device_count", _Session, POINTER(c_uint32)),
            ("get_device_information", _Session, c_uint32, *texts, POINTER(_Boolean), c_char_p),
            ("init", c_char_p, _Boolean, _Boolean, POINTER(_Session)),
            ("get_segment_count", _Session, POINTER(c_uint32)),
            ("get_segment_minimum", _Session, POINTER(c_double)),
            ("get_segment_maximum", _Session, POINTER(c_double)),
            ("set_segment_voltages", _Session, POINTER(c_double)),
            ("enable_hysteresis_compensation", _Session, c_uint32, _Boolean),
            ("error_message", _Session, _Status, c_char_p),
            ("close", _Session),
        ):
            declare(sdk, f"TLDFM_{name}", _Status, *arguments)
        return sdk

    def __init__(
        self,
        serial: str | None = None,
        library_file: str | Path | None = None,
        hysteresis_compensation: bool | None = None,
        positions: np.ndarray | None = None,
    ) -> None:
        if hysteresis_compensation is not None:
            check_flag(hysteresis_compensation, "hysteresis_compensation")
        self._sdk = sdk = self.load_sdk(library_file)
        self._warned: set[int] = set()
        with self._opening():
            self._connect(serial)
            count, low, high = c_uint32(), c_double(), c_double()
            self._check(sdk.TLDFM_get_segment_count(self._session, byref(count)))
            self.positions = vendor_layout("thorlabs", count.value) if positions is None else positions
            # The SDK takes no length: it would read past the end of a short command.
            if len(self.positions) != count.value:
                raise InputError(
                    f"the layout has {len(self.positions)} actuators, but {self.name} has {count.value}"
                )
            self._check(sdk.TLDFM_get_segment_minimum(self._session, byref(low)))
            self._check(sdk.TLDFM_get_segment_maximum(self._session, byref(high)))
            if not 0 < high.value - low.value < math.inf:
                raise DeviceError(f"{self.name} reports a range of {low.value:g} to {high.value:g} V")
            self._range_v = (low.value, high.value)
            if hysteresis_compensation is not None:
                enable = sdk.TLDFM_enable_hysteresis_compensation
                self._check(enable(self._session, _SEGMENTS_ONLY, hysteresis_compensation))

    def _connect(self, wanted: str | None) -> None:
        listed = self._list()
        serial = choose_serial(wanted, listed, "Thorlabs mirror")
        self.name = f"Thorlabs {listed[serial].model} {serial}"
        if not listed[serial].free:
            raise DeviceError(
                f"{self.name} is in use: close Thorlabs' own program, or whatever else holds it"
            )
        session = _Session()
        # Ask who it is, but do not reset it: that would move the segments and the tilt arms.
        self._check(self._sdk.TLDFM_init(listed[serial].resource, True, False, byref(session)))
        self._session = session.value

    def _list(self) -> dict[str, _Listed]:
        """The mirrors on USB, by serial number."""
        count, listed = c_uint32(), {}
        if (status := self._sdk.TLDFM_get_device_count(0, byref(count))) == _NONE_FOUND:
            return {}
        self._check(status)
        for index in range(count.value):
            maker, model, serial, resource = (ctypes.create_string_buffer(_TEXT_BYTES) for _ in range(4))
            free = _Boolean()
            ask = self._sdk.TLDFM_get_device_information
            self._check(ask(0, index, maker, model, serial, byref(free), resource))
            listed[_text(serial.value)] = _Listed(_text(model.value), bool(free.value), resource.value)
        return listed

    def _check(self, status: int) -> None:
        if status == 0 or status in self._warned:
            return
        text = ctypes.create_string_buffer(_TEXT_BYTES)
        self._sdk.TLDFM_error_message(self._session, status, text)
        message = f"{_text(text.value) or 'no reason given'} (code 0x{status & 0xFFFFFFFF:08X})"
        if status < 0:
            raise RuntimeError(message)
        self._warned.add(status)
        _LOG.warning("%s warns: %s", self.name, message)

    def _send(self, command: np.ndarray) -> None:
        volts = np.interp(command, (-1, 1), self._range_v)
        self._check(
            self._sdk.TLDFM_set_segment_voltages(self._session, volts.ctypes.data_as(POINTER(c_double)))
        )

    def _close(self) -> None:
        if self._session:
            self._check(self._sdk.TLDFM_close(self._session))


def _text(raw: bytes) -> str:
    return raw.decode(errors="replace").strip()
