"""Calibration and the loop on the simulated panel."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from aosense.control import Loop, faults
from aosense.control.registry import open_devices
from aosense.errors import InputError
from aosense.io.flats import flat_of, load_flat, save_flat
from aosense.reports.loop_pictures import flat_figure
from aosense_calibration import calibrate, prepare
from aosense_calibration.modulator import orders
from aosense_calibration.modulator.rig import Rig
from tests.lab_bench import LabBench
from tests.modulator.conftest import small_bench, with_modulator


def run(loop, steps):
    loop.close_loop()
    return [loop.tick() for _ in range(steps)]


def test_calibration_finds_the_beam_the_depth_and_the_flip(calibrated, loop):
    panel, truth = calibrated[1].panel, loop.bench.devices.truth
    centre, radii = panel.beam_px
    assert centre == pytest.approx(truth.centre, abs=1.5) and radii == pytest.approx(truth.radius, rel=0.03)
    assert (
        np.abs(panel.amplitude_on_panel() - truth.amplitude_on_panel / truth.amplitude_on_panel.max()).mean()
        < 0.02
    )
    assert panel.response.depth == pytest.approx(0.9, abs=0.02) and panel.disc.flipped
    assert panel.frames <= 28 and calibrated[1].warnings == ()


def test_the_loop_measures_before_it_corrects_and_then_follows_a_change(loop):
    truth, start = loop.bench.devices.truth, loop.bench.devices.truth.strehl()
    first, second = run(loop, 2)
    assert first.ok and start < 0.3 and first.result.strehl == pytest.approx(start, abs=0.03)
    assert truth.strehl() > 0.95 and second.result.strehl == pytest.approx(truth.strehl(), abs=0.03)
    truth.inject_random(0.8)
    assert truth.strehl() < 0.6 and all(step.ok for step in run(loop, 4)) and truth.strehl() > 0.95


def test_in_focus_it_holds_the_beam_from_single_frames(loop):
    loop.set_control(in_focus=True)
    assert run(loop, 9)[-1].ok
    loop.open_loop()
    assert loop.bench.devices.truth.strehl() > 0.94


def test_a_pattern_is_shown_with_the_correction_but_not_while_measuring(loop):
    own = np.random.default_rng(0).uniform(0, 2 * np.pi, (160, 256))
    loop.show_pattern(own)
    assert run(loop, 2)[-1].ok
    truth, made_rad = loop.bench.devices.truth, loop.bench.devices.modulator.made_rad
    left = truth.amplitude_on_panel * np.exp(1j * (made_rad + truth.aberration_rad - own))
    assert np.abs(np.fft.fft2(left, (1280, 2048))).max() ** 2 > 0.94 * truth.amplitude_on_panel.sum() ** 2
    with pytest.raises(InputError, match=r"size is wrong: it is 160 x 256 pixels.* 256 wide"):
        loop.show_pattern(own.T)


def test_a_flat_outlives_its_calibration(calibrated, loop, tmp_path):
    run(loop, 2)
    save_flat(flat_of(loop, "best", best=True), tmp_path / "flat.fits")
    assert load_flat(tmp_path / "flat.fits").strehl > 0.95
    assert flat_figure(load_flat(tmp_path / "flat.fits")).axes[0].images[0].get_array().shape == (160, 256)
    config = with_modulator(replace(calibrated[0], folder=None), flat=tmp_path / "flat.fits")
    with Loop(with_modulator(config, carrier=(0.11, -0.12))) as later:
        later.set_flat(
            *(
                getattr(load_flat(tmp_path / "flat.fits"), name)
                for name in ("command", "correction", "lasting")
            )
        )
        later.use_calibration(
            replace(
                calibrated[1],
                panel=replace(calibrated[1].panel, amplitude=calibrated[1].panel.amplitude ** 0.5),
            )
        )
        assert later.bench.devices.truth.strehl() > 0.95


@pytest.mark.parametrize(
    ("safe_state", "low", "high"), [("hold", 0.95, 1), ("flat", 0, 0.3), ("zero", 0, 0.3)]
)
def test_the_panel_is_left_in_its_safe_state(calibrated, safe_state, low, high):
    with Loop(with_modulator(calibrated[0], safe_state=safe_state)) as loop:
        prepare(loop)
        loop.go_calibrated()
    assert low <= loop.bench.devices.truth.strehl() <= high
    assert loop.bench.devices.modulator.made_rad.any() == (safe_state != "zero")


def test_a_panel_that_dies_opens_the_loop_and_is_named(calibrated):
    with Loop(calibrated[0].with_simulation(phase_depth=0)) as loop:
        prepare(loop)
        loop.close_loop()
        while loop.tick():
            pass
        assert isinstance(loop.state.fault, faults.DeafCorrector)
        assert "the panel does nothing" in loop.state.reason


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (small_bench(phase_depth=0), "the panel does nothing"),
        (with_modulator(small_bench(), carrier=(0.39, 0.39)), "the first order is off the sensor"),
        (small_bench(photons_per_s=0), "off the sensor, or the beam is blocked"),
        (
            with_modulator(small_bench(), panel=(1920, 1080)),
            "the panel's size is wrong.* 256 wide and 160 high",
        ),
    ],
)
def test_a_fault_gets_a_message_that_names_it(config, words):
    with pytest.raises(InputError, match=words), Loop(config) as loop:
        calibrate(loop)


def test_a_display_that_scales_the_picture_is_a_wrong_size():
    devices = open_devices(config := small_bench())
    show = devices.modulator._show
    devices.modulator._show = lambda phase_rad: show(phase_rad[:, np.arange(256) * 3 // 5])
    with (
        pytest.raises(InputError, match=r"panel's size .* 0\.6\d and [01]\.\d\d times"),
        Loop(config, devices=devices) as loop,
    ):
        calibrate(loop)


def test_pixels_that_blur_into_each_other_do_not_pass_for_a_shallow_panel():
    bench = LabBench(500)
    show = bench.panel._show

    def blurred(phase_rad):
        show(phase_rad)
        bench.made = gaussian_filter(bench.made, 0.8)

    bench.panel._show = blurred
    with Loop(bench.config(), devices=bench.devices()) as loop:
        rig = Rig(loop.bench, loop.bench.modulator, discard=0)
        reference = orders.find_light(rig, None)
        carrier, _ = orders.choose_carrier(rig, reference, bench.to_camera, None)
        response = orders.measure_response(rig, reference, bench.to_camera, carrier)
    assert response.depth == pytest.approx(bench.depth, rel=0.1)


def test_an_iris_that_stops_the_carriers_first_order_is_named():
    bench = LabBench(500)
    y, x = np.indices(bench.sensor[::-1])
    carrier = np.linalg.solve(bench.to_camera, (0.9 - np.array(bench.zero_at)) * bench.sensor)
    passes, light = np.hypot(x - 0.9 * bench.sensor[0], y - 0.9 * bench.sensor[1]) > 40, bench.light
    bench.light = lambda region: light(region) * passes
    with (
        Loop(with_modulator(bench.config(), carrier=tuple(carrier)), devices=bench.devices()) as loop,
        pytest.raises(InputError, match="something blocks it"),
    ):
        calibrate(loop)


def test_a_calibration_of_another_panel_is_refused(calibrated):
    with (
        Loop(calibrated[0].with_simulation(panel=(200, 160))) as loop,
        pytest.raises(InputError, match="panel size"),
    ):
        loop.use_calibration(calibrated[1])


def test_a_small_beam_a_deep_panel_a_lagging_camera_and_no_zero_order_in_sight():
    config = small_bench(
        2, beam_radius=0.25, beam_offset=0.4, phase_depth=1.5, stale_frames=1, spot_offset=(-105, 10)
    )
    with Loop(config.with_simulation(panel_pitch_m=35e-6, aberration_rad=2.0)) as loop:
        calibration = calibrate(loop)
        loop.go_calibrated()
        assert calibration.stale_frames == 1 and loop.bench.devices.truth.strehl() > 0.94
