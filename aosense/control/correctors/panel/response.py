"""The phase that a panel makes of the one that it is sent, and the pattern that allows for it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aosense.control.correctors.panel.surface import panel_axes

_LEVELS = 4096


def grating_rad(shape: tuple[int, int], cycles: np.ndarray | tuple[float, float]) -> np.ndarray:
    """The phase of a grating, which is wrapped only as far as float32 needs."""
    along, down = (
        (2 * np.pi * (each * axis % 1)).astype(np.float32)
        for each, axis in zip(cycles, panel_axes(shape), strict=True)
    )
    return along + down[:, None]


@dataclass(frozen=True)
class Response:
    """Sent a share t of a wave, the panel makes `depth` t + `bow` t (1 - t) waves."""

    depth: float = 1.0
    bow: float = 0.0

    def made_waves(self, share: np.ndarray) -> np.ndarray:
        return share * (self.depth + self.bow * (1 - share))

    @cached_property
    def _table(self) -> np.ndarray:
        """A shallow panel loses least if the phases that it lacks are rounded to either end of its range."""
        shares = np.linspace(0, 1 - 1 / _LEVELS, _LEVELS)
        wanted = shares - max(1 - self.depth, 0) / 2
        return (2 * np.pi * np.interp(wanted, self.made_waves(shares), shares)).astype(np.float32)

    def pattern(self, phase_rad: np.ndarray) -> np.ndarray:
        """What to send, from 0 to under 2 pi, for the panel to make this phase."""
        return self._table[
            np.rint(phase_rad * np.float32(_LEVELS / (2 * np.pi))).astype(np.int32) & (_LEVELS - 1)
        ]
