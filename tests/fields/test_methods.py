"""The field methods on frames from poppy and from a microscope."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from aosense import Estimator, InputError, Optics
from aosense.estimation.frames.prepare import as_stack, prepare
from aosense.estimation.geometry import Geometry
from aosense.estimation.points.fields import field_guesses, plan_for, retrieve
from benchmarks.methods import with_hits
from tests import reference

METHODS = ("gs", "copr", "altmin", "airls", "phasecut", "phaselift")
OPTICS = Optics(reference.WAVELENGTH_M, reference.F_NUMBER, reference.PIXEL_M)
case = cache(reference.reference_case)


def retrieved(frames, method, optics=OPTICS, defocus=reference.DEFOCUS_M, **settings):
    """The method's own values, with no referee."""
    geometry = Geometry(Estimator(optics, defocus, method=method, **settings))
    return retrieve(geometry, prepare(as_stack(frames, geometry.planes), geometry))


def error_nm(values, truth_nm):
    found_nm = values["wavefront"][2:] * reference.NM_PER_RAD
    return np.linalg.norm(found_nm - [truth_nm.get(noll, 0) for noll in range(4, 38)])


def with_hot_pixels(frames):
    rng = np.random.default_rng(0)
    return frames + (rng.random(frames.shape) < 0.01) * rng.uniform(0, frames.max(), frames.shape)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_solves_the_reference_case_through_the_estimator(method):
    frames, truth_nm = case(0, 0.5)
    result = Estimator(OPTICS, reference.DEFOCUS_M, method=method).estimate(frames)
    assert (result.status, result.method) == ("ok", method)
    assert reference.error_nm(result, truth_nm) < (5 if method == "phasecut" else 1.5)
    assert [result.zernike_nm[j] for j in (2, 3)] == pytest.approx([truth_nm[2], truth_nm[3]], abs=1)


@pytest.mark.parametrize("method", ["gs", "copr"])
def test_the_error_at_a_radian(method):
    assert max(error_nm(retrieved(case(seed)[0], method), case(seed)[1]) for seed in range(3)) < 1.5


@pytest.mark.parametrize("method", ["gs", "copr"])
def test_rays_that_leave_the_window_do_not_bias_a_strong_aberration(method):
    frames, truth_nm = case(2, 3.0)
    assert error_nm(retrieved(frames, method), truth_nm) < 4


def test_gs_gives_a_start_whatever_the_method():
    frames, truth_nm = case(0)
    geometry = Geometry(Estimator(OPTICS, reference.DEFOCUS_M, method="copr", options={"form": "published"}))
    *_, wavefront = field_guesses(geometry, prepare(as_stack(frames, 3), geometry), [2])
    assert error_nm({"wavefront": wavefront}, truth_nm) < 1.5


FAULTS = {
    "hot pixels": with_hot_pixels,
    "a dead column": lambda frames: np.where(np.arange(64) == 30, np.nan, frames),
    "a clipped core": lambda frames: np.minimum(frames, frames.max() / 2),
    "unequal flux": lambda frames: frames * np.array([1, 0.5, 1.6])[:, None, None],
    "a sloping bias": lambda frames: frames + 300 + 1.5 * np.arange(64),
    "a dark plane": lambda frames: frames * np.array([1, 0, 1])[:, None, None],
    "an oblong crop": lambda frames: frames[:, 3:50, 1:],
}


@pytest.mark.parametrize("method", ["gs", "copr"])
@pytest.mark.parametrize("fault", FAULTS)
def test_faults_of_the_camera(method, fault):
    frames, truth_nm = case(1)
    assert error_nm(retrieved(FAULTS[fault](frames), method), truth_nm) < 3


@pytest.mark.parametrize(
    "optics, rendering",
    [
        (replace(OPTICS, obscuration=0.3), {"amplitude": reference.disc() - reference.disc(0.3)}),
        (Optics(635e-9, sampling=1.3), {"sampling": 1.3, "size": 40}),
        (Optics(635e-9, sampling=5.3), {"sampling": 5.3, "size": 131}),
    ],
    ids=["obscured", "undersampled", "oversampled"],
)
def test_other_benches(optics, rendering):
    frames, truth_nm = reference.reference_case(3, **rendering)
    for method in ("gs", "copr"):
        assert error_nm(retrieved(frames, method, optics), truth_nm) < 2


def test_a_binned_camera_with_every_other_row_missing():
    frames, truth_nm = reference.reference_case(3, sampling=3.6, size=96)
    frames[:, ::2] = np.nan
    assert error_nm(retrieved(frames, "gs", Optics(635e-9, sampling=3.6)), truth_nm) < 2


@pytest.mark.parametrize("method", ["copr", "airls"])
def test_the_robust_methods_ignore_clumps_of_outliers(method):
    [(frames, truth_nm)] = with_hits([case(0, 0.5)], 3)
    assert error_nm(retrieved(frames, method), truth_nm) < 3


