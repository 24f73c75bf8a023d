"""The settings that turn a bench's frames into an estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isclose
from typing import Any, Self

import numpy as np

from aosense.control.bench.sample import Sample, tame_corners
from aosense.control.calibration import Calibration, Dark
from aosense.control.config import BenchConfig, LoopConfig, Planes
from aosense.control.devices import Region
from aosense.control.law.beam import resized
from aosense.errors import InputError
from aosense.estimation.detector import Detector
from aosense.estimation.estimator import Estimator
from aosense.optics.system import Optics
from aosense.optics.zernike import zernike_map

DEFAULT_DEFOCUS_WAVES = (-0.236, 0.0, 0.236)
_DIVERSITY_SAMPLES = 128


def modes_for(actuators: int) -> int:
    """A `max_noll` in whole radial orders, with about two modes for three actuators."""
    order = next((n for n in range(8, 20) if (n + 1) * (n + 2) // 2 >= 2 * actuators / 3), 20)
    return (order + 1) * (order + 2) // 2


def require_measured(settings: LoopConfig, max_noll: int) -> None:
    """A mode that is not measured would be passed over in silence."""
    if (highest := max([0, *settings.target_m, *(settings.modes or ())])) > max_noll:
        raise InputError(f"Z{highest} is to be corrected, but max_noll measures only up to Z{max_noll}")


def planes_of(config: BenchConfig) -> Planes:
    """The bench file's planes, or the usual three, with their source filled in."""
    planes = config.planes or Planes([waves * config.optics.wavelength for waves in DEFAULT_DEFOCUS_WAVES])
    return replace(planes, source=config.diversity_source)


