"""The simulated camera, mirror and stage, joined by one beam."""

from collections.abc import Callable

import numpy as np

from aosense.control.config import BenchConfig, MirrorConfig
from aosense.control.layouts import layout_positions
from aosense.control.registry import Devices
from aosense.errors import DeviceError, InputError
from aosense_drivers.base import StageDriver
from aosense_drivers.simulated.beam import Beam
from aosense_drivers.simulated.blur import Blur
from aosense_drivers.simulated.camera import SimulatedCamera
from aosense_drivers.simulated.faults import Faults
from aosense_drivers.simulated.mirror import SimulatedMirror
from aosense_drivers.simulated.propagation import Propagator, require_simulated
from aosense_drivers.simulated.pupil import RADIUS, X, Y
from aosense_drivers.simulated.scene import Specimen
from aosense_drivers.simulated.screens import air_screen
from aosense_drivers.simulated.truth import SimulatedTruth

_TRAVEL_M = 0.5


class SimulatedStage(StageDriver):
    """Moves the camera along the axis. Its zero is the nominal focus."""

    name = "simulated stage"

    def __init__(self, na: float | None, index: float, on_move: Callable[[], None]) -> None:
        self.position_m = 0.0
        self.opd_m = np.zeros(len(RADIUS))
        self._opd_per_z = None if na is None else index - np.sqrt(index**2 - (na * RADIUS) ** 2)
        self._on_move = on_move

    def _move_to(self, position_m: float) -> None:
        if self._opd_per_z is None:
            raise InputError("a simulated stage needs f_number or na: sampling alone gives no cone angle")
        if abs(position_m) > _TRAVEL_M:
            raise DeviceError(f"{position_m:g} m is beyond the simulated stage's travel of {_TRAVEL_M:g} m")
        self.position_m, self.opd_m = position_m, position_m * self._opd_per_z
        self._on_move()


class SimulatedBench:
    """The seed fixes the aberration, the flaws, the noise and the air, each in a stream of its own."""

    def __init__(self, config: BenchConfig) -> None:
        settings, mirror = config.simulation, config.mirror or MirrorConfig("sim")
        require_simulated(config.optics)
        streams = np.random.default_rng(settings.seed).spawn(6)
        aberration_rng, mirror_rng, camera_rng, optics_rng, self._air_rng, scene_rng = streams
        self._settings, self._wavelength_m = settings, config.optics.wavelength
        self.beam, self.blur = Beam.draw(settings, optics_rng), Blur.draw(settings, optics_rng)
        propagator = Propagator(config.optics, self.beam, self.blur)
        positions = layout_positions("alpao-97" if mirror.layout is None else mirror.layout)
        specimen = Specimen(propagator, settings, scene_rng)
        faults = Faults(settings.faults)
        self.camera = SimulatedCamera(propagator, self._wavefront, settings, camera_rng, faults, specimen)
        self.mirror = SimulatedMirror(
            positions, settings, self.beam, mirror_rng, self.camera.note_move, faults
        )
        self.stage = SimulatedStage(propagator.na, config.optics.index, self.camera.note_move)
        self.truth = SimulatedTruth(
            propagator, self.mirror, mirror.limits.max_command, settings, aberration_rng, faults
        )
        self._parts: tuple[np.ndarray | None, ...] = (None, None, None)
        self._opd_m = np.zeros(len(RADIUS))

    def _wavefront(self) -> np.ndarray:
        self.truth.drift()
        parts = (self.truth.aberration_m, self.mirror.opd_m, self.stage.opd_m)
        if any(new is not old for new, old in zip(parts, self._parts, strict=True)):
            self._parts, self._opd_m = parts, parts[0] + parts[1] + parts[2]
        if self._settings.air_rad or self._settings.jitter:
            return self._opd_m + self.passing_opd_m()
        return self._opd_m

    def passing_opd_m(self) -> np.ndarray:
        """A new draw of what lasts for one frame: the air, and the tilt that shifts the image."""
        tip, tilt = np.pi * self._settings.jitter * self._air_rng.standard_normal(2)
        phase = tip * X + tilt * Y + self._settings.air_rad * air_screen(self._air_rng)
        return phase * (self._wavelength_m / (2 * np.pi))


def open_bench(config: BenchConfig) -> Devices:
    bench = SimulatedBench(config)
    return Devices(bench.camera, bench.mirror, bench.stage, bench.truth)
