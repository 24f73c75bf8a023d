"""The object without its blur, and the frames that it would give."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from aosense.estimation.scene.fitting import Trial
from aosense.estimation.scene.likelihood import to_frequencies
from aosense.estimation.scene.spectra import CELL, mixed, rise
from aosense.optics.propagation import intensity_of


class Restored(NamedTuple):
    """image: [y, x], and frames: [plane, y, x], both in counts."""

    image: np.ndarray
    frames: np.ndarray


def restore(trial: Trial) -> Restored:
    """A Wiener filter of all planes together, with the spectrum that the frames show the object to have."""
    spectra = trial.likelihood.spectra
    picture, (fy, fx) = spectra.picture, spectra.picture.frequencies
    radius = np.hypot(fy[:, None], fx).astype(np.float32)
    transfer = to_frequencies(trial.likelihood.model, fy, fx).forward(trial.rendered.spots)
    transfer *= rise((1 - radius) / 0.05) / max(float(transfer[:, 0, 0].real.mean()), 1e-9)
    whitened, data = mixed(spectra.mixing, transfer), mixed(spectra.mixing, picture.spectra)
    passed = intensity_of(whitened).sum(axis=0)

    # The object's power in rings, which is taken never to rise with frequency
    rings, count = np.rint(radius / CELL).astype(int).ravel(), round(1 / CELL) + 1
    cell_rings = np.rint(spectra.cell_radius / CELL).astype(int).ravel()
    signal = _ring_means(cell_rings, trial.weights.signal.ravel(), count)
    power = np.minimum.accumulate((signal / (_ring_means(rings, passed.ravel(), count) + 1e-30))[1:])
    power = np.interp(radius / CELL, np.arange(1, count), power).astype(np.float32)
    object_spectrum = (whitened.conj() * data).sum(axis=0) * (power / (1 + power * passed))

    images = fft.irfft2(
        np.concatenate([object_spectrum[None], transfer * object_spectrum]),
        picture.padded_shape,
        norm="ortho",
    )
    images = images[:, : picture.window.shape[0], : picture.window.shape[1]]
    offsets = (picture.counts - images[1:]).mean(axis=(1, 2), keepdims=True)
    return Restored(images[0] + offsets.mean(), images[1:] + offsets)


def _ring_means(rings: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return (np.bincount(rings, values, count) / np.maximum(np.bincount(rings, minlength=count), 1))[:count]
