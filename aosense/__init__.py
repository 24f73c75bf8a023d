"""A wavefront sensor that needs only a camera: defocused images in, pupil phase out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from aosense.errors import DeviceError, InputError, ServiceError

if TYPE_CHECKING:
    from aosense import solvers
    from aosense.estimation.detector import Detector
    from aosense.estimation.estimator import Estimator
    from aosense.estimation.result import Result
    from aosense.optics.system import Optics

__version__ = "0.2.0"
__all__ = [
    "Detector",
    "DeviceError",
    "Estimator",
    "InputError",
    "Optics",
    "Result",
    "ServiceError",
    "solvers",
]

# Loaded on first use, so that `aosense --help` does not wait for NumPy and SciPy.
_HOME_OF = {
    "Detector": "aosense.estimation.detector",
    "Estimator": "aosense.estimation.estimator",
    "Optics": "aosense.optics.system",
    "Result": "aosense.estimation.result",
}


def __getattr__(name: str) -> Any:
    if name == "solvers":
        return import_module("aosense.solvers")
    if name in _HOME_OF:
        return getattr(import_module(_HOME_OF[name]), name)
    raise AttributeError(f"module 'aosense' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
