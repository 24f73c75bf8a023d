"""The beam on the simulated panel, its hidden aberration, and what reports may know about them."""

from collections.abc import Callable, Mapping

import numpy as np
from poppy import zernike
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.ndimage import distance_transform_edt
from scipy.optimize import minimize
from skimage.restoration import unwrap_phase

from aosense.checks import number_within
from aosense.control.config import BenchConfig, zernike_terms
from aosense_drivers.simulated.faults import Faults, FaultSwitches
from aosense_drivers.simulated.pupil import as_map, zernike_at
from aosense_drivers.simulated.screens import air_screen, polish_screen

_COARSE = 128
# The aberration's disc reaches to where the beam's amplitude is this small, or to the farthest corner.
_FAINTEST = 0.01


def phasor(phase: np.ndarray) -> np.ndarray:
    angle = phase.astype(np.float32)
    return np.cos(angle) + 1j * np.sin(angle)


class PanelTruth(FaultSwitches):
    """See `aosense.control.devices.Truth`. Figures are those of the first order, over the whole panel.

    amplitude_on_panel: the beam's, with unit power. centre, radius: its middle (x, y) from the panel's,
    and where its intensity has fallen to 1/e^2. Those and `diameter` are in the panel's pixels.
    """

    def __init__(
        self,
        made_rad: Callable[[], np.ndarray],
        config: BenchConfig,
        rng: np.random.Generator,
        faults: Faults,
    ) -> None:
        self._faults = faults
        self._made_rad, self._settings = made_rad, (settings := config.simulation)
        self._rng, self._air_rng = rng.spawn(2)
        self._m_per_rad, self._drift_rad = config.optics.wavelength / (2 * np.pi), settings.drift_rad
        x, y = (np.arange(side) - (side - 1) / 2 for side in settings.panel)
        self.radius = settings.beam_radius * min(settings.panel)
        angle = self._rng.uniform(0, 2 * np.pi)
        offset = settings.beam_offset * min(settings.panel) / 2
        self.centre = offset * np.array([np.cos(angle), np.sin(angle)])
        self._x, self._y = x, y = x - self.centre[0], y - self.centre[1]
        distance, iris = np.hypot(x, y[:, None]), (settings.iris or np.inf) * min(settings.panel)
        amplitude = np.exp(-np.minimum((distance / self.radius) ** 2, 25)) * np.clip(
            iris - distance + 0.5, 0, 1
        )
        self.amplitude_on_panel = (amplitude / np.linalg.norm(amplitude)).astype(np.float32)
        self.diameter = min(2.6 * self.radius, 2 * iris, min(settings.panel))
        self._disc = min(self.radius * np.sqrt(-np.log(_FAINTEST)), iris, distance.max())

        # Smooth wavefronts are drawn on a coarse square round the disc, and interpolated.
        nodes = self._disc * (2 * np.arange(_COARSE) + 1 - _COARSE) / _COARSE
        spline = CubicSpline(nodes, np.eye(_COARSE))
        self._up = [spline(np.clip(axis, nodes[0], nodes[-1])).astype(np.float32) for axis in (y, x)]
        self._place = (nodes + 1j * nodes[:, None]) / self._disc
        self._nodes = np.ix_(*(np.searchsorted(axis, nodes).clip(0, len(axis) - 1) for axis in (y, x)))
        on_panel = ((nodes > y[0]) & (nodes < y[-1]))[:, None] & (nodes > x[0]) & (nodes < x[-1])
        self._weights = amplitude[self._nodes] * on_panel * (np.abs(self._place) < 1)
        self._nearest = tuple(distance_transform_edt(as_map(air_screen(rng)) == 0, None, False, True))
        self._modes: list[np.ndarray] = []

        corner = float(np.linalg.norm(settings.panel)) / 2
        backplane = 2 * np.pi * settings.backplane_waves * (distance / corner) ** 2
        self.aberration_rad = backplane.astype(np.float32) + settings.polish_rad * self._screen(polish_screen)
        self.inject_random(settings.aberration_rad)
        self.inject(settings.zernike_m)

    def _basis(self, max_noll: int) -> np.ndarray:
        radius, angle = np.minimum(np.abs(self._place), 1.05), np.angle(self._place)
        for noll in range(len(self._modes) + 1, max_noll + 1):
            self._modes.append(zernike_at(noll, radius, angle))
        return np.array(self._modes[:max_noll])

    def _on_panel(self, coarse: np.ndarray) -> np.ndarray:
        return self._up[0] @ coarse.astype(np.float32) @ self._up[1].T

    def _screen(self, draw: Callable[[np.random.Generator], np.ndarray]) -> np.ndarray:
        return self._on_panel(as_map(draw(self._air_rng))[self._nearest])

    def _fitted(self, coarse: np.ndarray, max_noll: int) -> np.ndarray:
        root = np.sqrt(self._weights).ravel()
        basis = self._basis(max_noll).reshape(max_noll, -1) * root
        return np.linalg.lstsq(basis.T, coarse.ravel() * root, rcond=1e-3)[0]

    def _untilted(self, coarse: np.ndarray) -> np.ndarray:
        return coarse - np.tensordot(self._fitted(coarse, 3), self._basis(3), 1)

    def next_field(self) -> np.ndarray:
        """The field that leaves the panel in a new frame: what is modulated, and what is not."""
        settings, phase = self._settings, self.aberration_rad
        if self._drift_rad:
            self.inject_random(self._drift_rad)
        if settings.air_rad or settings.jitter:
            tip, tilt = 2 * np.pi * settings.jitter / self.diameter * self._air_rng.standard_normal(2)
            shift = (tip * self._x).astype(np.float32) + (tilt * self._y[:, None]).astype(np.float32)
            phase = phase + shift + settings.air_rad * self._screen(air_screen)
        modulated, direct = (1 - settings.zero_order) ** 0.5, settings.zero_order**0.5
        return self.amplitude_on_panel * phasor(phase) * (modulated * phasor(self._made_rad()) + direct)

    def _first_order(self) -> np.ndarray:
        """The modulated field, without the tilt that points at its brightest place."""
        field = self.amplitude_on_panel * phasor(self.aberration_rad + self._made_rad())
        padded = [fft.next_fast_len(3 * side // 2) for side in field.shape]
        peak = np.array(np.unravel_index(np.abs(fft.fft2(field, padded)).argmax(), padded), float)

        def waves(place: np.ndarray) -> list[np.ndarray]:
            pairs = zip(place / padded, field.shape, strict=True)
            return [phasor(-2 * np.pi * (cycles * np.arange(side) % 1)) for cycles, side in pairs]

        def dimness(place: np.ndarray) -> float:
            down, along = waves(place)
            return -float(abs(down @ field @ along))

        options = {"initial_simplex": peak + 0.4 * np.eye(3, 2), "xatol": 0.005, "fatol": np.inf}
        down, along = waves(minimize(dimness, peak, method="Nelder-Mead", options=options).x)
        return field * down[:, None] * along

    def _unwrapped(self, field: np.ndarray) -> np.ndarray:
        wrapped = np.ma.masked_array(np.angle(field[self._nodes]), self._weights == 0)
        return unwrap_phase(wrapped, rng=0).filled(0)

    def _phase_rad(self) -> np.ndarray:
        return self._untilted(self._unwrapped(self._first_order()))

    def opd_m(self) -> np.ndarray:
        return np.where(self._weights > 0, self._m_per_rad * self._phase_rad(), np.nan)

    def zernike_nm(self, max_noll: int = 37) -> dict[int, float]:
        """On the simulator's own disc and along the panel's axes, so not the loop's modes."""
        return dict(
            enumerate((1e9 * self._m_per_rad * self._fitted(self._phase_rad(), max_noll)[1:]).tolist(), 2)
        )

    def strehl(self) -> float:
        """Against a perfect panel and beam, so light that is lost to other orders counts too."""
        field = self._first_order()
        _, tip, tilt = 2 * self._fitted(self._unwrapped(field), 3) / self._disc
        peak = phasor(-tilt * self._y) @ field @ phasor(-tip * self._x)
        return float(abs(peak) / self.amplitude_on_panel.sum(dtype=float)) ** 2

    def best_strehl(self) -> float:
        """A panel that falls short of a whole wave must round the missing phases to the nearest it has."""
        depth = min(self._settings.phase_depth, 1.0)
        return float(depth + np.sin(np.pi * (1 - depth)) / np.pi) ** 2

    def inject(self, zernike_m: Mapping[int, float]) -> None:
        for noll, size_m in zernike_terms(zernike_m, "zernike_m").items():
            added = self._on_panel(self._basis(noll)[-1] * (size_m / self._m_per_rad))
            self.aberration_rad = self.aberration_rad + added

    def inject_random(self, rms_rad: float) -> None:
        """The RMS is over the beam, weighted by its amplitude."""
        rms_rad, last = number_within(rms_rad, "rms_rad", 0.0, 20.0), self._settings.aberration_max_noll
        orders = np.array([zernike.noll_indices(noll)[0] for noll in range(4, last + 1)], float)
        sizes = self._rng.standard_normal(len(orders)) / orders**self._settings.aberration_slope
        shape = self._untilted(np.tensordot(sizes, self._basis(last)[3:], 1))
        shape *= rms_rad / np.sqrt(np.average(shape**2, weights=self._weights))
        self.aberration_rad = self.aberration_rad + self._on_panel(shape)

    def set_drift(self, rad_per_frame: float) -> None:
        self._drift_rad = number_within(rad_per_frame, "drift", 0.0, 1.0)
