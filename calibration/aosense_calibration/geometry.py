"""A model of the mirror as Gaussian bumps, fitted to what it was seen to do."""

from dataclasses import replace
from itertools import product
from math import ceil, log, pi

import numpy as np
from scipy.optimize import least_squares

from aosense.control.calibration import Geometry
from aosense.optics.zernike import noll_to_nm, zernike_basis

_TYPICAL_COUPLING = 0.3
_DEAD_BELOW = 0.3
_GAIN_SPREAD = 0.3


class MirrorModel:
    """The Zernike response of a mirror with these `positions`, for any `Geometry`."""

    def __init__(self, positions: np.ndarray, max_noll: int, obscuration: float = 0.0) -> None:
        self.positions = positions
        rings = ceil(max(noll_to_nm(max_noll)[0], np.ptp(positions, axis=0).max()) * 0.75) + 4
        nodes, shares = np.polynomial.legendre.leggauss(rings)
        radius = np.sqrt(obscuration**2 + (1 - obscuration**2) * (nodes + 1) / 2)
        points = np.outer(radius, np.exp(2j * pi * np.arange(4 * rings) / (4 * rings))).ravel()
        area = np.repeat(shares / (8 * rings), 4 * rings)
        basis = zernike_basis(max_noll, points.real, points.imag)
        gram = (basis * area) @ basis.T
        self._points = np.array([points.real, points.imag], np.float32)
        self._basis, self._area = basis, area
        self._project = (np.linalg.pinv(gram, 1e-6, hermitian=True) @ (basis * area)).astype(np.float32)
        self.weights = _square_root(gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]))

    def _bumps(self, geometry: Geometry) -> np.ndarray:
        """[point, actuator], with a peak of 1."""
        x, y = geometry.in_pupil(self.positions).astype(np.float32).T
        squared = (self._points[0, :, None] - x) ** 2 + (self._points[1, :, None] - y) ** 2
        exponent = squared * np.float32(log(geometry.coupling) * (geometry.pupil_pitches / 2) ** 2)
        # The floor keeps far tails from becoming denormal numbers, which are slow.
        return np.exp(np.maximum(exponent, -30))

    def response_m(self, geometry: Geometry) -> np.ndarray:
        """[mode from Z2, actuator]."""
        return geometry.stroke_m * (self._project[1:] @ self._bumps(geometry)).astype(float)

    def unseen_m(self, geometry: Geometry, gains: np.ndarray | float = 1.0) -> np.ndarray:
        """What the actuators make beyond the measured modes, as `Calibration.unseen_m`."""
        bumps = self._bumps(geometry)
        beyond = bumps - self._basis.T @ (self._project @ bumps)
        return _square_root((beyond.T * self._area) @ beyond) * geometry.stroke_m * gains

    def _misfit(
        self, geometry: Geometry, commands: np.ndarray, seen_m: np.ndarray
    ) -> tuple[np.ndarray, Geometry]:
        """The relative residual with the best stroke, and the geometry with that stroke."""
        shape = (commands @ (self.weights @ self.response_m(replace(geometry, stroke_m=1.0))).T).ravel()
        seen = (seen_m @ self.weights).ravel()
        stroke_m = float(shape @ seen / max(shape @ shape, 1e-30))
        return (stroke_m * shape - seen) / np.linalg.norm(seen), replace(geometry, stroke_m=stroke_m)

    def search(self, commands: np.ndarray, seen_m: np.ndarray, pupil_pitches: float) -> Geometry:
        """The geometry, from no knowledge of the orientation. `seen_m` is [pattern, mode]."""
        starts = (
            Geometry(flipped, angle, (0.0, 0.0), pupil_pitches, _TYPICAL_COUPLING, 1.0)
            for flipped, angle in product((False, True), range(-180, 180, 20))
        )
        best = min(starts, key=lambda start: float(np.sum(self._misfit(start, commands, seen_m)[0] ** 2)))
        return self.refine(best, commands, seen_m)

    def refine(self, start: Geometry, commands: np.ndarray, seen_m: np.ndarray) -> Geometry:
        """The nearest geometry that best explains the wavefronts that `commands` made."""

        def geometry(numbers: np.ndarray) -> Geometry:
            turn, x, y, pitches, coupling = (numbers - 10).tolist()
            degrees = (np.degrees(turn).item() + 180) % 360 - 180
            return Geometry(start.flipped, degrees, (x, y), pitches, coupling, 1.0)

        def residual(numbers: np.ndarray) -> np.ndarray:
            # Smooth patterns hardly show the coupling, so it is held loosely to a typical value.
            prior = 0.05 * (geometry(numbers).coupling - _TYPICAL_COUPLING)
            return np.append(self._misfit(geometry(numbers), commands, seen_m)[0], prior)

        # Offset by 10, so that SciPy's relative difference step suits single precision for each number.
        first = [np.radians(start.rotation_deg), *start.shift_pitches, start.pupil_pitches, start.coupling]
        bounds = 10 + np.array([[-9, -9, -9, 1, 0.02], [9, 9, 9, 400, 0.75]])
        fit = least_squares(
            residual,
            np.clip(10 + np.array(first), *bounds),
            bounds=bounds,
            diff_step=1e-4,
            ftol=1e-4,
            max_nfev=30,
        )
        return self._misfit(geometry(fit.x), commands, seen_m)[1]

    def gains(
        self, geometry: Geometry, commands: np.ndarray, seen_m: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each actuator's response over the model's, and its standard error. Unseen ones come out as 1."""
        response = self.weights @ self.response_m(geometry)
        seen = seen_m @ self.weights
        normal = (commands.T @ commands) * (response.T @ response)
        pull = np.sum((commands.T @ (seen - commands @ response.T)) * response.T, axis=1)
        gains = np.ones(len(normal))
        for _ in range(2):
            variance = np.mean((seen - (commands * gains) @ response.T) ** 2) + 1e-12 * np.mean(seen**2)
            covariance = np.linalg.inv(normal / variance + np.eye(len(normal)) / _GAIN_SPREAD**2)
            gains = 1 + covariance @ pull / variance
        return gains, np.sqrt(np.diag(covariance))


def _square_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def dead_actuators(gains: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """True where an actuator was seen well enough to say that it does not move."""
    return (np.abs(gains) < _DEAD_BELOW) & (errors < 0.15)


def measured_response(
    model_m: np.ndarray, commands: np.ndarray, seen_m: np.ndarray, noise_m: np.ndarray
) -> np.ndarray:
    """The response [mode, actuator]: `model_m`, mended wherever what was seen differs by more than noise.

    noise_m: the standard error of each mode of `seen_m`. Noise in a response would pass for weak modes.
    """
    departure = seen_m - commands @ model_m.T
    real_share = np.clip(1 - noise_m**2 / np.maximum(np.mean(departure**2, axis=0), 1e-40), 0, 1)
    return model_m + np.linalg.lstsq(commands, departure * real_share, rcond=1e-2)[0].T
