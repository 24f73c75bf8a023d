"""A bench's open devices: their settings, single frames, failures and safe state."""

import inspect
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from aosense.checks import number_within
from aosense.control import spots
from aosense.control.bench.sensing import Sensing
from aosense.control.bench.solver import Solver
from aosense.control.calibration import Identity
from aosense.control.config import SIMULATED, BenchConfig, CameraConfig
from aosense.control.correctors.guard import Guard
from aosense.control.correctors.mirror import GuardedMirror
from aosense.control.correctors.modulator import GuardedModulator
from aosense.control.devices import Region
from aosense.control.faults import FrozenCamera
from aosense.control.records import Frame, Stopped
from aosense.control.registry import Devices, open_in_bench
from aosense.errors import DeviceError, InputError
from aosense.estimation.estimator import Estimator


class Hardware:
    """What every part of `Bench` stands on.

    mirror: the corrector, of either kind. So is "mirror" in `lost`. modulator: the same, if it is one.
    lost: why each of "camera", "mirror", "stage" and "service" failed, until `reconnect`.
    seconds: the time spent on each kind of work since it was last cleared.
    dithering: whether the in-focus loop's dither is on the mirror.
    light_has_changed: whether, since `last_pixels` were taken, it has changed by enough to show.
    frames_taken: since the bench was opened or its scene last changed, with those that were dropped.
    exposure_is: on an extended scene "unknown", "found" from its frames, or "chosen" by the operator.
    """

    def __init__(self, config: BenchConfig, solver: Solver | None, devices: Devices) -> None:
        self.config, self.devices, self._solver = config, devices, solver
        self.cancel = threading.Event()
        self.lost: dict[str, str] = {}
        self.seconds: dict[str, float] = defaultdict(float)
        self.on_frame: Callable[[Frame], None] = lambda frame: None
        self.modulator: GuardedModulator | None = None
        self.mirror: Guard | None = None
        if devices.modulator and config.modulator:
            self.mirror = self.modulator = GuardedModulator(devices.modulator, config.modulator)
        elif devices.mirror and config.mirror:
            self.mirror = GuardedMirror(devices.mirror, config.mirror)
        with self.using("camera"):
            camera = devices.camera
            self.region, self.exposure_s = Region(*camera.region), camera.exposure_s
            self.saturation, self.sensor_shape = camera.saturation, camera.sensor_shape
            self.identity = self._identify()
        self._z_m: float | None = None
        self._focus_m = config.stage.focus_m if config.stage else None
        if devices.stage is not None and self._focus_m is None:
            with self.using("stage"):
                self._focus_m, self._z_m = devices.stage.position_m, 0.0
        self._fresh_since: int | None = None
        self._longer = 1.0
        self._closed = self.dithering = self.light_has_changed = False
        self.last_pixels = np.zeros((0, 0))
        self.configure(Sensing.of(config, self.identity.actuators))
        self.change_sample()

    def _identify(self) -> Identity:
        config, optics = self.config, self.config.optics
        sampling, panel_size = optics.pixels_per_lambda_d, None
        if (modulator := self.modulator) is not None:
            assert config.modulator is not None and optics.pixel_size is not None
            f_number = config.modulator.focal_length_m / (min(modulator.shape) * modulator.pitch_m)
            sampling, panel_size = f_number * optics.wavelength / optics.pixel_size, modulator.shape[::-1]
        return Identity(
            mirror=self.mirror.name if self.mirror else "",
            actuators=self.mirror.actuators if self.mirror else 0,
            camera=str(self.devices.camera.name),
            wavelength_m=config.optics.wavelength,
            sampling=sampling,
            obscuration=config.optics.obscuration,
            stage_direction=config.stage.direction if config.stage else 1,
            mirror_polarity=config.mirror.polarity if config.mirror else 1,
            panel_size=panel_size,
        )

    @contextmanager
    def using(self, kind: str, timed_as: str = "move") -> Iterator[None]:
        """Time a device's work, and note its failure. A lab's own driver may raise anything."""
        started = time.perf_counter()
        try:
            yield
        except (InputError, Stopped):
            raise
        except Exception as error:
            known = isinstance(error, DeviceError)
            failed = f"the {self.corrector_kind if kind == 'mirror' else kind} failed"
            self.lost[kind] = str(error) if known else f"{failed}: {type(error).__name__}: {error}"
            raise DeviceError(self.lost[kind]) from error
        finally:
            self.seconds[timed_as] += time.perf_counter() - started

    @property
    def corrector_kind(self) -> str:
        return self.mirror.kind if self.mirror else "mirror"

    def check_stop(self) -> None:
        if self.cancel.is_set():
            raise Stopped("stopped")

    def require_mirror(self) -> Guard:
        if self.mirror is None:
            raise InputError(f"the bench {self.config.name!r} has no [mirror]")
        return self.mirror

    def set_mirror(self, **channels: np.ndarray) -> None:
        with self.using("mirror"):
            mirror = self.require_mirror()
            diversity = mirror.channels["diversity"]
            mirror.set(**channels)
        self.light_has_changed |= not np.array_equal(diversity, mirror.channels["diversity"])

    def set_sensing(self, begins: bool) -> None:
        """Begin or end a time in which the camera must see the spot."""
        if self.mirror is not None:
            with self.using("mirror"):
                self.mirror.set_sensing(begins, send="mirror" not in self.lost)

    def set_dither(self, dither: np.ndarray | None, **channels: np.ndarray) -> None:
        """Put a dither on, or with None take it off, in one move with any other `channels`."""
        if dither is not None:
            self.dithering = True
            self.set_mirror(diversity=dither, **channels)
        elif self.dithering or channels:
            self.set_mirror(diversity=self.require_mirror().zeros, **channels)
            self.dithering = False

    def configure(self, sensing: Sensing | None = None, *, or_refuse: bool = True, **changes: Any) -> None:
        """Change how stacks are taken and solved. Nothing changes if the settings are refused.

        or_refuse: if False, even planes for which the limits leave no room are taken.
        """
        whole, sensing = sensing is not None, replace(sensing or self.sensing, **changes)
        estimator = sensing.estimator(self.config, self.region, self.exposure_s, self.saturation)
        if self.mirror is not None and (whole or changes.keys() & {"planes", "defocus_command", "optics"}):
            self.mirror.reserve(sensing.diversity_commands(), or_refuse)
        self.sensing: Sensing = sensing
        self.estimator: Estimator = estimator

    @property
    def can_change_sample(self) -> bool:
        """Whether the camera's driver can put the sample or the bead in view, as the simulated one can."""
        return callable(getattr(self.devices.camera, "show_sample", None))

    def change_sample(self) -> None:
        """Begin anew with the kind of scene that has just been set."""
        if show_sample := getattr(self.devices.camera, "show_sample", None):
            with self.using("camera"):
                show_sample(self.sensing.scene == "extended")
        self.frames_taken = 0
        self.exposure_is = "unknown" if getattr(self.config.camera, "exposure_s", None) is None else "chosen"
        self.note_change()

    def set_exposure(self, seconds: float) -> float:
        seconds = number_within(seconds, "exposure", 1e-9, 3600.0, "s")
        if not self.exposure_s:
            raise InputError(f"{self.identity.camera} has no control of its exposure")
        with self.using("camera", "camera"):
            self.exposure_s = self.devices.camera.set_exposure(seconds)
        self._longer = 1
        self.note_change()
        self.configure()
        return self.exposure_s

    def set_region(self, region: Region | None) -> Region:
        """None is the whole sensor."""
        rows, columns = self.sensor_shape
        wanted = CameraConfig("any", region=region).region or Region(0, 0, columns, rows)
        if wanted.x + wanted.width > columns or wanted.y + wanted.height > rows:
            raise InputError(f"the region {list(wanted)} runs off the sensor, which is {columns} x {rows}")
        with self.using("camera", "camera"):
            self.region = Region(*self.devices.camera.set_region(wanted))
        self.note_change()
        self.configure()
        return self.region

    def note_change(self) -> None:
        """The light has changed, so the camera may still hold frames from before."""
        self._fresh_since = None

    def grab(self, plane: int | None = None, *, discard: int | None = None) -> Frame:
        """A frame that was exposed after the last move. `discard` replaces the settings' `discard_frames`."""
        moves = self.mirror.moves if self.mirror else 0
        discard = self.sensing.discard_frames if discard is None else discard
        before, pixels = self.last_pixels, self._read(0 if self._fresh_since == moves else discard)
        if self.light_has_changed and np.array_equal(pixels, before, equal_nan=True):
            pixels = self._new_frame(pixels)
        self._fresh_since, self.light_has_changed = moves, False
        frame = Frame(pixels, plane, self.region, self.saturation, self.exposure_s)
        self.on_frame(frame)
        return frame

    def _read(self, discard: int = 0) -> np.ndarray:
        for _ in range(discard + 1):
            self.check_stop()
            with self.using("camera", "camera"):
                pixels = np.asarray(self.devices.camera.grab())
                self.frames_taken += 1
                if pixels.shape != (self.region.height, self.region.width):
                    raise DeviceError(f"the camera sent a frame of {pixels.shape} for {self.region}")
        self.last_pixels = pixels
        return pixels

    def _new_frame(self, repeated: np.ndarray) -> np.ndarray:
        """Real frames never repeat, for their noise. Those of a recording may, and so may blank ones.

        So do those of a noiseless simulator whose corrector is deaf, but they still follow the exposure.
        """
        if getattr(self.devices.camera, "plays_back", False) or not np.ptp(
            spots.without_hot_pixels(repeated)
        ):
            return repeated
        if not np.array_equal(pixels := self._read(), repeated, equal_nan=True):
            return pixels
        if self.exposure_s:
            longer = self._longer
            try:
                self._expose_longer(longer / 2)
                pixels = self._read()
            finally:
                self._expose_longer(longer)
        if np.array_equal(pixels, repeated, equal_nan=True):
            self.lost["camera"] = str(fault := FrozenCamera())
            raise fault
        return repeated

    def _expose_longer(self, times: float) -> None:
        if times != self._longer:
            with self.using("camera", "camera"):
                self.devices.camera.set_exposure(times * self.exposure_s)
            self._longer = times
            self.note_change()

    def grab_with(self, dither: np.ndarray | None) -> np.ndarray:
        """One frame with this added to the held shape."""
        self.set_dither(dither)
        pixels = self.grab().pixels
        self.set_dither(None)
        return pixels

    def spot_on_sensor(self) -> spots.Spot | None:
        """The brightest, at its place on the whole sensor. The region stays as it was."""
        region, whole = self.region, self.set_region(None)
        try:
            spot = spots.locate(self.grab().pixels, self.sensing.optics.pixels_per_lambda_d)
        finally:
            if "camera" not in self.lost:
                self.set_region(region)
        return spot and spot._replace(x=whole.x + spot.x, y=whole.y + spot.y)

    @property
    def stale_frames(self) -> int:
        """How many must be dropped after a move, without the one that a stack drops as a precaution."""
        assert self.config.camera is not None
        return self.config.camera.discard_for(self.sensing.stale_frames)

    def note_lag(self, more_frames: int) -> None:
        stale = self.stale_frames + more_frames
        self.configure(stale_frames=stale, discard_frames=max(self.sensing.discard_frames, stale))

    def _move_stage(self, z_m: float) -> None:
        if z_m == self._z_m:
            return
        assert self.devices.stage and self.config.stage and self._focus_m is not None
        self._z_m, self._fresh_since, self.light_has_changed = None, None, True
        with self.using("stage"):
            self.devices.stage.move_to(self._focus_m + self.config.stage.direction * z_m)
            self._z_m = z_m
            self.cancel.wait(self.config.stage.settle_s)

    def make_safe(self) -> None:
        if self.mirror is not None:
            with self.using("mirror"):
                self.mirror.make_safe()
            self.dithering = False

    def retire_mirror(self, wait_s: float = -1) -> None:
        if self.mirror is not None:
            with self.using("mirror"):
                self.mirror.retire(wait_s)
            self.dithering = False

    def close(self) -> None:
        """The mirror first. The others are closed even if that fails."""
        try:
            self.retire_mirror()
        finally:
            if not self._closed:
                self._closed = True
                retired: dict[str, Any] = {self.mirror.kind: None} if self.mirror else {}
                replace(self.devices, **retired).close()

    def reconnect(self) -> None:
        """Open again whatever was lost, and nothing else: a working mirror keeps its power."""
        stage = self.devices.stage
        if "camera" in self.lost and stage and "camera" in inspect.signature(type(stage)).parameters:
            self.lost.setdefault("stage", "its camera was lost")
        for kind in sorted(self.lost):
            if kind == "service":
                assert self._solver is not None
                self._solver.reconnect()
                self._solver.ping()
            else:
                with self.using(kind):
                    self._reopen(self.require_mirror().kind if kind == "mirror" else kind)
            del self.lost[kind]

    def _reopen(self, kind: str) -> None:
        config = getattr(self.config, kind)
        # The simulated devices share one hidden bench, which opening them again would reset.
        if config.driver != SIMULATED:
            with suppress(Exception):
                getattr(self.devices, kind).close()
            device = open_in_bench(kind, self.config, None, self.devices.camera)
            self.devices = replace(self.devices, **{kind: device})
            if config is self.config.corrector:
                self.require_mirror().take_over(device)
        if kind == "camera":
            if (name := str(self.devices.camera.name)) != self.identity.camera:
                raise InputError(f"the camera is now {name!r}, not {self.identity.camera!r}")
            self.set_region(self.region)
            if self.exposure_s:
                self.set_exposure(self.exposure_s)
        elif kind == "stage":
            self._z_m = None
            self._move_stage(0.0)
        else:
            self.make_safe()
