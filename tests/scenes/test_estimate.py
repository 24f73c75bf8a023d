"""The wavefront from pictures that poppy has blurred, and what is said when there is none to be had."""

import numpy as np
import pytest
from scipy import ndimage

import aosense
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.prior import Prior
from aosense.estimation.model.values import opened
from aosense.estimation.scene.fitting import Trial
from aosense.estimation.scene.light import log_brightness
from aosense.estimation.scene.likelihood import CoarseLikelihood, SceneLikelihood, SpotSize
from aosense.estimation.scene.picture import picture_of
from aosense.estimation.scene.spectra import Spectra
from aosense.estimation.scene.weights import coarse_weights, frames_power
from tests import reference
from tests.scenes import pictures

ESTIMATOR = pictures.estimator()
SEED = 1


def clean(name="gravel", size=256):
    spots, truth_nm = pictures.drawn_spots(SEED)
    return pictures.blurred(pictures.picture(name), spots, size), truth_nm


def noisy(frames):
    return pictures.noisy(np.random.default_rng(0), frames)


def check(result, truth_nm, most_nm):
    error_nm = reference.error_nm(result, truth_nm)
    assert result.status == "ok", result.warnings
    assert error_nm < most_nm and 0.4 < error_nm / result.error_nm < 2


@pytest.mark.parametrize("kind", [SceneLikelihood, CoarseLikelihood])
def test_the_gradient_and_the_information_are_the_costs_own(kind):
    frames, truth_nm = pictures.scene_case("gravel", SEED, size=160)
    geometry = Geometry(ESTIMATOR)
    spectra = Spectra(picture_of(frames[None], geometry, Window((0, 0), (160, 160))), 1.0, 4.0)
    values = opened(geometry, {}, wavefront=None, jitter=None, flux=None, amplitude=None, sampling=None)
    values["wavefront"][2:] = [truth_nm[noll] / reference.NM_PER_RAD for noll in range(4, 38)]
    weights = coarse_weights(spectra, *frames_power(spectra), 1.0, 1e-3)
    trial = Trial(kind(geometry, spectra, SpotSize(40, 48)), weights, values, {}, Prior())
    trial = trial.reweighted() if kind is SceneLikelihood else trial
    step = 0.004 * np.random.default_rng(0).normal(size=len(trial.vector))
    step[[0, 1, *trial.unknowns.places("background")]] = 0
    (below, _), (middle, slope), (above, _) = (trial.objective(trial.vector + k * step) for k in (-1, 0, 1))
    assert (above - below) / 2 == pytest.approx(slope @ step, abs=0.03 * (above + below - 2 * middle))
    assert (above + below) / 2 - middle == pytest.approx(step @ trial.information @ step, rel=0.25)


@pytest.mark.parametrize(("name", "most_nm"), [("hubble_deep_field", 2.5), ("camera", 6)])
def test_a_cropped_picture_gives_its_wavefront_and_a_sharper_image(name, most_nm):
    frames, truth_nm = pictures.scene_case(name, SEED)
    result = ESTIMATOR.estimate(frames)
    check(result, truth_nm, most_nm)
    assert result.zernike_nm[2] == 0 and result.zernike_sigma_nm[2] > 100  # tilt only moves the object
    assert result.excess_residual < 0.01 and result.model.shape == result.measured.shape == frames.shape

    moved_px = -2 / np.pi * reference.SAMPLING / reference.NM_PER_RAD * np.array([truth_nm[3], truth_nm[2]])
    sharp = ndimage.shift(pictures.middle(pictures.picture(name), 256), moved_px)
    fine = [
        (image - ndimage.gaussian_filter(image, 3))[20:-20, 20:-20]
        for image in (sharp, frames[1], result.restored)
    ]
    raw, restored = np.corrcoef([image.ravel() for image in fine])[0, 1:]
    assert restored > raw + 0.05 and result.restored.mean() == pytest.approx(frames.mean(), rel=0.01)
    again = aosense.Result.from_dict(result.to_dict(), result.arrays())
    assert np.array_equal(again.restored, result.restored)


def test_drift_bleaching_and_a_cameras_faults_are_fitted_or_left_out():
    frames, truth_nm = clean(size=300)
    drift_px, brightness = np.array([[0, 0], [0.6, -1.3], [9.4, -5.2]]), [1, 0.85, 0.7]
    frames = np.array(
        [k * ndimage.shift(f, d[::-1], order=5) for f, d, k in zip(frames, drift_px, brightness, strict=True)]
    )
    rng = np.random.default_rng(2)
    counts = noisy(pictures.middle(frames, 256) * rng.normal(1, 0.015, (256, 256))) / 2.6 + 100
    counts[:, *rng.integers(256, size=(2, 30))] = 4095
    counts[1, 100:112, 60:80] = np.nan
    result = ESTIMATOR.estimate(counts)
    check(result, truth_nm, 9)
    assert np.allclose(result.fitted["drift_px"], drift_px, atol=0.1)
    assert np.allclose(result.fitted["brightness"], brightness, atol=0.01)


