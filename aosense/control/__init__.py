"""Device protocols, mirror limits, the bench and the loop."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aosense.control.calibration import Calibration
    from aosense.control.config import BenchConfig, LoopConfig, Planes
    from aosense.control.devices import Camera, Mirror, MirrorLimits, Region, Stage
    from aosense.control.loop import Loop
    from aosense.control.records import Frame, LoopState, Preview, Step, Stopped
    from aosense.control.signals import signals_as_interrupts

__all__ = [
    "BenchConfig",
    "Calibration",
    "Camera",
    "Frame",
    "Loop",
    "LoopConfig",
    "LoopState",
    "Mirror",
    "MirrorLimits",
    "Planes",
    "Preview",
    "Region",
    "Stage",
    "Step",
    "Stopped",
    "signals_as_interrupts",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that a driver which needs only the protocols does not load the estimator.
    if name in __all__:
        for home in ("devices", "signals", "config", "calibration", "records", "loop"):
            if hasattr(module := import_module(f"{__name__}.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
