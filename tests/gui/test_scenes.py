"""Correcting on the sample itself, and a saved stack of a scene."""

from dataclasses import replace

import numpy as np
import pytest

from aosense.control.config import EstimatorConfig
from aosense.control.loop import Loop
from aosense.io.bench_file import load_bench
from aosense.io.stacks import write_stack
from aosense_gui.engine.phrases import for_window
from tests.gui.test_correcting import truth


@pytest.fixture
def me(open_window, bench):
    wide = replace(bench.camera, region=(16, 16, 96, 96))
    me = open_window(replace(bench, camera=wide, estimator=EstimatorConfig(max_noll=15)))
    me.skip_calibration()
    me.select(me.panel("Setup").scene, "an extended scene")
    me.settle()
    me.select(me.panel("Setup").diversity, "the stage")
    me.settle()
    return me


def test_a_sample_is_spared_corrected_compared_and_cropped(me):
    assert "Live is off" in me.banner and me.view.loop.frames_taken == 0
    me.do("measure")
    first = me.view.reading
    me.do("apply")
    assert truth(me).strehl() > 0.93 and me.view.before is first
    panel = me.panel("Scene")
    assert list(panel.pictures.shots) == [
        f"{title}, Strehl {each.result.strehl:.2f}"
        for title, each in (("Before", first), ("Now", me.view.reading))
    ]
    assert panel.facts.text().startswith(f"{me.view.loop.frames_taken} frames")

    me.press(panel.kind.buttons["region"])
    me.drag(me.panel("Scene").pictures, (0.25, 0.02), (0.98, 0.75))
    me.settle()
    assert me.view.loop.region == pytest.approx((40, 40, 70, 70), abs=1.5)
    assert me.view.before is me.view.reading
    me.choose("scene")
    me.wait(lambda: me.view.loop.scene == "point" and me.view.reading is None)


def test_a_saved_scene_that_is_not_marked_as_one_is_one_click_away(open_window, tmp_path):
    config = load_bench("ordinary").with_simulation(scene="fibres")
    with Loop(
        replace(config, estimator=EstimatorConfig(max_noll=22, scene="extended", diversity="stage"))
    ) as loop:
        frames, true_nm = loop.bench.acquire(), loop.bench.devices.truth.zernike_nm()
        write_stack(path := tmp_path / "cells.fits", frames, replace(loop.bench.estimator, scene="point"))
    me = open_window()
    me.drop(path)
    me.press(me.window.banner.buttons["scene"])
    me.wait(lambda: me.view.result)
    assert me.view.reading.ok and me.view.result.zernike_nm[5] == pytest.approx(true_nm[5], abs=4)
    assert list(me.panel("Scene").pictures.shots) == ["Measured", "Restored"]
    assert not [message.text for message in me.session.messages if "--" in message.text]


def test_sharpening_shows_its_gain_in_place_of_a_wavefront(me):
    me.type(me.panel("Loop").modes, "5, 8")
    me.select(me.panel("Loop").sharpen, "image contrast")
    me.do("loop")
    me.readings(2)
    me.do("stop")
    figure = me.panel("Wavefront").strehl
    assert figure.name == "SHARPNESS" and float(figure.number) > 1.1 and truth(me).strehl() > 0.9
    assert np.all([sample.ok for sample in me.session.readings.history])


def test_advice_names_the_windows_controls():
    assert "--" not in for_window(
        "see each bead's own, or choose one with --spot. (see --tiles) (--sample-index)"
    )
