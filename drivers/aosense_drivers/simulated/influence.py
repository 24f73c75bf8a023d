"""Where the simulated mirror's actuators fall in the beam, and the shape that each one makes."""

import numpy as np

from aosense.control.config import SimulationConfig
from aosense.errors import InputError
from aosense_drivers.simulated.beam import Beam, stretched
from aosense_drivers.simulated.influence_table import read_influence_table, table_shapes
from aosense_drivers.simulated.pupil import X, Y
from aosense_drivers.simulated.sheets import sheet_shapes

SKIRT_PITCHES = 3.0


def influence_m(
    positions: np.ndarray, settings: SimulationConfig, beam: Beam, rng: np.random.Generator
) -> np.ndarray:
    """[actuator, pupil cell]: OPD at a command of 1."""
    centres = positions[:, 0] + 1j * positions[:, 1]
    centres -= centres.mean()
    # The outer ring lies half a pitch beyond the beam, so that the edge can be shaped.
    beam_radius = (settings.beam_pitches or max(np.ptp(positions, axis=0).max() - 1, 1)) / 2
    turn = np.exp(1j * np.radians(settings.max_rotation_deg) * rng.uniform(-1, 1))
    shift = settings.shift * np.exp(2j * np.pi * rng.random())
    placed = (-centres.conj() if settings.flip else centres) * turn + shift

    gains = np.maximum(1 + settings.gain_scatter * rng.normal(size=len(centres)), 0.1)
    # A dead actuator outside the beam would be no test of anything.
    lit = np.flatnonzero(np.abs(placed) < beam_radius)
    if settings.dead_actuators > len(lit):
        raise InputError(f"dead_actuators is more than the {len(lit)} actuators in the beam")
    gains[rng.permutation(lit)[: settings.dead_actuators]] = 0

    # Each cell of the pupil, followed back to the mirror's face.
    points = stretched(X + 1j * Y, 1 / np.cos(np.radians(settings.incidence_deg)), beam.short_axis_rad)
    points = stretched(points, 1 / (1 - settings.anamorphism), rng.uniform(0, np.pi)) * beam_radius
    on_mirror = (points - shift) / turn
    on_mirror = -on_mirror.conj() if settings.flip else on_mirror
    stroke_m = settings.stroke_m
    if settings.influence_file and settings.influence_wavelength_m:
        # The table knows nothing beyond its disc, so the beam is the largest that stays within that.
        disc_radius = beam_radius / (1 - settings.anamorphism) + settings.shift
        table_rad = read_influence_table(settings.influence_file, len(centres))
        shapes = table_shapes(table_rad, on_mirror / disc_radius)
        stroke_m = settings.influence_wavelength_m / (2 * np.pi)
    elif settings.mirror_kind == "plate":
        shapes = _plate_shapes(placed, points, settings)
    else:
        shapes = sheet_shapes(settings.mirror_kind, centres, on_mirror)
    return (stroke_m * gains[:, None]).astype(np.float32) * shapes


def _plate_shapes(centres: np.ndarray, points: np.ndarray, settings: SimulationConfig) -> np.ndarray:
    """A peak on a wide skirt. Together they are 1 at the actuator, and `coupling` a pitch away."""
    offsets = points.astype(np.complex64) - centres.astype(np.complex64)[:, None]
    pitches_squared = offsets.real**2 + offsets.imag**2
    skirt = settings.skirt
    peak_coupling = (settings.coupling - skirt * np.exp(-1 / SKIRT_PITCHES**2)) / (1 - skirt)
    shapes = _exp(pitches_squared ** (settings.actuator_power / 2) * np.float32(np.log(peak_coupling)))
    return (1 - skirt) * shapes + skirt * _exp(-pitches_squared / SKIRT_PITCHES**2) if skirt else shapes


def _exp(exponent: np.ndarray) -> np.ndarray:
    # The far tails would be denormal numbers, which slow every product with them.
    return np.where(exponent > -25, np.exp(np.maximum(exponent, -25)), 0)
