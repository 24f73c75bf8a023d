"""The one place that sends patterns to a spatial light modulator."""

import time
from typing import Any

import numpy as np

from aosense.checks import real_array
from aosense.control.calibration import Calibration
from aosense.control.config import ModulatorConfig
from aosense.control.correctors.guard import Guard
from aosense.control.correctors.panel.calibrated import MODES, Panel
from aosense.control.correctors.panel.surface import Surface
from aosense.control.devices import MirrorLimits, Modulator
from aosense.control.registry import panel_of
from aosense.errors import DeviceError, InputError


class GuardedModulator(Guard):
    """A command is a vector of modes: see `Panel`. Without a calibration there is none to show.

    shown: the pattern that the driver was last sent, which is never changed afterwards.
    own_rad: the user's pattern. It is shown, with the correction, whenever nothing is being measured.
    """

    kind, exact = "modulator", True

    def __init__(self, device: Modulator, config: ModulatorConfig) -> None:
        self.shape, self.pitch_m = panel_of(device, config)
        self.grey_falls = bool(getattr(device, "grey_falls", False))
        super().__init__(device, config, np.column_stack([np.arange(MODES), np.zeros(MODES)]), MirrorLimits())
        self.panel: Panel | None = None
        self.shown: np.ndarray = np.zeros(self.shape, np.float32)
        self.own_rad: np.ndarray | None = None
        self._lasting_flat: Surface | None = None
        self._sensing, self._shows_own = 0, False

    def adopt(self, calibration: Calibration) -> bool:
        """The modes are another beam's now, so the shapes in hand are written in the new ones."""
        panel = calibration.panel
        assert panel is not None
        held = self.lasting(self.held) if self.held.any() else None
        flat = self.zeros if self._lasting_flat is None else panel.command_for(self._lasting_flat)
        correction = self.zeros if held is None else panel.command_for(held) - flat
        self.panel, self.flat, self._in_flat, self._in_step = panel, flat, self.zeros, False
        self.set(flat=flat, correction=correction, offset=self.zeros, diversity=self.zeros)
        return True

    def show_next_with(self, panel: Panel | None) -> None:
        """For calibration, which learns the panel as it corrects. The channels are left as they are."""
        self.panel, self._in_step = panel, False

    def longer_exposures(self, defocus_rad: np.ndarray) -> list[int]:
        return self.panel.longer_exposures(defocus_rad) if self.panel else [1] * len(defocus_rad)

    def lasting(self, command: np.ndarray) -> Surface | None:
        return self.panel.surface(command) if self.panel else None

    def set_flat(self, command: Any, correction: Any = None, lasting: Surface | None = None) -> None:
        if lasting is not None:
            command, correction = self.panel.command_for(lasting) if self.panel else self.zeros, None
        super().set_flat(command, correction)
        self._lasting_flat = lasting or self.lasting(self.flat)

    def set_own_pattern(self, phase_rad: Any) -> None:
        """None goes back to the carrier."""
        if phase_rad is not None:
            phase_rad = (real_array(phase_rad, "the pattern", ndim=2) % (2 * np.pi)).astype(np.float32)
            if phase_rad.shape != self.shape:
                raise InputError(
                    f"the pattern's size is wrong: it is {phase_rad.shape[1]} x {phase_rad.shape[0]} pixels, "
                    f"but {self.name} is {self.shape[1]} wide and {self.shape[0]} high"
                )
        self.own_rad, self.hides_spot, self._in_step = phase_rad, phase_rad is not None, False
        self.set()

    def set_sensing(self, begins: bool, send: bool) -> None:
        self._sensing += 1 if begins else -1
        if send and self.own_rad is not None and not self._retired:
            self.set()

    def show(self, pattern_rad: np.ndarray) -> None:
        """Send a pattern as it is, for calibration. The next `set` goes back to the channels."""
        with self._lock:
            if self._retired:
                raise DeviceError("the modulator has been closed")
            self._in_step = False
            self.moves += 1
            self._device.show(pattern_rad.copy())
            self.shown = pattern_rad
            if self._config.settle_s:
                time.sleep(self._config.settle_s)

    def _send(self, command: np.ndarray) -> None:
        own = self.own_rad is not None and not self._sensing
        if self._in_step and own == self._shows_own and np.array_equal(command, self.command):
            return
        if self.panel is not None:
            self.show(self.panel.pattern(command, self.own_rad if own else None))
        elif self.shown.any():  # It takes off a test pattern of ours, but leaves another program's picture.
            self.show(np.zeros(self.shape, np.float32))
        command.flags.writeable = False
        self.command, self._shows_own, self._in_step = command, own, True

    def _go_to_safe_state(self) -> None:
        if self._config.safe_state != "zero":
            super()._go_to_safe_state()
        elif self.shown.any() or not self.moves:
            self.rest_on(self.zeros)
            self.show(np.zeros(self.shape, np.float32))

    def take_over(self, device: Modulator) -> None:
        if str(device.name) != self.name or tuple(device.shape) != self.shape:
            raise InputError(f"the modulator is now {device.name!r}, not {self.name!r}: open the bench again")
        self._device, self._in_step = device, False
