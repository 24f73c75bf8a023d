"""A window to suit the fitted rays. The first one suits the light that stands above the noise, and a steep
rim throws its light so thinly that it does not."""

import numpy as np

from aosense.errors import InputError
from aosense.estimation import thresholds
from aosense.estimation.blocks.sampling import stretch_of
from aosense.estimation.frames.prepare import prepare
from aosense.estimation.frames.window import Window, least_width, window_about
from aosense.estimation.inference.learning import learn
from aosense.estimation.inference.refine import refine
from aosense.estimation.inference.residuals import samples_for_rays
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.values import lasting
from aosense.estimation.progress import checkpoint

_MARGIN = 3.0  # wavelength/D beyond the rays
_WIDEST = 100.0


def window_for_rays(fit: SpotFit) -> Window:
    """About the fit's own axis, as far as the frame allows."""
    geometry, observation = fit.geometry, fit.observation
    width = max(min(2 * (fit.ray_reach(thresholds.LOOSE_RIM) + _MARGIN), _WIDEST), least_width(geometry))
    middle = np.add(observation.window.corner, np.divide(observation.window.shape, 2))
    return window_about(middle, width, geometry, observation.frame_shape)


def in_wider_window(fit: SpotFit) -> SpotFit | None:
    """`fit` again, if the frames hold rays that its window does not."""
    if fit.rays_lost < thresholds.SPILLING / 2 or not fit.unexplained_rad < thresholds.POOR_FIT_RAD:
        return None
    geometry, seen, window = fit.geometry, fit.observation, window_for_rays(fit)
    if seen.stack is None or np.prod(window.shape) < 1.3 * np.prod(seen.window.shape):
        return None
    try:
        observation = prepare(seen.stack, geometry, window, seen.gain)
    except InputError:  # too large a model
        return None
    observation = observation.with_noise(seen.gain, seen.floor_counts2, seen.scatter)
    moved = np.subtract(seen.window.axis_in_frame(seen.frame_shape), window.axis_in_frame(seen.frame_shape))
    bench, start = lasting(fit.values, "bench"), lasting(fit.values, "stack", "frame")
    start["wavefront"] = start["wavefront"].copy()
    start["wavefront"][:2] += geometry.tilt_for(*moved) / stretch_of(bench)
    start["flux"] = start["flux"] + np.log(seen.flux_counts / observation.flux_counts)
    start["background"] = 0 * start["background"]
    samples = samples_for_rays(fit, window)
    wider = refine(
        geometry, observation, start, fit.prior, held=bench, samples=samples, rounds=1, tolerance=100
    )
    wider = learn(wider, fresh=False)
    checkpoint()
    return wider
