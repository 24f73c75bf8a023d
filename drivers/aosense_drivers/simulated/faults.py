"""Device faults that begin and end at any frame. The mirror's bench and the modulator's share them."""

import threading
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from aosense.control.config.simulation import ScheduledFault, SimulatedFault
from aosense.errors import DeviceError

LATE_FRAMES = 3
GLARE = 300.0  # how many times brighter the light of a saturated camera is


class Faults:
    """Which faults are active. The clock is the camera's count of grabs, with those that failed."""

    def __init__(self, schedule: Sequence[ScheduledFault]) -> None:
        self._schedule, self._grabs = schedule, 0
        self.active = self._scheduled()
        self.on_change: Callable[[], None] = lambda: None
        self.lock = threading.RLock()

    def _scheduled(self) -> frozenset[SimulatedFault]:
        return frozenset(fault.kind for fault in self._schedule if fault.covers(self._grabs))

    def switch(self, kind: SimulatedFault, active: bool) -> None:
        with self.lock:
            if active != (kind in self.active):
                self.active ^= {kind}
                self.on_change()

    def count_grab(self) -> None:
        """The schedule acts only where a fault begins or ends, so a switch by hand holds until then."""
        before = self._scheduled()
        self._grabs += 1
        after = self._scheduled()
        for kind in sorted(before ^ after):
            self.switch(kind, kind in after)

    @property
    def brightness(self) -> float:
        """The light that reaches the camera, as a multiple of the usual."""
        if SimulatedFault.BLOCKED_BEAM in self.active:
            return 0.0
        return GLARE if SimulatedFault.SATURATED_CAMERA in self.active else 1.0


class FaultSwitches:
    """The part of `aosense.control.devices.Truth` that is the same on every bench."""

    _faults: Faults

    @property
    def faults(self) -> frozenset[SimulatedFault]:
        return self._faults.active

    def set_fault(self, kind: SimulatedFault | str, active: bool = True) -> None:
        self._faults.switch(SimulatedFault.named(kind), bool(active))


class Readout:
    """Between the sensor and the computer. `look` moves on to the present light, and `expose` records it."""

    def __init__(self, faults: Faults, look: Callable[[], None], expose: Callable[[], np.ndarray]) -> None:
        self._faults, self._look, self._expose = faults, look, expose
        self._on_the_way: deque[np.ndarray] = deque()
        self._last: np.ndarray | None = None

    def restart(self) -> None:
        """A new region restarts the stream, since the old frames no longer fit."""
        self._on_the_way.clear()
        self._last = None

    def grab(self) -> np.ndarray:
        try:
            return self._deliver(self._faults.active)
        finally:
            self._faults.count_grab()

    def _deliver(self, active: frozenset[SimulatedFault]) -> np.ndarray:
        if SimulatedFault.DEAD_CAMERA in active:
            raise DeviceError("the simulated camera does not answer")
        if SimulatedFault.LATE_CAMERA not in active:
            self._on_the_way.clear()
        elif not self._on_the_way:
            # The backlog is of the light that was last seen, with noise of its own.
            self._on_the_way.extend(self._expose() for _ in range(LATE_FRAMES))
        # The bench goes on drifting behind a frozen camera.
        self._look()
        self._on_the_way.append(self._expose())
        frame = self._on_the_way.popleft()
        if SimulatedFault.FROZEN_CAMERA not in active or self._last is None:
            self._last = frame
        return self._last


class Amplifier:
    """Between the computer and a corrector: a mirror's actuators, or a panel's rows of pixels.

    move: is given what really drives the corrector, whenever that may have changed.
    """

    def __init__(self, faults: Faults, rest: np.ndarray, move: Callable[[np.ndarray], None]) -> None:
        self._faults, self._move = faults, move
        self._rest = self._asked = self._driven = rest
        faults.on_change = self._follow_faults

    def send(self, drive: np.ndarray, device: str) -> None:
        with self._faults.lock:
            if SimulatedFault.DEAD_CORRECTOR in self._faults.active:
                raise DeviceError(f"the {device} does not answer")
            self._asked = drive
            self._driven = self._drive()
            self._move(self._driven)

    def _follow_faults(self) -> None:
        drive = self._drive()
        if not np.array_equal(drive, self._driven):
            self._driven = drive
            self._move(drive)

    def _drive(self) -> np.ndarray:
        active = self._faults.active
        if SimulatedFault.UNPOWERED_CORRECTOR in active:
            return self._rest
        if SimulatedFault.DEAF_CORRECTOR in active:
            return self._driven
        drive = -self._asked if SimulatedFault.REVERSED_CORRECTOR in active else self._asked
        if SimulatedFault.STUCK_ACTUATORS in active:
            half = (len(drive) + 1) // 2
            return np.concatenate([self._driven[:half], drive[half:]])
        return drive
