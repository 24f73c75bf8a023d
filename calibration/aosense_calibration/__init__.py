"""Procedures that measure the bench. Each takes an `aosense.control.Loop`, whose `stop` cancels it."""

from aosense_calibration.camera import auto_exposure, find_spot, take_dark
from aosense_calibration.procedure import calibrate
from aosense_calibration.report import report_figure, store, summary
from aosense_calibration.startup import prepare

__all__ = [
    "auto_exposure",
    "calibrate",
    "find_spot",
    "prepare",
    "report_figure",
    "store",
    "summary",
    "take_dark",
]
