"""Taking a frame in each plane."""

from contextlib import suppress

import numpy as np

from aosense.control.bench.hardware import Hardware
from aosense.errors import DeviceError, InputError

_RING_DOWN = (1, -1, 0.75, -0.5, 0.25, 0)


class Stacks(Hardware):
    def cannot_measure(self) -> str:
        """Why no stack can be taken, or ""."""
        source = self.sensing.source
        if (self.mirror if source == "mirror" else self.devices.stage) is None:
            return f"the bench has no [{source}] to make the planes with"
        if source == "mirror" and self.sensing.diversity_commands() is None:
            return f"the {self.corrector_kind} makes the planes, so it must be calibrated first"
        return self.mirror.no_room_for(self.sensing.diversity_commands()) if self.mirror else ""

    def acquire(self, null: np.ndarray | None = None) -> np.ndarray:
        """A stack [plane, y, x], or [repeat, plane, y, x]. The diversity is removed however this ends.

        null: a command to add to that of every plane, where the corrector makes the planes.
        """
        if reason := self.cannot_measure():
            raise InputError(reason)
        self.set_dither(None)
        repeats = range(self.sensing.frames_per_plane)
        defocus_m = self.sensing.planes.defocus_m(self.sensing.optics)
        # The plane in focus comes first: it needs no move.
        order = sorted(range(len(defocus_m)), key=lambda plane: (defocus_m[plane] != 0, defocus_m[plane]))
        frames, longer = {}, self.longer_exposures()
        try:
            self.ring_down()
            for plane in order:
                self.check_stop()
                self._go_to(plane, null)
                self._expose_longer(longer[plane])
                frames[plane] = [self.grab(plane).pixels for _ in repeats]
            self.ring_down()
        except BaseException:
            with suppress(DeviceError):
                self._go_to(None)
            with suppress(DeviceError):
                self._expose_longer(1)
            raise
        self._go_to(None)
        self._expose_longer(1)
        stack = np.stack([frames[plane] for plane in sorted(frames)], axis=1)
        return stack[0] if len(stack) == 1 else stack

    def ring_down(self) -> None:
        """If a mirror with hysteresis makes the planes, swing it between them, less each time.

        Their swings would otherwise wipe out part of its memory of the last move in mid-stack, and each plane
        would show another wavefront. This way the shape is the same before, during and after the stack.
        """
        swings = self.sensing.diversity_commands()
        if self.sensing.has_hysteresis and swings is not None and not self.cannot_measure():
            ends = swings[np.argsort(self.sensing.planes.defocus_m(self.sensing.optics))[[0, -1]]]
            for share in _RING_DOWN:
                self.set_mirror(diversity=abs(share) * ends[int(share > 0)])

    def longer_exposures(self) -> list[int]:
        """How many times the usual exposure each plane gets."""
        optics = self.sensing.optics
        defocus_rad = self.sensing.planes.defocus_m(optics) * (2 * np.pi / optics.wavelength)
        if self.mirror is None or not self.exposure_s or self.estimator.scene != "point":
            return [1] * len(defocus_rad)
        return self.mirror.longer_exposures(defocus_rad)

    def _go_to(self, plane: int | None, null: np.ndarray | None = None) -> None:
        commands = self.sensing.diversity_commands()
        if commands is not None:
            commands = commands if null is None else commands + null
            self.set_mirror(diversity=np.zeros_like(commands[0]) if plane is None else commands[plane])
        if self.devices.stage is not None:
            at_focus = plane is None or commands is not None
            self._move_stage(0.0 if at_focus else float(self.sensing.planes.z_m(self.sensing.optics)[plane]))
