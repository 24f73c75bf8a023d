"""A bench as plain, checked data: what a bench file says. Lengths are metres and times are seconds."""

from aosense.control.config.bench import BenchConfig
from aosense.control.config.devices import (
    RESPONSES,
    SAFE_STATES,
    SIMULATED,
    CameraConfig,
    DeviceConfig,
    MirrorConfig,
    ModulatorConfig,
    StageConfig,
)
from aosense.control.config.fields import zernike_terms
from aosense.control.config.methods import DIVERSITY_SOURCES, EstimatorConfig, LoopConfig, Planes
from aosense.control.config.simulation import MIRROR_KINDS, SimulationConfig

__all__ = [
    "DIVERSITY_SOURCES",
    "MIRROR_KINDS",
    "RESPONSES",
    "SAFE_STATES",
    "SIMULATED",
    "BenchConfig",
    "CameraConfig",
    "DeviceConfig",
    "EstimatorConfig",
    "LoopConfig",
    "MirrorConfig",
    "ModulatorConfig",
    "Planes",
    "SimulationConfig",
    "StageConfig",
    "zernike_terms",
]
