"""Correct the wavefront between the time points of a pymmcore-plus acquisition.

    python between_time_points.py MMConfig.cfg bench.toml

The bench file gives the optics, the mirror and, under [camera], `driver = "micromanager"`. Calibrate it
once on a bead. The mirror makes the planes, so the focus drive stays the acquisition's alone.
"""

import sys
from dataclasses import replace

from pymmcore_plus import CMMCorePlus
from pymmcore_plus.mda import MDAEngine
from useq import MDASequence

from aosense import InputError
from aosense.control import Loop
from aosense.io.bench_file import load_bench
from aosense_calibration import prepare


class CorrectingEngine(MDAEngine):
    """Makes one correction before the first image of each time point."""

    def __init__(self, core, loop):
        super().__init__(core)
        self._loop, self._time_point = loop, None

    def setup_event(self, event):
        super().setup_event(event)
        if event.index.get("t") != self._time_point:
            self._time_point = event.index.get("t")
            try:
                step = self._loop.step()
                print(f"time point {self._time_point}: {step.note or f'Strehl {step.result.strehl:.2f}'}")
            except InputError as error:  # The mirror keeps its shape, and the acquisition goes on.
                print(f"time point {self._time_point}: not corrected, because {error}")


def acquire(core, config, sequence):
    camera = replace(config.camera, settings={"core": core})
    with Loop(replace(config, camera=camera, stage=None)) as loop:
        prepare(loop)
        engine = CorrectingEngine(core, loop)
        engine.use_hardware_sequencing = False  # A running sequence would hold the camera.
        core.mda.set_engine(engine)
        core.mda.run(sequence)


if __name__ == "__main__":
    microscope = CMMCorePlus.instance()
    microscope.loadSystemConfiguration(sys.argv[1])
    acquire(microscope, load_bench(sys.argv[2]), MDASequence(time_plan={"interval": 60, "loops": 10}))
