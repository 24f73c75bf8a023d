"""Benches with faults that the estimator is not told of, where flexible maps could stand in for the fault."""

import numpy as np
import pytest

from benchmarks.estimator.misdescribed import misdescribed_bench
from tests import faults
from tests import reference as ref


@pytest.mark.parametrize(
    ("seed", "block"),
    [(104, "flare"), (511, "bandwidth"), (520, "cut"), (626, "cut"), (263, "vanes"), (129, "oval")],
)
def test_the_fault_is_found_and_the_wavefront_is_right(seed, block):
    estimator, frames, truth = misdescribed_bench(seed)
    result = estimator.estimate(frames)
    assert result.status == "ok" and block in result.fitted["terms"]
    assert ref.error_nm(result, truth) < 10


@pytest.mark.parametrize("seed", [100081, 100146, 100677, 200095, 200281, 200420])
def test_a_false_minimum_that_fits_well_is_left_or_is_not_ok(seed):
    estimator, frames, truth = misdescribed_bench(seed)
    result = estimator.estimate(frames)
    assert result.status != "ok" or ref.error_nm(result, truth) < 10


def test_a_plane_that_is_truly_dark_is_only_noted():
    estimator, frames, truth = faults.plain(0)
    frames[0] = np.random.default_rng(0).normal(0, 3, frames[0].shape)
    result = estimator.estimate(frames + 100)
    assert result.status == "ok" and "no light in plane 0" in result.warnings[0]
    assert ref.error_nm(result, truth) < 2
