"""The one way to a corrector, which is a mirror or a modulator."""

import threading
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from aosense.control.calibration import Calibration
from aosense.control.config import MirrorConfig, ModulatorConfig
from aosense.control.correctors.panel.surface import Surface
from aosense.control.devices import MirrorLimits
from aosense.control.limits import Bounds, checked_command
from aosense.errors import DeviceError, InputError, unknown_name

HELD_CHANNELS = ("flat", "correction", "offset")
CHANNELS = (*HELD_CHANNELS, "diversity")
# A diversity that takes more of a limit than this leaves too little to correct with.
MAX_DIVERSITY_LOAD = 0.8


class Guard:
    """Sums the flat, correction, offset and diversity channels, limits the sum, and sends it.

    To the loop, a corrector is this and a `Calibration`: a command is a vector, with a linear response.
    The first three channels make the held shape. `reserve` keeps that far enough inside the limits for the
    diversity to arrive whole, because a clipped diversity would make the estimate wrong.

    kind: "mirror" or "modulator". exact: whether even a large move is just as the calibration says.
    shown: the pattern on it, if it takes patterns. hides_spot: whether that is the user's own.
    """

    kind: str
    exact: bool
    shown: np.ndarray | None = None
    hides_spot = False

    def __init__(
        self, device: Any, config: MirrorConfig | ModulatorConfig, positions: np.ndarray, limits: MirrorLimits
    ) -> None:
        self._device, self._config = device, config
        self.name = str(device.name)
        self.positions, self.actuators = positions, len(positions)
        self.limits = limits.within(getattr(device, "limits", None))
        self.bounds = self.held_bounds = Bounds.of(self.limits, self.positions)
        self.zeros = checked_command(np.zeros(self.actuators), self.actuators)
        self.flat = self._in_flat = self.zeros
        self.channels: Mapping[str, np.ndarray] = MappingProxyType(dict.fromkeys(CHANNELS, self.zeros))
        self.held = self.command = self.zeros
        self.moves = 0
        self._diversities: np.ndarray | None = None
        self._in_step = self._retired = False
        self._lock = threading.RLock()

    # What each kind does in its own way

    def _send(self, command: np.ndarray) -> None:
        """Unless it is `_in_step` with this command already, count a move and set `command`."""
        raise NotImplementedError

    def take_over(self, device: Any) -> None:
        """Carry on with the same device, opened again."""
        raise NotImplementedError

    def adopt(self, calibration: Calibration) -> bool:
        """Take what is needed to send a command. Returns whether earlier ones have lost their meaning."""
        return False

    def longer_exposures(self, defocus_rad: np.ndarray) -> list[int]:
        """How many times the usual exposure each of these planes may have."""
        return [1] * len(defocus_rad)

    def relax(self, check_stop: Callable[[], None]) -> None:
        """Shake out any hysteresis, and go to the flat."""
        self.rest_on(self.flat)

    def set_sensing(self, begins: bool, send: bool) -> None:
        """Begin or end a time in which the camera must see the spot. They nest."""

    def lasting(self, command: np.ndarray) -> Surface | None:
        """A form of `command` that outlives the calibration, if the command itself does not."""
        return None

    # What they share

    @property
    def clipped(self) -> np.ndarray:
        """True for each actuator that is at a limit."""
        return self.held_bounds.touching(self.held)

    @property
    def rest(self) -> np.ndarray:
        """What the correction is added to."""
        return self.channels["flat"] + self.channels["offset"]

    @property
    def inherited(self) -> np.ndarray:
        """The part of the flat channel that earlier runs of the loop made."""
        return self._in_flat if np.array_equal(self.channels["flat"], self.flat) else self.zeros

    def flat_warning(self) -> str:
        """How far the limits cut the flat, or ""."""
        if self.held_bounds.load(self.flat) <= 1 + 1e-6:
            return ""
        cut = np.abs(self.flat - self.held_bounds.limit(self.flat))
        room = "" if self.bounds.load(self.flat) > 1 else ", less the room that its defocus needs,"
        return (
            f"The flat is clipped. The {self.kind}'s limits{room} hold {np.sum(cut > 1e-9)} of "
            f"{self.actuators} actuators short of it, by up to {cut.max():.2g}. "
            "Close the loop, and save a new flat."
        )

    def set(self, **changes: Any) -> None:
        """Replace the named channels and send the new sum. Nothing changes if one is refused."""
        for name in changes.keys() - set(CHANNELS):
            raise unknown_name("mirror channel", name, CHANNELS)
        changes = {
            name: checked_command(value, self.actuators, f"the {self.kind}'s {name}")
            for name, value in changes.items()
        }
        with self._lock:
            if self._retired:
                raise DeviceError(f"the {self.kind} has been closed")
            channels = {**self.channels, **changes}
            held = self.held_bounds.limit(sum((channels[name] for name in HELD_CHANNELS), self.zeros))
            self._send(self.bounds.limit(held + channels["diversity"]))
            held.flags.writeable = False
            self.channels, self.held = MappingProxyType(channels), held

    def set_flat(self, command: Any, correction: Any = None, lasting: Surface | None = None) -> None:
        """Adopt `command` as the flat, and go to it. `correction` is the part of it that a loop made."""
        flat = checked_command(command, self.actuators, "the flat")
        if np.abs(flat).max() > 1:
            raise InputError(f"the flat reaches {np.abs(flat).max():g}: commands run from -1 to 1")
        made = self.zeros if correction is None else correction
        self.flat, self._in_flat = flat, checked_command(made, self.actuators, "the flat's correction")
        self.rest_on(flat)

    def rest_on(self, flat: np.ndarray) -> None:
        """Empty every channel but the flat."""
        self.set(**dict.fromkeys(CHANNELS, self.zeros) | {"flat": flat})

    def set_limits(self, limits: MirrorLimits) -> None:
        """Adopt `limits`, or the driver's own where those are stricter, and bring the mirror inside them."""
        with self._lock:
            self.limits = limits.within(getattr(self._device, "limits", None))
            self.bounds = Bounds.of(self.limits, self.positions)
            self.reserve(self._diversities, or_refuse=False)
            # What the old limits cut off must not spring back under looser ones.
            self.set(correction=self.held_bounds.limit(self.held) - self.rest)

    def no_room_for(self, diversities: np.ndarray | None) -> str:
        """Why the rows of `diversities` cannot be added to a held shape, or ""."""
        rows = () if diversities is None else diversities
        load = max((self.bounds.load(checked_command(row, self.actuators)) for row in rows), default=0.0)
        if load <= MAX_DIVERSITY_LOAD:
            return ""
        return (
            f"this defocus would take {load:.0%} of the {self.kind}'s limits: choose planes nearer the focus"
        )

    def reserve(self, diversities: np.ndarray | None, or_refuse: bool = True) -> None:
        """From the next command on, leave room for each row of `diversities`, if there is any."""
        if or_refuse and (reason := self.no_room_for(diversities)):
            raise InputError(reason)
        self._diversities = diversities
        if diversities is None or self.no_room_for(diversities):
            self.held_bounds = self.bounds
        else:
            self.held_bounds = self.bounds.leaving_room_for(diversities)

    def make_safe(self) -> None:
        """Remove the diversity and go to the bench's safe state. Ctrl-C waits until that is done."""
        interrupt = None
        while True:
            try:
                self._go_to_safe_state()
                break
            except KeyboardInterrupt as error:
                interrupt = error
        if interrupt is not None:
            raise interrupt

    def _go_to_safe_state(self) -> None:
        if self._config.safe_state == "hold":
            self.set(diversity=self.zeros)
        else:
            self.rest_on(self.flat if self._config.safe_state == "flat" else self.zeros)

    def retire(self, wait_s: float = -1) -> None:
        """Make the mirror safe, close it, and refuse every later command. Any thread may call this.

        If a send is stuck for longer than `wait_s`, nothing is done: an SDK takes one call at a time.
        """
        if not self._lock.acquire(timeout=wait_s):
            return
        try:
            if not self._retired:
                try:
                    self.make_safe()
                finally:
                    self._retired = True
                    self._device.close()
        finally:
            self._lock.release()
