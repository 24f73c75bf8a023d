"""Boston Micromachines mirrors, through their SDK."""

from pathlib import Path
from typing import Any

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.control.devices import MirrorLimits
from aosense.errors import InputError
from aosense_drivers.base import MirrorDriver
from aosense_drivers.bmc_sdk import mirror_class
from aosense_drivers.sdk import check_flag, vendor_layout


class BmcMirror(MirrorDriver):
    """Deflection goes as the voltage squared, so a command u is sent as sqrt((u + 1) / 2) of full voltage.

    first_channel: where this mirror starts, on a driver with more channels than it has actuators.
    max_neighbour_voltage: the largest difference between adjacent actuators, over the full voltage.
    power_down: on closing, go to 0 V in place of staying in the safe state.
    library_file: use this C library, and not the SDK's Python module.
    """

    keeps_shape_when_reopened = False
    linearised = True
    _open = False

    @staticmethod
    def load_sdk(module_folder: str | Path | None = None, library_file: str | Path | None = None) -> Any:
        return mirror_class(module_folder, library_file)

    def __init__(
        self,
        serial: str,
        module_folder: str | Path | None = None,
        first_channel: int | None = None,
        max_neighbour_voltage: float | None = None,
        power_down: bool = False,
        positions: np.ndarray | None = None,
        library_file: str | Path | None = None,
    ) -> None:
        self.name = f"Boston Micromachines {serial}"
        self._power_down = check_flag(power_down, "power_down")
        if max_neighbour_voltage is not None:
            share = number_within(max_neighbour_voltage, "max_neighbour_voltage", 0.05, 1.0)
            # The square root is steepest at 0 V. A bound that holds there holds everywhere.
            self.limits = MirrorLimits(max_neighbour_difference=2 * share**2)
        new_mirror = self.load_sdk(module_folder, library_file)
        with self._opening():
            self._device = new_mirror()
            self._check(self._device.open_dm(str(serial)))
            self._open = True
            self._channels = self._device.num_actuators()
            self.positions = vendor_layout("bmc", self._channels) if positions is None else positions
            spare = self._channels - len(self.positions)
            if spare < 0 or (spare and first_channel is None):
                raise InputError(
                    f"the layout has {len(self.positions)} actuators, but the driver of {self.name} has "
                    f"{self._channels} channels" + (": give first_channel" if spare > 0 else "")
                )
            self._first = integer_within(first_channel or 0, "first_channel", 0, spare)

    def _check(self, code: int) -> None:
        if code:
            raise RuntimeError(f"{self._device.error_string(code)} (code {code})")

    def _send(self, command: np.ndarray) -> None:
        levels = np.zeros(self._channels)
        levels[self._first : self._first + len(command)] = np.sqrt((command + 1) / 2)
        self._check(self._device.send_data(levels.tolist()))

    def _close(self) -> None:
        if self._open:
            try:
                if self._power_down:
                    self._check(self._device.send_data([0.0] * self._channels))
            finally:
                self._check(self._device.close_dm())
