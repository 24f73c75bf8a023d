"""Is anything wrong ever `ok` on a bench that is not as described? Random optics, with one or two errors."""

import numpy as np
from scipy.ndimage import gaussian_filter

import aosense
from benchmarks.estimator.stress import tally
from tests import faults
from tests import reference as ref

# Each takes a random generator, and what it spoils.
PUPIL_ERRORS = {
    "obscuration": lambda rng, pupil: pupil * (1 - ref.disc(rng.uniform(0.15, 0.5))),
    "spiders": lambda rng, pupil: pupil * (abs(ref.X) > 0.025) * (abs(ref.Y) > 0.025),
    "oval": lambda rng, pupil: pupil * faults.oval(rng.uniform(0.8, 0.98)),
    "clipped": lambda rng, pupil: pupil * (rng.uniform(0.6, 0.95) > ref.X),
    "off centre": lambda rng, pupil: pupil * np.exp(-rng.uniform(0.5, 2) * ((ref.X - 0.3) ** 2 + ref.Y**2)),
}
PLANE_ERRORS = {
    "scale": lambda rng, planes: planes * rng.choice([0.5, 0.8, 1.25, 2]),
    "backlash": lambda rng, planes: planes + _centred(rng.normal(0, 0.04 * np.ptp(planes), len(planes))),
    # Two planes in the wrong order are a wrong sign of defocus, which no image can show.
    "order": lambda rng, planes: planes[[1, 0, *range(2, len(planes))]] if len(planes) > 2 else planes,
}
FRAME_ERRORS = {
    "gamma": lambda rng, frames: frames.max() * (frames / frames.max()) ** rng.choice([0.45, 0.8, 0.9, 1.1]),
    "fringes": lambda rng, frames: frames * (1 + 0.1 * np.sin(np.arange(len(frames.T)) / rng.uniform(1, 6))),
    "ghost": lambda rng, frames: frames + 0.05 * gaussian_filter(np.roll(frames, 5, 2), (0, 3, 3)),
}
ERRORS = (*PUPIL_ERRORS, *PLANE_ERRORS, *FRAME_ERRORS, "sampling", "band", "drift")


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0)


def misdescribed_bench(seed: int) -> tuple[aosense.Estimator, np.ndarray, dict[int, float]]:
    rng = np.random.default_rng(seed)
    chosen = set(rng.choice(ERRORS, rng.integers(1, 3), replace=False))

    def spoilt(errors: dict, value: np.ndarray) -> np.ndarray:
        for name, spoil in errors.items():
            value = spoil(rng, value) if name in chosen else value
        return value

    truth = ref.draw_aberration(rng, rng.choice([0.2, 0.5, 1, 1, 2, 3]))
    sampling, obscuration = 1.1 * 4.5 ** rng.random(), rng.choice([0, 0, 0.15, 0.35])
    size = int(np.clip(sampling * rng.uniform(20, 45), 32, 160))
    planes = np.linspace(-1, 1, rng.choice([2, 2, 3, 3, 4, 5, 7])) + rng.choice([-1, 0, 0, 0, 0, 0, 0, 1])
    planes *= rng.choice([80e-9, 150e-9, 300e-9, 500e-9])

    pupil = spoilt(PUPIL_ERRORS, ref.disc() - (ref.disc(obscuration) if obscuration else 0))
    drift_m = _centred(np.array([ref.opd_map_m(ref.draw_aberration(rng, 0.1)) for _ in planes]))
    opds_m = ref.opd_map_m(truth) + spoilt(PLANE_ERRORS, planes)[:, None, None] * ref.mode(4)
    opds_m += drift_m * ("drift" in chosen)
    band_m = ref.WAVELENGTH_M * np.array([0.95, 1, 1.05] if "band" in chosen else [1])
    clean = np.mean([[ref.render(opd, pupil, size, sampling, each) for opd in opds_m] for each in band_m], 0)
    frames = ref.add_noise(rng, spoilt(FRAME_ERRORS, clean), 10 ** rng.uniform(4.3, 6.7))
    if full := rng.choice([0, 255, 4095]):
        frames = np.clip(np.round(full * (0.9 * frames / frames.max() + 0.02)), 0, full)

    given = sampling * (rng.uniform(0.88, 1.12) if "sampling" in chosen else 1)
    optics = aosense.Optics(ref.WAVELENGTH_M, sampling=given, obscuration=obscuration)
    return aosense.Estimator(optics, planes), frames, truth


def misdescribed(seed: int, quick: bool) -> None:
    tally(misdescribed_bench, range(seed, seed + (4 if quick else 1000)))
