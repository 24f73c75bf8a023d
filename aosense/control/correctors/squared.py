"""A mirror whose deflection goes as the voltage squared, made to look linear."""

from math import sqrt

import numpy as np

from aosense.control.config import MirrorConfig
from aosense.control.devices import Mirror, MirrorLimits
from aosense.control.limits import checked_command
from aosense.errors import InputError

_SMALLEST_LIMIT = 1e-3


class SquaredMirror:
    """Wraps a driver that runs from 0 V at -1 to full voltage at 1. A command u gets bias sqrt(1 + u) of it.

    The limits of the bench and of the driver were set for the voltage. `limits` holds commands to a part
    of their range in which all of those are still kept.
    """

    def __init__(self, device: Mirror, config: MirrorConfig) -> None:
        if getattr(device, "linearised", False):
            raise InputError(
                f'the driver of {device.name} already takes the square root: leave response "linear"'
            )
        self._device, self._bias = device, config.bias_voltage
        self._voltage_limits = config.limits.within(getattr(device, "limits", None))
        self.limits = _linear_limits(self._voltage_limits, self._bias)
        self.positions = device.positions
        self.keeps_shape_when_reopened = getattr(device, "keeps_shape_when_reopened", True)
        # A command now means another voltage, so what was measured without this must not be taken for it.
        self.name = f"{device.name}, squared about {self._bias:g}"

    def send(self, command: np.ndarray) -> None:
        command, reach = checked_command(command, len(self.positions)), self.limits.max_command
        if (size := np.abs(command).max()) > reach * (1 + 1e-9):
            raise InputError(
                f"a command's magnitude is {size:.6g}, above the {reach:g} that {self.name} takes"
            )
        sent = 2 * self._bias * np.sqrt(1 + np.clip(command, -reach, reach)) - 1
        self._device.send(np.clip(sent, -self._voltage_limits.max_command, self._voltage_limits.max_command))

    def close(self) -> None:
        self._device.close()


def _linear_limits(limits: MirrorLimits, bias: float) -> MirrorLimits:
    low, high = (1 - limits.max_command) / 2, (1 + limits.max_command) / 2
    reach = min((high / bias) ** 2 - 1, 1 - (low / bias) ** 2, limits.max_command)
    if reach < _SMALLEST_LIMIT:
        raise InputError(
            f"bias_voltage must lie between {low:g} and {high:g}, which a max_command of "
            f"{limits.max_command:g} allows"
        )
    # About half voltage, what is sent is never larger than the command. About any other, zero is not zero.
    if bias != 0.5 and (limits.max_sum or limits.max_sum_squares):
        raise InputError(
            "max_sum and max_sum_squares count from half voltage, so they need bias_voltage = 0.5"
        )

    def difference(name: str) -> float | None:
        """The square root is steepest at the lowest command. A bound that holds there holds everywhere."""
        if (limit := getattr(limits, name)) is None:
            return None
        allowed = (sqrt(1 - reach) + limit / (2 * bias)) ** 2 - (1 - reach)
        if allowed < _SMALLEST_LIMIT:
            raise InputError(f"near 0 V a {name} of {limit:g} leaves no room to move: lower max_command")
        return min(allowed, 2.0)

    steps = difference("max_step"), difference("max_neighbour_difference")
    return MirrorLimits(reach, *steps, limits.max_sum, limits.max_sum_squares)
