"""Simulated and real devices, found through entry points. A lab's own driver starts from a class here."""

from aosense.control.devices import MirrorLimits, Region
from aosense_drivers.base import CameraDriver, MirrorDriver, StageDriver
from aosense_drivers.modulator import ModulatorDriver

__all__ = ["CameraDriver", "MirrorDriver", "MirrorLimits", "ModulatorDriver", "Region", "StageDriver"]
