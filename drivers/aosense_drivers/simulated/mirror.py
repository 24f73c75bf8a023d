"""A continuous mirror with coupling, limited stroke, and the faults that real ones have."""

from collections.abc import Callable

import numpy as np

from aosense.control.config import SimulationConfig
from aosense.errors import InputError
from aosense_drivers.base import MirrorDriver
from aosense_drivers.simulated.pupil import X, Y

# Thresholds of the Prandtl-Ishlinskii model. Spread evenly, they give Rayleigh's law, as piezo actuators
# roughly do: the loop's width grows as the square of its amplitude.
_THRESHOLDS = (np.arange(16)[:, None] + 0.5) / 16


class SimulatedMirror(MirrorDriver):
    """`positions` is the nominal layout. Where the actuators really are is in `influence_m` alone."""

    def __init__(
        self,
        positions: np.ndarray,
        settings: SimulationConfig,
        rng: np.random.Generator,
        on_move: Callable[[], None],
    ) -> None:
        self.positions = positions
        self.name = f"simulated {len(positions)}-actuator mirror"
        if settings.max_rotation_deg or settings.shift or settings.gain_scatter or settings.dead_actuators:
            # Each seed is then another mirror, and needs its own calibration.
            self.name += f", seed {settings.seed}"
        self.influence_m = _influence(positions, settings, rng)
        self.opd_m = np.zeros(len(X))
        self.command = np.zeros(len(positions))
        self._on_move = on_move
        # With these thresholds, a weight of 4 h makes the widest loop h of the full travel.
        self._lag_weight = 4 * settings.hysteresis / (1 + 2 * settings.hysteresis)
        self._lags = np.zeros((len(_THRESHOLDS), len(positions)))

    def _send(self, command: np.ndarray) -> None:
        self._lags = np.clip(self._lags + command - self.command, -_THRESHOLDS, _THRESHOLDS)
        deflection = (command - self._lag_weight * self._lags.mean(axis=0)) / (1 - self._lag_weight / 2)
        self.command = command
        self.opd_m = deflection.astype(np.float32) @ self.influence_m
        self._on_move()


def _influence(positions: np.ndarray, settings: SimulationConfig, rng: np.random.Generator) -> np.ndarray:
    """[actuator, pupil cell]: OPD at a command of 1."""
    nominal = positions[:, 0] + 1j * positions[:, 1]
    nominal -= nominal.mean()
    # The outer ring lies half a pitch beyond the beam, so that the edge can be shaped.
    beam_radius = max(np.ptp(positions, axis=0).max() - 1, 1) / 2
    rotation = np.radians(settings.max_rotation_deg) * rng.uniform(-1, 1)
    shift = settings.shift * np.exp(2j * np.pi * rng.random())
    centres = (-nominal.conj() if settings.flip else nominal) * np.exp(1j * rotation) + shift

    gains = np.maximum(1 + settings.gain_scatter * rng.normal(size=len(centres)), 0.1)
    # A dead actuator outside the beam would be no test of anything.
    lit = np.flatnonzero(np.abs(centres) < beam_radius)
    if settings.dead_actuators > len(lit):
        raise InputError(f"dead_actuators is more than the {len(lit)} actuators in the beam")
    gains[rng.permutation(lit)[: settings.dead_actuators]] = 0

    beam_x, beam_y = (beam_radius * X).astype(np.float32), (beam_radius * Y).astype(np.float32)
    centres = centres.astype(np.complex64)[:, None]
    exponent = ((beam_x - centres.real) ** 2 + (beam_y - centres.imag) ** 2) * np.float32(
        np.log(settings.coupling)
    )
    # The far tails would be denormal numbers, which slow every product with them.
    shapes = np.where(exponent > -25, np.exp(np.maximum(exponent, -25)), 0)
    return (settings.stroke_m * gains[:, None]).astype(np.float32) * shapes
