"""Hold the lock: predict the frame, fit it, and learn how fast the bench changes."""

from functools import lru_cache
from math import ceil, exp, hypot

import numpy as np
from scipy.special import expit

from aosense.errors import InputError
from aosense.estimation import thresholds
from aosense.estimation.blocks.sampling import stretch_of
from aosense.estimation.focus.filter import FilterState, Motion, StateSpace
from aosense.estimation.focus.joint import Joint, JointLikelihood, Prediction
from aosense.estimation.focus.outcome import LEAST_GAIN, Outcome
from aosense.estimation.focus.state import Camera, Hyperparameters, Lock, State
from aosense.estimation.frames.prepare import prepare
from aosense.estimation.frames.window import Window
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.inference.residuals import without_outliers
from aosense.estimation.inference.spot_fit import SpotFit

# One frame cannot tell the sign of a change in the even modes that is larger than the dither. So a jump
# beyond this, and beyond so many times the usual, is captured afresh.
_JUMP_RAD, _JUMP_OVER_USUAL, _STRAIN_OVER_USUAL = 0.12, 3.0, 4.0
_TREND_OVER_USUAL = 3.0  # in variance
# A twin is ruled out where the prediction favours the fit over it by this chi-square.
_TWIN_MARGIN = 16.0
_SHARP_RAD, _IN_WINDOW = 0.3, 0.96
_STEPS, _TOLERANCE = 12, 25.0
_SLOWEST_LEARNING = 0.03  # a memory of some thirty frames
_LEAST, _MOST = Motion(0.001, 0.005), Motion(0.1, 0.3)
_TREND_KEPT, _STEADY_RATE = 0.7, 0.25
_PATTERN_RATE, _PATTERN_SHARE = 0.07, 0.9


def hold(
    space: StateSpace, state: State, lock: Lock, stack: np.ndarray, change_rad: np.ndarray
) -> Outcome | None:
    """None if the lock is lost."""
    geometry, camera, hyper = space.geometry, state.camera, state.hyper
    filtered = space.moved(lock.filtered, hyper.motion, change_rad)
    window, filtered = _window_for(space, camera, filtered)
    try:
        measured = prepare(stack, geometry, window, camera.gain)
    except InputError:
        return None  # a search of the whole frame finds the spot, or says what is wrong
    observation = measured.with_noise(measured.gain, camera.floor_counts2, space.bench.scatter)
    if space.bench.scatter or observation.response is not None:
        observation = observation.with_model_variance(observation.model_variance, observation.signal)
    samples = geometry.samples_for(2 * geometry.reach_of(window.shape) + 12, space.modes + 1)
    pattern = (lock.pattern if window == camera.window else np.zeros(window.shape)).astype(np.float32)
    prediction = Prediction(space, filtered, hyper.motion)
    frames = JointLikelihood(space, [observation], samples, hyper.dispersion, pattern)
    joint = frames.fitted(prediction, _start(frames, prediction), _STEPS, _TOLERANCE)
    if (kept := without_outliers(joint.fits[0])) is not observation:
        frames = JointLikelihood(space, [kept], samples, hyper.dispersion, pattern)
        joint = frames.fitted(prediction, joint.vector, _STEPS, _TOLERANCE, joint.covariance)

    twin = space.twin(joint.vector)
    pulled = prediction.precision @ (twin - joint.vector)
    margin = float(pulled @ (twin + joint.vector - 2 * prediction.mean))
    rival = margin < _TWIN_MARGIN and space.rms_rad(twin - joint.vector) > thresholds.RIVAL_RAD
    if _surprising(space, joint, hyper, lock) or joint.filtered.gain < LEAST_GAIN:
        return None
    # Were the twin the truth, the filter would have gone as much further as it goes with any other change.
    further = pulled @ prediction.cross
    spread = further * float(expit(-margin / 2)) ** 0.5
    if rival and space.rms_rad(further) > thresholds.RIVAL_RAD:
        return None
    trend = _TREND_KEPT * lock.trend + joint.mean - filtered.mean
    covariance = joint.filtered.covariance + spread[:, None] * spread
    if lag_rad := _lag_rad(space, joint, trend):
        covariance += np.diag(lag_rad**2 * space.drift_shares)
    filtered = FilterState(joint.mean, covariance)
    rate = max(1 / (lock.age + 4), _SLOWEST_LEARNING)
    floor_counts2 = camera.floor_counts2 + rate * (measured.floor_counts2 - camera.floor_counts2)
    steady = lock.steady + _STEADY_RATE * (filtered.mean - lock.steady)
    pattern = _pattern_after(pattern, joint.fits[0])
    state = State(
        state.frames + 1,
        camera._replace(window=window, floor_counts2=floor_counts2),
        _learnt(space, joint, hyper, lock.trend, rate),
        Lock(filtered, trend, steady, pattern, lock.age + 1, lock.first_misfit_rad),
        None,
    )
    return Outcome(space, Posterior(joint.fits[0]), filtered, np.zeros(space.modes), [], state)


