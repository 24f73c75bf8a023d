"""Frames of an extended scene in, wavefront and restored image out."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from aosense.errors import InputError
from aosense.estimation import thresholds
from aosense.estimation.findings import Finding
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.inference.search import Found
from aosense.estimation.inference.stored import Bench, Earlier, Reader, pack_state, state_in, unpack_state
from aosense.estimation.limits import check_limit
from aosense.estimation.points.track import read_start
from aosense.estimation.progress import OutOfTime, announce
from aosense.estimation.result import Result
from aosense.estimation.scene.detail import least_side, most_detailed, scene_window
from aosense.estimation.scene.fit import WORDING, SceneFit, tail_of
from aosense.estimation.scene.picture import picture_of
from aosense.estimation.scene.problem import Previous, SceneProblem, Settled
from aosense.estimation.scene.restore import restore
from aosense.estimation.verdict.causes import diversity_of
from aosense.estimation.verdict.judge import judge
from aosense.estimation.verdict.report import report
from aosense.estimation.verdict.wavefront import Wavefront, wavefront_of

_MOST_PLANES = 64
_TILE_KEYS = ("status", "zernike_nm", "zernike_sigma_nm", "rms_nm", "strehl", "error_nm")
_UNSEEN_TILT_RAD = 2 * np.pi  # the error bar of tip and tilt, which only move the unknown object


def estimate_scene(geometry: Geometry, stack: np.ndarray, earlier: Earlier) -> Result:
    """`stack` is [repeat, plane, y, x]. The result is that of `Estimator.estimate`, but for its time."""
    setup = geometry.setup
    if geometry.full_diversity_rad < thresholds.NO_DIVERSITY_RAD:
        raise InputError(
            "an extended scene needs two or more planes that differ in defocus or another even mode: "
            "otherwise its blur cannot be told from the object"
        )
    if geometry.planes > _MOST_PLANES:
        raise InputError(f"an extended scene takes at most {_MOST_PLANES} planes: use those nearest to focus")
    region = None
    if setup.region is not None:
        x, y, width, height = setup.region
        region = Window((y, x), (height, width))
    window = scene_window(stack, geometry, region)
    tiles = _tile_windows(geometry, region or Window((0, 0), (stack.shape[2], stack.shape[3])))
    bench, trusted, _ = unpack_state(state_in(earlier), _Trusted, geometry)
    bench, guess = (
        bench or Bench(),
        Previous(read_start(earlier, geometry).wavefront, trusted.misfit if trusted else None),
    )
    result, found = _in_window(geometry, stack, window, bench, guess)
    guess = found if result.status == "ok" else guess
    entries: list[dict[str, Any]] = []
    for place, tile in tiles.items():
        entries.append({"row": place[0], "column": place[1]} | _tile(geometry, stack, tile, bench, guess))
    return replace(result, tiles=entries)


class _Trusted(NamedTuple):
    """The record of a scene that was ok: the share of its detail's power that was unexplained."""

    misfit: float

    @staticmethod
    def tag() -> int:
        return 2

    @staticmethod
    def fingerprint(geometry: Geometry) -> int:
        return 0  # The next fit is checked against it, and then searched if it is worse.

    @classmethod
    def from_version_2(cls, reader: Reader, bench_checksum: int, geometry: Geometry) -> "_Trusted | None":
        return cls(float(reader.rest[1])) if len(reader.rest) == 2 and reader.rest[0] == 1 else None

    def is_sound(self) -> bool:
        return 0 <= self.misfit < 1


