"""Error bars temper the correction, and a doubtful stack is taken again in better conditions."""

from dataclasses import replace

import numpy as np
import pytest

from aosense.control import Region, spots
from aosense.control.faults import NoLight
from tests.loop.doubles import bench


def test_a_poorly_measured_mode_is_corrected_less(rig):
    made = rig(bench(aberration_rad=0, max_strehl=1, zernike_m={5: 20e-9, 6: 20e-9}))
    result, calibration = made.loop.measure().result, made.loop.state.calibration
    unsure = replace(result, zernike_sigma_nm=result.zernike_sigma_nm | {6: 40.0})
    made_nm = 1e9 * calibration.response_m @ calibration.next_command(unsure, np.zeros(97))
    assert made_nm[3:5] == pytest.approx([-0.7 * 20, -0.7 * 20 / 5], abs=0.3)


def test_a_saturated_stack_is_taken_again_at_a_shorter_exposure(rig):
    made = rig()
    made.loop.set_exposure(0.1)
    made.solver.script = ["saturated"]
    first, second = made.run(2)
    assert "exposure went from 100" in first.remedy
    assert first.frames.max() == made.camera.saturation > second.frames.max() and second.applied


def test_a_faint_stack_is_taken_again_at_a_longer_exposure(rig):
    made = rig()
    made.loop.set_exposure(2e-4)
    made.solver.script = ["low_light"]
    first, second = made.run(2)
    assert second.frames.sum() - 100 * second.frames.size > 10 * (
        first.frames.sum() - 100 * first.frames.size
    )


@pytest.mark.parametrize(
    ("region", "status"), [((120, 96, 64, 64), "truncated"), ((0, 0, 64, 64), "low_light")]
)
def test_the_region_follows_a_spot_that_left_it(rig, region, status):
    made = rig(bench(photons_per_s=2e8))
    made.loop.set_region(Region(*region))
    made.solver.script = [status]
    made.run(1)
    x, y, width, height = made.loop.state.region
    assert np.hypot(x + width / 2 - 128, y + height / 2 - 128) < 6


def test_more_frames_and_defocus_are_tried_and_given_up_when_no_longer_needed(rig):
    made = rig(bench(photons_per_s=2e8))
    made.solver.script = ["poor_fit"] * 3
    steps = made.run(15)
    assert [step.frames.ndim for step in steps[:4]] == [3, 3, 4, 4]
    assert steps[3].estimator.z == pytest.approx(2 * steps[0].estimator.z) and steps[3].applied
    assert steps[-1].frames.ndim == 3 and steps[-1].estimator.z == pytest.approx(steps[0].estimator.z)


def test_a_blocked_beam_changes_nothing_and_is_not_blamed_on_the_mirror(rig):
    made = rig(bench(source="mirror", hot_pixels=300))
    made.camera.set_shutter(True)
    assert not any(step.remedy for step in made.run(9))
    state = made.loop.state
    assert isinstance(state.fault, NoLight) and "no light" in state.reason
    assert (state.exposure_s, state.region) == (0.01, (96, 96, 64, 64))


def test_the_last_measurement_of_a_run_is_repeated_until_it_is_ok(rig):
    made = rig()
    made.run(3)
    made.solver.script = ["poor_fit"] * 2
    assert made.loop.tick(correct=False).ok


def test_from_too_far_off_the_loop_starts_at_the_shape_that_calibration_found(rig):
    made = rig(bench(aberration_rad=2.5))
    made.run(6)
    flat = made.loop.state.command
    made.loop.go_zero()
    made.loop.use_calibration(replace(made.loop.state.calibration, raw={"working_point": flat}))
    made.solver.script = ["ambiguous"]
    first, second = made.run(2)
    assert "flat at calibration" in first.remedy and second.result.strehl > 0.9


@pytest.mark.parametrize("aberration_rad", [0, 1.5, 4])
def test_defocused_planes_are_never_taken_for_alike(rig, aberration_rad):
    made = rig(bench(aberration_rad=aberration_rad, max_strehl=1))
    defocus_rad = np.array([-1.48, 0, 1.48])
    assert not spots.planes_are_alike(made.loop.measure().frames, defocus_rad, 2.17)
    assert spots.planes_are_alike(np.array([made.loop.live().pixels for _ in range(3)]), defocus_rad, 2.17)


def test_a_camera_that_lags_is_not_taken_for_a_still_mirror(rig):
    made = rig(bench(source="mirror", stale_frames=3))
    assert all(step.applied for step in made.run(4)) and made.loop.bench.sensing.discard_frames >= 3


def test_a_wide_source_is_not_taken_for_a_still_mirror(rig):
    config = bench(source="mirror")
    made = rig(replace(config, optics=replace(config.optics, source_size=150e-6)))
    assert spots.planes_are_alike(made.loop.bench.acquire(), np.array([-1.48, 0, 1.48]), 2.17)
    assert made.loop.measure().ok and made.loop.bench.sensing.discard_frames == 0


def test_giving_up_puts_back_only_what_the_loop_changed(rig):
    made = rig()
    made.loop.set_exposure(0.1)
    made.solver.script = ["saturated", *["poor_fit"] * 4]
    made.run(4)
    made.loop.set_region(Region(98, 98, 60, 60))
    made.run(1)
    state = made.loop.state
    assert not state.closed and (state.exposure_s, state.region, state.frames_per_plane) == (
        0.1,
        (98, 98, 60, 60),
        1,
    )
