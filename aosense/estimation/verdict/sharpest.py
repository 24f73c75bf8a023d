"""The wavefront's map and its figures of merit, at any focus, and the focus at which the spot is sharpest."""

from functools import lru_cache
from math import exp, hypot
from typing import NamedTuple

import numpy as np

from aosense.estimation.grid import PupilGrid
from aosense.estimation.inference.fit import Fit
from aosense.estimation.model.forward import Pupil
from aosense.estimation.verdict.bench import unmapped_rad2
from aosense.optics.propagation import phasor

_ONE_PEAK = 0.5  # above this Strehl ratio, the spot has no second focus that is sharper


class Maps(NamedTuple):
    """planes: piston, tip and tilt. over_outline, over_beam: the rows that measure those.

    amplitude: as it is reported. defocus: the defocus shape, without piston, tip and tilt over the beam.
    lit: 1 where the amplitude is reported. amplitude_sum: of the pupil's own amplitude.
    """

    planes: np.ndarray
    over_outline: np.ndarray
    over_beam: np.ndarray
    amplitude: np.ndarray
    defocus: np.ndarray
    lit: np.ndarray
    outline_shares: np.ndarray
    amplitude_sum: float


class Figures(NamedTuple):
    opd_m: np.ndarray
    rms_nm: float
    strehl: float


@lru_cache(maxsize=4)
def maps_of(grid: PupilGrid, pupil: Pupil) -> Maps:
    planes = np.vstack([grid.inside, grid.modes(3)[1:]])
    rows = (planes * np.maximum(weights, 0) for weights in (pupil.outline, pupil.amplitude))
    over_outline, over_beam = (np.linalg.pinv(each @ planes.T) @ each for each in rows)
    lit = grid.lit_share(pupil.outline)
    moved = np.abs(lit - grid.aperture) > 0.01
    amplitude = lit * (lit > np.where(moved, 0.25, 0.02)) * grid.reported * pupil.shading
    amplitude = (amplitude / max(float(amplitude.max()), 1e-30)).astype(np.float32)
    defocus = grid.modes(1)[0]
    return Maps(
        planes, over_outline, over_beam, amplitude, defocus - (over_beam @ defocus) @ planes,
        np.sign(amplitude), pupil.outline / pupil.outline.sum(), pupil.amplitude.sum(dtype=float),
    )  # fmt: skip


class Phase:
    """A fit's whole phase. `defocus_rad` is how much of the defocus shape to add to it."""

    def __init__(self, fit: Fit) -> None:
        self._grid, self._pupil = grid, pupil = fit.model.grid, fit.rendered.pupil
        self._nm_per_rad, self.maps = fit.geometry.nm_per_rad, maps_of(grid, pupil)
        modes = fit.vector[fit.unknowns.places("wavefront", "asked_modes")]
        phase = modes.astype(np.float32) @ grid.modes(len(modes) + 1)[1:]
        if pupil.fine_phase is not None:
            phase += pupil.fine_phase
        self._phase = phase - (self.maps.over_beam @ phase) @ self.maps.planes
        self._unseen = exp(-unmapped_rad2(fit))

    def figures(self, defocus_rad: float = 0.0) -> Figures:
        maps, pupil, side = self.maps, self._pupil, self._grid.samples
        phase = self._phase + defocus_rad * maps.defocus if defocus_rad else self._phase
        amplitude = pupil.amplitude
        if abs(defocus_rad) > side / 20:  # where the phase outruns the grid, its light misses the core
            slopes = np.gradient(phase.reshape(side, side))
            amplitude = amplitude * np.exp(-(np.square(np.hypot(*slopes).ravel() / 4) ** 2))
        core = hypot(amplitude @ np.cos(phase), amplitude @ np.sin(phase))
        strehl = float((core / maps.amplitude_sum) ** 2) * self._unseen
        phase = phase - (maps.over_outline @ phase) @ maps.planes
        rms_rad = max(float(maps.outline_shares @ np.square(phase)), 0.0) ** 0.5
        opd_m = phase * maps.lit
        opd_m *= np.float32(self._nm_per_rad * 1e-9)
        return Figures(opd_m.reshape(side, side), rms_rad * self._nm_per_rad, min(strehl, 1.0))

    def sharpest_defocus_rad(self) -> float:
        """The defocus that gives the highest Strehl ratio. Near flat, that is the one with the least RMS."""
        shape, share = self.maps.defocus, self._pupil.amplitude / self._pupil.amplitude.sum()
        weighted = shape * share
        size = max(float(weighted @ shape), 1e-6)
        best = -float(weighted @ self._phase) / size
        field = phasor(self._phase + best * shape)
        if abs(field @ share) ** 2 < _ONE_PEAK:
            rms_rad = float(np.sqrt(abs(share @ (self._phase + best * shape) ** 2)))
            trials = best + np.linspace(-1, 1, 41, dtype=np.float32) * min(2 * rms_rad, 8) / size**0.5
            best = float(trials[np.argmax(np.abs(phasor(self._phase + trials[:, None] * shape) @ share))])
            field = phasor(self._phase + best * shape)
        # One step of Newton's method on the Strehl ratio
        core, first, second = field @ share, field @ weighted, field @ (weighted * shape)
        slope, bend = -(core.conj() * first).imag, (core.conj() * second).real - abs(first) ** 2
        return best + (float(np.clip(slope / bend, -0.3, 0.3)) if bend > 0 else 0.0)
