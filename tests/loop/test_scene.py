"""The loop on the simulated sample, and the fallback that needs no model."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from aosense.control import LoopConfig, MirrorLimits
from aosense.control.config import EstimatorConfig
from tests.loop.doubles import bench

ABERRATION_M = {4: 40e-9, 5: -70e-9, 8: 50e-9}

ESTIMATING = SimpleNamespace(
    estimate=lambda estimator, frames, start, cancel: estimator.estimate(frames, start)
)


def on_sample(diversity="defocus", limits=None, **simulation):
    config = bench(
        source="mirror",
        limits=limits,
        aberration_rad=0.0,
        max_strehl=1.0,
        zernike_m=ABERRATION_M,
        **simulation,
    )
    return replace(
        config,
        camera=replace(config.camera, region=(16, 16, 96, 96), exposure_s=None),
        estimator=EstimatorConfig(max_noll=22, scene="extended", diversity=diversity),
    )


@pytest.mark.parametrize("diversity", ["defocus", "astigmatism"])
def test_the_mirror_makes_the_diversity_and_every_frame_is_counted(rig, diversity):
    made, frames = rig(on_sample(diversity, haze=0.2, scene_drift=0.1), solver=ESTIMATING), []
    grab, before = made.camera.grab, made.truth.strehl()
    made.camera.grab = lambda *args: frames.append(1) or grab(*args)
    steps = made.run(2)
    assert all(step.ok for step in steps) and steps[0].result.strehl == pytest.approx(before, abs=0.03)
    assert before < 0.5 and made.truth.strehl() > 0.95
    assert made.loop.state.frames_taken == len(frames) <= 10


def test_the_exposure_follows_a_sample_that_bleaches(rig):
    made = rig(on_sample(bleaching_per_s=20.0))
    steps = made.run(4)
    assert any("the exposure went" in step.remedy for step in steps)
    assert min(step.frames.max() for step in steps) > 0.15 * made.loop.bench.saturation


def test_a_blank_sample_is_not_corrected(rig):
    made = rig(on_sample(scene="blank"), solver=ESTIMATING)
    before = made.truth.strehl()
    assert not any(step.ok or step.applied for step in made.run(2))
    assert made.truth.strehl() == pytest.approx(before, abs=0.01)


@pytest.mark.parametrize(("most", "least_strehl"), [(1.0, 0.9), (0.08, 0.5)])
def test_sharpening_keeps_to_the_mirrors_limits(rig, most, least_strehl):
    config = on_sample(limits=MirrorLimits(max_command=most))
    made = rig(replace(config, loop=LoopConfig(sharpen="contrast", modes=(4, 5, 8))), calibrated=most == 1)
    steps = made.run(2)
    assert made.truth.strehl() > least_strehl and steps[1].sharpness > steps[0].sharpness
    assert np.abs(made.mirror.sent).max() <= most + 1e-9
