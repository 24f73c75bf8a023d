"""Splines, the panel's response, the beam's modes, the drivers and the simulator, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aosense
from aosense.control.correctors.panel.disc import Disc
from aosense.control.correctors.panel.response import Response, grating_rad
from aosense.control.correctors.panel.surface import Knots, Surface, panel_axes
from aosense.control.registry import open_devices
from aosense.errors import DeviceError, InputError
from aosense.io.bench_file import bench_from_document, bench_to_document, load_bench
from aosense.optics.pupil import corner_modes
from aosense.optics.zernike import pupil_coordinates, zernike_basis
from aosense_calibration.modulator.light import copies_in
from aosense_calibration.modulator.orders import response_from
from aosense_drivers import ModulatorDriver
from aosense_drivers.slmsuite_devices import SlmsuiteCamera, SlmsuiteModulator

quick = settings(max_examples=15, deadline=None, derandomize=True)


def test_a_surface_holds_a_cubic_and_carries_a_parabola_beyond_its_knots():
    knots, points = (
        Knots.over(np.array([-20, -10]), np.array([25, 15]), 6.0),
        np.array(np.meshgrid(*panel_axes((60, 90)))),
    )
    inside = points[:, 22:44, 28:68]
    cubic, parabola = (
        (lambda p: 1e-4 * p[0] ** 2 * p[1] - 2e-4 * p[1] ** 3),
        (lambda p: 0.01 * p[0] * (p[0] + p[1])),
    )
    assert np.allclose(Surface.of(knots, cubic).at(inside), cubic(inside), atol=1e-9)
    assert np.allclose(Surface.of(knots, parabola).on_panel((60, 90)), parabola(points), atol=1e-3)


@quick
@given(st.floats(-179, 179), st.booleans())
def test_a_disc_reports_the_turn_and_the_flip_and_its_tilt_moves_the_spot_down_the_cameras_x(angle, flipped):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    to_camera = 900 * np.array([[cos, -sin], [sin, cos]]) @ np.diag([-1 if flipped else 1, 1])
    disc = Disc((100, 160), to_camera, np.array([5.0, -3.0]), 60.0)
    assert (disc.flipped, disc.rotation_deg) == (flipped, pytest.approx(angle, abs=1e-6))
    cycles = disc.in_pupil(disc.centre[:, None] + np.eye(2))[0] / 2  # of a phase of pi x
    assert to_camera @ cycles == pytest.approx([-disc.sampling, 0], abs=1e-9)


@quick
@given(st.floats(0.5, 1.9), st.floats(-0.2, 0.2))
def test_the_depth_is_found_from_stripes_and_a_pattern_allows_for_it(depth, bow):
    def made_rad(sent_rad):
        share = sent_rad / (2 * np.pi)
        return 2 * np.pi * depth * share * (1 + bow * (1 - share))

    found = response_from(0.93 * np.sin(made_rad(2 * np.pi * np.array([0.25, 0.5, 0.72, 0.95])) / 2) ** 2)
    assert found.depth == pytest.approx(depth, abs=0.03)
    wanted = np.linspace(-40, 40, 5001, dtype=np.float32)
    sent, reach = found.pattern(wanted), min(depth, 1)
    assert sent.min() >= 0 and sent.max() < 2 * np.pi
    efficiency = abs(np.mean(np.exp(1j * (made_rad(sent) - wanted)))) ** 2
    assert efficiency > 0.97 * (reach + np.sin(np.pi * (1 - reach)) / np.pi) ** 2


def test_a_shifted_copy_is_found_beside_what_stayed():
    y, x = np.indices((70, 90))
    spot = lambda x0, y0: np.exp(-((x - x0) ** 2) / 30 - (y - y0) ** 2 / 12)  # noqa: E731
    stayed, moved, shift = copies_in(0.2 * spot(30, 25) + 0.7 * spot(51.4, 12.7), spot(30, 25))
    assert (stayed, moved, *shift) == pytest.approx((0.2, 0.7, 21.4, -12.3), abs=0.02)


def test_beam_modes_are_orthonormal_over_an_oblong_beam():
    x, y = pupil_coordinates(96)
    beam = np.exp(-3 * (x**2 + y**2)) * (np.abs(y) < 0.5) * (np.abs(x) < 0.8)
    modes = np.tensordot(
        corner_modes(aosense.Optics(1e-6, sampling=2, pupil=beam, beam_modes=True), 15),
        zernike_basis(15, x, y),
        1,
    )
    gram = np.tensordot(modes * beam / beam.sum(), modes, ((1, 2), (1, 2)))
    assert np.allclose(gram[4:], np.eye(15)[4:], atol=0.02)


def test_the_simulated_panel_makes_the_orders_of_a_shallow_blaze():
    """A blaze of depth g sends sinc^2(g - m) to order m."""
    flaws = dict.fromkeys(
        (
            "aberration_rad",
            "polish_rad",
            "backplane_waves",
            "zero_order",
            "anamorphism",
            "flicker",
            "jitter",
            "air_rad",
            "ghost",
            "max_rotation_deg",
            "hot_pixels",
        ),
        0,
    )
    config = load_bench("modulator").with_simulation(
        **flaws,
        flip=False,
        phase_depth=0.7,
        beam_radius=0.15,
        panel=(200, 160),
        spot_offset=(-10, 0),
        photons_per_s=4e7,
        sensor=(200, 64),
    )
    with open_devices(config) as devices:
        devices.modulator.show(Response().pattern(grating_rad((160, 200), (0.05, 0))))
        light = (devices.camera.grab() - 20.0).sum(axis=0) * 2.6 / 4e5
    for order in (-1, 0, 1):
        place = 89.5 + order * 0.05 * 633e-9 * 0.2 / (20e-6 * 6.9e-6)
        near = np.abs(np.arange(200) - place) < 22
        assert light[near].sum() == pytest.approx(np.sinc(0.7 - order) ** 2, abs=0.012)
    assert np.average(np.arange(200)[near], weights=light[near]) == pytest.approx(place, abs=0.3)


class Recording(ModulatorDriver):
    name, shape, pitch_m = "lab panel", (20, 30), 8e-6

    def _show(self, phase_rad):
        self.shown = phase_rad


def test_a_driver_gets_only_wrapped_floats_of_its_own_shape():
    panel, phase = Recording(), np.linspace(-20, 20, 600).reshape(20, 30)
    phase[0, 0] = -1e-20
    panel.show(phase)
    assert panel.shown.min() >= 0 and panel.shown.max() < 2 * np.pi
    assert np.allclose(np.exp(1j * panel.shown), np.exp(1j * phase))
    for bad, words in ((phase.T, "20 rows and 30 columns"), (phase * np.nan, "NaN"), (phase * 1j, "real")):
        with pytest.raises(InputError, match=words):
            panel.show(bad)
    panel.close()
    with pytest.raises(DeviceError, match="closed"):
        panel.show(phase)


@pytest.mark.parametrize(
    ("driver", "device", "words"),
    [
        (SlmsuiteModulator, "Santec", "give slm_number and display_number"),
        (SlmsuiteCamera, "Basler", "give serial"),
        (SlmsuiteModulator, "Santek", "Santec"),
    ],
)
def test_slmsuite_opens_no_device_that_is_not_named(driver, device, words):
    with pytest.raises(InputError, match=words):
        driver(device)


def test_a_bench_file_needs_only_the_wavelength_the_pixel_and_the_focal_length():
    optics, modulator = (
        {"wavelength": "633nm", "pixel_size": "5um"},
        {"driver": "sim", "focal_length": "150mm"},
    )
    written = bench_to_document(bench_from_document({"optics": optics, "modulator": modulator}))
    assert written["optics"].keys() == optics.keys() and written["modulator"].keys() == modulator.keys()
    for tables, words in (
        ({"optics": {"wavelength": "633nm"}}, "pixel_size is missing"),
        ({"modulator": {"driver": "sim"}}, "focal_length is missing"),
        ({"mirror": {"driver": "sim"}}, "not both"),
    ):
        with pytest.raises(InputError, match=words):
            bench_from_document({"optics": optics, "modulator": modulator} | tables)
