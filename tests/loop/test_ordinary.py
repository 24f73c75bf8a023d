"""From a bench file to a closed loop, through the real estimator, on benches with a lab's flaws."""

from dataclasses import replace

import pytest

from aosense.control import Loop
from aosense.io.bench_file import load_bench
from aosense_calibration import calibrate, prepare, store, summary
from aosense_calibration.mirror_run import MirrorRun
from tests.hcipy_devices import rig_of, write_bench


def close(loop, strehl, best, steps=4):
    loop.close_loop()
    for done in range(steps + 1):
        true = strehl()
        step = loop.tick(correct=done < steps)
        assert not step.ok or abs(step.result.strehl - true) < 0.02
    assert step.ok and loop.state.closed and strehl() > 0.97 * best


def test_the_ordinary_bench_is_learnt_and_the_named_methods_close_its_loop(tmp_path):
    config = replace(load_bench("ordinary").with_simulation(seed=41), folder=tmp_path)
    with Loop(config) as loop:
        calibration = calibrate(loop, quick=True)
    store(calibration, tmp_path)
    rows = dict(summary(calibration))
    assert calibration.bench.size and "oval" in rows["Outline"] and "at the edge" in rows["Light"]
    for method in ("copr", "gs"):
        with Loop(replace(config, estimator=replace(config.estimator, method=method))) as loop:
            prepare(loop)
            close(loop, loop.bench.devices.truth.strehl, loop.bench.devices.truth.best_strehl())
            assert loop.state.best.result.method == method


def test_a_membrane_behind_a_labs_own_drivers_makes_its_planes_and_is_corrected(tmp_path):
    path = write_bench(tmp_path, "membrane", seed=41, planes="mirror")
    with Loop(load_bench(path)) as loop:
        calibrate(loop, quick=True)
        close(loop, rig_of(path).strehl, rig_of(path).best_strehl())


def test_what_the_first_flattening_leaves_is_removed_with_the_measured_response(monkeypatch):
    monkeypatch.setattr(MirrorRun, "flatten", lambda run, rough: None)
    with Loop(load_bench("ordinary").with_simulation(seed=41)) as loop:
        truth = loop.bench.devices.truth
        assert truth.strehl() < 0.4
        shape = calibrate(loop, quick=True).raw["working_point"]
        loop.bench.devices.mirror.send(shape)
        assert truth.strehl() > 0.85


def test_a_mirrors_ripple_in_bright_light_does_not_lower_the_reported_strehl_ratio():
    with Loop(load_bench("sim")) as loop:
        prepare(loop)
        calibrate(loop, quick=True)
        loop.close_loop()
        last = [loop.tick() for _ in range(6)][-1]
        assert last.result.strehl == pytest.approx(loop.bench.devices.truth.strehl(), abs=0.02)
