"""From a noisy field to a smooth, unwrapped phase and an amplitude."""

import numpy as np
from scipy import ndimage, sparse

from aosense.control.correctors.panel.disc import Disc
from aosense.control.correctors.panel.surface import Surface

# The fourth difference, from knot to knot, that a wavefront is expected to have.
_ROUGH_RAD = 1.0


def _blurred(image: np.ndarray, cover: np.ndarray, cells: float) -> np.ndarray:
    """The panel's edge is no edge of the beam, so the blur stays within it."""
    return ndimage.gaussian_filter(image * cover, cells) / np.maximum(
        ndimage.gaussian_filter(cover, cells), 1e-3
    )


def noise_of(field: np.ndarray, cover: np.ndarray) -> float:
    """The RMS error of a cell's real or imaginary part, judged by what a blur takes away."""
    return float(np.median(np.abs(field - _blurred(field, cover, 1.5))[cover > 0.5])) + 1e-4 * float(
        np.abs(field).max()
    )


def smooth_phase(disc: Disc, field: np.ndarray, before_rad: np.ndarray) -> Surface:
    """The phase of `field`, added to `before_rad`. Slopes come first, as they need no unwrapping."""
    cover, knots = disc.cover(len(field)), disc.knots
    field, lit = field / noise_of(field, cover), cover.ravel() > 0
    design, index = knots.design(disc.points(len(field))), np.arange(field.size).reshape(field.shape)
    rows, steps, weights = [], [], []
    for first, second in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
        beat = ndimage.gaussian_filter(
            field[second] * field[first].conj() * cover[first] * cover[second], 0.8
        )
        rows.append(design[index[second].ravel()] - design[index[first].ravel()])
        steps.append(np.angle(beat) + before_rad[second] - before_rad[first])
        weights.append(np.abs(beat) ** 2 / (np.abs(beat) + 2) * cover[first] * cover[second])
    flat = [np.concatenate(each, axis=None) for each in (steps, weights)]
    coefficients = knots.fit(sparse.csr_array(sparse.vstack(rows)), flat[0], flat[1], 0.3 / _ROUGH_RAD**2)
    for _ in range(3):
        phase = (design @ coefficients.ravel()).reshape(field.shape)
        left = field * np.exp(1j * (before_rad - phase))
        left *= np.exp(-1j * np.angle(np.vdot(np.abs(left) * cover, left)))
        around = _blurred(left, cover, 1.0)
        size = np.maximum(np.abs(around), 1e-6)
        target = phase + np.angle(around) + (left * around.conj()).imag / size**2
        sure = cover * size**4 / (size**2 + 1) * (1 + np.cos(np.angle(around))) / 2
        coefficients = knots.fit(design[lit], target.ravel()[lit], sure.ravel()[lit], 1 / _ROUGH_RAD**2)
    return Surface(knots, coefficients)


def smooth_amplitude(field: np.ndarray, cover: np.ndarray) -> np.ndarray:
    """That of a field whose phase has been taken off. The fainter a part is, the more it is blurred."""
    noise = noise_of(field, cover)
    fine, coarse = (np.abs(_blurred(field, cover, cells)) for cells in (0.5, 1.5))
    near = ndimage.maximum_filter(coarse, 3)
    bright = near**2 / (near**2 + (5 * noise) ** 2)
    amplitude = bright * fine + (1 - bright) * coarse
    # Noise leaves faint islands in the dark. A beam is in one piece, or in pieces that are all bright.
    pieces, count = ndimage.label((coarse > 0.6 * noise) & (cover > 0))
    peaks = np.append(0, ndimage.maximum(coarse, pieces, np.arange(1, count + 1)))
    return np.sqrt(np.maximum(amplitude**2 - (0.6 * noise) ** 2, 0)) * (peaks[pieces] > 0.15 * peaks.max())