def test_two_frames_with_astigmatism_between_them_will_do():
    diversity_nm, truth_nm = [{6: -130.0}, {6: 130.0}], {4: 30.0, 5: -60.0, 8: 40.0, 11: 25.0}
    frames = noisy(
        pictures.blurred(pictures.picture("hubble_deep_field"), pictures.spots(truth_nm, diversity_nm))
    )
    estimator = pictures.estimator(diversity=[{6: -130e-9}, {6: 130e-9}])
    check(estimator.estimate(frames), truth_nm, 6)


@pytest.mark.parametrize(
    ("image", "words"),
    [(np.ones((400, 400)), "no detail above"), (pictures.stripes(np.random.default_rng(3)), "one direction")],
)
def test_a_blank_or_striped_scene_is_not_ok(image, words):
    result = ESTIMATOR.estimate(pictures.scene_case(image, SEED)[0])
    assert result.status == "no_detail" and words in result.warnings[0] and result.error_nm > 30


def test_frames_without_their_diversity_are_named():
    frames, _ = clean(size=160)
    assert ESTIMATOR.estimate(noisy(frames[[1, 1, 1]])).status == "no_diversity"
    with pytest.raises(aosense.InputError, match="two or more planes"):
        pictures.estimator(defocus=[0.0]).estimate(frames[1])


def test_a_large_frame_is_cropped_to_its_detail_or_to_the_region():
    image = np.full((1200, 1200), 100.0)
    taper = np.hanning(300) ** 0.5
    image[200:500, 720:1020] += (pictures.picture("gravel")[:300, :300] - 100) * taper * taper[:, None]
    frames, truth_nm = pictures.scene_case(image, SEED, size=1024)
    result = ESTIMATOR.estimate(frames)
    check(result, truth_nm, 8)
    x, y, width, height = result.fitted["region_px"]
    assert x < 660 and x + width > 900 and y < 140 and y + height > 380 and width < 500
    assert result.corner == (y, x) and result.restored.shape == (height, width)
    assert pictures.estimator(region=(20, 600, 200, 180)).estimate(frames).status == "no_detail"
    for region, words in ((900, 0, 200, 200), "runs off"), ((0, 0, 20, 200), "pixels a side"):
        with pytest.raises(aosense.InputError, match=words):
            pictures.estimator(region=region).estimate(frames)


def test_tiles_map_an_aberration_that_changes_across_the_field():
    left, right = ({4: 20.0, 6: nm, 7: 30.0} for nm in (-40.0, 40.0))
    halves = [pictures.blurred(pictures.picture("gravel"), pictures.spots(nm), 320) for nm in (left, right)]
    frames = noisy(np.concatenate([halves[0][..., :160], halves[1][..., 160:]], axis=2))
    frames[:, 160:, 160:] = np.nan
    result = pictures.estimator(tiles=2).estimate(frames)
    assert [tile["status"] for tile in result.tiles] == ["ok", "ok", "ok", "unusable"]
    assert result.tiles[1]["region_px"] == [160, 0, 160, 160]
    assert [tile["zernike_nm"][6] for tile in result.tiles[:3]] == pytest.approx([-40, 40, -40], abs=4)


def test_a_start_is_followed_a_wrong_one_is_harmless_and_progress_can_cancel():
    frames, truth_nm = pictures.scene_case("gravel", SEED, size=192)
    for start in {"zernike_nm": truth_nm}, {"zernike_nm": {noll: -nm for noll, nm in truth_nm.items()}}:
        check(ESTIMATOR.estimate(frames, start), truth_nm, 7)

    def cancel(doing, fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ESTIMATOR.estimate(noisy(clean("moon")[0]), progress=cancel)


@pytest.mark.parametrize("name", pictures.PICTURES)
def test_without_the_flag_a_scene_is_named(name):
    with pytest.raises(aosense.InputError, match="--scene extended"):
        aosense.Estimator(pictures.OPTICS, reference.DEFOCUS_M).estimate(pictures.scene_case(name, SEED)[0])


@pytest.mark.parametrize("name", ["immunohistochemistry", "cell"])
def test_a_scene_that_fills_a_small_frame_is_named_too(name):
    frames = pictures.scene_case(name, SEED, size=64)[0]
    with pytest.raises(aosense.InputError, match="--scene extended"):
        aosense.Estimator(pictures.OPTICS, reference.DEFOCUS_M).estimate(frames)


def test_a_glow_that_does_not_bleach_with_the_sample_is_harmless():
    frames, truth_nm = clean(size=192)
    glow = 1500 * np.exp(-np.sum((np.indices((192, 192)) - 80.0) ** 2, axis=0) / 50**2)
    result = ESTIMATOR.estimate(noisy(frames * np.array([1, 0.8, 0.6])[:, None, None] + glow))
    check(result, truth_nm, 9)
    assert result.fitted["brightness"] == pytest.approx([1, 0.8, 0.6], abs=0.03)


def test_each_frames_light_is_known_before_its_blur_is():
    frames = noisy(clean("camera")[0] * np.array([1, 0.9, 0.7])[:, None, None] + 300)
    picture = picture_of(frames[None], Geometry(ESTIMATOR), Window((0, 0), (256, 256)))
    mean, variance = log_brightness(picture, 5.0)
    assert np.exp(mean - mean[0]) == pytest.approx([1, 0.9, 0.7], abs=0.01) and variance.max() < 0.02**2
