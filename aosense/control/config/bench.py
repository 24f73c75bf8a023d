"""A whole bench."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from aosense.control.config.devices import SIMULATED, CameraConfig, MirrorConfig, ModulatorConfig, StageConfig
from aosense.control.config.methods import EstimatorConfig, LoopConfig, Planes
from aosense.control.config.simulation import SimulationConfig
from aosense.errors import InputError
from aosense.estimation.detector import Detector
from aosense.estimation.setup import Setup
from aosense.optics.system import Optics


@dataclass(frozen=True, eq=False, kw_only=True)
class BenchConfig:
    """A whole bench. Only `optics` is required; change a copy with `dataclasses.replace`.

    folder: where calibrations, flats and logs go. calibration: the one to use; None means the newest.
    pupil_file: where `optics.pupil` was read from. path: the bench file, if there is one.
    With a `modulator`, calibration finds the aperture, and that of `optics` only stands in until then.
    """

    optics: Optics
    name: str = "bench"
    detector: Detector | None = None
    planes: Planes | None = None
    camera: CameraConfig | None = None
    mirror: MirrorConfig | None = None
    modulator: ModulatorConfig | None = None
    stage: StageConfig | None = None
    estimator: EstimatorConfig = field(default_factory=EstimatorConfig)
    loop: LoopConfig = field(default_factory=LoopConfig)
    simulation: SimulationConfig = field(default_factory=SimulationConfig)
    calibration: Path | None = None
    folder: Path | None = None
    pupil_file: Path | None = None
    path: Path | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError("name must be some text")
        if self.mirror is not None and self.modulator is not None:
            raise InputError("a bench has one corrector: give [mirror] or [modulator], not both")
        if self.modulator is not None and self.optics.pixel_size is None:
            raise InputError("[optics] needs pixel_size with a [modulator]")
        stand_in: dict[str, Any] = {} if self.planes else {"defocus": [0.0]}
        Setup(**self.estimator_arguments() | stand_in)

    @property
    def simulated(self) -> bool:
        """Whether any device is the simulated bench's."""
        devices = (self.camera, self.corrector, self.stage)
        return any(device and device.driver == SIMULATED for device in devices)

    @property
    def corrector(self) -> MirrorConfig | ModulatorConfig | None:
        return self.mirror or self.modulator

    @property
    def diversity_source(self) -> str:
        """Which device makes the planes: "stage", or "mirror" for either kind of corrector."""
        if self.planes is not None and self.planes.source is not None:
            return self.planes.source
        return "mirror" if self.modulator or (self.mirror and not self.stage) else "stage"

    @property
    def scene_diversity(self) -> str:
        """What makes the planes on an extended scene."""
        by_stage = self.corrector is None or (self.planes is not None and self.planes.source == "stage")
        return self.estimator.diversity or ("stage" if by_stage else "defocus")

    def estimator_arguments(self) -> dict[str, Any]:
        """Keyword arguments for `aosense.Estimator`."""
        planes = {"defocus": self.planes.defocus, "z": self.planes.z} if self.planes else {}
        given = {name: value for name, value in vars(self.estimator).items() if value is not None}
        given.pop("diversity", None)  # It names what the bench does, and is no map.
        if "time_limit_s" in given:
            given["time_limit"] = given.pop("time_limit_s")
        return {"optics": self.optics, "detector": self.detector, **planes, **given}

    def with_simulation(self, **changes: Any) -> Self:
        """A copy with other `SimulationConfig` fields, such as `seed`."""
        return replace(self, simulation=replace(self.simulation, **changes))
