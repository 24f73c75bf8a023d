"""Starts for the groups that no descent finds from zero: a cut, a central stop, vanes and a ghost.

Each is a matched filter, tried at every place at once. The fit then decides whether the feature is real.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from aosense.estimation import thresholds
from aosense.estimation.fit.misfit import RootMisfit
from aosense.estimation.fit.posterior import Fit
from aosense.estimation.grid import PupilGrid
from aosense.estimation.model.groups import Values, without
from aosense.estimation.model.outline import outline_of
from aosense.estimation.model.unknowns import point_of

_CUT_DISTANCES = (0.2, 0.4, 0.55, 0.67, 0.77, 0.85, 0.92)
_CUT_ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
_STOP_RADII = np.arange(0.08, 0.7, 0.04)
_VANE_COUNTS = (2, 3, 4, 6)
_MOST_CELLS = 6000  # of the pupil, in a filter


def real_features(fit: Fit) -> Values:
    """The fit's values, less each feature whose size is not well clear of zero."""
    sizes = {"vanes": lambda v: v[0], "cut": lambda v: 1 - v[0], "second_source": lambda v: v[0]}
    if not fit.geometry.setup.optics.obscuration:
        sizes["obscuration"] = lambda v: v[0]
    unreal = [
        name
        for name, size_of in sizes.items()
        if name in fit.free and not size_of(fit.free[name]) > thresholds.FEATURE_SIGMA * fit.sigma(name)[0]
    ]
    return without(fit.values, *unreal)


def ghost_in(fit: Fit) -> np.ndarray | None:
    """A start for `second_source`, if the residuals hold a faint, shifted copy of the spot."""
    observation, spots, shape = fit.observation, fit.rendered.spots, fit.observation.window.shape
    weights = (
        observation.counted * observation.flux_e / (np.maximum(spots, 0) + np.float32(observation.floor))
    )

    def correlated(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return fft.irfft2(np.sum(fft.rfft2(first) * fft.rfft2(second).conj(), axis=0), shape)

    pull = correlated(weights * (observation.signal - fit.rendered.frames), spots)
    information = np.maximum(correlated(weights, spots**2), 1e-30)
    y, x = np.meshgrid(
        *(fft.fftfreq(size, each / size) for size, each in zip(shape, fit.geometry.samplings, strict=True)),
        indexing="ij",
    )
    scores = np.where(np.hypot(y, x) > 3 + 3 * fit.blur, pull / np.sqrt(information), 0)
    best = np.unravel_index(np.argmax(scores), shape)
    if not scores[best] > thresholds.FEATURE_SIGMA * max(1.0, float(scores.std())):
        return None
    return np.array([pull[best] / information[best], y[best], x[best]])


def with_shadow(fit: Fit, values: Values, tried: set[str]) -> tuple[str, Values] | None:
    """The likeliest shadow not yet `tried`, and `values` with it in place of the beam's fine shape."""
    geometry, grid = fit.geometry, fit.model.grid
    if geometry.setup.optics.pupil is not None or "amplitude" not in values:
        return None
    smooth = without(values, "fine_amplitude") | {"amplitude": values["amplitude"] * (np.arange(10) < 3)}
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
        ("shadows", grid.samples), lambda: _shadows(grid, cells)
    ).items():
        if name in tried or name in values:
            continue
        products = masks @ np.column_stack([lacking * beam, beam**2, others * beam[:, None]])
        pull, size = products[:, 0], np.maximum(products[:, 1] - np.sum(products[:, 2:] ** 2, axis=1), 1e-9)
        gains = np.maximum(pull, 0) ** 2 / size
        best = int(np.argmax(gains))
        share, depth = gains[best] / (lacking @ lacking), pull[best] / size[best]
        if name == "vanes":  # thin and sharp, so they stand out by their angle and not by their share
            plain = pull[best] > thresholds.VANE_CONTRAST * np.median(np.abs(pull)) and depth > 0.03
        else:
            plain = share > thresholds.SHADOW_SHARE and depth > 0.15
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


def _lacking_amplitude(fit: Fit, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The beam of `values` at unit power, and how much of it a Gerchberg-Saxton step would take away."""
    point = point_of(fit.geometry, without(values, "gamma"))
    rendered = fit.model.render(point)
    slope = RootMisfit(replace(fit.observation, trust=None), fit.model)(rendered.frames)[1]
    norm = float(np.linalg.norm(rendered.pupil.amplitude))
    gradient = fit.model.outline_gradient(point, rendered, slope) / rendered.pupil.shading
    return rendered.pupil.amplitude / norm, gradient * (norm / (8 * fit.photons))


def _shadows(grid: PupilGrid, cells: np.ndarray) -> dict[str, tuple[np.ndarray, list[np.ndarray]]]:
    """For each kind, masks [candidate, cell] of what it would darken, and the numbers that go with them."""
    x, y = grid.x[cells], grid.y[cells]
    cuts = [np.array([distance, angle]) for distance in _CUT_DISTANCES for angle in _CUT_ANGLES]
    cut_masks = [x * np.cos(angle) + y * np.sin(angle) > distance for distance, angle in cuts]
    angles = np.linspace(0, 2 * np.pi, 144, endpoint=False)
    cos, sin = (each(angles)[:, None].astype(np.float32) for each in (np.cos, np.sin))
    single = (np.abs(y * cos - x * sin) < 0.035) & (x * cos + y * sin > 0)
    sets = [np.arange(first, 144, 144 // count) for count in _VANE_COUNTS for first in range(144 // count)]
    return {
        "cut": (np.array(cut_masks, np.float32), cuts),
        "obscuration": (
            (grid.radius[cells] < _STOP_RADII[:, None]).astype(np.float32),
            [np.array([radius, 0, 0]) for radius in _STOP_RADII],
        ),
        "vanes": (
            np.array([single[each].any(axis=0) for each in sets], np.float32),
            [np.array([0.012, *angles[each]]) for each in sets],
        ),
    }
