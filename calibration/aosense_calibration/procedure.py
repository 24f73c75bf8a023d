"""The whole calibration, in order: camera, first contact, orientation, flattening, response, proof."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from math import ceil
from typing import Any

import numpy as np

from aosense.control.beam import resized
from aosense.control.bench import Bench
from aosense.control.calibration import LEAST_QUALITY, Calibration, Geometry
from aosense.control.conditions import MOST_FRAMES, scaled
from aosense.control.config import LoopConfig
from aosense.control.guard import HELD_CHANNELS
from aosense.control.loop import Loop
from aosense.control.records import Stopped
from aosense.control.sensing import with_sampling
from aosense.errors import InputError
from aosense.reports.bench_summary import bench_lines
from aosense_calibration import camera, contact, patterns
from aosense_calibration.actuators import MirrorModel
from aosense_calibration.bead import on_bead
from aosense_calibration.hysteresis import measure_hysteresis
from aosense_calibration.modulator.procedure import calibrate_modulator
from aosense_calibration.probe import MOST_LOAD, Pokes, Probe
from aosense_calibration.response import Response, fitted_response, rough_response

Progress = Callable[[str, float], None]

_QUICK_PATTERNS = 16
_MOST_HADAMARD_ACTUATORS = 256
_TEST_NOLLS = range(4, 16)
_TEST_SHAPES = 3
# Errors of one estimate: what calibration can work with, and what puts a Strehl ratio out by up to 0.02.
_POKE_NOISE_RAD, _LOOP_NOISE_RAD = 0.2, 0.05
_SHAPE_NOISE_RAD = 0.045
_LEAST_DEFOCUS_RAD = 0.4
_MUCH_HYSTERESIS = 0.02
# The report has lines of its own on the beam's width, the camera and the scale.
_BENCH_LABELS = {"Beam": "Light", "Camera": "Noise"}
_WHAT_SPOILS_IT = "Look for drift, vibration, a settling time that is too short, or a wrong actuator layout."
_RESOLVED = (
    "The source is wider than wavelength/D, which biases a fitted sampling, so the bench file's is kept."
)


def calibrate(
    loop: Loop, progress: Progress | None = None, ask: camera.Ask | None = None, quick: bool = False
) -> Calibration:
    """Measure the camera and the corrector, and give the result to `loop`. The corrector ends as it began.

    progress: called with what is being done, and the share of the whole that is done.
    ask: see `take_dark`. Without it or a shutter, no dark is taken.
    quick: poke a few smooth modes instead of a full Hadamard set, and model the rest.
    A modulator needs neither of those two. A bench that senses on the sample is calibrated on a bead.
    """
    with loop.sensing("calibrating") as bench, on_bead(loop, ask):
        bench.require_mirror()
        if bench.sensing.planes.source == "stage" and (reason := bench.cannot_measure()):
            raise InputError(reason)
        loop.open_loop()
        progress = progress or (lambda text, share: None)
        with _restoring(bench):
            if bench.modulator is not None:
                calibration = calibrate_modulator(bench, bench.modulator, progress)
            else:
                calibration = _Run(loop, progress).all(ask, quick)
        loop.use_calibration(calibration)
        return calibration


@contextmanager
def _restoring(bench: Bench) -> Iterator[None]:
    sensing = bench.sensing
    channels = {name: bench.require_mirror().channels[name] for name in HELD_CHANNELS}
    fault = False
    try:
        yield
    except BaseException as error:
        fault = not isinstance(error, InputError | Stopped)
        raise
    finally:
        bench.configure(sensing)
        # Even after a fault, so that a safe state of "hold" never holds a test pattern.
        if not (fault and "mirror" in bench.lost):
            bench.set_mirror(**channels)


class _Run:
    def __init__(self, loop: Loop, progress: Progress) -> None:
        self.loop, self.bench, self.progress = loop, loop.bench, progress
        self.probe = Probe(self.bench)
        self.mirror = self.probe.mirror
        config = loop.config
        assert config.camera is not None and config.mirror is not None
        self.camera_config, self.mirror_config = config.camera, config.mirror
        self.planes = self.bench.sensing.chosen_planes(loop.state.calibration, config.optics)
        self.by_mirror = self.planes.source == "mirror"
        across = np.ptp(self.mirror.positions, axis=0).max()
        self.pupil_pitches = config.mirror.pupil_pitches or max(across - 1, 2)
        self.poke_frames = self.loop_frames = config.camera.frames_per_plane
        self.region = self.bench.region
        self.found: dict[str, Any] = {}
        self.raw: dict[str, np.ndarray] = {}
        self.warnings: list[str] = []

    def all(self, ask: camera.Ask | None, quick: bool) -> Calibration:
        self.probe.work_about(self.mirror.held)
        # Only "auto" tracks and fits the bench's own parameters. The operator's method comes back afterwards.
        self.bench.configure(
            optics=self.loop.config.optics,
            method="auto",
            planes=self.planes,
            defocus_command=None,
            defocus_shape=None,
            frames_per_plane=self.camera_config.frames_per_plane,
        )
        began_with = self.mirror.held
        per_depth_m = self.find_way_in()
        sharpening = self.mirror.held - began_with
        self.measure_camera(ask)
        self.measure_first_wavefront(per_depth_m)
        smooth = self.poke_smoothly(per_depth_m)
        rough = rough_response(self.model(), smooth, self.pupil_pitches)
        self.probe.response_m = rough.response_m
        self.progress("flattening the wavefront", 0.3)
        self.flatten(self.result(rough))
        if sharpening.any():  # the sharp spot needs less than the wide one did, and shows the bench better
            self.probe.last = None
            self.probe.conditions.ease()
            self.probe.remedies.clear()
        self.fit_optics("measuring the sampling")
        self.poke_frames = min(self.poke_frames, self.frames_for(_POKE_NOISE_RAD))
        self.loop_frames = self.frames_for(_LOOP_NOISE_RAD)
        assert self.probe.last is not None
        self.raw |= {"stack": self.probe.frames, "working_point": self.mirror.held}
        self.raw["working_wavefront_m"] = self.probe.last.coefficients_m
        response = self.measure_response(rough, smooth, quick)
        self.probe.response_m = response.response_m
        self.progress("checking the result", 0.88)
        self.prove(self.result(response))
        self.progress("measuring the hysteresis", 0.95)
        self.note_hysteresis(self.result(response))
        if self.found["focus_m"] is not None:
            # It was measured after the sharpening, which had taken out some of the defocus.
            self.found["focus_m"] += (
                float(response.response_m[2] @ sharpening) / self.loop.config.optics.defocus_per_z
            )
        self.conclude(self.result(response))
        self.progress("done", 1.0)
        return self.result(response)

    def model(self) -> MirrorModel:
        assert self.probe.last is not None
        return MirrorModel(self.mirror.positions, self.bench.sensing.max_noll, self.probe.last.amplitude)

    def result(self, response: Response) -> Calibration:
        return Calibration(
            identity=self.bench.identity,
            response_m=response.response_m,
            unseen_m=response.unseen_m,
            geometry=response.geometry,
            actuator_gains=response.actuator_gains,
            dead=response.dead,
            positions=self.mirror.positions,
            weights=self.probe.beam().weights,
            exposure_s=self.bench.exposure_s,
            region=self.bench.region,
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            warnings=tuple(self.warnings),
            raw=dict(self.raw),
            **self.found,
        )

    def part(self, text: str, start: float, end: float) -> Callable[[float], None]:
        return lambda share: self.progress(text, start + share * (end - start))

    def find_way_in(self) -> float:
        """Find the spot, and make it small enough to solve. Returns the defocus of a unit bowl, in metres."""
        bench, probe = self.bench, self.probe
        self.progress("finding the spot", 0.0)
        camera.aim(self.loop)
        if camera.look(bench)[1] is None:
            raise InputError("calibration stopped: there is no spot in the camera's region")
        self.progress("checking that the mirror moves the light", 0.02)
        bowl = patterns.bowl_pattern(self.mirror.positions, self.pupil_pitches)
        depth, self.found["stale_frames"] = contact.first_contact(probe, bowl)
        bench.configure(discard_frames=max(self.camera_config.discard_frames, self.found["stale_frames"]))
        if contact.too_wide(probe):
            smooth = patterns.gentle_patterns(self.mirror.positions, self.pupil_pitches, 22)
            contact.sharpen(probe, 4 * depth * smooth, self.part("sharpening the spot", 0.03, 0.06))
            probe.work_about(self.short_of_limits(self.mirror.held))
            if self.camera_config.exposure_s is None and bench.exposure_s:
                camera.auto_exposure(self.loop)
        return contact.defocus_per_depth(probe, bowl, depth)

    def measure_camera(self, ask: camera.Ask | None) -> None:
        bench = self.bench
        self.progress("taking a dark", 0.06)
        if camera.can_darken(bench, ask):
            camera.take_dark(self.loop, ask)
        if bench.sensing.dark_counts(bench.region, bench.exposure_s) is None:
            self.warnings.append("No dark was taken, so bad pixels and the read noise are not known.")
        if camera.look(bench)[1] is None:
            raise InputError("calibration stopped: there is no spot in the camera's region")
        self.progress("measuring the camera's gain", 0.08)
        bench.configure(gain=camera.measure_gain(bench))
        self.found |= {"dark": bench.sensing.dark, "gain": bench.sensing.gain}

    def measure_first_wavefront(self, per_depth_m: float) -> None:
        doing = "measuring the first wavefront"
        self.progress(doing, 0.09)
        if self.by_mirror:
            # The images cannot tell a bowl from a dome: the bench file's polarity does.
            bowl = patterns.bowl_pattern(self.mirror.positions, self.pupil_pitches)
            self.use_defocus(bowl * self.mirror_config.polarity / per_depth_m)
        self.found["focus_m"] = self.fit_optics(doing, rough=True)
        self.poke_frames = self.frames_for(_POKE_NOISE_RAD)

    def frames_for(self, noise_rad: float) -> int:
        """How many frames to sum in each plane, to bring the last estimate's error down to this."""
        frames = ceil(self.bench.sensing.frames_per_plane * (self.probe.noise_rad() / noise_rad) ** 2)
        return max(min(frames, MOST_FRAMES), self.camera_config.frames_per_plane)

    def push_pull(
        self, shapes: np.ndarray, doing: str, progress: Callable[[float], None] | None = None
    ) -> Pokes:
        with self.probe.summing(self.poke_frames):
            return self.probe.push_pull(shapes, doing, progress)

    def use_defocus(self, command: np.ndarray, shape: np.ndarray | None = None) -> None:
        """`command` makes a metre of Z4. Planes that would take too much of the limits come closer."""
        sensing = self.bench.sensing
        planes = sensing.planes
        if self.by_mirror:
            most_m = float(np.abs(planes.defocus_m(sensing.optics)).max())
            if (load := self.mirror.bounds.load(most_m * command)) > MOST_LOAD:
                if most_m * MOST_LOAD / load < _LEAST_DEFOCUS_RAD * self.probe.m_per_rad:
                    raise InputError(
                        f"calibration stopped: within half its limits the mirror makes only "
                        f"{1e9 * most_m * MOST_LOAD / load:.0f} nm of defocus, too little to measure with. "
                        "Raise [mirror.limits] if its manual allows, or make the planes with a stage"
                    )
                planes = scaled(planes, 0.99 * MOST_LOAD / load)
        self.bench.configure(planes=planes, defocus_command=command, defocus_shape=shape)
        self.probe.hold()

    def poke_smoothly(self, per_depth_m: float) -> Pokes:
        """Z2 to Z10 as commands. A sheet answers the finer ones weakly, so the next are then made larger."""
        probe, doing = self.probe, "finding the mirror's orientation"
        shapes = patterns.smooth_patterns(self.mirror.positions, self.pupil_pitches, 10)
        poke_m, weights, parts, boost = probe.poke_m(), probe.beam().weights, [], 1.0
        for done, shape in enumerate(shapes * poke_m / per_depth_m):
            self.progress(doing, 0.1 + 0.2 * done / len(shapes))
            parts.append(self.push_pull(boost * shape[None], doing))
            size_m = float(np.linalg.norm(parts[-1].seen_m @ weights.T))
            if done > 2 and 0 < size_m < 0.5 * poke_m:
                boost *= min(0.8 * poke_m / size_m, 3.0)
        return self.usable(Pokes.joined(parts), len(shapes), doing)

    def usable(self, pokes: Pokes, patterns: int, doing: str) -> Pokes:
        if len(pokes.commands) < patterns / 2:
            raise InputError(f"calibration stopped while {doing}. {pokes.doubts[-1]}")
        return pokes

    def fit_optics(self, doing: str, rough: bool = False) -> float | None:
        """Adopt the sampling, and the true shape of a mirror's defocus. Returns the best focus, if any."""
        bench, given = self.bench, self.loop.config.optics
        terms = (*bench.estimator.fit, *(["defocus_shape"] if self.by_mirror else []))
        bench.configure(defocus_shape=None)
        if _RESOLVED not in self.warnings:
            result = self.probe.trusted(doing, rough, fit=(*terms, "sampling"))
            self.found["sampling"] = sampling = float(result.fitted["sampling"])
            bench.configure(optics=with_sampling(given, sampling))
            given_px = given.source_size / given.pixel_size if given.pixel_size else 0.0
            if max(result.fitted.get("source_size_px", 0.0), given_px) > given.pixels_per_lambda_d:
                self.warnings.append(_RESOLVED)
        if _RESOLVED in self.warnings:
            self.found["sampling"] = None
            bench.configure(optics=given)
            result = self.probe.trusted(doing, rough, fit=terms)
        if self.by_mirror:
            assert bench.sensing.defocus_command is not None
            # The air of one stack would stay in the shape for good, unless enough frames are summed.
            if (frames := self.frames_for(_SHAPE_NOISE_RAD)) > 2 * bench.sensing.frames_per_plane:
                with self.probe.summing(frames):
                    summed = self.probe.measure(learn=False, fit=terms)
                result = summed if summed is not None and self.probe.informs(summed) else result
            shape = resized(np.array(result.fitted["defocus_shape"]), bench.sensing.max_noll - 1)
            self.adopt_defocus(bench.sensing.defocus_command, shape)
        return result.fitted.get("focus_m")

    def adopt_defocus(self, command: np.ndarray, shape: np.ndarray) -> None:
        self.use_defocus(command / shape[2], shape / shape[2])
        self.found |= {"defocus_command": command / shape[2], "defocus_shape": shape / shape[2]}

    def flatten(self, rough: Calibration) -> None:
        """Poke about a nearly flat wavefront: estimates are quickest there, and the loop will work there."""
        best_nm, best = np.inf, self.mirror.held
        settings = LoopConfig(gain=0.8, regularisation=0.03)
        for _ in range(6):
            result = self.probe.measure()
            if result is None or not self.probe.informs(result):
                self.probe.work_about((best + self.mirror.held) / 2)
                continue
            gained = result.rms_nm < 0.8 * best_nm
            if result.rms_nm < best_nm:
                best_nm, best = result.rms_nm, self.mirror.held
            if not gained or 1e-9 * best_nm < 0.2 * self.probe.m_per_rad:
                break
            # The next measurement judges this correction, so an uncertain estimate may make it.
            flat, result = self.mirror.channels["flat"], replace(result, status="ok")
            self.probe.work_about(rough.next_command(result, best, settings, self.mirror.held_bounds, flat))
        self.probe.work_about(self.short_of_limits(best))

    def short_of_limits(self, command: np.ndarray) -> np.ndarray:
        """To leave room for the patterns."""
        return 0.9 * self.mirror.held_bounds.limit(command / 0.9)

    def measure_response(self, rough: Response, smooth: Pokes, quick: bool) -> Response:
        guess, doing = self.result(rough), "measuring the response"
        if quick or self.mirror.actuators > _MOST_HADAMARD_ACTUATORS:
            shapes = patterns.modal_patterns(guess, _QUICK_PATTERNS if quick else len(guess.response_m))
        else:
            shapes = patterns.hadamard_patterns(self.mirror.actuators)
        sizes_m = np.linalg.norm(shapes @ (guess.beam.weights @ guess.response_m).T, axis=1, keepdims=True)
        shapes = shapes * self.probe.poke_m() / np.maximum(sizes_m, 1e-3 * sizes_m.max())
        pokes = self.usable(self.push_pull(shapes, doing, self.part(doing, 0.35, 0.85)), len(shapes), doing)
        self.raw |= {"smooth_commands": smooth.commands, "smooth_seen_m": smooth.seen_m}
        self.raw |= {"commands": pokes.commands, "seen_m": pokes.seen_m, "sigma_m": pokes.sigma_m}
        self.progress("fitting the mirror's model", 0.85)
        pokes = Pokes.joined([smooth, pokes])
        response = fitted_response(self.model(), pokes, rough)
        if pokes.doubts:
            self.warnings.append(
                f"{len(pokes.doubts)} patterns were doubtful, and count for less. {pokes.doubts[0]}"
            )
        if response.outliers > len(pokes.doubts):
            self.warnings.append(f"{response.outliers} patterns disagree with the rest, and count for less.")
        self.compare_with_bench_file(response.geometry)
        return response

    def compare_with_bench_file(self, geometry: Geometry) -> None:
        sign = 0 if self.by_mirror else int(np.sign(geometry.stroke_m)) * self.mirror_config.polarity
        self.found["defocus_sign"] = sign
        if sign < 0:
            self.warnings.append(
                "The sign of defocus disagrees with the mirror's polarity. The loop will work, but if "
                "[stage] direction is the wrong one, every even mode is reported with the wrong sign. "
                "Change that or [mirror] polarity, and calibrate again."
            )
        expected_m = self.mirror_config.stroke_m
        if expected_m and not 0.6 < (ratio := abs(geometry.stroke_m) / expected_m) < 1.6:
            self.warnings.append(
                f"An actuator makes {ratio:.2g} times the bench file's stroke, "
                "which is OPD: twice the surface's movement."
            )

    def prove(self, calibration: Calibration) -> None:
        """Ask for shapes that were not among the patterns, and see whether they come as predicted."""
        nolls, beam = [noll for noll in _TEST_NOLLS if noll <= calibration.max_noll], calibration.beam
        wanted = np.random.default_rng(0).normal(size=(_TEST_SHAPES, len(nolls))) / np.sqrt(nolls)
        commands = np.array([calibration.command_for(dict(zip(nolls, row, strict=True))) for row in wanted])
        commands *= self.probe.poke_m() / beam.size_m(commands @ calibration.response_m.T)[:, None]
        doing = "checking the result"
        pokes = self.usable(self.push_pull(commands, doing), len(commands), doing)
        predicted_m = pokes.commands @ calibration.response_m.T
        miss_m, size_m = beam.size_m(pokes.seen_m - predicted_m), beam.size_m(predicted_m)
        # The measurement's own noise is no fault of the response. Only half of its variance is taken off,
        # since error bars err on the wide side, and it may not excuse a gross miss.
        noise_m = np.minimum(np.linalg.norm(beam.over_beam(pokes.sigma_m)[:, 2:], axis=1), 0.4 * size_m)
        misses = np.sqrt(np.maximum(miss_m**2 - noise_m**2 / 2, 0)) / size_m
        self.found["quality"] = quality = max(0.0, 1 - float(np.median(misses)))
        self.raw |= {"test_predicted_m": predicted_m, "test_seen_m": pokes.seen_m}
        finding = f"The mirror made only {quality:.0%} of its test shapes as predicted"
        if quality < LEAST_QUALITY:
            raise InputError(f"calibration failed. {finding}, too little to close a loop. {_WHAT_SPOILS_IT}")
        if quality < 0.8:
            self.warnings.append(f"{finding}. {_WHAT_SPOILS_IT}")

    def note_hysteresis(self, calibration: Calibration) -> None:
        if (measured := measure_hysteresis(self.probe, calibration)) is None:
            self.warnings.append(
                "The hysteresis could not be measured: an estimate after a swing was not ok."
            )
            return
        self.found["hysteresis"], self.found["hysteresis_swing"] = measured
        if measured[0] > _MUCH_HYSTERESIS:
            self.warnings.append(
                "With this much hysteresis a stored flat depends on the shapes before it. "
                "Give --relax, or set relax = true under [mirror]."
            )

    def conclude(self, calibration: Calibration) -> None:
        """Note what was learnt of the bench, and the conditions that a loop should start in."""
        last, sensing = self.probe.last, self.bench.sensing
        assert last is not None
        if not self.by_mirror:
            # So that the mirror can stand in for the stage.
            command = calibration.command_for({4: 1.0})
            self.adopt_defocus(command, calibration.response_m @ command)
        if sensing.planes is not self.planes:
            for name, planes in (("defocus_m", sensing.planes), ("unfit_defocus_m", self.planes)):
                self.found[name] = tuple(planes.defocus_m(self.loop.config.optics).tolist())
        if (frames := max(self.loop_frames, sensing.frames_per_plane)) > self.camera_config.frames_per_plane:
            self.found["frames_per_plane"] = frames
        self.found["bench"] = last.bench if last.bench.size else None
        self.found["fitted"] = dict(last.fitted)
        self.found["bench_lines"] = tuple(
            (_BENCH_LABELS.get(label, label), text)
            for label, text in bench_lines(last.fitted)
            if label != "Scale"
        )
        if self.camera_config.region is not None and self.bench.region != self.region:
            self.warnings.append(
                f"The bench file's region is too small for this light: {list(self.bench.region)} was used."
            )
        if self.probe.remedies:
            self.warnings.append(f"To get trusted estimates, {'; then '.join(self.probe.remedies)}.")