def with_sampling(optics: Optics, sampling: float) -> Optics:
    """The same optics with the aperture that gives this sampling."""
    ratio = sampling / optics.pixels_per_lambda_d
    if optics.f_number is not None:
        return replace(optics, f_number=optics.f_number * ratio)
    if optics.na is not None:
        return replace(optics, na=optics.na / ratio)
    if optics.plate_scale is not None:
        return replace(optics, plate_scale=optics.plate_scale / ratio)
    return replace(optics, sampling=sampling)


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensing:
    """How stacks are taken and solved now: the bench file's settings, as calibration and operator left them.

    planes: with its `source` filled in.
    gain, dark, defocus_command, defocus_shape, hysteresis, stale_frames: see `Calibration`.
    sample: how the planes are made while `scene` is "extended".
    """

    optics: Optics
    planes: Planes
    method: str
    max_noll: int
    discard_frames: int
    frames_per_plane: int
    gain: float | None = None
    dark: Dark | None = None
    defocus_command: np.ndarray | None = None
    defocus_shape: np.ndarray | None = None
    hysteresis: float = 0.0
    stale_frames: int = 0
    scene: str = "point"
    sample: Sample = Sample("defocus")  # noqa: RUF009  (it is frozen)

    @classmethod
    def of(cls, config: BenchConfig, actuators: int) -> Self:
        assert config.camera is not None
        usual = (
            actuators + 1 if config.modulator else modes_for(actuators) if actuators else Estimator.max_noll
        )
        max_noll = config.estimator.max_noll or usual
        require_measured(config.loop, max_noll)
        return cls(
            optics=config.optics,
            planes=planes_of(config),
            method=config.estimator.method,
            max_noll=max_noll,
            discard_frames=config.camera.discard_frames,
            frames_per_plane=config.camera.frames_per_plane,
            scene=config.estimator.scene,
            sample=Sample(config.scene_diversity),
        )

    def calibrated(self, config: BenchConfig, calibration: Calibration, earlier: Calibration | None) -> Self:
        """These settings, with what `calibration` found in place of what an `earlier` one did."""
        assert config.camera is not None
        planes = self.chosen_planes(earlier, config.optics)
        same_source = (planes.source == "mirror") == (calibration.defocus_sign == 0)
        if same_source and _lie_at(planes, calibration.unfit_defocus_m, config.optics):
            planes = Planes(calibration.defocus_m, source=planes.source)
        optics = with_sampling(config.optics, calibration.sampling) if calibration.sampling else config.optics
        if calibration.panel is not None:
            optics = calibration.panel.optics(config.optics)
        return replace(
            self,
            optics=optics,
            planes=planes,
            gain=calibration.gain or self.gain,
            dark=calibration.dark or self.dark,
            defocus_command=calibration.defocus_command,
            defocus_shape=calibration.defocus_shape,
            hysteresis=calibration.hysteresis or 0.0,
            stale_frames=calibration.stale_frames,
            sample=self.sample.calibrated(calibration),
        ).with_frames_for(config, calibration)

    def with_frames_for(self, config: BenchConfig, calibration: Calibration | None) -> Self:
        """With the frames to drop and to sum that suit this scene. A sample is spared all that it can be."""
        assert config.camera is not None
        discard, summed = config.camera.discard_frames, config.camera.frames_per_plane
        if calibration is not None:
            discard = max(discard, self.stale_frames)
            if self.scene == "extended" or calibration.panel is not None:
                discard = config.camera.discard_for(self.stale_frames)
            if self.scene == "point":
                summed = max(summed, calibration.frames_per_plane or 1)
        return replace(self, discard_frames=discard, frames_per_plane=summed)

    @property
    def has_hysteresis(self) -> bool:
        """Less than 1 % is lost in the noise of its measurement."""
        return self.hysteresis > 0.01

    @property
    def source(self) -> str | None:
        """Which device makes the planes now: "stage" or "mirror"."""
        if self.scene == "point":
            return self.planes.source
        return "stage" if self.sample.diversity == "stage" else "mirror"

    def chosen_planes(self, calibration: Calibration | None, optics: Optics) -> Planes:
        """The operator's planes, even if `calibration` has put others in their place."""
        if calibration is None or not _lie_at(self.planes, calibration.defocus_m, optics):
            return self.planes
        return Planes(calibration.unfit_defocus_m, source=self.planes.source)

    def diversity_commands(self) -> np.ndarray | None:
        """[plane, actuator], where the mirror makes the planes and knows how."""
        if self.scene == "extended":
            return self.sample.diversity_commands(self.planes.defocus_m(self.optics))
        if self.planes.source != "mirror" or self.defocus_command is None:
            return None
        return np.outer(self.planes.defocus_m(self.optics), self.defocus_command)

    def estimator(self, config: BenchConfig, region: Region, exposure_s: float, saturation: int) -> Estimator:
        arguments: dict[str, Any] = config.estimator_arguments() | {
            "optics": self.optics,
            "method": self.method,
            "max_noll": self.max_noll,
            "detector": self._detector(config.detector or Detector(), region, exposure_s, saturation),
            "scene": self.scene,
            "defocus": None,
            "z": None,
        }
        if self.method != config.estimator.method:
            arguments["options"] = {}  # They belong to the bench file's method.
        if self.source == "stage":
            arguments["z"] = self.planes.z_m(self.optics)
            return Estimator(**arguments)
        if self.scene == "extended":
            return Estimator(**arguments | self.sample.estimator_planes(self.planes.defocus_m(self.optics)))
        arguments["defocus"] = defocus_m = self.planes.defocus_m(self.optics)
        if self.defocus_shape is not None:
            departure = self.defocus_shape - resized(np.array([0.0, 0.0, 1.0]), len(self.defocus_shape))
            shape = tame_corners(zernike_map(departure, _DIVERSITY_SAMPLES))
            arguments["diversity"] = np.multiply.outer(defocus_m, shape)
        return Estimator(**arguments)

    def dark_counts(self, region: Region, exposure_s: float) -> np.ndarray | None:
        """The dark over `region`, if it covers it and was taken at this exposure."""
        if self.dark is None or not isclose(self.dark.exposure_s, exposure_s, rel_tol=0.02):
            return None
        return _cut(self.dark.counts, self.dark.region, region)

    def _detector(self, given: Detector, region: Region, exposure_s: float, saturation: int) -> Detector:
        """What the bench file gives comes first."""
        found: dict[str, Any] = {"saturation": saturation, "gain": self.gain}
        if self.dark is not None:
            gain = given.gain or self.gain
            found["read_noise"] = self.dark.noise_counts * gain if gain else None
            found["dark"] = self.dark_counts(region, exposure_s) if given.bias is None else None
            found["bad_pixels"] = _cut(self.dark.bad_pixels, self.dark.region, region)
        return Detector(**found | {name: value for name, value in vars(given).items() if value is not None})


def _lie_at(planes: Planes, defocus_m: Sequence[float] | None, optics: Optics) -> bool:
    ours_m = planes.defocus_m(optics)
    return defocus_m is not None and len(defocus_m) == len(ours_m) and np.allclose(ours_m, defocus_m, 1e-6, 0)


def _cut(image: np.ndarray, whole: Region, part: Region) -> np.ndarray | None:
    x, y = part.x - whole.x, part.y - whole.y
    if min(x, y) < 0 or x + part.width > whole.width or y + part.height > whole.height:
        return None
    return image[y : y + part.height, x : x + part.width]
