"""Fields of beads, against the tests' microscope."""

import json
from collections import Counter
from functools import cache

import numpy as np
import pytest

from aosense import Estimator, InputError, Optics, Result
from tests.microscope import Microscope, error_nm, random_zernikes_nm, recorded

SCOPE = Microscope(planes=5, z_step=450e-9)
TRUE_NM = random_zernikes_nm(50, 3)
SINGLES = [(40.3, 41.6), (70.8, 60.1), (150.5, 38.2), (48.9, 140.4), (110.2, 150.7), (165.6, 160.3)]
FOCI_M = [0.0, 120e-9, -150e-9, 60e-9, 500e-9, -80e-9]
CLUMP, ON_EDGE, HIDDEN_PAIR = [(120.0, 96.0), (128.5, 99.0)], (196.0, 100.0), [(40.0, 92.0), (42.0, 93.0)]


def estimator(**settings):
    return Estimator(Optics(**SCOPE.optics), z=SCOPE.z, **settings)


def frames_of(beads, shape=(200, 200)):
    return recorded(SCOPE.field(beads, shape, side=72))


@cache
def field():
    singles = [(*at, 4e4 + 5e3 * k, FOCI_M[k], TRUE_NM) for k, at in enumerate(SINGLES)]
    frames = frames_of(singles + [(*at, 4e4, 0.0, TRUE_NM) for at in (*CLUMP, ON_EDGE, *HIDDEN_PAIR)])
    return frames, estimator().estimate(frames)


def nearest(result, x, y):
    return min(result.beads, key=lambda bead: np.hypot(bead["x_px"] - x, bead["y_px"] - y))


def test_the_separate_beads_are_fitted_together_and_the_others_are_named():
    result = field()[1]
    assert result.status == "ok" and not result.warnings
    assert error_nm(result, TRUE_NM) < min(1.0, 2 * result.error_nm)
    assert Counter(bead["reason"] for bead in result.beads) == {"": 6, "in a clump": 3, "cut by the edge": 1}
    assert not nearest(result, *HIDDEN_PAIR[0])["used"]
    assert result.fitted["beads_used"] == 6 and result.field.size


def test_each_bead_has_its_own_place_focus_and_wavefront():
    result = field()[1]
    beads = [nearest(result, *at) for at in SINGLES]
    assert np.ptp([bead["z_m"] - focus_m for bead, focus_m in zip(beads, FOCI_M, strict=True)]) < 20e-9
    for bead, (x, y) in zip(beads, SINGLES, strict=True):
        assert bead["status"] == "ok" and np.hypot(bead["x_px"] - x, bead["y_px"] - y) < 2
        scores = [
            (bead["zernike_nm"][noll] - nm) / bead["zernike_sigma_nm"][noll] for noll, nm in TRUE_NM.items()
        ]
        assert 0.5 < np.std(scores) < 1.7


def test_a_fields_result_goes_through_json_whole():
    result = field()[1]
    again = Result.from_dict(json.loads(json.dumps(result.to_dict())), result.arrays())
    assert again.beads == result.beads and again.best_focus == result.best_focus


def test_an_aberration_that_changes_across_the_field_is_mapped_and_said():
    places = [(40, 40), (160, 45), (45, 155), (158, 160), (100, 100)]
    beads = [(x, y, 5e4, 0.0, TRUE_NM | {6: (x - 100) / 3}) for x, y in places]
    frames = frames_of(beads)
    result = estimator().estimate(frames)
    for x, y in places:
        assert nearest(result, x, y)["zernike_nm"][6] == pytest.approx((x - 100) / 3, abs=2)
    assert result.fitted["field_spread_nm"] == pytest.approx(19.5, rel=0.2)
    assert "varies" in " ".join(result.warnings) and result.zernike_sigma_nm[6] > 5
    one = estimator(spot=(158, 47)).estimate(frames)
    assert one.status == "ok" and error_nm(one, beads[1][-1]) < 2.5


def test_a_chosen_bead_is_fitted_without_its_neighbours_light():
    result = estimator(spot=(70, 62)).estimate(field()[0])
    assert result.status == "ok" and error_nm(result, TRUE_NM) < 2.5
    assert [round(bead["x_px"] / 10) for bead in result.beads if bead["used"]] == [7]


@pytest.mark.parametrize(("spot", "message"), [((300, 20), "outside the frames"), ((100, 5), "no spot near")])
def test_a_place_with_no_bead_is_refused(spot, message):
    with pytest.raises(InputError, match=message):
        estimator(spot=spot).estimate(field()[0])


def test_a_crowded_field_is_named_as_a_scene():
    rng, spot = np.random.default_rng(0), SCOPE.spots(TRUE_NM, 48)
    light = np.zeros((SCOPE.planes, 348, 348))
    for row, column in rng.integers(0, 300, (1200, 2)):
        light[:, row : row + 48, column : column + 48] += 2e4 * spot
    with pytest.raises(InputError, match="--scene extended"):
        estimator().estimate(recorded(light[:, 24:-24, 24:-24]))


def test_a_faint_ghost_far_away_does_not_make_a_field():
    result = estimator().estimate(frames_of([(60, 60, 1e5, 0.0, TRUE_NM), (160, 150, 8e3, 0.0, {})]))
    assert result.status == "ok" and not result.beads and error_nm(result, TRUE_NM) < 2
