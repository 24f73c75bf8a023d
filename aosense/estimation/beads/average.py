"""All the beads as one bright bead, which the usual search and verdict can take.

Beads differ in place and focus, so their frames cannot just be added. Their residuals can, once each is moved
to a common axis and to the plane of the nearest defocus. Added to one model with the light of them all, these
pull on the wavefront and on the bench as the beads' own frames do.
"""

from dataclasses import replace

import numpy as np

from aosense.estimation.beads.bead import Bead
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.sampling import stretch_of
from aosense.estimation.frames.noise import Law
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.optics.propagation import Separable

# Of defocus. A bead this near the common focus keeps its planes, and with them each plane's own faults.
_SAME_PLANE_RAD, _NEAREST_PLANE_RAD = 0.6, 1.0
_LEAST_SHARE = 0.25  # of the light that a pixel would have, were it seen in every bead


def planes_for(geometry: Geometry, defocus_rad: float) -> np.ndarray:
    """For each plane of a bead with this further defocus, the common plane that it is like, or -1."""
    if abs(defocus_rad) < _SAME_PLANE_RAD:
        return np.arange(geometry.planes)
    known = geometry.keep("even_diversity", lambda: _even_diversity(geometry))
    apart = np.linalg.norm(known[:-1, None] + defocus_rad * known[-1] - known[:-1], axis=-1)
    return np.where(apart.min(axis=1) < _NEAREST_PLANE_RAD, apart.argmin(axis=1), -1)


def _even_diversity(geometry: Geometry) -> np.ndarray:
    """Each plane's known phase, then the defocus shape, as vectors whose length is their RMS."""
    grid = geometry.grid(32)
    share = grid.aperture / grid.aperture.sum()
    maps = np.vstack([grid.known_phase, grid.modes(1)])
    return np.linalg.qr(((maps - (maps @ share)[:, None]) * np.sqrt(share)).T).R.T


def average_of(beads: list[Bead], shared: SpotFit) -> tuple[Observation, Values]:
    """The observation, in the window of `shared`, and the light with which `shared` fits it."""
    geometry, like = shared.geometry, shared.observation
    residuals, weights = np.zeros((2, *like.signal.shape), np.float32)
    counts = np.zeros(geometry.planes)
    px_per_rad = -2 / np.pi * np.array(geometry.samplings) * stretch_of(shared.values)
    for bead in beads:
        assert bead.fit is not None
        fit, observation = bead.fit, bead.fit.observation
        offset = px_per_rad * (fit.values["wavefront"][1::-1] - shared.values["wavefront"][1::-1])
        sharp, smooth = shifts_back(like.window.shape, offset)
        # Down-weight only the neighbours' doubt: the allowance for the model's error is the average's own.
        trust = observation.used.astype(np.float32)
        if observation.stray is not None:
            plain = observation.noise.at(np.maximum(fit.rendered.spots, 0))
            trust *= plain / (plain + observation.stray)
        left = sharp.forward((observation.signal - fit.rendered.frames) * trust) * observation.flux_counts
        seen, flux = smooth.forward(trust), np.exp(fit.values["flux"]) * observation.flux_counts
        for plane, common in enumerate(planes_for(geometry, bead.defocus_rad)):
            if common >= 0:
                residuals[common] += left[plane]
                weights[common] += seen[plane] * flux[plane]
                counts[common] += flux[plane]
    flux_counts = float(counts.mean())
    counts = np.maximum(counts, 1e-3 * flux_counts)
    share = weights / counts[:, None, None].astype(np.float32)
    brightness = (counts / flux_counts / np.exp(shared.values["flux"])).astype(np.float32)
    signal = shared.rendered.spots * brightness[:, None, None]
    signal += residuals / (np.maximum(share, _LEAST_SHARE) * np.float32(flux_counts))
    usable, first = share > _LEAST_SHARE, beads[0].seen
    observation = replace(
        like,
        signal=signal,
        flux_e=flux_counts * first.gain,
        gain=first.gain,
        usable=usable,
        used=usable,
        clipped=np.zeros_like(usable),
        sloped=False,
        stripes=None,
        allowance=Law(),
        trust=None,
        response=None,
        stray=None,
        stack=None,
    ).with_noise(first.gain, first.floor_counts2 * len(beads), 0.0)
    # A pixel that only some beads show is that much noisier.
    lacking = np.maximum(1 / np.maximum(share, _LEAST_SHARE) - 1, 0)
    observation = replace(observation, stray=observation.noise.at(np.maximum(signal, 0)) * lacking)
    light = {"flux": np.log(counts / flux_counts), "background": np.zeros(geometry.planes)}
    return observation.allowing(Law(), signal), light


def shifts_back(shape: tuple[int, int], offset_px: np.ndarray) -> tuple[Separable, Separable]:
    """Two ways to move frames back by `offset_px`: one that keeps noise white, and one that does not ring."""
    sharp, smooth = [], []
    for size, offset in zip(shape, offset_px, strict=True):
        distance = (np.arange(size)[:, None] + offset - np.arange(size)).astype(np.float32)
        sharp.append(np.sinc(distance))
        smooth.append(np.maximum(1 - np.abs(distance), 0))
    return Separable(*sharp), Separable(*smooth)
