"""From no start to the right minimum, on a coarse model."""

import numpy as np

from aosense.estimation.blocks.block import Values, radial_orders
from aosense.estimation.blocks.sampling import stretch_of
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.descent import descend
from aosense.estimation.inference.misfit import RootMisfit
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.refine import Objective, grid_samples
from aosense.estimation.inference.search import Guess
from aosense.estimation.model.forward import NYQUIST_DENSITY, Model, model_for
from aosense.estimation.model.unknowns import Unknowns, point_of, unknowns_for
from aosense.estimation.model.values import CORE_BLOCKS, PLANE_BLOCKS, blur_of, only, widest_blur, without

_ORDERS = radial_orders(range(1, CORE_NOLL))
# Blur in wavelength/D, and the prior's width over the squared radial order
_STAGES = ((2.0, 150.0), (1.0, 300.0), (0.5, 600.0))


def flat_start(geometry: Geometry, observation: Observation) -> Values:
    """No aberration but the tilt that the spot's centroid shows."""
    total = observation.filled.sum(axis=0)
    bright = np.maximum(total - 0.03 * total.max(), 0)
    rows, columns = observation.window.pixel_offsets()
    moments = np.array([bright.sum(axis=1) @ rows, bright.sum(axis=0) @ columns])
    wavefront = np.zeros(CORE_NOLL - 1)
    wavefront[:2] = geometry.tilt_for(*moments / max(bright.sum(), 1e-30))
    if geometry.setup.diversity is not None:
        grid = geometry.grid(32)
        tilts = grid.modes(3)[1:] * grid.aperture
        wavefront[:2] -= tilts @ grid.known_phase.mean(axis=0) / np.vecdot(tilts, grid.modes(3)[1:])
    return {"wavefront": wavefront, "flux": np.log(observation.plane_flux)}


def _stiffness(observation: Observation, unknowns: Unknowns, blur: float) -> np.ndarray:
    """Roughly the Fisher matrix's diagonal, for frames blurred by `blur` wavelength/D."""
    photons = observation.flux_e * observation.plane_flux
    floor = observation.floor * observation.signal[0].size
    stiffness = np.full(unknowns.size, np.inf)
    stiffness[unknowns.where["wavefront"]] = (
        1.5 * photons.sum() / (1 + 0.3 * floor) ** 0.5 / (1 + (3 * blur / _ORDERS) ** 2)
    )
    stiffness[unknowns.where["flux"]] = photons
    stiffness[unknowns.where["background"]] = observation.flux_e / (floor + 0.05)
    return stiffness


def _coarse_model(
    geometry: Geometry, observation: Observation, spare: float, per_width: float, held: Values
) -> Model:
    """About `per_width` pixels a wavelength/D. Only a blurred one integrates over them."""
    stretch = stretch_of(held)
    stride = max(int(stretch * min(geometry.samplings) / per_width + 0.1 / per_width), 1)
    samples = grid_samples(geometry, observation, spare, stretch=stretch)
    # A ghost needs the transfer function too. With no blur, a coarse one makes a sharp spot ring below zero.
    density = 1.3 if widest_blur(geometry, held) > 0.15 else NYQUIST_DENSITY if "second_source" in held else 0
    return model_for(geometry, observation.window, samples, stride, density / min(stretch, 1), 1)


def settle(
    observation: Observation,
    model: Model,
    start: Values,
    held: Values,
    blur: float,
    spread: np.ndarray | None,
    steps: int,
    relative: float,
) -> Guess:
    """Descend on frames blurred by `blur` wavelength/D, with the modes held to about `spread` radians."""
    geometry = model.geometry
    fixed = only(held, *PLANE_BLOCKS)  # these must be unknowns, so they are given no room to move
    start, held = only(start, *CORE_BLOCKS) | fixed, without(held, *fixed)
    unknowns = unknowns_for(geometry, start)
    mean, variance = Prior().moments(unknowns)
    if spread is not None:
        variance[unknowns.where["wavefront"]][2:] = spread[2:] ** 2 / (observation.flux_e * geometry.planes)
    variance[unknowns.places(*fixed)] = np.inf
    misfit = RootMisfit(observation, model, blur * geometry.sampling)
    objective = Objective(model, unknowns, held, misfit, mean, variance)
    stiffness = _stiffness(observation, unknowns, np.hypot(blur, blur_of(geometry, held)))
    descent = descend(
        objective, unknowns.pack(start), np.diag(1 / (stiffness + 1 / variance)), steps, 1.0, relative
    )
    return Guess(only(unknowns.unpack(descent.vector), *CORE_BLOCKS), objective.misfit)


