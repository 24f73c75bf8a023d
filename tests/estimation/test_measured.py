"""Other people's stacks. None has a ground truth, so each is held to what is known of it."""

import numpy as np
import pytest

from tests import measured
from tests import reference as ref


def solved(case):
    estimator, frames = case
    result = estimator.estimate(frames)
    # Above NA 1, a result without the sample's index has a note that says so.
    scalar = estimator.optics.sample_index is None and estimator.optics.numerical_aperture > 1
    assert result.status == "ok" and ["scalar model" in note for note in result.warnings] == [True] * scalar
    return result


def test_the_beads_model_looks_like_it(measured_data):
    assert solved(measured.bead(measured_data)).excess_residual < 0.08


def test_pokes_are_linear_in_the_voltage(measured_data):
    results = [solved(measured.poke(measured_data, volts)) for volts in measured.POKE_VOLTS]
    assert ref.linearity(np.array(measured.POKE_VOLTS), results) >= 0.97


def test_a_faint_bead_on_a_linear_camera_gets_no_false_cause(measured_data):
    result = solved(measured.faint_bead(measured_data))
    assert result.fitted["gain"] == pytest.approx(1 / 2.3, rel=0.2)
    assert result.excess_residual < 0.2


def test_a_bead_under_oil_fits_its_true_aperture_better_than_a_lower_one(measured_data):
    true = solved(measured.oil_bead(measured_data))
    for sample_index in (None, 1.33):
        estimator, frames = measured.oil_bead(measured_data, na=1.3, sample_index=sample_index)
        assert estimator.estimate(frames).residual > 1.5 * true.residual


def test_donuts_in_seeing_agree_with_their_third_moment_and_their_authors(measured_data):
    case = measured.donuts(measured_data)
    result = solved(case)
    assert result.residual < 0.03
    assert "seeing_lambda_d" in result.fitted
    assert result.zernike_nm[8] == pytest.approx(measured.coma_from_skewness_nm(case[1]), rel=0.08)
    for noll in (7, 9, 10):
        assert result.annular_nm[noll] == pytest.approx(measured.DONUT_AUTHORS_NM[noll], abs=25)
