"""The reference case with one fault of a real bench each. Every function gives (estimator, frames, truth)."""

from functools import cache

import numpy as np

import aosense
from tests import reference as ref

PIXEL_OF_TILT_M = np.pi / 2 / ref.SAMPLING * ref.NM_PER_RAD * 1e-9


def estimator(defocus=ref.DEFOCUS_M, detector=None, fit=(), method="auto", max_noll=37, **optics):
    given = {"wavelength": ref.WAVELENGTH_M, "f_number": ref.F_NUMBER, "pixel_size": ref.PIXEL_M} | optics
    return aosense.Estimator(
        aosense.Optics(**given), defocus, detector=detector, fit=fit, method=method, max_noll=max_noll
    )


def truth_of(seed, rms_rad=1.0):
    return ref.draw_aberration(np.random.default_rng(seed), rms_rad)


@cache
def clean(seed, size=64):
    return ref.clean_stack(truth_of(seed), size=size)


def noisy(seed, frames, photons=1e6):
    return ref.add_noise(np.random.default_rng([seed, 1]), frames, photons)


def oval(width):
    """A beam that fills the pupil's height, but only this share of its width."""
    return np.clip((1 - np.hypot(ref.X / width, ref.Y)) * ref.PUPIL_SAMPLES / 2 + 0.5, 0, 1)


def plain(seed):
    return estimator(), noisy(seed, clean(seed)), truth_of(seed)


def hot_pixels(seed):
    rng, frames = np.random.default_rng(seed), noisy(seed, clean(seed))
    hot = rng.random(frames.shape[1:]) < 0.01
    frames[:, hot] += 10 ** rng.uniform(1.5, 5.2, hot.sum())
    return estimator(), frames, truth_of(seed)


def cosmic_rays(seed):
    rng, frames, along = np.random.default_rng(seed), noisy(seed, clean(seed)), np.arange(5)
    for _ in range(24):
        (row, column), angle = rng.integers(5, 58, 2), rng.uniform(0, 2 * np.pi)
        track = np.round([row + along * np.sin(angle), column + along * np.cos(angle)]).astype(int)
        frames[rng.integers(3), *track] += rng.uniform(500, 3e4)
    return estimator(), frames, truth_of(seed)


