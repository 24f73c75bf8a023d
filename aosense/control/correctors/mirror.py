"""The one place that sends commands to a mirror."""

import time
from collections.abc import Callable

import numpy as np

from aosense.checks import real_array
from aosense.control.config import MirrorConfig
from aosense.control.correctors.guard import CHANNELS, HELD_CHANNELS, Guard
from aosense.control.devices import Mirror
from aosense.errors import InputError

__all__ = ["CHANNELS", "HELD_CHANNELS", "GuardedMirror"]

_RELAX_SWINGS = 40
_RELAX_LOAD = 0.95


class GuardedMirror(Guard):
    kind, exact = "mirror", False

    def __init__(self, device: Mirror, config: MirrorConfig) -> None:
        positions = real_array(device.positions, "the mirror's positions", ndim=2)
        super().__init__(device, config, positions, config.limits)

    def relax(self, check_stop: Callable[[], None]) -> None:
        """Swing every actuator about zero, less each time, so that hysteresis forgets the shapes before.

        It ends on the flat, even if `check_stop` raises. A flat is first found from zero, and a mirror with
        hysteresis makes it again only by the same way.
        """
        together = np.ones(self.actuators)
        together *= _RELAX_LOAD / self.held_bounds.load(together)
        try:
            for left in range(_RELAX_SWINGS, -1, -1):
                check_stop()
                self.rest_on(together * (-1) ** left * left / _RELAX_SWINGS)
        finally:
            self.rest_on(self.flat)

    def take_over(self, device: Mirror) -> None:
        if str(device.name) != self.name or len(device.positions) != self.actuators:
            raise InputError(f"the mirror is now {device.name!r}, not {self.name!r}: open the bench again")
        self._device, self._in_step = device, False
        if not getattr(device, "keeps_shape_when_reopened", True):
            self.command = self.zeros

    def _send(self, command: np.ndarray) -> None:
        if self._in_step and np.array_equal(command, self.command):
            return
        waypoints = self.bounds.ramp(self.command, command)
        if not self._in_step and not np.array_equal(command, self.command):
            # A send that failed or was interrupted may have arrived. This is within a step either way.
            waypoints.insert(0, self.command)
        self._in_step = False
        self.moves += 1
        for waypoint in waypoints:
            self._device.send(waypoint.copy())
            waypoint.flags.writeable = False
            self.command = waypoint
            if self._config.settle_s:
                time.sleep(self._config.settle_s)
        self._in_step = True
