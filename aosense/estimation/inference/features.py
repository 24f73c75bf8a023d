"""Starts for the groups that no descent finds from zero: a cut, a central stop, vanes and a ghost.

Each is a matched filter, tried at every place at once. The fit then decides whether the feature is real.
"""

from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.amplitude import gaussian_part
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.ghost import faint_ghost
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.misfit import RootMisfit
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.forward import outline_of
from aosense.estimation.model.unknowns import point_of
from aosense.estimation.model.values import OUTLINE_BLOCKS, without

_MOST_CELLS = 6000  # of the pupil, in a filter


def ghost_in(fit: SpotFit) -> np.ndarray | None:
    """A start for `second_source`, if the residuals hold a faint, shifted copy of the spot."""
    seen, spots = fit.observation, fit.rendered.spots
    weights = seen.counted * seen.flux_e / (np.maximum(spots, 0) + np.float32(seen.floor))
    return faint_ghost(fit, seen.signal - fit.rendered.frames, weights, spots)


def with_shadow(fit: SpotFit, values: Values, tried: set[str]) -> tuple[str, Values] | None:
    """The likeliest shadow not yet `tried`, and `values` with it in place of the beam's fine shape."""
    geometry, grid = fit.geometry, fit.model.grid
    if geometry.setup.optics.pupil is not None or "amplitude" not in values:
        return None
    smooth = without(values, "fine_amplitude") | {"amplitude": gaussian_part(values["amplitude"])}
    beam, lacking = _lacking_amplitude(fit, smooth)
    rim = (
        outline_of(grid, {"oval": values.get("oval", np.zeros(2))}, ["oval"])[1]["oval"]
        / grid.full_weight.max()
    )
    others = np.array([*(beam * each for each in (1, grid.x, grid.y, grid.radius**2)), *(rim * beam.max())])
    cells = np.flatnonzero(grid.inside)[:: grid.samples**2 // _MOST_CELLS + 1]
    others = np.linalg.qr(others[:, cells].T)[0]
    beam, lacking = beam[cells], lacking[cells] - others @ (lacking[cells] @ others)

    found = []
    for name, (masks, starts) in geometry.keep(
        ("shadows", grid.samples), lambda: _shadows(geometry, grid.x[cells], grid.y[cells])
    ).items():
        if name in tried or name in values:
            continue
        products = masks @ np.column_stack([lacking * beam, beam**2, others * beam[:, None]])
        pull, size = products[:, 0], np.maximum(products[:, 1] - np.sum(products[:, 2:] ** 2, axis=1), 1e-9)
        gains = np.maximum(pull, 0) ** 2 / size
        best = int(np.argmax(gains))
        share, depth = gains[best] / (lacking @ lacking), pull[best] / size[best]
        plain = OUTLINE_BLOCKS[name].stands_out(share, depth, pull[best] / (np.median(np.abs(pull)) + 1e-30))
        if plain and 4 * fit.photons * gains[best] > 30:
            found.append((gains[best], name, starts[best]))
    if not found and "cut" not in (*tried, *values) and fit.dim_share > thresholds.MOST_DIM / 2:
        # The phase may have been bent to throw that light away, so that none is lacking any more.
        towards = complex(grid.x[fit.dim_cells].mean(), grid.y[fit.dim_cells].mean())
        if abs(towards) > 0.6:
            found.append((0.0, "cut", np.array([abs(towards) - 0.08, np.angle(towards)])))
    if not found:
        return None
    _, name, start = max(found, key=lambda each: each[0])
    return name, smooth | {name: start}


def _lacking_amplitude(fit: SpotFit, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The beam of `values` at unit power, and how much of it a Gerchberg-Saxton step would take away."""
    point = point_of(fit.geometry, without(values, "gamma"))
    rendered = fit.model.render(point)
    slope = RootMisfit(replace(fit.observation, trust=None), fit.model)(rendered.frames)[1]
    norm = float(np.linalg.norm(rendered.pupil.amplitude))
    gradient = fit.model.outline_gradient(point, rendered, slope) / rendered.pupil.shading
    return rendered.pupil.amplitude / norm, gradient * (norm / (8 * fit.photons))


def _shadows(
    geometry: Geometry, x: np.ndarray, y: np.ndarray
) -> dict[str, tuple[np.ndarray, list[np.ndarray]]]:
    """For each block, masks [candidate, cell] of what it would darken, and the numbers that go with them."""
    found = {name: each for name, block in OUTLINE_BLOCKS.items() if (each := block.shadows(geometry, x, y))}
    return {
        name: (np.array([mask for _, mask in each], np.float32), [numbers for numbers, _ in each])
        for name, each in found.items()
    }
