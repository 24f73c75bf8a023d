"""Stand-ins that let the loop's logic be tested without the estimator's cost."""

from dataclasses import replace

import numpy as np

from aosense.control import Calibration, Loop, MirrorLimits
from aosense.control.layouts import layout_positions
from aosense.control.registry import open_devices
from aosense.estimation.result import Result
from aosense.io.bench_file import load_bench
from aosense_drivers.simulated import pupil

MAX_NOLL = 66
BENCH = """
[optics]
wavelength = "635nm"
f_number = 20
pixel_size = "5.86um"
[camera]
driver = "sim"
[mirror]
driver = "sim"
[simulation]
aberration_rad = 0.5
"""


def result_of(coefficients_m, status="ok", strehl=0.5):
    zernike_nm = {noll: 1e9 * float(size) for noll, size in enumerate(coefficients_m, 2)}
    rms_nm = 1e9 * float(np.linalg.norm(coefficients_m[2:]))
    warnings = [] if status == "ok" else ["Something is wrong."]
    return Result(
        status,
        warnings,
        "auto",
        zernike_nm,
        dict.fromkeys(zernike_nm, 0.01),
        rms_nm,
        strehl,
        0.0,
        0.0,
        635e-9,
    )


class PerfectSolver:
    """Answers with the simulator's truth. `script` holds statuses, errors or functions for the next calls.

    noise_nm: added to each mode, and owned up to in the error bars.
    """

    def __init__(self, truth):
        self.truth, self.script, self.reconnections = truth, [], 0
        self.noise_nm, self._rng = 0.0, np.random.default_rng(0)

    def estimate(self, estimator, frames, start=None, cancel=None):
        self.start = start
        action = self.script.pop(0) if self.script else "ok"
        if isinstance(action, BaseException):
            raise action
        if callable(action):
            action = action(cancel) or "ok"
        coefficients_m = 1e-9 * np.array(list(self.truth.zernike_nm(estimator.max_noll).values()))
        coefficients_m += 1e-9 * self.noise_nm * self._rng.normal(size=len(coefficients_m))
        result = result_of(coefficients_m, action, self.truth.strehl())
        return replace(
            result,
            zernike_sigma_nm=dict.fromkeys(result.zernike_nm, max(self.noise_nm, 0.01)),
            amplitude=pupil.as_map(self.truth._weights / self.truth._weights.max()),
            fitted={"sampling": estimator.optics.pixels_per_lambda_d, "defocus_shape": [0.0, 0.0, 1.0]},
        )

    def reconnect(self):
        self.reconnections += 1

    def ping(self):
        return {}


class RecordingMirror:
    """Keeps all that it is sent. `before_send` may raise."""

    def __init__(self, inner=None, layout="mirao-52"):
        self.inner, self.sent, self.closed = inner, [], False
        self.name = inner.name if inner else "recording mirror"
        self.positions = inner.positions if inner else layout_positions(layout)
        self.before_send = lambda: None

    def send(self, command):
        assert not self.closed
        self.before_send()
        self.sent.append(command.copy())
        if self.inner:
            self.inner.send(command)

    def close(self):
        self.closed = True


def bench(name="demo", source="stage", safe_state="flat", limits=None, **simulation):
    config = load_bench(name).with_simulation(**simulation)
    mirror = replace(config.mirror, safe_state=safe_state, limits=limits or MirrorLimits())
    return replace(config, mirror=mirror, stage=config.stage if source == "stage" else None)


def true_calibration(identity, simulated_mirror):
    root = np.sqrt(np.clip((1 - np.hypot(pupil.X, pupil.Y)) * pupil.SAMPLES / 2 + 0.5, 0, 1))
    basis = root * np.array([pupil.mode(noll) for noll in range(1, MAX_NOLL + 1)])
    influence = root * simulated_mirror.influence_m
    fitted = np.linalg.solve(basis @ basis.T, basis @ influence.T)
    beyond = (influence - fitted.T @ basis) / np.linalg.norm(root)
    calibration = Calibration(
        identity=identity,
        response_m=fitted[1:],
        unseen_m=np.linalg.cholesky(beyond @ beyond.T + 1e-30 * np.eye(len(beyond))).T,
        positions=simulated_mirror.positions,
    )
    command = calibration.command_for({4: 1.0})
    return replace(calibration, defocus_command=command, defocus_shape=fitted[1:] @ command)


class Rig:
    """A loop on the simulated bench, with a perfect solver and a mirror that records."""

    _calibrations = {}  # noqa: RUF012

    def __init__(self, config, calibrated=True, solver=None):
        devices = open_devices(config)
        self.camera, self.stage, self.truth = devices.camera, devices.stage, devices.truth
        self.mirror = RecordingMirror(devices.mirror)
        self.solver = solver or PerfectSolver(self.truth)
        self.loop = Loop(config, self.solver, devices=replace(devices, mirror=self.mirror))
        if calibrated:
            identity = self.loop.bench.identity
            if identity not in self._calibrations:
                self._calibrations[identity] = true_calibration(identity, devices.mirror)
            self.loop.use_calibration(self._calibrations[identity])

    def run(self, steps):
        self.loop.close_loop()
        return [step for _ in range(steps) if (step := self.loop.tick())]

    def at_frame(self, number, action):
        """Call `action` in place of the start of the camera's `number`th frame from now."""
        grab, left = self.camera.grab, [number]

        def counted():
            left[0] -= 1
            if left[0] == 0:
                action()
            return grab()

        self.camera.grab = counted


def raising(error):
    def action(*_):
        raise error

    return action