def hot_clumps(seed):
    rng, frames, side = np.random.default_rng(seed), noisy(seed, clean(seed)), 2 + seed % 2
    peak = frames.max()
    for row, column in rng.integers(0, 62, (frames.size // 100 // side**2, 2)):
        frames[rng.integers(3), row : row + side, column : column + side] += rng.uniform(0, 0.5 * peak)
    return estimator(), frames, truth_of(seed)


def clipped_core(seed):
    frames = noisy(seed, clean(seed))
    return estimator(), np.minimum(frames, frames.max() / 2), truth_of(seed)


def clipped_then_flat_fielded(seed):
    _, frames, truth = clipped_core(seed)
    return estimator(), frames * np.random.default_rng(seed).normal(1, 0.001, frames.shape), truth


def sloping_background(seed):
    y, x = np.mgrid[:64, :64]
    return estimator(), noisy(seed, clean(seed) + (40 + 0.5 * x - 0.3 * y) / 1e6) + 500 + x, truth_of(seed)


def unequal_flux(seed):
    return estimator(), noisy(seed, clean(seed) * np.array([0.5, 1.0, 1.6])[:, None, None]), truth_of(seed)


def moving_spot(seed):
    truth, frames = truth_of(seed), []
    for defocus_m, angle in zip(ref.DEFOCUS_M, np.random.default_rng(seed).uniform(0, 7, 3), strict=True):
        tilt = PIXEL_OF_TILT_M * (np.cos(angle) * ref.mode(2) + np.sin(angle) * ref.mode(3))
        frames.append(ref.render(ref.opd_map_m(truth) + defocus_m * ref.mode(4) + tilt))
    return estimator(), noisy(seed, np.array(frames)), truth


def off_centre(seed):
    frames = np.zeros((3, 300, 700))
    frames[:, 20:148, 530:658] = clean(seed, 128)
    return estimator(), noisy(seed, frames) + 100, truth_of(seed)


def behind_a_field_stop(seed):
    frames = np.zeros((3, 200, 500))
    frames[:, 20:84, 400:464] = clean(seed)
    return estimator(), noisy(seed, frames) + 100, truth_of(seed)


def dead_pixels(seed):
    frames = noisy(seed, clean(seed)) + 300
    frames[:, np.random.default_rng(seed).random((64, 64)) < 0.01] = frames[:, :, 40] = 0
    return estimator(), frames, truth_of(seed)


def gaussian_beam(seed):
    frames = ref.clean_stack(truth_of(seed), amplitude=ref.disc() * 0.6 ** (ref.RADIUS**2))
    return estimator(), noisy(seed, frames), truth_of(seed)


def obscured(seed):
    frames = ref.clean_stack(truth_of(seed), amplitude=ref.disc() - ref.disc(0.3))
    return estimator(obscuration=0.3), noisy(seed, frames), truth_of(seed)


def undersampled(seed):
    frames = ref.clean_stack(truth_of(seed), sampling=1.3)
    return estimator(pixel_size=ref.PIXEL_M * ref.SAMPLING / 1.3), noisy(seed, frames), truth_of(seed)


def wrong_f_number(seed):
    return estimator(f_number=ref.F_NUMBER * (1.03 if seed % 2 else 0.97)), *plain(seed)[1:]


REAL_BENCHES = (
    hot_pixels,
    cosmic_rays,
    hot_clumps,
    clipped_core,
    clipped_then_flat_fielded,
    sloping_background,
    unequal_flux,
    moving_spot,
    off_centre,
    behind_a_field_stop,
    dead_pixels,
    gaussian_beam,
    obscured,
    undersampled,
    wrong_f_number,
)


def no_diversity(seed):
    return estimator([0.0, 0.0, 0.0]), noisy(seed, clean(seed)[[1, 1, 1]]), truth_of(seed)


def stuck_stage(seed):
    return estimator(), *no_diversity(seed)[1:]


def single_plane(seed):
    return estimator(ref.DEFOCUS_M[:1]), noisy(seed, clean(seed)[:1]), truth_of(seed)


def wrong_sampling(seed):
    return estimator(pixel_size=ref.PIXEL_M * (2.0, 0.7, 1.3, 0.5)[seed % 4]), *plain(seed)[1:]


def truncated(seed):
    return estimator(), noisy(seed, clean(seed, 128)[:, 32:96, 63:127]), truth_of(seed)


def saturated(seed):
    frames = noisy(seed, clean(seed))
    return estimator(), np.minimum(frames, frames.max() / 80), truth_of(seed)


def low_light(seed):
    return estimator(), noisy(seed, clean(seed), 1e3), truth_of(seed)


def second_source(seed):
    wide, (down, across) = clean(seed, 128), ((9, 12), (0, 15), (-10, 7))[seed % 3]
    second = (0.3, 1.0, 0.15)[seed % 3] * wide[:, 32 - down : 96 - down, 32 - across : 96 - across]
    return estimator(), noisy(seed, wide[:, 32:96, 32:96] + second), truth_of(seed)


def wrong_pupil(seed):
    frames = ref.clean_stack(truth_of(seed), amplitude=ref.disc() - ref.disc(0.5))
    return estimator(), noisy(seed, frames), truth_of(seed)


def gamma_encoded(seed):
    frames = np.maximum(noisy(seed, clean(seed), 1e7), 0)
    return estimator(), np.round(4000 * (frames / frames.max()) ** (1 / 2.2)), truth_of(seed)


# Each with the status that names it
DIAGNOSES = {
    no_diversity: "no_diversity",
    stuck_stage: "no_diversity",
    single_plane: "single_plane",
    wrong_sampling: "wrong_sampling",
    truncated: "truncated",
    saturated: "saturated",
    low_light: "low_light",
    second_source: "second_source",
    wrong_pupil: "wrong_pupil",
    gamma_encoded: "nonlinear",
}
