"""A measured scene; and what is not a scene is never taken for one."""

import os
from pathlib import Path

import numpy as np
import pytest

import aosense
from aosense.estimation.geometry import Geometry
from aosense.estimation.scene.detail import looks_extended
from tests import measured, reference
from tests.scenes import pictures


@pytest.fixture
def data():
    if not (folder := os.environ.get("AOSENSE_DATA")):
        pytest.skip("AOSENSE_DATA does not name the folder of measured stacks")
    return Path(folder)


def test_a_crowded_field_of_beads_shows_the_shape_that_its_mirror_was_given(data):
    estimator, frames = measured.bead_field(data)
    result = estimator.estimate(frames)
    assert result.status == "ok" and measured.from_field_command_nm(result) < 65
    clump = frames[:, 180:340, 210:340].sum(axis=(1, 2))
    assert result.fitted["brightness"][1] == pytest.approx(clump[1] / clump[0], abs=0.03)


def test_no_measured_bead_or_donut_is_taken_for_a_scene(data):
    kinds = measured.bead, measured.faint_bead, measured.donuts, measured.oil_bead
    for estimator, frames in [*(kind(data) for kind in kinds), measured.poke(data, 0.03)]:
        assert not looks_extended(frames[None], Geometry(estimator))


@pytest.mark.parametrize(("rms_rad", "said_sampling"), [(1, 0.7), (3, 1.2), (3, 2.17), (8, 2.17)])
def test_no_spot_is_taken_for_a_scene_however_wide_or_misdescribed(rms_rad, said_sampling):
    spots = pictures.drawn_spots(1, rms_rad)[0]
    geometry = Geometry(
        aosense.Estimator(aosense.Optics(635e-9, sampling=said_sampling), reference.DEFOCUS_M)
    )
    rng = np.random.default_rng(0)
    uneven = 300 * np.exp(-np.sum((np.indices(spots.shape[1:]) / 90.0) ** 2, axis=0))
    for photons, background in (1e7, 0), (2e4, 0), (1e5, uneven):
        frames = pictures.noisy(rng, photons * spots + background) + rng.normal(0, 3, (3, 129, 1))
        for size in 64, 129:
            assert not looks_extended(pictures.middle(frames, size)[None], geometry)
