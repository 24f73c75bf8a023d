"""The hidden aberration, and what reports may know about it."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from aosense.checks import number_within
from aosense.control.config import SimulationConfig, zernike_terms
from aosense.errors import InputError
from aosense_drivers.simulated.faults import Faults, FaultSwitches
from aosense_drivers.simulated.mirror import SimulatedMirror
from aosense_drivers.simulated.propagation import Propagator
from aosense_drivers.simulated.pupil import X, Y, as_map, mode, random_wavefront
from aosense_drivers.simulated.screens import polish_screen


class SimulatedTruth(FaultSwitches):
    """See `aosense.control.devices.Truth`. Arrays are replaced, never changed, so any thread may ask.

    Figures are weighted by the true beam's amplitude. They count the polish, and not the air.
    """

    def __init__(
        self,
        propagator: Propagator,
        mirror: SimulatedMirror,
        max_command: float,
        settings: SimulationConfig,
        rng: np.random.Generator,
        faults: Faults,
    ) -> None:
        self._mirror, self._max_command, self._faults = mirror, max_command, faults
        self._m_per_rad = propagator.wavelength_m / (2 * np.pi)
        self._weights = propagator.amplitude / propagator.amplitude.sum()
        self._planes = np.array([np.ones_like(X), X, Y])
        self._plane_fit = self._fitter(self._planes)
        self._zernike_fits: dict[int, np.ndarray] = {}
        self._rng, self._drift_rng, polish_rng = rng.spawn(3)
        self._drift_rad = settings.drift_rad
        self._best: tuple[np.ndarray | None, float] = (None, 1.0)
        self._best_command = np.zeros(len(mirror.positions))
        self.aberration_m = self._draw(settings, polish_rng)
        self.inject(settings.zernike_m)

    def _draw(self, settings: SimulationConfig, polish_rng: np.random.Generator) -> np.ndarray:
        polish_m = settings.polish_rad * self._m_per_rad * polish_screen(polish_rng)
        for _ in range(1000):
            shape = random_wavefront(self._rng, settings.aberration_max_noll, settings.aberration_slope)
            aberration_m = settings.aberration_rad * self._m_per_rad * shape + polish_m
            if self._strehl(aberration_m) <= settings.max_strehl + 1e-9:
                return aberration_m
        raise InputError(f"aberration_rad is too small for a Strehl of at most {settings.max_strehl:g}")

    def _fitter(self, basis: np.ndarray) -> np.ndarray:
        weighted = basis * self._weights
        return np.linalg.lstsq(weighted @ basis.T, weighted)[0]

    def _untilted(self, opd: np.ndarray) -> np.ndarray:
        return opd - (opd @ self._plane_fit.T) @ self._planes

    def _strehl(self, opd_m: np.ndarray) -> float:
        phase = self._untilted(opd_m) / self._m_per_rad
        return float((self._weights @ np.cos(phase)) ** 2 + (self._weights @ np.sin(phase)) ** 2)

    def opd_m(self) -> np.ndarray:
        opd_m = self._untilted(self.aberration_m + self._mirror.opd_m)
        return as_map(np.where(self._weights > 0, opd_m, np.nan), outside=np.nan)

    def amplitude(self) -> np.ndarray:
        """The beam's amplitude on the grid of `opd_m`, with a peak of 1."""
        return as_map(self._weights / self._weights.max())

    def zernike_nm(self, max_noll: int = 37) -> dict[int, float]:
        if max_noll not in self._zernike_fits:
            self._zernike_fits[max_noll] = self._fitter(np.array([mode(j + 1) for j in range(max_noll)]))
        coefficients = self._zernike_fits[max_noll] @ (self.aberration_m + self._mirror.opd_m)
        return dict(enumerate((coefficients[1:] * 1e9).tolist(), start=2))

    def strehl(self) -> float:
        return self._strehl(self.aberration_m + self._mirror.opd_m)

    def best_strehl(self) -> float:
        aberration_m, best = self.aberration_m, self._best
        if best[0] is not aberration_m:
            best = self._best = (aberration_m, self._best_strehl(aberration_m))
        return best[1]

    @cached_property
    def _response(self) -> tuple[np.ndarray, np.ndarray]:
        """Phase per command, and the matrix of its normal equations."""
        phase = self._untilted(self._mirror.influence_m.astype(float)) / self._m_per_rad
        normal = (phase * self._weights) @ phase.T
        # The ridge gives dead actuators a command of zero.
        return phase, normal + 1e-9 * normal.max() * np.eye(len(normal))

    def _best_strehl(self, aberration_m: np.ndarray) -> float:
        """Least squares within the range, then steps that each raise the mean of cos(phase) further."""
        response, normal = self._response
        aberration = self._untilted(aberration_m) / self._m_per_rad
        wanted, best, command = -aberration, 0.0, self._best_command
        for _ in range(30):
            command = solve_in_range(normal, response @ (self._weights * wanted), self._max_command, command)
            shape = command @ response
            strehl = self._strehl((aberration + shape) * self._m_per_rad)
            if strehl < best + 1e-4:
                break
            wanted, best = shape - np.sin(aberration + shape), strehl
        self._best_command = command
        return max(best, strehl)

    def inject(self, zernike_m: Mapping[int, float]) -> None:
        for noll, size_m in zernike_terms(zernike_m, "the aberration").items():
            self.aberration_m = self.aberration_m + size_m * mode(noll)

    def inject_random(self, rms_rad: float) -> None:
        size_m = number_within(rms_rad, "the aberration", 0.0, 20.0, "rad") * self._m_per_rad
        self.aberration_m = self.aberration_m + size_m * random_wavefront(self._rng)

    def set_drift(self, rad_per_frame: float) -> None:
        self._drift_rad = number_within(rad_per_frame, "the drift", 0.0, 1.0, "rad")

    def drift(self) -> None:
        """One frame's step of a random walk."""
        if self._drift_rad:
            step_m = self._drift_rad * self._m_per_rad * random_wavefront(self._drift_rng)
            self.aberration_m = self.aberration_m + step_m


def solve_in_range(normal: np.ndarray, target: np.ndarray, limit: float, start: np.ndarray) -> np.ndarray:
    """Minimise u' normal u / 2 - target' u for |u| <= limit, by an active set.

    SciPy's bounded solver takes no start, and under drift this is asked at every step.
    """
    command, held = start.copy(), np.abs(start) >= limit
    for _ in range(20 * len(command)):
        free = np.flatnonzero(~held)
        step = np.linalg.solve(normal[np.ix_(free, free)], (target - normal @ command)[free])
        room = (limit - np.sign(step) * command[free]) / np.maximum(np.abs(step), 1e-30)
        command[free] += room.min(initial=1.0) * step
        if room.min(initial=1.0) < 1:
            blocked = free[room.argmin()]
            command[blocked], held[blocked] = np.copysign(limit, command[blocked]), True
            continue
        pull_inwards = held * np.sign(command) * (normal @ command - target)
        if pull_inwards.max() <= 1e-12 * normal.max():
            break
        held[pull_inwards.argmax()] = False
    return command
