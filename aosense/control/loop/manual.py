"""The operator's offsets, and the way back from each change of the mirror."""

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.control.bench import Bench
from aosense.control.calibration import Calibration
from aosense.control.config import zernike_terms
from aosense.control.correctors.guard import HELD_CHANNELS
from aosense.errors import InputError

_UNDO_DEPTH = 100


class _Earlier(NamedTuple):
    channels: dict[str, np.ndarray]
    zernike_m: Mapping[int, float]
    pokes: Mapping[int, float]


class Manual:
    """zernike_m, pokes: what the mirror's offset channel is made of. They are replaced, never changed."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._earlier: deque[_Earlier] = deque(maxlen=_UNDO_DEPTH)
        self.zernike_m: Mapping[int, float] = {}
        self.pokes: Mapping[int, float] = {}

    @property
    def can_undo(self) -> bool:
        return bool(self._earlier)

    def forget(self) -> None:
        self._earlier.clear()

    @contextmanager
    def undoable(self, always: bool = False) -> Iterator[None]:
        """Remember the mirror's shape if the block changes it, or `always`."""
        if (mirror := self._bench.mirror) is None:
            yield
            return
        before = _Earlier({name: mirror.channels[name] for name in HELD_CHANNELS}, self.zernike_m, self.pokes)
        held = mirror.held
        yield
        if not mirror.channels["offset"].any():
            self.zernike_m, self.pokes = {}, {}
        if always or not np.array_equal(held, mirror.held):
            self._earlier.append(before)

    def undo(self) -> None:
        self._bench.set_mirror(**self._earlier[-1].channels)
        _, self.zernike_m, self.pokes = self._earlier.pop()

    def set_offsets(
        self,
        zernike_m: Mapping[int, float] | None,
        pokes: Mapping[int, float] | None,
        calibration: Calibration | None,
    ) -> None:
        """None keeps what is there."""
        offset = np.zeros(self._bench.require_mirror().actuators)
        zernike_m = self.zernike_m if zernike_m is None else zernike_terms(zernike_m, "an offset")
        pokes = dict(self.pokes if pokes is None else pokes)
        for actuator, size in pokes.items():
            index = integer_within(actuator, "an actuator", 0, len(offset) - 1)
            offset[index] = number_within(size, "a poke", -2.0, 2.0)
        if any(zernike_m.values()):
            if calibration is None:
                raise InputError("Zernike offsets need a calibration")
            offset += calibration.command_for(zernike_m)
        with self.undoable():
            self._bench.set_mirror(offset=offset)
            self.zernike_m, self.pokes = zernike_m, pokes
