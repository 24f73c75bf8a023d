"""Limits that change while the mirror is in use, or between one start and the next."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from aosense import InputError
from aosense.control import MirrorLimits
from aosense.io.calibrations import save_calibration
from aosense.io.flats import flat_of, save_flat
from aosense_calibration import prepare
from tests.loop.doubles import bench


def test_a_tighter_limit_holds_at_once_and_is_reached_within_the_step_limit(rig):
    made = rig(bench(limits=MirrorLimits(0.5, max_step=0.1)))
    made.loop.set_flat(np.full(97, 0.45))
    made.loop.close_loop()
    before = len(made.mirror.sent)

    made.loop.set_limits(tighter := MirrorLimits(0.2, max_step=0.05))

    assert made.loop.state.limits == tighter
    assert np.abs(made.mirror.sent[-1]).max() <= 0.2
    assert np.abs(np.diff(made.mirror.sent[before - 1 :], axis=0)).max() <= 0.05
    inside = len(made.mirror.sent)
    made.run(3)
    made.loop.undo()
    made.loop.go_flat()
    made.loop.shut_down()
    assert np.abs(made.mirror.sent[inside:]).max() <= 0.2


def test_looser_limits_move_nothing_and_never_pass_the_drivers_own(rig):
    made = rig(bench(limits=MirrorLimits(0.2)))
    made.mirror.limits = MirrorLimits(0.6)
    made.loop.set_flat(np.full(97, 0.45))
    made.loop.set_limits(MirrorLimits(0.9))
    assert made.loop.state.limits == MirrorLimits(0.6)
    assert made.mirror.sent[-1] == pytest.approx(np.full(97, 0.2))


def test_limits_that_leave_no_room_for_the_defocus_hold_all_the_same(rig):
    made = rig(bench(source="mirror"))
    made.run(2)
    made.loop.set_limits(MirrorLimits(0.02))
    assert np.abs(made.mirror.sent[-1]).max() <= 0.02
    assert not made.loop.state.closed
    with pytest.raises(InputError, match="of the mirror's limits"):
        made.loop.measure()
    made.loop.set_exposure(made.loop.state.exposure_s / 2)
    made.loop.set_limits(MirrorLimits())
    assert made.loop.measure().ok


def test_a_restart_with_tighter_limits_names_the_flat_and_the_calibration(rig, tmp_path):
    earlier = rig(bench(source="mirror"))
    earlier.run(5)
    save_flat(flat_of(earlier.loop, "flat"), flat := tmp_path / "flat.fits")
    (tmp_path / "calibrations").mkdir()
    stored = tmp_path / "calibrations" / "calibration-20260101T000000Z.fits"
    save_calibration(earlier.loop.state.calibration, stored)

    config = replace(bench(source="mirror", limits=MirrorLimits(0.1)), folder=tmp_path)
    later = rig(replace(config, mirror=replace(config.mirror, flat=flat)), calibrated=False)
    _, dropped, clipped = prepare(later.loop)
    assert f"{stored} cannot be used" in dropped and "of the mirror's limits" in dropped
    beyond = np.sum(np.abs(earlier.loop.state.command) > 0.1)
    assert "flat is clipped" in clipped and f"{beyond} of 97 actuators" in clipped
    assert later.loop.state.flat_warning == clipped and not earlier.loop.state.flat_warning


def test_relaxing_keeps_the_limits_and_makes_a_flat_come_out_the_same_whatever_went_before(rig):
    limits = MirrorLimits(0.8, max_step=0.3, max_neighbour_difference=1.5, max_sum=70)
    flat, shapes_nm = 0.1 * np.sin(np.arange(97)), {}
    for relax, sign in product((False, True), (1, -1)):
        config = bench(limits=limits, hysteresis=0.15)
        made = rig(replace(config, mirror=replace(config.mirror, relax=relax)), calibrated=False)
        made.loop.set_flat(sign * 0.6 * np.cos(np.arange(97) / 9))
        made.loop.set_flat(flat)
        prepare(made.loop)
        sent = np.array(made.mirror.sent)
        assert np.abs(sent).sum(axis=1).max() <= 70 and np.abs(np.diff(sent, axis=0)).max() <= 0.3
        np.testing.assert_array_equal(sent[-1], flat)
        shapes_nm[relax, sign] = np.array(list(made.truth.zernike_nm().values()))
    plain, relaxed = (np.linalg.norm(shapes_nm[relax, 1] - shapes_nm[relax, -1]) for relax in (False, True))
    assert relaxed < 0.05 * plain


def test_the_planes_leave_no_defocus_on_a_mirror_with_hysteresis(rig):
    left_nm = []
    for known in (None, 0.06):
        made = rig(bench(source="mirror", hysteresis=0.12))
        made.loop.use_calibration(replace(made.loop.state.calibration, hysteresis=known))
        before_nm = made.truth.zernike_nm()[4]
        made.loop.measure()
        left_nm.append(abs(made.truth.zernike_nm()[4] - before_nm))
    assert left_nm[1] < left_nm[0] / 3


def test_a_mirror_with_hysteresis_has_one_shape_before_during_and_after_a_stack(rig):
    made = rig(bench(source="mirror", hysteresis=0.2))
    made.loop.use_calibration(replace(made.loop.state.calibration, hysteresis=0.06, hysteresis_swing=0.3))
    made.loop.set_flat(made.loop.state.calibration.command_for({4: 300e-9, 7: 100e-9}))
    shapes_nm = [list(made.truth.zernike_nm().values())]
    made.at_frame(1, lambda: shapes_nm.append(list(made.truth.zernike_nm().values())))
    made.loop.measure()
    shapes_nm.append(list(made.truth.zernike_nm().values()))
    assert np.ptp(shapes_nm, axis=0).max() < 0.5