def _pattern_after(pattern: np.ndarray, fit: SpotFit) -> np.ndarray:
    """The mean residual of the recent frames, or most of it.

    Even modes of either sign add the same light. Light that the model lacks, such as a ghost or fine ripple,
    would be fitted with them, and the loop would then build up their twin. With the steady residual set
    aside, they are measured only by their beat with the dither, which has a sign. The share that is left in
    keeps the pattern from slowly taking over the odd modes' signal.
    """
    residual = (fit.observation.signal[0] - fit.rendered.frames[0]) * fit.observation.used[0]
    return pattern + np.float32(_PATTERN_RATE) * (np.float32(_PATTERN_SHARE) * residual - pattern)


def _window_for(space: StateSpace, camera: Camera, filtered: FilterState) -> tuple[Window, FilterState]:
    """A small window round the predicted spot, and the filter state with its tilt counted from there."""
    geometry, before = space.geometry, camera.window
    # In wavelength/D: a mode of radial order n lights a ring near n / pi, and steep rays land further out.
    slope = float(np.square(filtered.mean[2 : space.modes]) @ space.orders[2:] ** 3) ** 0.5 / np.pi
    reach = (
        max(space.orders[-1] / np.pi + 4.5, 4 * ceil(slope + 0.6)) + geometry.source_px / geometry.sampling
    )
    if (ghost := space.held.get("second_source")) is not None and ghost[0] > thresholds.SECOND_SOURCE[0]:
        reach += float(np.abs(ghost[1:]).max())
    tilts_per_px = geometry.tilt_for(1, 1) / stretch_of(space.held)
    corner, shape, shift_px = [], [], []
    for axis, off_px in enumerate((filtered.mean[:2] / tilts_per_px)[::-1].tolist()):
        sampling = geometry.samplings[axis]
        size = min(8 * ceil(reach * sampling / 4), camera.frame_shape[axis])
        middle = before.corner[axis] + before.shape[axis] / 2
        first = round(middle - size / 2 + (off_px if abs(off_px) > sampling else 0))
        corner.append(min(max(first, 0), camera.frame_shape[axis] - size))
        shape.append(size)
        shift_px.append(corner[-1] + size / 2 - middle)
    window = Window((corner[0], corner[1]), (shape[0], shape[1]))
    return window, filtered.tilted(-tilts_per_px * shift_px[::-1])


def _start(frames: JointLikelihood, prediction: Prediction) -> np.ndarray:
    """The prediction, with the flux and the place that the frame's spot has."""
    space, observation = frames.space, frames.observations[0]
    start = prediction.mean.copy()
    point = space.unknowns.point(start, space.held)
    tilt_rad = space.geometry.tilt_for(*_centre(observation.filled[0]))
    flux, saturated = observation.plane_flux[0], observation.clipped.any()
    if space.rms_rad(start) < _SHARP_RAD and not saturated:
        # The core lies where the tilt puts it, and little light is lost.
        amplitude, weights = frames.model.pupil(point).amplitude, frames.model.grid.weights
        start[:2], share = tilt_rad, _IN_WINDOW * float(amplitude @ amplitude) / float(weights @ weights)
    else:
        predicted = frames.model.render(point).spots[0]
        start[:2] += tilt_rad - space.geometry.tilt_for(*_centre(predicted))
        share = float(predicted.sum())
        if saturated:
            flux, share = (
                float(each.sum(where=observation.used[0])) for each in (observation.signal[0], predicted)
            )
    start[space.light[0]] = np.log(max(flux, 0.02) / max(share, 0.02))
    return start


