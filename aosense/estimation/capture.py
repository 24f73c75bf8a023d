"""From no start to the right valley, on a coarse model."""

from dataclasses import dataclass

import numpy as np

from aosense.estimation.descent import descend
from aosense.estimation.fit import Objective, grid_samples
from aosense.estimation.geometry import Geometry
from aosense.estimation.misfit import RootMisfit
from aosense.estimation.model import Model, model_for
from aosense.estimation.prepare import Observation
from aosense.estimation.terms import CORE_NOLL, Terms, Values, radial_orders, terms_for

_ORDERS = radial_orders(range(1, CORE_NOLL))
# Blur in wavelength/D, and the prior's width over the squared radial order
_STAGES = ((2.0, 150.0), (1.0, 300.0), (0.5, 600.0))


@dataclass(frozen=True)
class Guess:
    values: Values
    misfit: float


def flat_start(geometry: Geometry, observation: Observation) -> Values:
    """No aberration but the tilt that the spot's centroid shows."""
    total = observation.filled.sum(axis=0)
    bright = np.maximum(total - 0.03 * total.max(), 0)
    rows, columns = observation.window.pixel_offsets()
    centroid_px = np.array([bright.sum(axis=0) @ columns, bright.sum(axis=1) @ rows]) / max(
        bright.sum(), 1e-30
    )
    wavefront = np.zeros(CORE_NOLL - 1)
    wavefront[:2] = -np.pi / 2 * centroid_px / geometry.sampling
    if geometry.setup.diversity is not None:
        grid = geometry.grid(32)
        tilts = grid.modes(3)[1:] * grid.aperture
        wavefront[:2] -= tilts @ grid.known_phase.mean(axis=0) / np.vecdot(tilts, grid.modes(3)[1:])
    return {"wavefront": wavefront, "flux": np.log(observation.plane_flux)}


def _stiffness(observation: Observation, terms: Terms, blur: float) -> np.ndarray:
    """Roughly the Fisher matrix's diagonal, for frames blurred by `blur` wavelength/D."""
    photons = observation.flux_e * observation.plane_flux
    floor = observation.floor * observation.signal[0].size
    stiffness = np.empty(terms.size)
    stiffness[terms.where["wavefront"]] = (
        1.5 * photons.sum() / (1 + 0.3 * floor) ** 0.5 / (1 + (3 * blur / _ORDERS) ** 2)
    )
    stiffness[terms.where["flux"]] = photons
    stiffness[terms.where["background"]] = observation.flux_e / (floor + 0.05)
    return stiffness


def settle(
    observation: Observation,
    model: Model,
    start: Values,
    blur: float,
    spread: np.ndarray | None,
    steps: int,
    relative: float,
) -> Guess:
    """Descend on frames blurred by `blur` wavelength/D, with the modes held to about `spread` radians."""
    geometry = model.geometry
    terms = terms_for(geometry, ())
    precision = terms.precision.copy()
    if spread is not None:
        precision[terms.where["wavefront"]][2:] = observation.flux_e * geometry.planes / spread[2:] ** 2
    objective = Objective(model, terms, RootMisfit(observation, model, blur * geometry.sampling), precision)
    inverse_hessian = np.diag(0.5 / (_stiffness(observation, terms, blur) + precision))
    descent = descend(objective, terms.pack(start), inverse_hessian, steps, 1.0, relative)
    return Guess(terms.unpack(descent.vector), objective.misfit)


def quick_guess(geometry: Geometry, observation: Observation) -> Guess:
    """Straight down from a flat start, on one pixel per wavelength/D. Enough for about a radian."""
    stride = max(int(geometry.sampling + 0.1), 1)
    model = model_for(geometry, observation.window, grid_samples(geometry, observation, 2), stride, False)
    return settle(observation, model, flat_start(geometry, observation), 0.0, None, 60, 3e-3)


def patient_guess(geometry: Geometry, observation: Observation, start: Values, stages: int = 3) -> Guess:
    """Down through ever sharper frames, freeing the high orders last. Fewer `stages` stay nearer `start`."""
    stride = max(int(geometry.sampling / 2 + 0.05), 1)
    model = model_for(geometry, observation.window, grid_samples(geometry, observation, 18), stride, False)
    for blur, spread in _STAGES[len(_STAGES) - stages :]:
        start = settle(observation, model, start, blur, spread / _ORDERS**2, 50, 1.5e-3).values
    return settle(observation, model, start, 0.0, None, 80, 1.5e-3)


def shaken(values: Values, rng: np.random.Generator, rms_rad: float, falloff: float) -> Values:
    """`values` with a random aberration added, whose modes fall as radial order to the -`falloff`."""
    kick = rng.normal(size=len(_ORDERS)) * (_ORDERS > 1) / _ORDERS**falloff
    return values | {"wavefront": values["wavefront"] + kick * (rms_rad / np.linalg.norm(kick))}


def twin(geometry: Geometry, values: Values) -> Values:
    """The wavefront with its even modes flipped, which makes the same image at the mean defocus."""
    wavefront = values["wavefront"] * np.where(_ORDERS % 2, 1, -1)
    wavefront[2] -= 2 * geometry.defocus_rad.mean()
    return values | {"wavefront": wavefront}
