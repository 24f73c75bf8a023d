import astropy.units as u
import hcipy
import numpy as np
import poppy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j1

import aosense
from aosense import Optics
from aosense.estimation.geometry import Geometry
from aosense.estimation.model.imaging import Imager
from aosense.estimation.setup import Setup
from aosense.optics.pixels import PixelAxis
from aosense.optics.propagation import propagator
from aosense.optics.pupil import sample_pupil
from aosense.optics.zernike import noll_to_ansi, noll_to_fringe, noll_to_nm, pupil_coordinates, zernike_basis
from aosense.units import format_length, parse_angle, parse_length


def test_zernikes_are_poppys():
    x, y = (axis * 0.7 for axis in pupil_coordinates(16))
    for noll, ours in enumerate(zernike_basis(120, x, y), 1):
        theirs = poppy.zernike.zernike1(noll, rho=np.hypot(x, y), theta=np.arctan2(y, x))
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


@given(st.integers(1, 496))
def test_indices_are_hcipys(noll):
    assert noll_to_nm(noll) == hcipy.noll_to_zernike(noll)
    assert noll_to_ansi(noll) == hcipy.zernike_to_ansi(*noll_to_nm(noll))


def test_fringe_indices():
    assert [noll_to_fringe(noll) for noll in (1, 2, 3, 4, 6, 5, 8, 7, 11, 10, 9)] == list(range(1, 12))
    assert (noll_to_fringe(22), noll_to_fringe(37)) == (16, 25)


@given(st.integers(4, 24), st.integers(3, 20), st.integers(3, 20), st.integers(0, 99))
def test_the_adjoint_is_the_adjoint(samples, rows, columns, seed):
    rng = np.random.default_rng(seed)
    transform = propagator(samples, rng.normal(size=rows), rng.normal(size=columns), 0.3)
    pupil, focal = (
        (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)
        for shape in ((2, samples, samples), (2, rows, columns))
    )
    forward = transform.forward(pupil)
    assert forward.dtype == np.complex64
    gap = abs(np.vdot(focal, forward) - np.vdot(transform.adjoint(focal), pupil))
    assert gap < 1e-5 * np.linalg.norm(focal) * np.linalg.norm(forward)


@pytest.mark.parametrize(("samples", "tolerance", "gain"), [(48, 2.5e-4, 3), (96, 1.25e-4, 1.3)])
def test_the_weights_give_airys_field_better_than_a_grey_edge(samples, tolerance, gain):
    radius = np.linspace(0.1, 12, 100)

    def worst_error(pupil):
        field = propagator(samples, np.zeros(1), radius, 4 / np.pi / samples**2).forward(pupil + 0j)[0]
        return np.abs(field - 2 * j1(np.pi * radius) / (np.pi * radius)).max()

    grey, weights = sample_pupil(aosense.Optics(1e-6, sampling=2), samples)
    assert worst_error(weights) < min(tolerance, worst_error(grey) / gain)


@pytest.mark.parametrize("sampling", [1.3, 2.17, 6.0])
@pytest.mark.parametrize("diameter", [0.0, 1.0, 3.0])
def test_a_fringe_loses_the_contrast_that_a_pixel_and_a_disc_take(sampling, diameter):
    pixels = np.arange(40.0)
    axis = PixelAxis(pixels, sampling, margin=4 * sampling)
    along_y, along_x = np.array([0.2, 0.25]) / sampling

    def fringe(positions):
        return np.cos(2 * np.pi * (along_y * positions[:, None] + along_x * positions))

    optics = Optics(500e-9, f_number=2 * sampling, pixel_size=1e-6, source_size=diameter * sampling * 1e-6)
    imager = Imager(axis, axis, Geometry(Setup(optics, [0.0])), padding=0)
    blurred = imager.from_spectrum(imager.spectrum_of(fringe(axis.grid)) * imager.transfer({})[0][0])
    argument = np.pi * np.hypot(0.2, 0.25) * diameter
    contrast = np.sinc(along_y) * np.sinc(along_x) * (2 * j1(argument) / argument if diameter else 1)
    np.testing.assert_allclose(imager.pixels.forward(blurred), contrast * fringe(pixels), atol=4e-3)


def test_the_three_ways_to_give_the_scale_agree():
    by_f_number = aosense.Optics(635 * u.nm, f_number=20, pixel_size=5.86 * u.um)
    assert by_f_number.pixels_per_lambda_d == pytest.approx(2.1672, abs=1e-4)
    assert aosense.Optics(635e-9, na=0.025, pixel_size=5.86e-6).pixels_per_lambda_d == pytest.approx(
        2.1672, abs=1e-4
    )
    assert by_f_number.defocus_per_z == pytest.approx(1 / (16 * np.sqrt(3) * 20**2), rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"wavelength": 635, "sampling": 2}, "wavelength"),
        ({"wavelength": 1 * u.s, "sampling": 2}, "wavelength"),
        ({"wavelength": float("nan"), "sampling": 2}, "wavelength"),
        ({"wavelength": 635e-9}, "one of f_number"),
        ({"wavelength": 635e-9, "f_number": 20}, "pixel_size"),
        ({"wavelength": 635e-9, "f_number": 20, "pixel_size": 5e-3}, "sampling"),
        ({"wavelength": 635e-9, "na": 1.2, "pixel_size": 1e-7}, "index"),
    ],
)
def test_absurd_optics_are_refused_by_name(arguments, cause):
    with pytest.raises(aosense.InputError, match=cause):
        aosense.Optics(**arguments)


@given(st.floats(-1, 1, allow_subnormal=False).filter(lambda metres: abs(metres) > 1e-15))
def test_a_length_survives_its_text(metres):
    assert parse_length(format_length(metres)) == pytest.approx(metres, rel=1e-11)


@given(st.text(max_size=12))
def test_any_text_is_a_finite_length_or_an_input_error(text):
    try:
        assert np.isfinite(parse_length(text))
    except aosense.InputError as error:
        assert "length" in str(error)


def test_units_as_people_type_them():
    assert {parse_length(text) for text in ("5.86um", "5.86 \u00b5m", "5.86\u03bcm", "5860nm")} == {5.86e-6}
    assert parse_angle("90°") == parse_angle("90 deg") == pytest.approx(np.pi / 2)
    with pytest.raises(aosense.InputError, match="needs a unit"):
        parse_length("635")
