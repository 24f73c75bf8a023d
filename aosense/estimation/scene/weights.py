"""How much each frequency counts: the object's power there, and the model's own error beside the noise.

Both are learnt from the frames. The object's spectrum may have any smooth shape, so stripes or fibres are not
mistaken for astigmatism, and a blur that all planes share is simply part of the object.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from aosense.estimation.scene.spectra import Spectra, rise, smoothed
from aosense.optics.propagation import intensity_of

_LEAST_SAMPLES = 100  # frequencies in each estimate of the object's power
_COHERENT_CELLS = 0.8  # RMS width over which an error of the model is taken to add up


class Weights(NamedTuple):
    """root: at each frequency, the factor on the residual.

    In each cell: `signal`, the object's power over the noise's, and `telling`, its weighted sum.
    misfit: the share of the object's power that the model leaves unexplained.
    dispersion: how many times the noise's variance the residual acts like, where it counts.
    coarse_misfit: as `misfit`, for the coarsest detail.
    """

    root: np.ndarray
    signal: np.ndarray
    telling: np.ndarray
    misfit: float
    dispersion: float
    coarse_misfit: float = 0.0


def frames_power(spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
    """In each cell, from the frames alone: the sum of the object's power over the noise's, and its mean."""
    planes = len(spectra.data)
    power = np.trace(spectra.products, axis1=2, axis2=3).real
    return _object_power(spectra, power - planes * _noise(spectra), planes)


def coarse_weights(
    spectra: Spectra, sums: np.ndarray, signal: np.ndarray, band: float, misfit: float
) -> Weights:
    """For each cell up to `band`, if the model may be wrong by this share of the object's power."""
    weight = signal / (1 + signal) / (1 + misfit * np.maximum(sums, 0))
    weight *= rise((band - spectra.cell_radius) / (0.3 * band)) * (spectra.cell_radius > 0)
    return Weights(np.sqrt(weight).astype(np.float32), signal, weight * sums, misfit, 1.0)


def learnt_weights(spectra: Spectra, transfer: np.ndarray, most_misfit: float = 1.0) -> Weights:
    """From what these transfer functions [plane, y, x] explain of the frames, and what they leave.

    most_misfit: the largest share of the object's power that is allowed for as an error of the model.
    """
    others, size = len(transfer) - 1, np.sqrt(intensity_of(transfer).sum(axis=0)) + np.float32(1e-12)
    direction = transfer / size
    along = (direction.conj() * spectra.data).sum(axis=0)
    inside = spectra.inside(np.concatenate([along[None], spectra.data - direction * along]))
    along, left = inside[0], inside[1:]
    power, stray = spectra.summed(intensity_of(along)), spectra.summed(intensity_of(left).sum(axis=0))
    sums, signal = _object_power(spectra, power - stray / others, 1 + 1 / others, stray / others)

    # An error of the model is the object times a smooth function, so it adds up over neighbouring
    # frequencies, which noise does not. This counts it as often as it has such neighbours.
    width = _COHERENT_CELLS
    beat = smoothed(spectra.summed(left * along.conj()), width)
    seen = intensity_of(beat).sum(axis=0) / (others * smoothed(power, width, 2) + 1e-30)
    reach = smoothed(sums, width) ** 2 / (smoothed(power, width, 2) + 1e-30)
    share = smoothed(spectra.summed(spectra.passed**2), width) / (smoothed(spectra.counts, width) + 1e-9)
    variance, misfit = _misfit_law(
        spectra, seen / (share + 1e-6), reach / (share + 1e-6), share * signal / (1 + signal)
    )
    coarse = (spectra.cell_radius > 0) & (spectra.cell_radius < 0.12)
    coarse_misfit = float(
        np.sum(variance[coarse] - 1) / (np.sum(reach[coarse] / (share[coarse] + 1e-6)) + 1e-30)
    )
    variance = np.minimum(variance, 1 + most_misfit * reach / (share + 1e-6))
    floor = smoothed(stray, 2) / (others * smoothed(_noise(spectra), 2) + 1e-9)
    weights = _weights(spectra, sums, signal / np.maximum(floor, 1), variance, misfit)
    return weights._replace(coarse_misfit=coarse_misfit)


def _noise(spectra: Spectra) -> np.ndarray:
    """What one plane's noise adds to each cell's sum of the power inside the mask."""
    return spectra.summed(spectra.passed**2) * spectra.area


def _object_power(
    spectra: Spectra, sums: np.ndarray, scatter: float, noise: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's sum of the object's power, and its smooth mean. What chance could give is taken as none."""
    width = max(1.0, (_LEAST_SAMPLES / (4 * np.pi * spectra.area * spectra.counts.max() + 1e-9)) ** 0.5)
    expected = _noise(spectra)
    level = smoothed(expected, width) + 0.02 * expected.max() + 1e-9
    mean = np.maximum(smoothed(sums, width) / level, 0)
    floor = 1.0 if noise is None else np.maximum(smoothed(noise, width) / level, 1)
    chance = floor * np.sqrt(scatter * smoothed(expected, width, 2)) / level
    credible = np.maximum(1 - (2 * chance / np.maximum(mean, 1e-9)) ** 2, 0)
    return sums * credible, mean * credible


def _misfit_law(
    spectra: Spectra, seen: np.ndarray, reach: np.ndarray, counted: np.ndarray
) -> tuple[np.ndarray, float]:
    """The variance in each cell that best fits that `seen`, and the share of the power that it stands for.

    It has the noise; an error of the transfer functions, which are all 1 at zero frequency; and one at the
    lowest frequencies alone, as from haze or a background that changes.
    """
    squared = spectra.cell_radius**2
    terms = np.array(
        [np.ones_like(reach), reach * squared / (squared + 0.1**2), reach / (1 + squared / 0.05**2) ** 2]
    )
    used = counted > 0.05
    if np.count_nonzero(used) < 8:
        return terms[0], 0.0
    design, target = terms[:, used].T, seen[used]
    variance = np.maximum(target, 1)
    for _ in range(5):
        scale = np.sqrt(counted[used]) / variance
        norms = np.linalg.norm(design * scale[:, None], axis=0) + 1e-30
        found = nnls(design * scale[:, None] / norms, (target - 1) * scale)[0] / norms
        variance = 1 + design @ found
    return 1 + np.tensordot(found, terms, 1), float(found[1])


def _weights(
    spectra: Spectra, sums: np.ndarray, signal: np.ndarray, variance: np.ndarray, misfit: float
) -> Weights:
    weight = signal / (1 + signal) / variance
    weight[len(weight) // 2, 0] = 0  # the mean is the background's as much as the object's
    telling = weight * sums
    # Where the model's error outweighs the noise, at the lowest frequencies, little would be learnt anyway.
    worth = signal**2 / (1 + signal) * spectra.counts * np.minimum(spectra.cell_radius / 0.2, 1) ** 6
    root = spectra.spread(np.sqrt(weight)) * spectra.passed
    return Weights(root, signal, telling, misfit, float(worth.sum() / (np.sum(worth / variance) + 1e-30)))
