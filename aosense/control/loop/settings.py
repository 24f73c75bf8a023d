"""Changing a loop's settings."""

from dataclasses import replace
from typing import Any

from aosense.checks import integer_within
from aosense.control.bench.sensing import Sensing, require_measured
from aosense.control.calibration import Calibration
from aosense.control.config import Planes
from aosense.control.config.fields import one_of
from aosense.control.config.methods import SCENE_DIVERSITIES
from aosense.control.devices import MirrorLimits, Region
from aosense.control.loop.manual import Manual
from aosense.control.loop.operations import Operations
from aosense.errors import InputError, unknown_name
from aosense.estimation.setup import MAX_NOLL, SCENES


class Settings(Operations):
    def set_exposure(self, seconds: float) -> float:
        """Returns the exposure that the camera took."""
        with self.operation("setting the exposure") as bench:
            seconds, bench.exposure_is = bench.set_exposure(seconds), "chosen"
            return seconds

    def set_region(self, region: Region | None) -> Region:
        """None is the whole sensor. Returns the region that the camera took."""
        with self.operation("setting the region") as bench:
            return bench.set_region(region)

    def set_sensing(
        self,
        *,
        planes: Planes | None = None,
        method: str | None = None,
        max_noll: int | None = None,
        frames_per_plane: int | None = None,
    ) -> None:
        """Change the planes, the method, the number of modes that are measured, or the frames to sum."""
        with self.operation("changing settings") as bench:
            if planes is not None and planes.source is None:
                planes = replace(planes, source=bench.sensing.planes.source)
            changes = {"planes": planes, "method": method, "max_noll": max_noll}
            given: dict[str, Any] = {name: value for name, value in changes.items() if value is not None}
            if max_noll is not None:
                require_measured(self._corrector.settings, integer_within(max_noll, "max_noll", 4, MAX_NOLL))
            if frames_per_plane is not None:
                given["frames_per_plane"] = integer_within(frames_per_plane, "frames_per_plane", 1, 1000)
            bench.configure(**given)
            self._forget_best()

    def set_scene(self, scene: str, diversity: str | None = None) -> None:
        """Sense a "point", or an "extended" scene such as the sample itself. This opens the loop.

        diversity: for the scene, the mirror's "defocus" or "astigmatism", or the "stage". None keeps it.
        Each kind of scene keeps its own region and exposure. A simulated bench changes its slide.
        """
        with self.operation("changing settings") as bench:
            before, sample = bench.sensing, bench.sensing.sample
            if diversity is not None:
                sample = replace(sample, diversity=one_of(diversity, "diversity", SCENE_DIVERSITIES))
            sensing = replace(before, scene=one_of(scene, "scene", SCENES), sample=sample)
            if scene == before.scene:
                bench.configure(sensing)
            else:
                self._change_scene(sensing.with_frames_for(self.config, self._corrector.calibration))
            self._run, self._last = None, None
            self._forget_best()

    def _change_scene(self, sensing: Sensing) -> None:
        bench, before, camera = self.bench, self.bench.sensing, self.config.camera
        assert camera is not None
        bench.configure(sensing)
        try:
            bench.change_sample()
        except InputError:
            bench.configure(before)
            raise
        # A modulator's region is where its first order lands.
        first = bench.region if bench.modulator else camera.region, bench.exposure_s
        region, exposure_s = self._views.get(sensing.scene, first)
        self._views[before.scene] = bench.region, bench.exposure_s
        bench.set_region(region)
        if exposure_s:
            bench.set_exposure(exposure_s)
        self._corrector.adopt(self._corrector.calibration)  # The last wavefront was another slide's.

    def set_control(self, **changes: Any) -> None:
        """Change `gain`, `target_m`, `in_focus` or any other setting of `LoopConfig`."""
        with self.operation("changing settings"):
            for name in changes.keys() - vars(self._corrector.settings).keys():
                raise unknown_name("loop setting", name, vars(self._corrector.settings))
            settings = replace(self._corrector.settings, **changes)
            if self._corrector.calibration is not None:
                self._corrector.calibration.require_modes([*settings.target_m, *(settings.modes or ())])
            require_measured(settings, self.bench.sensing.max_noll)
            moved = settings.target_m != self._corrector.settings.target_m
            self._corrector.settings = settings
            if self._run is not None and type(self._run) is not self._kind_of_run():
                self._run, self._reason = None, self._cannot_correct()
                self._end_dither()
                if not self._reason:
                    self._begin_run()
            if moved:
                self._forget_best()
            self._watch_afresh()

    def set_limits(self, limits: MirrorLimits) -> None:
        """Replace the bench's limits on the mirror. See `state.limits` for those in force.

        A mirror that is outside them moves inside at once, within the step limit. If they leave no room
        for the mirror's defocus they hold all the same: the loop opens, and `state.cannot_measure` says why.
        """
        with self.operation("changing the limits") as bench:
            mirror = bench.require_mirror()
            with bench.using("mirror"):
                mirror.set_limits(limits)
            self._forget_best()
            if self._run is not None and (reason := self._cannot_correct()):
                self._run, self._reason = None, reason

    def use_calibration(self, calibration: Calibration, title: str = "the calibration") -> None:
        """Adopt a calibration, unless it is poor or from another set-up. This opens the loop."""
        with self.operation("loading a calibration") as bench:
            calibration.identity.require(bench.identity, title)
            calibration.require_quality(title)
            try:
                bench.configure(
                    bench.sensing.calibrated(self.config, calibration, self._corrector.calibration)
                )
            except InputError as error:
                raise InputError(f"{title} cannot be used: {error}") from None
            if bench.mirror is not None:
                with bench.using("mirror"):
                    outdated = bench.mirror.adopt(calibration)
                if outdated:
                    self._manual, self._best, self._last = Manual(bench), None, None
            self._corrector.adopt(calibration)
            self._run, self._by_step, self._still = None, None, False
            self._publish()  # for a caller inside a longer operation, which ends later
