"""Taking a frame in each plane."""

from contextlib import suppress

import numpy as np

from aosense.control.bench.hardware import Hardware
from aosense.errors import DeviceError, InputError

_SLIGHT_HYSTERESIS = 0.01


class Stacks(Hardware):
    def cannot_measure(self) -> str:
        """Why no stack can be taken, or ""."""
        source = self.sensing.source
        if (self.mirror if source == "mirror" else self.devices.stage) is None:
            return f"the bench has no [{source}] to make the planes with"
        if source == "mirror" and self.sensing.diversity_commands() is None:
            return "the mirror makes the planes, so it must be calibrated first"
        return self.mirror.no_room_for(self.sensing.diversity_commands()) if self.mirror else ""

    def acquire(self, null: np.ndarray | None = None) -> np.ndarray:
        """A stack [plane, y, x], or [repeat, plane, y, x]. The diversity is removed however this ends.

        null: a command to add to that of every plane, where the corrector makes the planes.
        """
        if reason := self.cannot_measure():
            raise InputError(self.worded(reason))
        self.set_dither(None)
        repeats = range(self.sensing.frames_per_plane)
        defocus_m = self.sensing.planes.defocus_m(self.sensing.optics)
        # The plane in focus comes first: it needs no move, and shows the held shape free of hysteresis.
        order = sorted(range(len(defocus_m)), key=lambda plane: (defocus_m[plane] != 0, defocus_m[plane]))
        frames, longer = {}, self.longer_exposures()
        try:
            for plane in order:
                self.check_stop()
                self._go_to(plane, null)
                self._expose_longer(longer[plane])
                frames[plane] = [self.grab(plane).pixels for _ in repeats]
            if (
                self.sensing.hysteresis > _SLIGHT_HYSTERESIS
                and (swings := self.sensing.diversity_commands()) is not None
            ):
                # By Rayleigh's law, a swing half as far the other way leaves no trace of the last plane.
                self.set_mirror(diversity=-swings[order[-1]] / 2)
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

    def longer_exposures(self) -> list[int]:
        """How many times the usual exposure each plane gets."""
        optics = self.sensing.optics
        defocus_rad = self.sensing.planes.defocus_m(optics) * (2 * np.pi / optics.wavelength)
        if self.mirror is None or not self.exposure_s or self.estimator.scene != "point":
            return [1] * len(defocus_rad)
        return self.mirror.longer_exposures(defocus_rad)

    def _expose_longer(self, times: int) -> None:
        if times != self._longer:
            with self.using("camera", "camera"):
                self.devices.camera.set_exposure(times * self.exposure_s)
            self._longer = times
            self.note_change()

    def _go_to(self, plane: int | None, null: np.ndarray | None = None) -> None:
        commands = self.sensing.diversity_commands()
        if commands is not None:
            commands = commands if null is None else commands + null
            self.set_mirror(diversity=np.zeros_like(commands[0]) if plane is None else commands[plane])
        if self.devices.stage is not None:
            at_focus = plane is None or commands is not None
            self._move_stage(0.0 if at_focus else float(self.sensing.planes.z_m(self.sensing.optics)[plane]))
