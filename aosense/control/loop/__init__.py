"""The object behind `aosense loop` and the operator's window."""

from aosense.control.loop.by_hand import ByHand
from aosense.control.loop.operations import Listener
from aosense.control.loop.settings import Settings
from aosense.control.loop.steps import TIMED, Steps

__all__ = ["TIMED", "Listener", "Loop"]


class Loop(Steps, Settings, ByHand):
    """Owns a bench's devices: measures, corrects, and leaves the mirror safe. Use it in a `with` block.

    Methods block, and run one at a time. `stop` and `state` never block, and are for any thread.
    A refused request raises `InputError` and changes nothing. After `DeviceError`, `ServiceError` or
    anything unforeseen, the loop is open and the mirror is in the bench's safe state.

    solver: a service's client, which stays the caller's to close. None solves in this process.
    devices: ones that are open already, in place of the bench's drivers.
    """
