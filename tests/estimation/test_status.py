import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import aosense
from benchmarks.estimator.stress import random_bench
from tests import faults
from tests import reference as ref


@pytest.mark.parametrize(("fault", "status"), faults.DIAGNOSES.items())
def test_the_usual_causes_are_named(fault, status):
    estimator, frames, _ = fault(1)
    result = estimator.estimate(frames)
    assert result.status == status
    assert result.warnings[0].endswith(".")


def test_planes_in_the_wrong_order_are_not_ok():
    estimator, frames, _ = faults.plain(1)
    assert estimator.estimate(frames[[1, 0, 2]]).status != "ok"


def test_an_aberration_beyond_capture_is_not_ok():
    frames, _ = ref.reference_case(1, rms_rad=9)
    assert faults.estimator().estimate(frames).status != "ok"


@pytest.mark.parametrize("seed", [1084, 1087])
def test_steep_rays_in_faint_light_get_a_grid_that_holds_them(seed):
    planes, frames, truth = random_bench(seed)
    result = faults.estimator(planes).estimate(frames)
    assert ref.error_nm(result, truth) < 8


def test_error_bars_widen_to_cover_a_fault_that_is_not_modelled():
    _, frames, truth = faults.obscured(0)
    result = faults.estimator().estimate(frames)
    sigma_nm = np.linalg.norm([result.zernike_sigma_nm[noll] for noll in range(4, 38)])
    assert 1 < ref.error_nm(result, truth) < 1.5 * sigma_nm
    assert any("widened" in sentence for sentence in result.warnings)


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
