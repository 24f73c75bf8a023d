"""The object behind `aosense loop` and the operator's window, and its parts."""

from aosense.control.loop.loop import Listener, Loop
from aosense.control.loop.runs import TIMED

__all__ = ["TIMED", "Listener", "Loop"]
