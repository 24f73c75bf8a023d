import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import aosense
from benchmarks.estimator.misdescribed import misdescribed_bench
from benchmarks.estimator.stress import random_bench
from tests import faults
from tests import reference as ref
from tests.hcipy_bench import DEFOCUS_M, M_PER_RAD, Bench, X


def sigma_nm(result):
    return np.linalg.norm([result.zernike_sigma_nm[noll] for noll in range(4, 38)])


@pytest.mark.parametrize(("fault", "status"), faults.DIAGNOSES.items())
def test_the_usual_causes_are_named(fault, status):
    estimator, frames, _ = fault(1)
    result = estimator.estimate(frames)
    assert result.status == status
    assert result.warnings[0].endswith(".")


def test_planes_in_the_wrong_order_are_not_ok():
    estimator, frames, _ = faults.plain(1)
    assert estimator.estimate(frames[[1, 0, 2]]).status != "ok"


def test_two_of_five_planes_swapped_are_put_right_with_a_warning():
    truth, planes_m = faults.truth_of(0, 0.5), np.linspace(-150e-9, 150e-9, 5)
    result = faults.estimator(planes_m).estimate(
        faults.noisy(0, ref.clean_stack(truth, planes_m[[1, 0, 2, 3, 4]]))
    )
    assert result.status == "ok"
    assert ref.error_nm(result, truth) < 1
    assert "another order" in result.warnings[0]


def test_an_aberration_beyond_capture_is_not_ok():
    frames, _ = ref.reference_case(1, rms_rad=9)
    assert faults.estimator().estimate(frames).status != "ok"


@pytest.mark.parametrize("seed", [1084, 1087])
def test_steep_rays_in_faint_light_get_a_grid_that_holds_them(seed):
    estimator, frames, truth = random_bench(seed)
    assert ref.error_nm(estimator.estimate(frames), truth) < 8


@pytest.mark.parametrize(
    "seed", [148, 184, 539, 677, 1092, 1140, 1267, 5102, 5144, 20067, 60169, 60230, 60231]
)
def test_a_good_fit_of_a_bench_that_is_not_as_described_is_not_ok_when_it_is_wrong(seed):
    estimator, frames, truth = misdescribed_bench(seed)
    result = estimator.estimate(frames)
    assert result.status != "ok" or ref.error_nm(result, truth) < 30


def test_an_oval_beam_is_solved_whether_or_not_its_shape_is_given():
    truth = faults.truth_of(1)
    frames = faults.noisy(1, ref.clean_stack(truth, amplitude=faults.oval(0.9)))
    found, given = (
        faults.estimator().estimate(frames),
        faults.estimator(pupil=faults.oval(0.9)).estimate(frames),
    )
    for result in (found, given):
        assert (result.status, result.warnings) == ("ok", [])
        assert ref.error_nm(result, truth) < 3
    assert (found.fitted["oval"], found.fitted["oval_angle_deg"]) == pytest.approx((0.1, 90), rel=0.02)


@pytest.mark.parametrize("obscuration", [0.2, 0.3])
def test_an_obscuration_that_was_not_given_is_found(obscuration):
    truth = faults.truth_of(0)
    frames = faults.noisy(0, ref.clean_stack(truth, amplitude=ref.disc() - ref.disc(obscuration)))
    result = faults.estimator().estimate(frames)
    assert result.status == "ok"
    assert result.fitted["obscuration"] == pytest.approx(obscuration, abs=0.005)
    assert ref.error_nm(result, truth) < min(2 * sigma_nm(result), 1)


def test_a_cut_edge_is_found_and_the_modes_beyond_it_get_wide_error_bars():
    truth = faults.truth_of(0)
    frames = faults.noisy(0, ref.clean_stack(truth, amplitude=ref.disc() * (ref.Y < 0.75)))
    result = faults.estimator().estimate(frames)
    assert (result.fitted["cut_radii"], result.fitted["cut_angle_deg"]) == pytest.approx((0.75, 90), rel=0.01)
    assert sigma_nm(result) > 2 * result.error_nm
    assert ref.error_nm(result, truth) < 2.5 * sigma_nm(result)


def test_noise_is_not_taken_for_a_gamma():
    estimator, frames, _ = random_bench(1139)
    assert estimator.estimate(frames).status != "nonlinear"


def test_a_steep_taper_is_no_shadow():
    truth = faults.truth_of(0)
    frames = faults.noisy(0, ref.clean_stack(truth, amplitude=ref.disc() * 0.2 ** (ref.RADIUS**2)))
    result = faults.estimator().estimate(frames)
    assert (result.status, result.warnings) == ("ok", [])
    assert ref.error_nm(result, truth) < 3


def test_planes_out_of_place_are_fitted_and_their_scatter_widens_the_focus():
    truth, planes_m = faults.truth_of(0), np.linspace(-300e-9, 300e-9, 5)
    errors_m = np.array([1, -2, 2, -2, 1]) * 1e-8
    frames = faults.noisy(0, ref.clean_stack(truth, planes_m + errors_m))
    result = faults.estimator(planes_m).estimate(frames)
    assert result.status == "ok"
    assert ref.error_nm(result, truth) < 1
    # A straight line through five points leaves three degrees of freedom.
    scatter_m = np.sqrt(errors_m @ errors_m / 3)
    assert result.fitted["defocus_jitter_m"] == pytest.approx(scatter_m, rel=0.02)
    assert result.zernike_sigma_nm[4] == pytest.approx(1e9 * scatter_m / np.sqrt(5), rel=0.02)