def quick_guess(
    geometry: Geometry, observation: Observation, held: Values | None = None, start: Values | None = None
) -> Guess:
    """Straight down from a flat start, on one pixel per wavelength/D. Enough for about a radian.

    `held` is what is known of the bench.
    """
    held = held or {}
    model = _coarse_model(geometry, observation, 2, 1, held)
    return settle(observation, model, start or flat_start(geometry, observation), held, 0.0, None, 60, 1e-2)


def patient_guess(
    geometry: Geometry, observation: Observation, start: Values, held: Values, stages: int = 3
) -> Guess:
    """Down through ever sharper frames, freeing the high orders last. Fewer `stages` stay nearer `start`."""
    blur_given = blur_of(geometry, held)
    model = _coarse_model(
        geometry, observation, 18 if blur_given < 0.5 else 6, 2 if blur_given < 0.5 else 1, held
    )
    for blur, spread in _STAGES[len(_STAGES) - stages :]:
        start = settle(observation, model, start, held, blur, spread / _ORDERS**2, 50, 1.5e-3).values
    return settle(observation, model, start, held, 0.0, None, 80, 1.5e-3)


def matched(geometry: Geometry, observation: Observation, start: Values, held: Values) -> Values:
    """`start`, with the flux and the tilt that put its frames on this bench where the data are."""
    model = _coarse_model(geometry, observation, 2, 1, held)
    frames = model.render(point_of(geometry, start | held)).spots
    data, places = observation.filled[model.pixels], np.meshgrid(*model.places, indexing="ij")
    bright = [np.maximum(total - 0.03 * total.max(), 0) for total in (data.sum(axis=0), frames.sum(axis=0))]
    moved_px = np.subtract(*(np.tensordot(places, each, 2) / (each.sum() + 1e-30) for each in bright))
    wavefront = start["wavefront"].copy()
    wavefront[:2] += geometry.tilt_for(*moved_px) / stretch_of(held)
    ratio = data.sum(axis=(1, 2)) / (frames.sum(axis=(1, 2)) + 1e-30)
    return start | {"wavefront": wavefront, "flux": start["flux"] + np.log(ratio.clip(1e-2, 1e2))}


def coarse_misfit_rad(observation: Observation, guess: Guess) -> float:
    """As `Fit.unexplained_rad`. The noise is known only roughly, before there is a fit."""
    beyond_noise = max(guess.cost - 1.5 * observation.signal.size, 0)
    return float(np.sqrt(beyond_noise / (4 * observation.flux_e * len(observation.signal))))


def shaken(values: Values, rng: np.random.Generator, rms_rad: float, falloff: float) -> Values:
    """`values` with a random aberration added, whose modes fall as radial order to the -`falloff`."""
    kick = rng.normal(size=len(_ORDERS)) * (_ORDERS > 1) / _ORDERS**falloff
    return values | {"wavefront": values["wavefront"] + kick * (rms_rad / np.linalg.norm(kick))}


def low_orders(wavefront: np.ndarray) -> np.ndarray:
    """Up to Z11. A start from these frees the high orders last, and so leaves no patch a whole wave out."""
    return wavefront[: len(_ORDERS)] * (np.arange(len(_ORDERS)) < 10)


def twin(geometry: Geometry, values: Values) -> Values:
    """The wavefront with its even modes flipped, which makes the same image at the mean defocus."""
    wavefront = values["wavefront"] * np.where(_ORDERS % 2, 1, -1)
    wavefront[2] -= 2 * geometry.defocus_rad.mean()
    return values | {"wavefront": wavefront}
