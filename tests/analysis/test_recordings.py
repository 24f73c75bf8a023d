"""A run that is recorded comes back whole."""

from dataclasses import replace

import numpy as np
import pytest

from aosense import InputError, Optics
from aosense.control import Step
from aosense.estimation.setup import Setup
from aosense.io.recordings import LOG_NAME, Recording, RunRecorder, is_recording
from aosense_drivers.replay import ReplayCamera
from tests.analysis.test_figures import made

SETUP = Setup(Optics(635e-9, sampling=2), [-1e-7, 1e-7])


def step(number):
    frames = np.full((2, 8, 8), number, np.uint16)
    return Step(number, 100.0 + number, made({5: 1.0 + number}), frames, SETUP, np.zeros(3), {})


def test_steps_come_back_with_their_frames_and_play_as_a_camera(tmp_path):
    with RunRecorder(folder := tmp_path / "run", {"bench": "lab"}) as recorder:
        for each in (step(0), replace(step(1), result=None, note="no light"), step(2)):
            recorder(each)
    with (folder / LOG_NAME).open("a") as log:
        log.write('{"kind": "step", "cut sh')
    recording = Recording(folder)
    assert is_recording(folder) and not is_recording(tmp_path) and recording.header["bench"] == "lab"
    first, unusable, last = recording
    assert (first.result.zernike_nm[5], last.result.zernike_nm[5], last.setup.planes) == (1, 3, 2)
    assert unusable.result is None and unusable.record["warnings"] == ["no light"]
    np.testing.assert_array_equal(last.frames, step(2).frames)
    camera = ReplayCamera(folder / "step-??????.fits", bit_depth=12)
    assert [camera.grab()[0, 0] for _ in range(6)] == [0, 0, 1, 1, 2, 2]
    with pytest.raises(InputError, match="not empty"):
        RunRecorder(folder)


def test_a_failed_write_ends_the_recording_and_never_the_loop(tmp_path):
    with RunRecorder(tmp_path) as recorder:
        (tmp_path / "step-000001.fits").mkdir()
        for each in [step(0)] * 150:
            recorder(each)
    assert "ended after 1 steps" in recorder.problem and len(Recording(tmp_path)) == 1