def _tile_windows(geometry: Geometry, whole: Window) -> dict[tuple[int, int], Window]:
    """By row and column."""
    if (count := geometry.setup.tiles) == 1:
        return {}
    if (most := min(whole.shape) // least_side(geometry)) < count:
        raise InputError(
            f"a tile needs {least_side(geometry)} pixels a side, so at most {most} fit, not {count}"
        )
    rows, columns = (
        list(pairwise(np.linspace(first, first + size, count + 1).astype(int).tolist()))
        for first, size in zip(*whole, strict=True)
    )
    return {
        (row, column): Window((top, left), (bottom - top, right - left))
        for row, (top, bottom) in enumerate(rows)
        for column, (left, right) in enumerate(columns)
    }


def _tile(
    geometry: Geometry, stack: np.ndarray, tile: Window, bench: Bench, guess: Previous
) -> dict[str, Any]:
    try:
        announce("Fitting the tiles", 0.9)
        result = _in_window(geometry, stack, most_detailed(stack, geometry, tile), bench, guess)[0]
    except OutOfTime:
        return {"region_px": tile.region_px, "status": "out_of_time", "warnings": []}
    except InputError as error:  # one tile may be dark, or masked
        return {"region_px": tile.region_px, "status": "unusable", "warnings": [str(error)]}
    return {"region_px": tile.region_px, "warnings": result.warnings} | {
        key: getattr(result, key) for key in _TILE_KEYS
    }


def _in_window(
    geometry: Geometry, stack: np.ndarray, window: Window, bench: Bench, guess: Previous
) -> tuple[Result, Previous]:
    """The result, and what it hands on to a tile."""
    pixels = geometry.planes * window.shape[0] * window.shape[1]
    check_limit("window_pixels", pixels * 0.9, "choose a smaller region, or use fewer planes")
    picture = picture_of(stack, geometry, window)
    problem = SceneProblem(geometry.keep("scene", lambda: _of_a_point(geometry)), picture, bench, guess)
    found = problem.solve()
    (trial, covariance), detector = found.best, geometry.setup.detector
    bias = len(stack) * (detector.bias or 0.0) if detector and detector.dark is None else 0.0
    fit = SceneFit(
        trial.likelihood.model, trial.unknowns, trial.held, trial.prior, trial.vector, covariance,
        trial.rendered, trial.converged, trial, restore(trial), bias, problem.frames_alike, found.confirmed,
    )  # fmt: skip
    wavefront, misfit = wavefront_of(fit), trial.weights.misfit
    wavefront.coefficients[:2], wavefront.variance[:2] = 0, _UNSEEN_TILT_RAD**2
    verdict = judge(_posterior_of(found, fit, wavefront), wavefront, [diversity_of(fit)], WORDING)
    state = pack_state(bench, _Trusted(misfit) if verdict.status == "ok" else None, geometry)
    result = report(fit, wavefront, verdict, state)
    # The drift is reported for each frame, and a mirror's errors are no turbulence.
    misleading = ["jitter_px"] + ["air_nm"] * (geometry.setup.diversity is not None)
    fitted = {key: value for key, value in result.fitted.items() if key not in misleading}
    result = replace(result, fitted=fitted, restored=fit.restored.image - np.float32(bias))
    return result, Previous(trial.values["wavefront"], misfit)


def _of_a_point(geometry: Geometry) -> Geometry:
    """The same, but that the source's size is left to the object. The bead of a calibration is not there."""
    plain = Geometry(geometry.setup, geometry.whole_stack, geometry.origin_rad)
    plain.source_px = 0.0
    return plain


def _posterior_of(found: Found[Settled], fit: SceneFit, wavefront: Wavefront) -> Posterior[SceneFit]:
    coarse_rad = fit.trial.weights.coarse_misfit**0.5
    explained = fit.unexplained_rad < thresholds.FAIR_FIT_RAD and coarse_rad < thresholds.POOR_FIT_RAD
    # A scene may hide one mixture of modes, and the error then strays further from its bar.
    error_rad = max(wavefront.beam_error_rad, wavefront.modes_error_rad)
    sentence = f"The wavefront is uncertain by {error_rad * fit.geometry.nm_per_rad:.0f} nm RMS."
    loose = (
        None if error_rad * tail_of(fit) < thresholds.MOST_ERROR_RAD else Finding("ambiguous", True, sentence)
    )
    return Posterior(
        fit,
        explained and fit.converged,
        found.confirmed,
        found.rival_rad,
        loose=loose,
        finished=found.finished,
    )