def test_error_bars_widen_to_cover_a_fault_that_is_not_modelled():
    estimator, frames, truth = faults.plain(0)
    fringed = estimator.estimate(frames * (1 + 0.15 * np.sin(np.arange(64) / 0.9)))
    assert fringed.excess_residual > 0.03
    assert sigma_nm(fringed) > 3 * sigma_nm(estimator.estimate(frames))
    assert ref.error_nm(fringed, truth) < 1.5 * sigma_nm(fringed)


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (np.zeros((3, 64, 64)), "no light"),
        (np.full((3, 64, 64), 100, np.uint16), "no light"),
        (np.random.default_rng(0).normal(100, 3, (3, 64, 64)), "no light"),
        (np.random.default_rng(0).poisson(0.05, (3, 64, 64)), "no light"),
        (np.random.default_rng(0).poisson(200, (3, 300, 200)) + np.arange(200), "no light"),
        (
            np.random.default_rng(0).normal(100, 3, (3, 64, 64))
            + 5e3 * (np.arange(64**2) % 97 == 0).reshape(64, 64),
            "no light",
        ),
        (np.full((3, 64, 64), np.nan), "NaN"),
        (np.ones((2, 64, 64)), "2 planes, but 3"),
        (np.ones((3, 4, 4)), "4 x 4"),
        (np.ones((3, 64, 64), complex), "real numbers"),
        (np.ones(64), "shape"),
        ([np.ones((64, 64)), np.ones((64, 32))], "same shape"),
    ],
)
def test_unusable_frames_are_refused_by_name(frames, cause):
    with pytest.raises(aosense.InputError, match=cause):
        faults.estimator().estimate(frames)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "give the planes"),
        ({"defocus": [-150, 0, 150]}, "metres"),
        ({"defocus": [0, 1e-7], "z": [0, 1e-3]}, "not both"),
        ({"defocus": [0, np.nan]}, "finite"),
        ({"defocus": [0, 1e-7], "method": "cpor"}, "did you mean 'copr'"),
        ({"defocus": [0, 1e-7], "fit": ["pixel"]}, "did you mean 'pixels'"),
        ({"defocus": [0, 1e-7], "method": "gs", "fit": ["sampling"]}, "gs cannot fit sampling"),
    ],
)
def test_bad_settings_are_refused_by_name(arguments, cause):
    with pytest.raises(aosense.InputError, match=cause):
        aosense.Estimator(faults.estimator().optics, **arguments)


def test_a_defocus_that_needs_too_large_a_grid_is_refused():
    with pytest.raises(aosense.InputError, match="pupil samples"):
        faults.estimator([-1e-4, 0, 1e-4]).estimate(faults.clean(0))


def test_a_band_that_needs_too_many_fields_is_refused():
    estimator = faults.estimator(np.linspace(-2e-6, 2e-6, 60), bandwidth=300e-9)
    with pytest.raises(aosense.InputError, match="above the limit"):
        estimator.estimate(
            np.pad(faults.clean(0)[[1] * 60].astype(np.float32), ((0, 0), (100, 100), (100, 100)))
        )


@settings(max_examples=12)
@given(arrays(np.float32, (3, 16, 20), elements=st.floats(width=32)))
def test_arbitrary_frames_give_an_input_error_or_a_finite_result_that_is_not_ok(frames):
    try:
        result = faults.estimator().estimate(frames)
    except aosense.InputError:
        return
    assert result.status != "ok"
    json.dumps(result.to_dict(), allow_nan=False)


def test_two_planes_out_of_place_leave_the_focus_in_doubt():
    truth_nm = faults.truth_of(0)
    frames = faults.noisy(0, ref.clean_stack(truth_nm, [-440e-9, -60e-9]))
    result = faults.estimator([-500e-9, 0.0]).estimate(frames)
    assert result.status != "ok"
    assert abs(result.zernike_nm[4] - truth_nm[4]) < 2 * result.zernike_sigma_nm[4]


@pytest.mark.parametrize(("seed", "waves", "foot"), [(0, 5, 0.78), (1, 3, 0.8)])
def test_a_flat_wavefront_that_ends_in_a_cliff_is_not_ok(seed, waves, foot):
    """The frames show the cliff's foot, and nothing of the waves above it."""
    bench = Bench("ordinary", seed)
    cliff_m = waves * 2 * np.pi * M_PER_RAD * np.clip((X - foot) / (1 - foot), 0, 1) ** 2 - 0.9 * bench.opd_m
    estimator = aosense.Estimator(aosense.Optics(**bench.optics), DEFOCUS_M, max_noll=66)
    result = estimator.estimate(bench.stack(cliff_m))
    assert result.status == "ambiguous" and "rim" in result.warnings[0] and result.fitted["cliff_nm"] > 30


def test_faint_specks_are_not_blamed_on_the_camera_or_the_frames_edge():
    rng = np.random.default_rng(1)
    frames = rng.poisson(2, (3, 200, 200)) + rng.normal(100, 2, (3, 200, 200))
    for row, column in rng.integers(5, 190, (4, 2)):
        frames[:, row : row + 3, column : column + 3] += rng.uniform(10, 80)
    assert faults.estimator().estimate(frames.round()).status in ("low_light", "poor_fit", "no_diversity")
