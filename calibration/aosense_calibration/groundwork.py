"""What comes before a mirror's response: the spot, the camera, the defocus and the sampling."""

from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np

from aosense.control.bench.sensing import with_sampling
from aosense.control.law.beam import resized
from aosense.control.loop import Loop
from aosense.control.sensors.conditions import MOST_FRAMES, scaled
from aosense.errors import InputError
from aosense_calibration import camera, contact, patterns
from aosense_calibration.probe import MOST_LOAD, Probe

Progress = Callable[[str, float], None]

# Errors of one estimate that calibration can work with
POKE_NOISE_RAD, _SHAPE_NOISE_RAD = 0.2, 0.045
_LEAST_DEFOCUS_RAD = 0.4
_RESOLVED = (
    "The source is wider than wavelength/D, which biases a fitted sampling, so the bench file's is kept."
)


class Groundwork:
    """found: arguments for the `Calibration`, as they become known."""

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

    def short_of_limits(self, command: np.ndarray) -> np.ndarray:
        """To leave room for the patterns."""
        return 0.9 * self.mirror.held_bounds.limit(command / 0.9)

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
        self.poke_frames = self.frames_for(POKE_NOISE_RAD)

    def frames_for(self, noise_rad: float) -> int:
        """How many frames to sum in each plane, to bring the last estimate's error down to this."""
        frames = ceil(self.bench.sensing.frames_per_plane * (self.probe.noise_rad() / noise_rad) ** 2)
        return max(min(frames, MOST_FRAMES), self.camera_config.frames_per_plane)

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
