"""Best focus, a stage's own readings, and the vector model."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from aosense import Estimator, InputError, Optics
from tests.microscope import Microscope, error_nm, random_zernikes_nm, recorded

AIR = Microscope(planes=7, z_step=330e-9)
OIL = Microscope(600e-9, 1.45, 1.518, 80e-9, 250e-9, planes=5, sample_index=1.33)
TRUE_NM = random_zernikes_nm(60, 1)


def estimate(scope, frames, offset_m=0.0, **changes):
    return Estimator(Optics(**scope.optics | changes), z=scope.z + offset_m).estimate(frames)


@cache
def off_focus():
    return recorded(2e5 * AIR.spots(TRUE_NM, focus_m=400e-9))


@pytest.mark.parametrize("offset_m", [0.0, 1e-6, -2.5e-6, 100e-6, 7.3e-3])
def test_best_focus_is_found_wherever_the_stage_counts_from(offset_m):
    result = estimate(AIR, off_focus(), offset_m)
    assert result.status == "ok" and error_nm(result, TRUE_NM) < 1.2
    assert result.best_focus["z_m"] == pytest.approx(offset_m + 400e-9, abs=50e-9)
    best = result.at_best_focus()
    assert best.rms_nm == pytest.approx(60, abs=2) and best.strehl > result.strehl
    assert best.opd_m[best.amplitude > 0.5].std() == pytest.approx(1e-9 * best.rms_nm, rel=0.06)
    # The other keys are for a reading of zero.
    per_z = Optics(**AIR.optics).defocus_per_z
    assert 1e-9 * result.zernike_nm[4] == pytest.approx(-(offset_m + 400e-9) * per_z, rel=0.01)
    assert offset_m == 0 or result.strehl < 0.1


def test_best_focus_has_the_highest_strehl_ratio():
    spherical = {11: 75.0}
    result = estimate(AIR, recorded(2e5 * AIR.spots(spherical)))
    fine = replace(AIR, pixel_size=10e-9, planes=41, z_step=50e-9)
    on_axis = fine.spots(spherical, side=1).ravel() / fine.spots({}, side=1).max()
    assert result.best_focus["strehl"] == pytest.approx(on_axis.max(), abs=0.005)
    assert result.best_focus["z_m"] == pytest.approx(fine.z[on_axis.argmax()], abs=40e-9)


def test_tracking_goes_on_far_from_zero():
    estimator = Estimator(Optics(**AIR.optics), z=AIR.z + 100e-6)
    first = estimator.estimate(off_focus())
    later = estimator.estimate(recorded(2e5 * AIR.spots(TRUE_NM | {5: 0.0}, focus_m=400e-9), 1), start=first)
    assert later.status == "ok" and error_nm(later, TRUE_NM | {5: 0.0}) < 1.2


def test_the_vector_model_is_right_where_the_scalar_one_says_that_it_is_biased():
    frames = recorded(1e5 * OIL.spots(TRUE_NM))
    vector, scalar = estimate(OIL, frames), estimate(OIL, frames, sample_index=None)
    assert vector.status == "ok" and not vector.warnings and error_nm(vector, TRUE_NM) < 3
    assert 8 < error_nm(scalar, TRUE_NM) < 20
    assert any("about 14 nm" in note and "--sample-index" in note for note in scalar.warnings)


def test_light_from_the_critical_angle_is_not_taken_for_spherical_aberration():
    deep, true_nm = replace(OIL, z_step=150e-9, planes=9, depth=1e-6), random_zernikes_nm(60, 1001)
    result = estimate(deep, recorded(1e5 * deep.spots(true_nm, focus_m=-1.3e-6), 1001))
    assert result.status == "ok" and error_nm(result, true_nm) < 4


@pytest.mark.parametrize("depth_um", [0.0, 0.5])
def test_a_perfect_bead_from_psfmodels_has_no_aberration(depth_um):
    psfmodels = pytest.importorskip("psfmodels", reason="psfmodels has no wheel for this Python")
    media = {"NA": 1.45, "ns": 1.33, "sf": 5} | dict.fromkeys(("ni", "ni0", "ng", "ng0"), 1.518)
    spots = psfmodels.vectorial_psf(1e6 * OIL.z + 1.3 * depth_um, 55, 0.08, depth_um, 0.6, media)
    result = estimate(OIL, recorded(2e5 * spots / spots[2].sum()), depth=1e-6 * depth_um)
    assert result.status == "ok" and error_nm(result, {}) < 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"na": 1.2, "index": 1.33, "pixel_size": 1e-7, "depth": 1e-6}, "depth needs sample_index"),
        ({"sampling": 2, "sample_index": 1.33}, "sample_index needs na"),
        ({"plate_scale": 1e-7}, "go together"),
        ({"sampling": 2, "spectrum": [(5e-7, 1)], "bandwidth": 1e-8}, "not both"),
        ({"sampling": 2, "spectrum": [(5e-4, 1)]}, "check its unit"),
        ({"sampling": 2, "spectrum": [(5e-7, 0)]}, "all zero"),
        ({"sampling": 2, "spectrum": "filter.csv"}, "rows of a wavelength"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Optics(520e-9, **settings)


def test_the_dipoles_conserve_light_in_matched_media():
    from aosense.optics.vector import dipole_pupils
    from aosense.optics.zernike import pupil_coordinates

    optics = Optics(5e-7, na=1.3, index=1.5, pixel_size=8e-8, sample_index=1.5)
    radius = np.hypot(*pupil_coordinates(64))
    power = np.sum(np.abs(dipole_pupils(optics, 64)) ** 2, axis=0)
    # An isotropic source, through a lens that obeys the sine condition
    expected = 2 / np.sqrt(1 - (1.3 / 1.5 * np.minimum(radius, 1)) ** 2)
    assert np.allclose(power[radius < 0.95], expected[radius < 0.95], rtol=0.005)