def test_a_gaussian_beam_shows_in_the_amplitude():
    frames, truth_nm = reference.reference_case(3, amplitude=reference.disc() * 0.6**reference.RADIUS**2)
    expected = np.log(0.6) / (2 * np.sqrt(3)) * (np.arange(2, 12) == 4)
    for method in ("gs", "copr"):
        values = retrieved(frames, method)
        assert error_nm(values, truth_nm) < 2
        assert values["amplitude"] == pytest.approx(expected, abs=0.015)


def test_modes_beyond_the_core_are_found_when_asked_for():
    rng, truth_nm = np.random.default_rng(0), {5: 40.0, 41: 12.0, 60: -8.0}
    frames = reference.add_noise(rng, reference.clean_stack(truth_nm))
    for method in ("gs", "copr"):
        found_nm = retrieved(frames, method, max_noll=66)["asked_modes"] * reference.NM_PER_RAD
        assert found_nm == pytest.approx([truth_nm.get(noll, 0) for noll in range(38, 67)], abs=1)


def test_airls_rejects_hot_pixels_that_no_mask_has_caught():
    frames, truth_nm = case(0, 0.5)
    geometry = Geometry(Estimator(OPTICS, reference.DEFOCUS_M))
    clean = prepare(as_stack(frames, 3), geometry)
    unmasked = replace(clean, signal=with_hot_pixels(clean.signal).astype(np.float32))

    def error_of(method):
        named = Geometry(Estimator(OPTICS, reference.DEFOCUS_M, method=method))
        return error_nm(retrieve(named, unmasked), truth_nm)

    assert error_of("airls") < 3 and error_of("altmin") > 10
    assert error_nm(retrieved(with_hot_pixels(frames), "airls", options={"mask_spikes": False}), truth_nm) < 2


@pytest.mark.parametrize(
    "method, options, low, high",
    [
        ("copr", {"form": "published", "basis_size": 9, "iterations": 15}, 2, 20),
        ("copr", {"form": "published", "basis_size": 9, "iterations": 15, "l1_weight": 1e-3}, 20, 50),
        ("copr", {"form": "published", "basis": "zonal"}, 1, 20),
        ("copr", {"basis": "zonal"}, 0, 2),
        ("altmin", {"basis": "zonal"}, 0, 2),
        ("gs", {"rounds": 1, "iterations": 2}, 10, 50),
    ],
)
def test_options_choose_the_form(method, options, low, high):
    frames, truth_nm = case(0, 0.5)
    assert low < error_nm(retrieved(frames, method, options=options), truth_nm) < high


@pytest.mark.parametrize("method", ["gs", "altmin"])
def test_the_measured_bead(measured_data, method):
    frames = tifffile.imread(measured_data / "bead-na085" / "stack.tif")
    optics, z = Optics(520e-9, na=0.85, pixel_size=130e-9), 300e-9 * np.arange(-12, 13)
    found_nm = retrieved(frames, method, optics, None, z=z)["wavefront"] * 520 / (2 * np.pi)
    assert found_nm[[4, 6]] == pytest.approx([12.9, 21.7], abs=4)  # pyOTF's Z6 and Z8
    assert found_nm[9] < -10


@pytest.mark.parametrize(
    "method, options, message",
    [
        ("copr", {"basis_sise": 9}, "did you mean 'basis_size'"),
        ("gs", {"rank": 2}, "unknown option of gs 'rank'"),
        ("gs", {"iterations": 10**9}, "iterations must be"),
        ("copr", {"basis": "zonal", "basis_size": 9}, "basis_size belongs"),
        ("copr", {"l1_weight": 0.1}, "l1_weight belongs"),
        ("copr", {"iterations": 10_000, "inner_iterations": 10_000}, "options iterations, inner_iterations"),
    ],
)
def test_bad_options_are_named(method, options, message):
    with pytest.raises(InputError, match=message):
        retrieved(case(0)[0], method, options=options)


NAMES = (
    "rounds iterations form basis basis_size inner_iterations l1_weight momentum p mask_spikes rank refine"
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["zonal", "published", ""]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("a"), inner),
    max_leaves=2,
)


@settings(max_examples=300)
@given(st.sampled_from(METHODS), st.dictionaries(st.sampled_from(NAMES.split()), JSON, max_size=2))
def test_any_options_give_a_bounded_plan_or_an_error_that_names_one(method, options):
    try:
        plan = plan_for(method, options)
    except InputError as error:
        assert any(name in str(error) for name in options)
    else:
        assert 1 <= plan.rounds <= 100 and 1 <= plan.iterations <= 10_000


def test_a_stack_too_large_for_a_method_is_refused():
    frames, defocus = np.tile(case(0)[0], (80, 1, 1)), np.tile(reference.DEFOCUS_M, 80)
    with pytest.raises(InputError, match=r"too many for method copr .*GB"):
        retrieved(frames, "copr", defocus=defocus, options={"form": "published"})
