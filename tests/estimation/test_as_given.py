"""Cameras, pupils and light as users have them and state them, against poppy."""

from functools import cache

import astropy.units as u
import numpy as np
import poppy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aosense import Detector, Estimator, InputError, Optics
from aosense.estimation.frames.counts import unwrapped
from aosense.optics.spectrum import colours
from tests import reference as ref

TRUE_NM = ref.draw_aberration(np.random.default_rng(5), 0.8)
OPTICS = {"wavelength": ref.WAVELENGTH_M, "f_number": ref.F_NUMBER, "pixel_size": ref.PIXEL_M}


@cache
def clean():
    return ref.clean_stack(TRUE_NM)


def noisy(frames, photons=1e6):
    return ref.add_noise(np.random.default_rng(0), frames, photons)


def check(result, most_nm, truth_nm=TRUE_NM):
    assert result.status == "ok", result.warnings
    bar_nm = np.linalg.norm([result.zernike_sigma_nm[noll] for noll in range(4, 38)])
    assert ref.error_nm(result, truth_nm) < min(most_nm, 2 * bar_nm)
    return result


@pytest.mark.parametrize("rows_binned", [True, False])
def test_oblong_pixels(rows_binned):
    frames = ref.clean_stack(TRUE_NM, size=96, sampling=3.6).reshape(3, 48, 2, 96).sum(axis=2)
    optics = Optics(ref.WAVELENGTH_M, sampling=3.6, pixel_aspect=2)
    if not rows_binned:
        frames = ref.clean_stack(TRUE_NM, size=96, sampling=3.6).reshape(3, 96, 48, 2).sum(axis=3)
        optics = Optics(ref.WAVELENGTH_M, sampling=1.8, pixel_aspect=0.5)
    result = check(Estimator(optics, ref.DEFOCUS_M).estimate(noisy(frames)), 0.7)
    assert [result.zernike_nm[noll] for noll in (2, 3)] == pytest.approx([TRUE_NM[2], TRUE_NM[3]], abs=1)


@pytest.mark.parametrize("response", [[[1, 0.2], [0.2, 0.03]], [[0.5, 1], [1, 0.7]]])
def test_a_colour_mosaic(response):
    frames = noisy(clean() * np.tile(response, (32, 32))) + 100
    estimator = Estimator(Optics(**OPTICS), ref.DEFOCUS_M, detector=Detector(mosaic=True))
    result = check(estimator.estimate(frames), 1.2)
    assert np.allclose(result.fitted["colour_response"], response, atol=0.01)
    check(estimator.estimate(frames, start=result), 1.2)


def test_a_dark_subtracted_in_unsigned_integers_is_undone_with_a_note():
    signed = np.round(noisy(clean(), 2e5)).astype(np.int16)
    result = check(Estimator(Optics(**OPTICS), ref.DEFOCUS_M).estimate(signed.astype(np.uint16)), 2)
    assert len(result.warnings) == 1 and "unsigned" in result.warnings[0]


@given(st.sampled_from([np.uint8, np.uint16, np.uint32]), st.floats(0.8, 3), st.integers(0, 99))
def test_wrapped_counts_come_back_and_saturated_or_hot_ones_stay(dtype, noise, seed):
    rng, top = np.random.default_rng(seed), np.iinfo(dtype).max
    signed = np.round(rng.normal(0, noise, (1, 2, 40, 40))).astype(np.int64)
    signed[..., 18:21, 18:21] = int(0.8 * top)
    assert np.array_equal(unwrapped(signed.astype(dtype)), signed)
    biased = (signed + 20).astype(dtype)
    biased[..., 10:25, 10:25] = biased[rng.random(biased.shape) < 0.01] = top
    assert unwrapped(biased) is None


@pytest.mark.parametrize(("count", "cause"), [(4095, "saturated"), (65520, "saturated"), (100, "no light")])
def test_a_frame_of_one_value_is_blamed_on_the_right_cause(count, cause):
    with pytest.raises(InputError, match=cause):
        Estimator(Optics(**OPTICS), ref.DEFOCUS_M).estimate(np.full((3, 64, 64), count, np.uint16))


