"""Phase and amplitude cell by cell, for what Zernikes miss: print-through, dust, a dead actuator."""

from dataclasses import replace

import numpy as np

from aosense.estimation.fit import Fit
from aosense.estimation.misfit import Likelihood
from aosense.estimation.model import Rendered
from aosense.estimation.report import pupil_of
from aosense.optics.propagation import Separable

_PRIOR_RAD = 0.15


def refine_pixels(fit: Fit) -> tuple[Fit, tuple[np.ndarray, np.ndarray]]:
    """The fit with its modes updated and new frames, and the pupil's phase and relative amplitude."""
    from scipy.optimize import minimize  # slow to import, and needed nowhere else

    model, layout, grid = fit.model, fit.terms.layout, fit.model.grid
    values = fit.terms.spread_over_planes(fit.vector)
    phase, amplitude = model.pupil(values, layout)
    likelihood = Likelihood(fit.observation)
    smoothing = _smoothing(grid.samples, min(fit.observation.window.shape) / model.geometry.sampling / 2)
    # Steps of order one suit the minimiser; the prior is on the unsmoothed numbers.
    unit = grid.samples / np.sqrt(4 * fit.photons)
    pull = fit.dispersion**0.5 * unit**2

    def change_of(numbers: np.ndarray) -> np.ndarray:
        maps = (unit * numbers).astype(np.float32).reshape(2, grid.samples, -1)
        return smoothing.forward(maps).reshape(2, -1) * grid.inside

    def rendered_with(change: np.ndarray) -> Rendered:
        return model.render_pupil(
            phase + change[0], amplitude * np.exp(np.minimum(change[1], 3)), values, layout
        )

    def objective(numbers: np.ndarray) -> tuple[float, np.ndarray]:
        rendered = rendered_with(change_of(numbers))
        cost, slope = likelihood(rendered.frames)
        slopes = np.array(
            [part.sum(axis=0) for part in model.pupil_gradient(rendered, slope, values[0, layout.imaging])]
        )
        gradient = 2 * unit * smoothing.adjoint(slopes.reshape(2, grid.samples, -1)).ravel()
        return cost + pull * numbers @ numbers, gradient + 2 * pull * numbers

    found = minimize(
        objective,
        np.zeros(2 * grid.samples**2),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": 150, "ftol": 1e-6},
    )
    change = change_of(found.x)
    rendered = rendered_with(change)
    refined = replace(
        fit, vector=_with_modes_of(fit, change[0]), rendered=rendered, deviance=likelihood(rendered.frames)[0]
    )
    modal_phase, shading = pupil_of(fit)
    return refined, (modal_phase + change[0], shading * np.exp(change[1]))


def _smoothing(samples: int, reach: float) -> Separable:
    """Turns unit white noise into a map of `_PRIOR_RAD`, with no detail that would miss the window."""
    width_cells = samples / (np.pi * reach) * 0.7
    distance = (np.arange(samples)[:, None] - np.arange(samples)) / width_cells
    kernel = np.exp(-0.5 * distance**2) * (np.abs(distance) < 5)
    kernel *= np.sqrt(_PRIOR_RAD) / np.linalg.norm(kernel[samples // 2])
    return Separable(kernel.astype(np.float32), kernel.astype(np.float32))


def _with_modes_of(fit: Fit, phase: np.ndarray) -> np.ndarray:
    grid = fit.model.grid
    places = fit.mode_places
    design = np.vstack([grid.modes(len(places) + 1)[1:], grid.inside]) * np.sqrt(grid.aperture)
    vector = fit.vector.copy()
    vector[places] += np.linalg.lstsq(design.T, phase * np.sqrt(grid.aperture), rcond=1e-3)[0][:-1]
    return vector
