"""Starts for the blocks that no descent finds from zero, or that are too costly to try in every round.

A matched filter, tried at every place at once, proposes a cut, a central stop, vanes or a ghost. A score test
says whether a proposal is worth a fit, and the fit then decides whether it is real.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.amplitude import gaussian_part
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.ghost import faint_ghost
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.misfit import RootMisfit
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.forward import exact_model, outline_of
from aosense.estimation.model.unknowns import point_of
from aosense.estimation.model.values import OUTLINE_BLOCKS, without

_MOST_CELLS = 6000  # of the pupil, in a filter
_SMALL = 0.02  # share of a step, over which the model is linear


def ghost_in(fit: SpotFit) -> np.ndarray | None:
    """A start for `second_source`, if the residuals hold a faint, shifted copy of the spot."""
    return faint_ghost(fit, fit.observation.signal - fit.rendered.frames, fit.weights, fit.rendered.spots)


def score_test(fit: SpotFit, name: str, numbers: np.ndarray) -> tuple[float, float]:
    """How many times the residuals hold what a new block's numbers add; and that, in standard errors.

    The fit's own blocks first make up for as much of it as they can.
    """
    model, unknowns, point, weights = fit.model, fit.unknowns, fit.point, fit.weights
    rendered, bare = model.render(point), point._replace(free=())
    with_block = exact_model(fit.geometry, fit.window, model.grid.samples, fit.values | {name: numbers})
    change = with_block.render(bare._replace(shared=point.shared | {name: numbers})).frames - rendered.frames
    step = fit.covariance @ unknowns.gather(*model.gradient(point, rendered, weights * change))
    # Rendered, and not reckoned: the covariance is from a coarse model.
    moved = model.render(unknowns.point(fit.vector + _SMALL * step, fit.held)._replace(free=()))
    made_up, (mean, variance) = (moved.frames - rendered.frames) / _SMALL, fit.prior.moments(unknowns)
    length = np.vdot(weights * change, made_up) / (
        np.vdot(weights * made_up, made_up) + step @ (step / variance)
    )
    change, step = change - length * made_up, length * step
    information = np.vdot(weights * change, change) + step @ (step / variance)
    pull = np.vdot(weights * change, fit.observation.signal - rendered.frames)
    pull += step @ ((fit.vector - mean) / variance)
    return float(pull / information), float(
        pull / (information * fit.dispersion * min(fit.chi_square, 1)) ** 0.5
    )


def probed(fit: SpotFit, tried: Collection[str]) -> Values:
    """Starts for the blocks with a `probe` that the residuals ask for."""
    found = {}
    for name, block in BLOCKS.items():
        if block.probe and name not in tried and block.applies(fit.geometry):
            first = np.eye(block.slots)[0]
            times, score = score_test(fit, name, block.probe * first)
            if score > thresholds.FEATURE_SIGMA:
                found[name] = min(times * block.probe, block.width) * first
    return found


def with_shadow(
    fit: SpotFit, values: Values, tried: Collection[str], least_sigma: float
) -> tuple[str, Values] | None:
    """The likeliest shadow not yet `tried`, and `values` with it in place of the beam's fine shape.

    Its score must reach `least_sigma`.
    """
    geometry, grid = fit.geometry, fit.model.grid
    smooth = without(values, "fine_amplitude")
    if "amplitude" in values:
        smooth["amplitude"] = gaussian_part(values["amplitude"])
    beam, lacking = _lacking_amplitude(fit, smooth)
    rim = outline_of(grid, {"oval": values.get("oval", np.zeros(2))}, ["oval"])[1]["oval"]
    others = np.array([*(beam * each for each in (1, grid.x, grid.y, grid.radius**2)), *rim])
    cells = np.flatnonzero(grid.inside)[:: grid.samples**2 // _MOST_CELLS + 1]
    others = np.linalg.qr(others[:, cells].T)[0]
    beam, lacking = beam[cells], lacking[cells] - others @ (lacking[cells] @ others)

    found = []
    shadows = geometry.keep(
        ("shadows", grid.samples), lambda: _shadows(geometry, grid.x[cells], grid.y[cells])
    )
    for name, (masks, starts) in without(shadows, *tried).items():
        products = masks @ np.column_stack([lacking * beam, beam**2, others * beam[:, None]])
        pull, size = products[:, 0], np.maximum(products[:, 1] - np.sum(products[:, 2:] ** 2, axis=1), 1e-9)
        gains = np.maximum(pull, 0) ** 2 / size
        if gains[best := int(np.argmax(gains))] > thresholds.SHADOW_SHARE * (lacking @ lacking):
            depth, score = score_test(fit, name, starts[best])
            found += [(score, name, starts[best])] * (depth > thresholds.SHADOW_SHARE)
    score, name, start = max(found, key=lambda each: each[0], default=(0.0, "", beam))
    return (name, smooth | {name: start}) if score > least_sigma else None


def _lacking_amplitude(fit: SpotFit, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The beam of `values`, and in proportion how much of it a Gerchberg-Saxton step would take away."""
    point = point_of(fit.geometry, without(values, "gamma"))
    rendered = fit.model.render(point)
    gradient = RootMisfit(replace(fit.observation, trust=None), fit.model)(rendered.frames)[1]
    beam = rendered.pupil.amplitude / np.linalg.norm(rendered.pupil.amplitude)
    return beam, fit.model.outline_gradient(rendered, gradient) / rendered.pupil.shading


def _shadows(
    geometry: Geometry, x: np.ndarray, y: np.ndarray
) -> dict[str, tuple[np.ndarray, list[np.ndarray]]]:
    """For each block, masks [candidate, cell] of what it would darken, and the numbers that go with them."""
    found = {
        name: block.shadows(geometry, x, y)
        for name, block in OUTLINE_BLOCKS.items()
        if block.applies(geometry)
    }
    return {
        name: (np.array([mask for _, mask in each], np.float32), [numbers for numbers, _ in each])
        for name, each in found.items()
        if each
    }
