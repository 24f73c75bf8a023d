"""Changing between a point and the sample. Each keeps its own region and exposure."""

from dataclasses import replace

from aosense.control.bench import Bench
from aosense.control.calibration import Calibration
from aosense.control.config.fields import one_of
from aosense.control.config.methods import SCENE_DIVERSITIES
from aosense.control.devices import Region
from aosense.errors import InputError
from aosense.estimation.setup import SCENES


class Scenes:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._views: dict[str, tuple[Region | None, float]] = {}

    def change(self, scene: str, diversity: str | None, calibration: Calibration | None) -> bool:
        """Returns whether the kind of scene has changed."""
        bench, before, sample = self._bench, self._bench.sensing, self._bench.sensing.sample
        if diversity is not None:
            sample = replace(sample, diversity=one_of(diversity, "diversity", SCENE_DIVERSITIES))
        sensing = replace(before, scene=one_of(scene, "scene", SCENES), sample=sample)
        if scene == before.scene:
            bench.configure(sensing)
            return False
        bench.configure(sensing.with_frames_for(bench.config, calibration), or_refuse=False)
        try:
            bench.change_sample()
        except InputError:
            bench.configure(before, or_refuse=False)
            raise
        assert bench.config.camera is not None
        # A modulator's region is where its first order lands.
        first = bench.region if bench.modulator else bench.config.camera.region, bench.exposure_s
        region, exposure_s = self._views.get(scene, first)
        self._views[before.scene] = bench.region, bench.exposure_s
        bench.set_region(region)
        if exposure_s:
            bench.set_exposure(exposure_s)
        return True