def test_a_square_pupils_corners_are_used():
    truth_nm, square = {5: 30.0, 6: -25.0, 8: 20.0, 11: 15.0}, np.ones_like(ref.X)
    squared = ref.RADIUS**2
    focus = np.sqrt(3) * (2 * squared - 1)
    opd_m = 1e-9 * (
        np.sqrt(6) * (60 * ref.X * ref.Y - 25 * (ref.X**2 - ref.Y**2))
        + 20 * np.sqrt(8) * (3 * squared - 2) * ref.X
        + 15 * np.sqrt(5) * (6 * squared**2 - 6 * squared + 1)
    )
    frames = noisy(np.array([ref.render(opd_m + each * focus, square) for each in ref.DEFOCUS_M]))
    estimator = Estimator(Optics(**OPTICS, pupil=np.ones((64, 64))), ref.DEFOCUS_M)
    result = check(estimator.estimate(frames), 0.8, truth_nm)
    assert result.amplitude[0, 0] > 0.9
    plane = np.column_stack([square.ravel(), ref.X.ravel(), ref.Y.ravel()])
    left_m = opd_m.ravel() - plane @ np.linalg.lstsq(plane, opd_m.ravel())[0]
    assert result.rms_nm == pytest.approx(1e9 * left_m.std(), rel=0.02)
    check(estimator.estimate(frames, start={"zernike_nm": result.zernike_nm}), 0.8, truth_nm)


def test_diversity_as_a_table_of_zernikes():
    table = [{}, {5: 120e-9}, {6: -120e-9, 4: 60 * u.nm}]
    added = [0, 120e-9 * ref.mode(5), -120e-9 * ref.mode(6) + 60e-9 * ref.mode(4)]
    frames = noisy(np.array([ref.render(ref.opd_map_m(TRUE_NM) + each) for each in added]))
    check(Estimator(Optics(**OPTICS), diversity=table).estimate(frames), 0.8)
    document = {"optics": {"wavelength_m": 635e-9, "sampling": 2}, "diversity_zernike_m": [{}, {"5": 120e-9}]}
    assert np.allclose(
        Estimator.from_dict(document).diversity, Estimator(Optics(**OPTICS), diversity=table).diversity[:2]
    )


def test_a_plate_scale_and_annular_zernikes():
    ring = ref.disc() - ref.disc(0.35)
    basis = poppy.zernike.arbitrary_basis(ring > 0.5, 22, ref.RADIUS, np.arctan2(ref.Y, ref.X), outside=0.0)
    frames = noisy(ref.clean_stack({4: 20.0, 8: 40.0, 11: -30.0}, amplitude=ring))
    scale = (ref.WAVELENGTH_M / 1.2 / ref.SAMPLING * u.rad).to(u.arcsec)
    optics = Optics(ref.WAVELENGTH_M, plate_scale=scale, diameter=1.2, obscuration=0.35)
    result = Estimator(optics, ref.DEFOCUS_M).estimate(frames)
    opd_nm = 1e9 * ref.opd_map_m({4: 20.0, 8: 40.0, 11: -30.0})
    for noll in (4, 8, 11, 16):
        assert result.annular_nm[noll] == pytest.approx(
            np.mean((opd_nm * basis[noll - 1])[ring > 0.5]), abs=0.6
        )


def test_a_spectrum_that_is_neither_flat_nor_centred():
    spectrum = [(600e-9, 3.0), (640e-9, 1.0), (700e-9, 2.0)]
    frames = sum(weight / 6 * ref.clean_stack(TRUE_NM, wavelength_m=each) for each, weight in spectrum)
    estimator = Estimator(Optics(**OPTICS, spectrum=spectrum), ref.DEFOCUS_M)
    check(Estimator.from_dict(estimator.to_dict()).estimate(noisy(frames)), 0.8)


@given(
    st.lists(st.tuples(st.integers(450, 800), st.floats(0.01, 1)), min_size=1, max_size=30), st.integers(1, 6)
)
def test_a_few_colours_have_the_spectrums_own_moments(rows, count):
    optics = Optics(600e-9, sampling=2, spectrum=[(nm * 1e-9, weight) for nm, weight in rows])
    (nodes, shares), (nm, weights) = colours(optics, count), np.array(rows).T
    for power in range(2 * count):
        assert shares @ nodes**power == pytest.approx(np.average((nm / 600) ** power, weights=weights))


@pytest.mark.parametrize("seed", [1, 2])
def test_one_frame_gives_the_odd_modes_and_the_size_of_the_even_ones(seed):
    truth_nm = ref.draw_aberration(np.random.default_rng(seed), 0.7)
    result = Estimator(Optics(**OPTICS), [0.0]).estimate(noisy(ref.clean_stack(truth_nm, [0.0])))
    assert result.status == "single_plane" and "still hold" in result.warnings[0]
    odd = np.array([poppy.zernike.noll_indices(noll)[0] % 2 for noll in range(4, 38)], bool)
    found, true = (np.array([each[noll] for noll in range(4, 38)]) for each in (result.zernike_nm, truth_nm))
    assert np.linalg.norm((found - true)[odd]) < 3
    assert min(np.linalg.norm((sign * found - true)[~odd]) for sign in (1, -1)) < 4
