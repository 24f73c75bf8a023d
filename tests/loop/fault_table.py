"""Every fault, by every sensor and corrector that can meet it, on the ordinary bench with the real estimator.

A new sensor, corrector or fault is a line in a table here, and then meets all of the others.
"""

import errno
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from aosense import DeviceError, InputError, ServiceError
from aosense.cli.closed_run import ClosedRun
from aosense.cli.run_outputs import RunOutputs
from aosense.control import Loop, LoopConfig, MirrorLimits, Step, faults
from aosense.control.limits import neighbour_pairs
from aosense.control.registry import open_devices
from aosense.io.bench_file import load_bench
from aosense.io.flats import flat_of
from aosense_calibration import calibrate, prepare
from aosense_drivers.slopes import SlopesDriver
from tests.loop.doubles import RecordingMirror
from tests.modulator.conftest import small_bench

LIMITS = MirrorLimits(max_command=0.8, max_step=0.1, max_neighbour_difference=0.5)


class Sensor(NamedTuple):
    """settled: the steps that it takes to sharpen the beam. patience: the most to name a fault."""

    settings: LoopConfig
    settled: int
    patience: int
    planes: str = "mirror"
    scene: str = "point"


SENSORS = {
    "stage": Sensor(LoopConfig(), 5, 10, planes="stage"),
    "stack": Sensor(LoopConfig(), 5, 10),
    "in focus": Sensor(LoopConfig(in_focus=True), 16, 30),
    "scene": Sensor(LoopConfig(), 3, 8, scene="extended"),
    "sharpening": Sensor(LoopConfig(sharpen="contrast", modes=range(4, 11)), 3, 7),
}
CORRECTORS = {
    "mirror": SENSORS,
    "slopes": SENSORS,
    "modulator": ("stack", "in focus", "sharpening"),  # The simulated panel has no stage and no sample.
    "none": ("stage",),
}
# What must name each fault: the loop's own fault, an error, or the words of a remedy or a warning.
CAUSES = {
    "frozen_camera": faults.FrozenCamera,
    "dead_camera": DeviceError,
    "blocked_beam": faults.NoLight,
    "saturated_camera": "the exposure went",
    "late_camera": "the camera is late",
    "deaf_corrector": faults.DeafCorrector,
    "unpowered_corrector": faults.DeafCorrector,
    "stuck_actuators": faults.Miscalibrated,
    "reversed_corrector": faults.ReversedCorrector,
    "dead_corrector": DeviceError,
    "lost_service": ServiceError,
    "full_disk": "No space left",
    "ctrl_c": KeyboardInterrupt,
}
OF_THE_CORRECTOR = tuple(name for name in CAUSES if name.endswith(("corrector", "actuators")))


class Cell(NamedTuple):
    fault: str
    sensor: str
    corrector: str
    when: str

    def __str__(self):
        return "-".join(self).replace(" ", "_")

    @property
    def can_happen(self):
        if self.corrector == "none":  # Nothing moves but the stage, and a late stack is still a true one.
            return self.fault not in (*OF_THE_CORRECTOR, "late_camera")
        if self.when == "start" and (self.fault, self.sensor) == ("saturated_camera", "scene"):
            return False  # A scene's exposure is first found there.
        if self.when == "start" and (self.fault, self.corrector) == ("stuck_actuators", "modulator"):
            return False  # Half of a panel that has never shown the carrier is a beam that is cut in half.
        # Sharpening asks no service, and needs neither the sign nor the shape of a mode.
        blind = ("lost_service", "reversed_corrector", "stuck_actuators")
        return not (self.sensor == "sharpening" and self.fault in blind)


CELLS = [
    cell
    for corrector, sensors in CORRECTORS.items()
    for fault, sensor, when in product(CAUSES, sensors, ("start", "middle"))
    if (cell := Cell(fault, sensor, corrector, when)).can_happen
]


class BehindFastLoop(SlopesDriver):
    """An ideal Shack-Hartmann loop, which gives `mirror` the shape of any offset to its reference slopes."""

    def __init__(self, mirror, folder):
        self.name, self._mirror = mirror.name, mirror
        self._matrix = np.random.default_rng(0).normal(size=(200, len(mirror.positions)))
        self._inverse, self._slopes = np.linalg.pinv(self._matrix), np.zeros(200)
        np.save(folder / "interaction.npy", self._matrix)
        self._take_over(folder / "interaction.npy", mirror.positions, 1.0)

    def _read_reference(self):
        return self._slopes

    def _write_reference(self, slopes):
        self._mirror.send(self._inverse @ slopes)
        self._slopes = slopes

    def close(self):
        """The beam is judged as the run left it, and not with the reference put back."""


class Service:
    """Solves in this process, until it is lost."""

    lost = False

    def estimate(self, estimator, frames, start=None, cancel=None):
        return self._answer(lambda: estimator.estimate(frames, start))

    def estimate_in_focus(self, estimator, frame, change_m, start=None, cancel=None):
        return self._answer(lambda: estimator.estimate(frame, change_m, start))

    def _answer(self, solve):
        if self.lost:
            raise ServiceError("the service does not answer")
        return solve()


class FullDisk:
    def write(self, content):
        raise OSError(errno.ENOSPC, "No space left on device")

    def close(self):
        pass


def bench_for(corrector, planes, seed):
    """Its safe state is "hold". Any other is the user's own order to give up the correction."""
    if corrector == "modulator":
        return small_bench(seed, aberration_rad=1.0, backplane_waves=0)
    config = load_bench("ordinary").with_simulation(seed=seed, aberration_rad=1.0)
    mirror = replace(config.mirror, limits=LIMITS, safe_state="hold")
    return replace(config, mirror=mirror, stage=config.stage if planes == "stage" else None)


