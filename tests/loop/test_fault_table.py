"""A part of the table of faults. `python -m benchmarks.faults` runs all of it."""

from random import Random

import pytest

from tests.loop.fault_table import CELLS, Cell, Trial

# Those that once ended with a wrong word or a spoilt beam, and the most steps in which they must open.
PROMPT = {
    Cell("frozen_camera", "in focus", "mirror", "middle"): 3,
    Cell("frozen_camera", "stack", "mirror", "middle"): 1,
    Cell("frozen_camera", "scene", "mirror", "middle"): 1,
    Cell("deaf_corrector", "in focus", "mirror", "middle"): 10,
    Cell("deaf_corrector", "sharpening", "mirror", "start"): 1,
    Cell("blocked_beam", "stack", "modulator", "start"): 5,
}


def covering(cells):
    """Enough of them for each fault to meet each corrector, and to come at each time."""
    cells, met = Random(0).sample(cells, len(cells)), set()
    for cell in cells:
        pairs = {(cell.fault, cell.corrector), (cell.fault, cell.when), (cell.sensor, cell.corrector)}
        if not pairs <= met:
            met |= pairs
            yield cell


# Stacks that half of a corrector has spoilt take the estimator too long for the tests.
QUICK = [cell for cell in CELLS if cell.fault != "stuck_actuators" or cell.sensor == "stage"]


@pytest.mark.parametrize("cell", sorted({*PROMPT, *covering(QUICK)}), ids=str)
def test_a_fault_is_named_and_does_no_harm(cell, tmp_path):
    trial = Trial(cell, tmp_path).run()
    try:
        assert not list(trial.failures())
        assert len(trial.steps) - trial.struck_at <= PROMPT.get(cell, trial.sensor.patience + 5)
    finally:
        trial.close()