def _centre(image: np.ndarray) -> list[float]:
    """Along y and x. The square of the light follows the core, and gives noise little say."""
    light, *moments = (_ramps(image.shape) @ np.square(image).ravel()).tolist()
    return [moment / max(light, 1e-30) for moment in moments]


@lru_cache(maxsize=4)
def _ramps(shape: tuple[int, int]) -> np.ndarray:
    """[3, pixel]: ones, and the rows and the columns from the axis."""
    rows, columns = np.meshgrid(*Window((0, 0), shape).pixel_offsets(), indexing="ij")
    return np.array([np.ones(shape), rows, columns], np.float32).reshape(3, -1)


def _surprising(space: StateSpace, joint: Joint, hyper: Hyperparameters, lock: Lock) -> bool:
    prediction, fit = joint.prediction, joint.fits[0]
    usual = float(prediction.covariance.diagonal()[2 : space.modes].sum())
    jump = space.rms_rad(joint.vector - prediction.mean) ** 2
    jump += max(fit.unexplained_rad**2 - hyper.misfit_rad**2, 0)
    # In a blurred or faint frame, the prior lets through only a part of a knock. The strain on it shows.
    strain = float(joint.pull @ (joint.vector - prediction.mean))
    if jump > _JUMP_RAD**2 and strain > _STRAIN_OVER_USUAL * np.vdot(
        joint.pull_covariance, prediction.covariance
    ):
        return True
    expected = max(_JUMP_RAD**2, _JUMP_OVER_USUAL**2 * usual)
    # A misfit that creeps up is no jump, but may be a false minimum that the loop is digging deeper.
    most_rad = hypot(thresholds.MOST_MISFIT_RAD[1], lock.first_misfit_rad)
    return not (jump < expected and fit.unexplained_rad < most_rad)


def _lag_rad(space: StateSpace, joint: Joint, trend: np.ndarray) -> float:
    """How far the filter state may be behind a change that no single frame could tell from the turbulence.

    Such a change draws the filter state the same way, frame after frame.
    """
    narrowed = joint.prediction.filtered.covariance.diagonal() - joint.filtered.covariance.diagonal()
    usual = max(float(narrowed[2 : space.modes].sum()), 1e-30) / (1 - _TREND_KEPT**2)
    beyond = space.rms_rad(trend) ** 2 / (_TREND_OVER_USUAL * usual) - 1
    return min(beyond, 1) ** 0.5 * space.rms_rad(joint.vector - joint.prediction.mean) if beyond > 0 else 0.0


def _learnt(
    space: StateSpace, joint: Joint, hyper: Hyperparameters, trend: np.ndarray, rate: float
) -> Hyperparameters:
    """A step up the evidence for the turbulence and for the drift.

    Turbulence makes the frames pull harder than expected. Too slow a drift shows otherwise: the filter
    then lags, so each frame pulls the same way as those before it.
    """
    pull, variance, trend = joint.pull, joint.pull_covariance, trend[:-1] * (space.drift_shares[:-1] > 0)
    shares, fit = space.turbulence_shares[:-1], joint.fits[0]
    harder = float(shares @ pull**2) / max(float(shares @ variance.diagonal()), 1e-30) - 1
    along = float(pull @ trend) / max(float(trend @ variance @ trend), 1e-30) ** 0.5
    drift_rad, turbulence_rad = (
        min(max(rad * exp(rate * min(max(step, -2), 2)), least), most)
        for rad, step, least, most in zip(hyper.motion, (along, harder), _LEAST, _MOST, strict=True)
    )
    return Hyperparameters(
        Motion(drift_rad, turbulence_rad),
        hyper.misfit_rad + rate * (fit.unexplained_rad - hyper.misfit_rad),
        hyper.dispersion + rate * (fit.dispersion - hyper.dispersion),
    )