@cache
def calibration_for(modulator, seed):
    with Loop(bench_for("modulator" if modulator else "mirror", "stage", seed)) as loop:
        prepare(loop)
        return calibrate(loop, quick=True)


class Trial:
    """One cell, run as `aosense loop` runs it."""

    def __init__(self, cell, folder, seed=1):
        self.cell, self.sensor, self.service, self.steps = cell, SENSORS[cell.sensor], Service(), []
        config = bench_for(cell.corrector, self.sensor.planes, seed)
        config = replace(config, loop=self.sensor.settings, folder=folder)
        config = replace(config, estimator=replace(config.estimator, scene=self.sensor.scene))
        self.config = config = replace(config, mirror=None) if cell.corrector == "none" else config
        devices = open_devices(config)
        self.truth, self.camera, self.mirror = devices.truth, devices.camera, None
        if devices.mirror is not None:
            inner = BehindFastLoop(devices.mirror, folder) if cell.corrector == "slopes" else devices.mirror
            self.mirror = RecordingMirror(inner)
        self.loop = Loop(config, self.service, devices=replace(devices, mirror=self.mirror))
        if cell.corrector != "none":
            self.loop.use_calibration(calibration_for(cell.corrector == "modulator", seed))
        prepare(self.loop)
        self.error, self.struck_at = None, None

    def run(self):
        self.loop.listen(self._hear)
        self.strehl_at_start = self.truth.strehl()
        before = self.sensor.settled * (self.cell.when == "middle")
        with RunOutputs() as self.outputs:
            self.outputs.open(self.config)
            self.closed = ClosedRun(self.loop, before + self.sensor.patience, True, self.outputs)
            if not before:
                self._strike()
            try:
                self.closed.run()
            except (Exception, KeyboardInterrupt) as error:
                self.error = error
        return self

    def _hear(self, event):
        if isinstance(event, Step):
            self.steps.append(event)
            if self.cell.when == "middle" and len(self.steps) == self.sensor.settled:
                # A loop that has settled asks nothing of a corrector that makes none of its planes.
                idle = self.cell.sensor in ("stage", "sharpening") or self.cell.fault == "stuck_actuators"
                # And to one that has settled, a camera that is late by a whole stack makes no difference.
                if (idle and self.cell.fault in OF_THE_CORRECTOR) or self.cell.fault == "late_camera":
                    size = 2 if self.cell.corrector == "modulator" else 1  # Its beam fills half of the disc.
                    self.truth.inject({5: size * 40e-9, 8: size * 30e-9})
                self._strike()

    def _strike(self):
        self.struck_at, self.strehl_before, fault = len(self.steps), self.truth.strehl(), self.cell.fault
        if fault == "lost_service":
            self.service.lost = True
        elif fault == "full_disk":
            self.outputs._log.close()
            self.outputs._log._file = FullDisk()
        elif fault == "ctrl_c":
            self.camera.grab = self._interrupt
        else:
            self.truth.set_fault(fault)

    def _interrupt(self):
        raise KeyboardInterrupt

    def failures(self):
        """A sentence for each thing that is wrong."""
        cause, state = CAUSES[self.cell.fault], self.loop.state
        if isinstance(cause, str):
            said = [*self.outputs.warnings, *(step.remedy for step in self.steps)]
            if not any(cause in text for text in said) or self.closed.status != "ok":
                yield f"it was not named and mended: {self.closed.status} {self.closed.reason} {set(said)}"
        elif not isinstance(self.error or state.fault, cause):
            yield f"it was named {self.error or state.fault!r}"
        if self.mirror is not None:
            yield from broken_limits(np.array(self.mirror.sent), self.mirror.positions, LIMITS)
        if self.cell.corrector != "none":
            yield from self._failures_of_the_beam()

    def _failures_of_the_beam(self):
        flat = None
        with suppress(InputError):
            flat = flat_of(self.loop, "flat", best=True)
        for fault in self.truth.faults:
            self.truth.set_fault(fault, False)
        # With these two, no command that the loop can know of brings the beam back.
        broken = self.cell.fault in ("reversed_corrector", "stuck_actuators")
        if not broken and (strehl := self.truth.strehl()) < self.strehl_before - 0.03:
            yield f"the Strehl ratio fell from {self.strehl_before:.2f} to {strehl:.2f}"
        if flat is not None and self.cell.fault != "dead_corrector":
            self.loop.set_flat(flat.command)
            least = max(self.strehl_before, 0 if flat.strehl is None else flat.strehl - 0.05) - 0.05
            if (strehl := self.truth.strehl()) < least and self.cell.fault != "late_camera":
                yield f"a flat of Strehl {strehl:.2f} would be saved as {flat.strehl}"

    def close(self):
        with suppress(DeviceError):
            self.loop.shut_down()


def broken_limits(sent, positions, limits, before=0.0):
    """A sentence for each limit that the commands [send, actuator] pass, which follow `before`."""
    sent = np.reshape(sent, (-1, len(positions)))
    first, second = neighbour_pairs(positions).T
    sizes = {
        "max_command": np.abs(sent),
        "max_step": np.abs(np.diff(sent, axis=0, prepend=before + 0 * sent[:1])),
        "max_neighbour_difference": np.abs(sent[:, first] - sent[:, second]),
        "max_sum": np.abs(sent).sum(axis=1),
        "max_sum_squares": np.square(sent).sum(axis=1),
    }
    for name, size in sizes.items():
        if size.max(initial=0) > (getattr(limits, name) or np.inf):
            yield f"{name} was passed: {size.max():.6g}"
