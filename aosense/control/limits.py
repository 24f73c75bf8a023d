"""A mirror's limits as a set of allowed commands, and the way into that set."""

from dataclasses import dataclass, replace
from math import ceil, inf, sqrt
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from aosense.checks import real_array
from aosense.control.devices import MirrorLimits
from aosense.errors import InputError

# Rounding must never carry a command that sits on a limit across it.
_MARGIN = 1 - 1e-9
_SMOOTHING_SWEEPS = 200


def checked_command(value: Any, actuators: int, name: str = "a mirror command") -> np.ndarray:
    """A read-only float64 copy of `value`, which must be one finite number for each actuator."""
    command = real_array(value, name, ndim=1)
    if len(command) != actuators:
        raise InputError(f"{name} has {len(command)} values, but the mirror has {actuators} actuators")
    if np.abs(command).max() > 1e6:
        raise InputError(f"{name} reaches {np.abs(command).max():g}: commands run from -1 to 1")
    return command


def pitch_of(positions: np.ndarray) -> float:
    """The usual distance from an actuator to its nearest neighbour."""
    return float(np.median(KDTree(positions).query(positions, k=2)[0][:, 1]))


def neighbour_pairs(positions: np.ndarray) -> np.ndarray:
    """[pair, 2] indices of adjacent actuators, diagonal ones included."""
    if len(positions) < 2:
        return np.empty((0, 2), int)
    return KDTree(positions).query_pairs(1.5 * pitch_of(positions), output_type="ndarray")


@dataclass(frozen=True, eq=False)
class Bounds:
    """The allowed commands. The set is convex and holds zero, so a ramp between two members stays in it."""

    reach: np.ndarray
    pairs: np.ndarray
    difference: np.ndarray
    total: float
    norm: float
    step: float

    @classmethod
    def of(cls, limits: MirrorLimits, positions: np.ndarray) -> Self:
        pairs = neighbour_pairs(positions if limits.max_neighbour_difference else positions[:0])
        return cls(
            reach=np.full(len(positions), limits.max_command),
            pairs=pairs,
            difference=np.full(len(pairs), (limits.max_neighbour_difference or inf) * _MARGIN),
            total=(limits.max_sum or inf) * _MARGIN,
            norm=sqrt(limits.max_sum_squares or inf) * _MARGIN,
            step=(limits.max_step or inf) * _MARGIN,
        )

    def _differences(self, commands: np.ndarray) -> np.ndarray:
        return commands[..., self.pairs[:, 0]] - commands[..., self.pairs[:, 1]]

    def load(self, command: np.ndarray) -> float:
        """The largest share of any limit that `command` uses. It is allowed up to 1."""
        sizes = np.abs(command)
        loads = [(sizes / self.reach).max()]
        if len(self.pairs):
            loads.append((np.abs(self._differences(command)) / self.difference).max())
        if self.total < inf or self.norm < inf:
            loads += [sizes.sum() / self.total, np.linalg.norm(command) / self.norm]
        return float(max(loads))

    def touching(self, command: np.ndarray) -> np.ndarray:
        """True for each actuator that is at a limit. A limit on the total drive holds them all."""
        near = 1 - 1e-3
        touching = np.abs(command) >= near * self.reach
        if len(self.pairs):
            touching[self.pairs[np.abs(self._differences(command)) >= near * self.difference]] = True
        if self.total < inf or self.norm < inf:
            touching |= (
                np.abs(command).sum() >= near * self.total or np.linalg.norm(command) >= near * self.norm
            )
        return touching

    def leaving_room_for(self, commands: np.ndarray) -> Self:
        """The commands to which any row of `commands`, each with a load under 1, can still be added."""
        return replace(
            self,
            reach=self.reach - np.abs(commands).max(axis=0),
            difference=self.difference - np.abs(self._differences(commands)).max(axis=0),
            total=self.total - np.abs(commands).sum(axis=1).max(),
            norm=self.norm - np.linalg.norm(commands, axis=1).max(),
        )

    def limit(self, command: np.ndarray) -> np.ndarray:
        """An allowed command near `command`; the same values if it is allowed."""
        if self.load(command) <= 1:
            return command.astype(float)
        limited = np.clip(command, -self.reach, self.reach)
        # Easing only the steep pairs keeps the rest of the shape, which scaling alone would shrink.
        for _ in range(_SMOOTHING_SWEEPS):
            differences = self._differences(limited)
            excess = differences - np.clip(differences, -self.difference, self.difference)
            if np.abs(excess).max(initial=0.0) < 1e-5:
                break
            np.subtract.at(limited, self.pairs[:, 0], excess / 8)
            np.add.at(limited, self.pairs[:, 1], excess / 8)
            limited = np.clip(limited, -self.reach, self.reach)
        load = self.load(limited)
        return limited if load <= 1 else limited * (_MARGIN / load)

    def ramp(self, start: np.ndarray, end: np.ndarray) -> list[np.ndarray]:
        """The commands that lead from `start` to `end` within the step limit. The last is `end`.

        A `start` that newly tightened limits have left outside comes in step by step as well.
        """
        sends = max(1, ceil(np.abs(end - start).max() / self.step))
        if sends == 1:
            return [end]
        between = (start + (end - start) * (send / sends) for send in range(1, sends))
        reach = np.maximum(self.reach, np.abs(start))
        return [*(np.clip(command, -reach, reach) for command in between), end]
