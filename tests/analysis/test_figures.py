"""Figures and curves against closed forms and against poppy."""

from dataclasses import replace
from math import sqrt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import j0, j1

from aosense import Detector, Estimator, InputError, Optics, Result
from aosense.optics.mode_lists import modes_text, parse_modes
from aosense.reports.advice import bench_flaws
from aosense.reports.analysis import encircled_energy, merit, mtf, profiles, subtract
from tests import reference as ref


def made(zernike_nm, samples=32, amplitude=None):
    """A result whose maps are poppy's polynomials, in cells as coarse as the estimator's."""

    def binned(fine):
        return fine.reshape(samples, -1, samples, len(fine) // samples).mean(axis=(1, 3))

    fine, opd_m = ref.disc() if amplitude is None else amplitude, ref.opd_map_m(zernike_nm)
    strehl = abs(np.sum(fine * np.exp(2j * np.pi * opd_m / ref.WAVELENGTH_M)) / fine.sum()) ** 2
    modes = dict.fromkeys(range(2, 23), 0.0) | zernike_nm
    rms_nm = float(np.linalg.norm(list(modes.values())))
    maps = {
        "opd_m": binned(opd_m * (fine > 0)) / np.maximum(binned(fine > 0), 1e-9),
        "amplitude": binned(fine),
    }
    sigmas = dict.fromkeys(modes, 0.3)
    return Result("ok", [], "auto", modes, sigmas, rms_nm, strehl, 0.01, 0.0, ref.WAVELENGTH_M, **maps)


@pytest.mark.parametrize(
    ("noll", "pv_over_rms"), [(4, 2 * sqrt(3)), (6, 2 * sqrt(6)), (7, 2 * sqrt(8)), (11, 1.5 * sqrt(5))]
)
@pytest.mark.parametrize("with_maps", [True, False])
def test_peak_to_valley_of_single_modes(noll, pv_over_rms, with_maps):
    result = made({noll: 50.0}, 64)
    result = result if with_maps else Result.from_dict(result.to_dict())
    assert merit(result).pv_nm == pytest.approx(50 * pv_over_rms, rel=0.02)


def test_modes_are_left_out_even_when_they_dwarf_the_rest():
    result = made({4: 300.0, 5: 3.0, 11: 4.0}, 64)
    assert merit(result)[1:] == (result.rms_nm, result.strehl)
    left = merit(result, without=[4])
    assert left.rms_nm == pytest.approx(5, abs=0.1)
    assert merit(made({4: 60.0, 5: 30.0}), [4]).strehl == pytest.approx(made({5: 30.0}).strehl, abs=0.003)
    assert merit(result, [4, 11]).pv_nm == pytest.approx(3 * 2 * sqrt(6), rel=0.1)
    with pytest.raises(InputError, match="leave out"):
        merit(result, [0])


def test_profiles_follow_the_polynomials_and_skip_a_central_stop():
    at, along_x, along_y = profiles(made({6: 40.0, 8: 20.0}, 64))
    coma = 20 * sqrt(8) * (3 * at**3 - 2 * at)
    np.testing.assert_allclose(along_x[1:-1], (40 * sqrt(6) * at**2 + coma)[1:-1], atol=2)
    np.testing.assert_allclose(along_y[1:-1], -40 * sqrt(6) * at[1:-1] ** 2, atol=2)
    stopped = profiles(made({6: 40.0}, 64, ref.disc() - ref.disc(0.3))).along_x_nm
    assert np.isnan(stopped[abs(at) < 0.25]).all() and np.isfinite(stopped[abs(abs(at) - 0.6) < 0.25]).all()


def test_the_diffraction_limits_are_the_closed_forms():
    result = made({6: 60.0})
    at, _, limit = mtf(result)
    np.testing.assert_allclose(limit, [2 / np.pi * (np.arccos(at) - at * np.sqrt(1 - at**2))] * 2, atol=0.004)
    at, _, limit = encircled_energy(result)
    np.testing.assert_allclose(limit, 1 - j0(np.pi * at) ** 2 - j1(np.pi * at) ** 2, atol=0.004)


def test_an_aberrated_beams_curves_agree_with_poppys_image():
    modes, beam = {4: 70.0, 6: 50.0, 11: -30.0}, ref.disc() * 0.6 ** (ref.RADIUS**2)
    image = ref.render(ref.opd_map_m(modes), beam, size=129, sampling=4)
    result, pixels = made(modes, amplitude=beam), np.arange(-64, 65) / 4
    at, measured, _ = mtf(result)
    waves = np.exp(2j * np.pi * np.outer(at, pixels))
    for row, axis in zip(measured, (0, 1), strict=True):
        np.testing.assert_allclose(row[4:], (abs(waves @ image.sum(axis)) / np.sinc(at / 4))[4:], atol=0.012)
    assert abs(measured[0] - measured[1]).max() > 0.2
    at, measured, _ = encircled_energy(result)
    radius = np.hypot(*np.meshgrid(pixels, pixels))
    inside = [np.sum(image * np.clip(0.5 + 4 * (each - radius), 0, 1)) for each in at]
    np.testing.assert_allclose(measured[10:], inside[10:], atol=0.012)


@pytest.mark.parametrize("samples", [32, 64])
def test_a_reference_is_subtracted_on_any_grid(samples):
    common = {5: 80.0, 7: -60.0, 11: 40.0}
    left = subtract(made(common | {8: 25.0}, 64), made(common, samples))
    assert {noll: nm for noll, nm in left.zernike_nm.items() if nm} == {8: 25.0}
    assert left.zernike_sigma_nm[8] == pytest.approx(0.3 * sqrt(2))
    assert left.rms_nm == pytest.approx(25, abs=0.5)
    assert left.strehl == pytest.approx(made({8: 25.0}).strehl, abs=0.003)
    with pytest.raises(InputError, match="poor_fit"):
        subtract(left, replace(left, status="poor_fit"))


def test_an_estimates_own_figures_are_those_of_the_true_wavefront():
    frames, truth_nm = ref.reference_case(3)
    optics = Optics(ref.WAVELENGTH_M, ref.F_NUMBER, ref.PIXEL_M)
    z = np.array(ref.DEFOCUS_M) / optics.defocus_per_z
    result = Estimator(optics, z=z, detector=Detector(1, 3)).estimate(frames)
    shape = {noll: nm for noll, nm in truth_nm.items() if noll > 3}
    assert merit(result).pv_nm == pytest.approx(1e9 * np.ptp(ref.opd_map_m(shape)[ref.RADIUS <= 1]), rel=0.04)
    rest_nm = np.linalg.norm([nm for noll, nm in shape.items() if noll > 6])
    assert merit(result, [4, 5, 6]).rms_nm == pytest.approx(rest_nm, rel=0.01)
    nothing = subtract(result, result)
    assert (nothing.rms_nm, nothing.at_best_focus().rms_nm, nothing.strehl) == pytest.approx(
        (0, 0, 1), abs=1e-3
    )


def test_advice_is_ranked_by_what_each_flaw_takes_from_the_peak():
    fitted = {"vibration_lambda_d": [0.2, 0.0], "vibration_angle_deg": 0.0, "air_nm": 40.0, "ghost": 0.001}
    flaws = bench_flaws(fitted | {"edge_amplitude": 0.14, "photons": 2000.0}, ref.WAVELENGTH_M, 2.0)
    assert [flaw.title for flaw in flaws] == ["Beam", "Air", "Vibration", "Light"]
    taper = -np.log(0.14)
    assert flaws[0].cost == pytest.approx(1 - 2 / taper * np.tanh(taper / 2), abs=0.003)
    shifts = np.pi * 0.2 * np.random.default_rng(0).normal(size=20_000)
    assert flaws[2].cost == pytest.approx(1 - np.mean((2 * j1(shifts) / shifts) ** 2), abs=0.005)
    assert "about 14% of the spot's peak" in str(flaws[1])
    assert bench_flaws({}, ref.WAVELENGTH_M, 2.0) == []


def test_a_slight_round_blur_is_not_blamed_on_the_source_alone():
    (slight,), (wide,) = (bench_flaws({"source_size_px": size}, ref.WAVELENGTH_M, 2.0) for size in (0.64, 4))
    assert "0.08 λ/D RMS, from vibration or from the source's size" in slight.found
    assert wide.found == "The source is 2.0 λ/D wide."


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sets(st.integers(2, 40), min_size=1), st.text("0123456789Zz,- x", max_size=8))
def test_lists_of_modes_come_back_and_junk_is_refused_plainly(nolls, junk):
    assert parse_modes(modes_text(nolls)) == sorted(nolls)
    try:
        assert parse_modes(junk)
    except InputError as error:
        assert "such as 4-11,22" in str(error)
