"""The Zernikes to report, and their errors: what they span of the whole fitted phase, over the beam."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.defocus import defocus_scale_of, focus_variance
from aosense.estimation.blocks.sampling import stretch_of
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.grid import PupilGrid
from aosense.estimation.inference.fit import Fit
from aosense.estimation.model.forward import Pupil
from aosense.estimation.model.values import lasting
from aosense.optics.ripples import ripples

# Mixtures of modes that the beam covers by less than this take nothing from the fine map.
_RIDGE = 1.5e-3


@dataclass(frozen=True)
class Wavefront:
    """Radians of the model's modes from Z2, with tilt from the middle of the frame. See `zernikes_rad`.

    variance: of each Zernike. Then two for what Z4 to Z37 span of the error: over the disc and the beam.
    bench_variance: the part of `variance` that comes from not knowing the bench.
    conditional: the covariance of the blocks that do not last, were the bench known.
    metric: the quadratic form of an error in the modes that gives its variance over the beam.
    """

    coefficients: np.ndarray
    variance: np.ndarray
    bench_variance: np.ndarray
    conditional: np.ndarray
    metric: np.ndarray

    @property
    def sigma(self) -> np.ndarray:
        return np.sqrt(self.variance[:-2])

    @property
    def beam_error_rad(self) -> float:
        return float(np.sqrt(self.variance[-1]))

    @property
    def modes_error_rad(self) -> float:
        """Over the whole disc. Where the beam does not fill it, this is the larger."""
        return float(np.sqrt(self.variance[-2]))


@lru_cache(maxsize=4)
def _projection(grid: PupilGrid, pupil: Pupil, modes: int, count: int) -> tuple[np.ndarray, ...]:
    """From so many ripples to the modes; then the two quadratic forms that end `Wavefront.variance`."""
    share = np.maximum(pupil.amplitude, 0)
    basis = grid.modes(modes + 1).copy()
    basis[0] = grid.inside
    weighted = basis * (share / max(float(share.sum()), 1e-30))
    gram = (weighted @ basis.T).astype(float)
    core = gram[:CORE_NOLL, :CORE_NOLL]
    higher = np.linalg.solve(core + _RIDGE * np.eye(CORE_NOLL), gram[:CORE_NOLL, CORE_NOLL:])
    to_core = np.hstack([np.eye(CORE_NOLL), higher])[3:, 1:]
    metric = core[3:, 3:] - core[3:, :3] @ np.linalg.solve(core[:3, :3] + 1e-9 * np.eye(3), core[:3, 3:])
    overlaps = ripples(grid.samples, count).adjoint(weighted) if count else np.zeros((len(gram), 0))
    to_modes = np.linalg.solve(gram + _RIDGE * np.eye(len(gram)), overlaps)[1:]
    return to_modes, to_core.T @ to_core, to_core.T @ metric @ to_core


def wavefront_of(fit: Fit, rim_rad: float = 0.0, held_variance: np.ndarray | None = None) -> Wavefront:
    """`rim_rad` is a further error. `held_variance` is the `bench_variance` of a bench that the fit held."""
    modes, fine = fit.unknowns.places("wavefront", "asked_modes"), fit.values.get("fine_phase", np.zeros(0))
    to_modes, on_disc, metric = _projection(fit.model.grid, fit.rendered.pupil, len(modes), len(fine))

    mixing = fit.geometry.to_zernikes(len(modes))

    def summed(covariance: np.ndarray) -> np.ndarray:
        each = (covariance if mixing is None else mixing @ covariance @ mixing.T).diagonal()
        flat = covariance.ravel()
        return np.concatenate([each, [on_disc.ravel() @ flat, metric.ravel() @ flat]])

    conditional, own = fit.covariance, slice(len(modes))  # the modes come first
    if bench := lasting(fit.free, "bench"):
        conditional = _given(fit.covariance, fit.unknowns.size - sum(map(len, bench.values())))
        places = np.concatenate([modes, fit.unknowns.places("fine_phase")])
        mapping = np.hstack([np.eye(len(modes)), to_modes])[:, : len(places)]
        whole = summed(mapping @ fit.covariance[np.ix_(places, places)] @ mapping.T)
        bench_variance = np.maximum(whole - summed(conditional[own, own]), 0)
    elif fit.held and held_variance is not None and len(held_variance) == len(modes) + 2:
        bench_variance = held_variance
    else:
        bench_variance = np.zeros(len(modes) + 2)
    variance = np.maximum(summed(conditional[own, own]), 0) * fit.dispersion + bench_variance
    variance *= 1 + rim_rad**2 / max(variance[-2], 1e-30)
    if in_focus := focus_variance(fit):
        variance[[2, -2, -1]] += in_focus
    coefficients = fit.vector[modes] + to_modes @ fine
    coefficients[:2] += axis_tilt_rad(fit.geometry, fit.window, fit.frame_shape, fit.values)
    return Wavefront(coefficients, variance, bench_variance, conditional, metric)


def zernikes_rad(fit: Fit, wavefront: Wavefront, defocus_rad: float = 0.0) -> np.ndarray:
    """The Zernikes from Z2, with so much of the defocus shape added to the model's own wavefront."""
    geometry, coefficients = fit.geometry, wavefront.coefficients
    if (mixing := geometry.to_zernikes(len(coefficients))) is not None:
        coefficients = mixing @ coefficients
    return (
        coefficients + defocus_rad * geometry.defocus_zernikes(len(coefficients))
        if defocus_rad
        else coefficients
    )


def reported_rad(fit: Fit, wavefront: Wavefront) -> np.ndarray:
    """The Zernikes at position zero."""
    return zernikes_rad(fit, wavefront, fit.geometry.defocus_at_zero_rad(defocus_scale_of(fit)))


def _given(covariance: np.ndarray, count: int) -> np.ndarray:
    """The covariance of the first `count` unknowns, were the others known."""
    others = covariance[count:, count:]
    factor, failed = lapack.dpotrf(others + np.diag(1e-10 * np.diag(others) + 1e-300), lower=True)
    if failed:
        return covariance[:count, :count]
    follows = lapack.dtrtrs(factor, covariance[count:, :count], lower=True)[0]
    return covariance[:count, :count] - follows.T @ follows


def axis_tilt_rad(
    geometry: Geometry, window: Window, frame_shape: tuple[int, int], values: Values
) -> np.ndarray:
    """The Z2 and Z3 that would move the spot from the middle of the frame to the window's axis."""
    return geometry.tilt_for(*window.axis_in_frame(frame_shape)) / stretch_of(values)
