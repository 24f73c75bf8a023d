"""A mirror's calibration, in order: the groundwork, orientation, flattening, response, proof."""

from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np

from aosense.control.calibration import LEAST_QUALITY, Calibration, Geometry
from aosense.control.config import LoopConfig
from aosense.control.faults import Fault
from aosense.control.run.run import Run
from aosense.errors import InputError
from aosense.reports.bench_summary import bench_lines
from aosense_calibration import camera, patterns
from aosense_calibration.actuators import MirrorModel
from aosense_calibration.flattening import ProbeSensor, flattening
from aosense_calibration.groundwork import POKE_NOISE_RAD, Groundwork
from aosense_calibration.hysteresis import measure_hysteresis
from aosense_calibration.probe import Pokes
from aosense_calibration.response import Response, fitted_response, rough_response

_QUICK_PATTERNS = 16
_MOST_FURTHER_STEPS = 12
_FLAT_RAD = 0.4
_MOST_HADAMARD_ACTUATORS = 256
_TEST_NOLLS = range(4, 16)
_TEST_SHAPES = 3
_LOOP_NOISE_RAD = 0.05  # an error of one estimate that puts a Strehl ratio out by up to 0.02
_MUCH_HYSTERESIS = 0.02
# The report has lines of its own on the beam's width, the camera and the scale.
_BENCH_LABELS = {"Beam": "Light", "Camera": "Noise"}
_WHAT_SPOILS_IT = "Look for drift, vibration, a settling time that is too short, or a wrong actuator layout."


class MirrorRun(Groundwork):
    def all(self, ask: camera.Ask | None, quick: bool) -> Calibration:
        self.probe.work_about(self.mirror.held)
        # Only "auto" tracks and fits the bench's own parameters. The operator's method comes back afterwards.
        self.bench.configure(
            optics=self.loop.config.optics,
            method="auto",
            planes=self.planes,
            defocus_command=None,
            defocus_shape=None,
            hysteresis=0.0,
            frames_per_plane=self.camera_config.frames_per_plane,
        )
        began_with = self.mirror.held
        per_depth_m = self.find_way_in()
        sharpening = self.mirror.held - began_with
        self.measure_camera(ask)
        self.measure_first_wavefront(per_depth_m)
        smooth = self.poke_smoothly(per_depth_m)
        rough = rough_response(self.model(), smooth, self.pupil_pitches)
        self.probe.response_m, so_far = rough.response_m, self.result(rough)
        try:
            return self.from_rough(rough, smooth, sharpening, quick)
        except Fault:
            raise
        except InputError:
            # A mirror that has stopped on the way would be blamed on whatever failed next.
            self.probe.hold()
            Run(ProbeSensor(self.probe, so_far, LoopConfig())).test()
            raise

    def from_rough(self, rough: Response, smooth: Pokes, sharpening: np.ndarray, quick: bool) -> Calibration:
        """sharpening: the command that made the spot small enough to solve."""
        self.progress("flattening the wavefront", 0.3)
        self.flatten(self.result(rough))
        self.progress("measuring the hysteresis", 0.33)
        self.note_hysteresis(self.result(rough))
        if sharpening.any():  # the sharp spot needs less than the wide one did, and shows the bench better
            self.probe.last = None
            self.probe.conditions.ease()
            self.probe.remedies.clear()
        self.fit_optics("measuring the sampling")
        self.poke_frames = min(self.poke_frames, self.frames_for(POKE_NOISE_RAD))
        self.loop_frames = self.frames_for(_LOOP_NOISE_RAD)
        self.note_working_point()
        response = self.measure_response(rough, smooth, quick)
        self.probe.response_m = response.response_m
        self.flatten_further(self.result(response))
        self.progress("checking the result", 0.88)
        self.prove(self.result(response))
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

    def push_pull(
        self, shapes: np.ndarray, doing: str, progress: Callable[[float], None] | None = None
    ) -> Pokes:
        with self.probe.summing(self.poke_frames):
            return self.probe.push_pull(shapes, doing, progress)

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

    def flatten(self, rough: Calibration) -> None:
        """Poke about a nearly flat wavefront: estimates are quickest there, and the loop will work there."""
        best_nm, best = np.inf, self.mirror.held
        for result in flattening(
            ProbeSensor(self.probe, rough, LoopConfig(gain=0.8, regularisation=0.03)), 6
        ):
            gained = result.rms_nm < 0.8 * best_nm
            if result.rms_nm < best_nm:
                best_nm, best = result.rms_nm, self.mirror.held
            if not gained or 1e-9 * best_nm < 0.2 * self.probe.m_per_rad:
                break
        self.probe.work_about(self.short_of_limits(best))

    def note_working_point(self) -> None:
        assert self.probe.last is not None
        self.raw |= {"stack": self.probe.frames, "working_point": self.mirror.held}
        self.raw["working_wavefront_m"] = self.probe.last.coefficients_m

    def doubt_cut(self) -> None:
        """A steep rim can pass for an edge that cuts the beam, which only a fresh estimate can doubt."""
        last = self.probe.last
        if last is not None and "cut_radii" in last.fitted:
            self.probe.last = None
            result = self.probe.measure()
            if result is None or self.probe.last is None or "cut_radii" in result.fitted:
                self.probe.last = last

    def flatten_further(self, calibration: Calibration) -> None:
        """Remove what the rough response could not, so that a loop from far off has a good shape to go to.

        That is mostly a rim too steep to see whole, of which the loop would trust no estimate. Each
        correction takes away its foot, which brings more of it into view.
        """
        self.doubt_cut()
        flat_nm = _FLAT_RAD * 1e9 * self.probe.m_per_rad
        assert self.probe.last is not None
        if self.probe.last.rms_nm < flat_nm:
            return
        self.progress("flattening the wavefront further", 0.86)
        best_strehl, best, before_nm = 0.0, self.mirror.held, np.inf
        for result in flattening(
            ProbeSensor(self.probe, calibration, LoopConfig(gain=1.0)), _MOST_FURTHER_STEPS
        ):
            if result.strehl < 0.7 * best_strehl:
                break
            best_strehl, best = max(best_strehl, result.strehl), self.mirror.held
            self.note_working_point()
            if result.status == "ok" and not flat_nm < result.rms_nm < 0.9 * before_nm:
                break
            before_nm = result.rms_nm if result.status == "ok" else np.inf
        self.probe.work_about(self.short_of_limits(best))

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
        self.bench.configure(hysteresis=measured[0])  # The response is measured as the loop will use it.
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
        self.found["bench"] = bench if (bench := self.probe.learnt_bench()).size else None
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
