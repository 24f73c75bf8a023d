"""Calibrating a bench, whichever its corrector, and leaving it as it was."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from aosense.control.bench import Bench
from aosense.control.calibration import Calibration
from aosense.control.correctors.guard import HELD_CHANNELS
from aosense.control.loop import Loop
from aosense.control.records import Stopped
from aosense.errors import InputError
from aosense_calibration import camera
from aosense_calibration.bead import on_bead
from aosense_calibration.groundwork import Progress
from aosense_calibration.mirror_run import MirrorRun
from aosense_calibration.modulator.procedure import calibrate_modulator


def calibrate(
    loop: Loop,
    progress: Progress | None = None,
    ask: camera.Ask | None = None,
    quick: bool = False,
    keep: Callable[[Calibration], object] | None = None,
) -> Calibration:
    """Measure the camera and the corrector, and give the result to `loop`. The corrector ends as it began.

    progress: called with what is being done, and the share of the whole that is done.
    ask: see `take_dark`. Without it or a shutter, no dark is taken.
    quick: poke a few smooth modes instead of a full Hadamard set, and model the rest.
    A modulator needs neither of those two. A bench that senses on the sample is calibrated on a bead.
    keep: called with the calibration as soon as it exists, to store it before anything else can fail.
    """
    with loop.sensing("calibrating") as bench, on_bead(loop, ask):
        bench.require_mirror()
        if bench.sensing.planes.source == "stage" and (reason := bench.cannot_measure()):
            raise InputError(reason)
        loop.open_loop()
        progress = progress or (lambda text, share: None)
        with _restoring(bench):
            if bench.modulator is not None:
                calibration = calibrate_modulator(bench, bench.modulator, progress)
            else:
                calibration = MirrorRun(loop, progress).all(ask, quick)
            if keep is not None:
                keep(calibration)
        loop.use_calibration(calibration)
        return calibration


@contextmanager
def _restoring(bench: Bench) -> Iterator[None]:
    sensing = bench.sensing
    channels = {name: bench.require_mirror().channels[name] for name in HELD_CHANNELS}
    fault = False
    try:
        yield
    except BaseException as error:
        fault = not isinstance(error, InputError | Stopped)
        raise
    finally:
        bench.configure(sensing, or_refuse=False)  # Tighter limits may be why it is calibrated again.
        # Even after a fault, so that a safe state of "hold" never holds a test pattern.
        if not (fault and "mirror" in bench.lost):
            bench.set_dither(None, **channels)
