"""Calibration needs a bead, even on a bench that then senses on the sample."""

from collections.abc import Iterator
from contextlib import contextmanager

from aosense.control.loop import Loop
from aosense.errors import InputError
from aosense_calibration.camera import Ask


@contextmanager
def on_bead(loop: Loop, ask: Ask | None) -> Iterator[None]:
    """Sense a point for this block, and then the sample again. `ask` has the operator change the slide."""
    bench = loop.bench
    if bench.sensing.scene == "point":
        yield
        return
    ask = None if bench.can_change_sample else ask
    if ask is not None:
        ask("Put one bead in view and in focus, for the calibration.")
    loop.set_scene("point")
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} (calibration needs one bead in view, in place of the sample)") from None
    finally:
        if not bench.lost:
            loop.set_scene("extended")
    if ask is not None:
        ask("Put the sample back in view and in focus.")
