"""A continuous mirror with coupling, limited stroke, and the faults that real ones have."""

from collections.abc import Callable

import numpy as np

from aosense.control.config import SimulationConfig
from aosense_drivers.base import MirrorDriver
from aosense_drivers.simulated.beam import Beam
from aosense_drivers.simulated.faults import Amplifier, Faults
from aosense_drivers.simulated.influence import influence_m
from aosense_drivers.simulated.pupil import X

# Thresholds of the Prandtl-Ishlinskii model. Spread evenly, they give Rayleigh's law, as piezo actuators
# roughly do: the loop's width grows as the square of its amplitude.
_THRESHOLDS = (np.arange(16)[:, None] + 0.5) / 16
_DRAWN_FROM_SEED = (
    "max_rotation_deg",
    "shift",
    "gain_scatter",
    "dead_actuators",
    "anamorphism",
    "incidence_deg",
)


class SimulatedMirror(MirrorDriver):
    """`positions` is the nominal layout. Where the actuators really are is in `influence_m` alone."""

    def __init__(
        self,
        positions: np.ndarray,
        settings: SimulationConfig,
        beam: Beam,
        rng: np.random.Generator,
        on_move: Callable[[], None],
        faults: Faults,
    ) -> None:
        self.positions = positions
        self.name = f"simulated {len(positions)}-actuator mirror"
        if settings.influence_file:
            self.name += f" from {settings.influence_file.name}"
        if any(getattr(settings, name) for name in _DRAWN_FROM_SEED):
            # Each seed is then another mirror, and needs its own calibration.
            self.name += f", seed {settings.seed}"
        self.influence_m = influence_m(positions, settings, beam, rng)
        self.opd_m = np.zeros(len(X))
        self.command = self._drive = np.zeros(len(positions))
        self._amplifier = Amplifier(faults, self._drive, self._move)
        self._on_move = on_move
        # With these thresholds, a weight of 4 h makes the widest loop h of the full travel.
        self._lag_weight = 4 * settings.hysteresis / (1 + 2 * settings.hysteresis)
        self._lags = np.zeros((len(_THRESHOLDS), len(positions)))

    def _send(self, command: np.ndarray) -> None:
        self._amplifier.send(command, "simulated mirror")
        self.command = command

    def _move(self, drive: np.ndarray) -> None:
        self._lags = np.clip(self._lags + drive - self._drive, -_THRESHOLDS, _THRESHOLDS)
        deflection = (drive - self._lag_weight * self._lags.mean(axis=0)) / (1 - self._lag_weight / 2)
        self._drive = drive
        self.opd_m = deflection.astype(np.float32) @ self.influence_m
        self._on_move()
