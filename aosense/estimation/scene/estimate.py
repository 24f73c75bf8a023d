"""Frames of an extended scene in, wavefront and restored image out."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from aosense.errors import InputError
from aosense.estimation import thresholds
from aosense.estimation.fit.memory import Bench, pack_bench
from aosense.estimation.fit.posterior import Solution
from aosense.estimation.fit.tracking import read_start
from aosense.estimation.frames.observation import Observation
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.limits import check_limit
from aosense.estimation.progress import announce
from aosense.estimation.result import Result, bench_part
from aosense.estimation.scene.detail import least_side, most_detailed, scene_window
from aosense.estimation.scene.picture import Picture, picture_of
from aosense.estimation.scene.restore import Restored, restore
from aosense.estimation.scene.search import Found, Guess, Search
from aosense.estimation.scene.verdict import SceneFit, judge_scene
from aosense.estimation.verdict.report import report
from aosense.estimation.verdict.wavefront import wavefront_of

_MOST_PLANES = 64
_TRACK_VERSION = 1
_TILE_KEYS = ("status", "zernike_nm", "zernike_sigma_nm", "rms_nm", "strehl", "error_nm")
_UNSEEN_TILT_RAD = 2 * np.pi  # the error bar of tip and tilt, which only move the unknown object


def estimate_scene(
    geometry: Geometry, stack: np.ndarray, earlier: Result | Mapping[str, Any] | None
) -> Result:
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
    start = read_start(earlier, geometry)
    bench, guess = (
        start.bench or Bench(),
        Guess(start.wavefront, _earlier_misfit(earlier) if start.bench else None),
    )
    result, found = _in_window(geometry, stack, window, bench, guess)
    guess = found if result.status == "ok" else guess
    entries: list[dict[str, Any]] = []
    for place, tile in tiles.items():
        announce("Fitting the tiles", len(entries) / len(tiles))
        entries.append({"row": place[0], "column": place[1]} | _tile(geometry, stack, tile, bench, guess))
    return replace(result, tiles=entries)


def _earlier_misfit(earlier: Result | Mapping[str, Any] | None) -> float | None:
    """A scene's state is the bench that it was given. If it was ok, a version and its misfit follow."""
    state = np.asarray(earlier.state if isinstance(earlier, Result) else (earlier or {}).get("state", ()))
    track = state[len(bench_part(state)) :]
    return float(track[1]) if len(track) == 2 and track[0] == _TRACK_VERSION and 0 <= track[1] < 1 else None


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


def _tile(geometry: Geometry, stack: np.ndarray, tile: Window, bench: Bench, guess: Guess) -> dict[str, Any]:
    try:
        result = _in_window(geometry, stack, most_detailed(stack, geometry, tile), bench, guess)[0]
    except InputError as error:  # one tile may be dark, or masked
        return {"region_px": _region_px(tile), "status": "unusable", "warnings": [str(error)]}
    return {"region_px": _region_px(tile), "warnings": result.warnings} | {
        key: getattr(result, key) for key in _TILE_KEYS
    }


def _region_px(window: Window) -> list[int]:
    return [*window.corner[::-1], *window.shape[::-1]]


def _in_window(
    geometry: Geometry, stack: np.ndarray, window: Window, bench: Bench, guess: Guess
) -> tuple[Result, Guess]:
    """The result, and what it hands on to a tile."""
    pixels = geometry.planes * window.shape[0] * window.shape[1]
    check_limit("window_pixels", pixels * 0.9, "choose a smaller region, or use fewer planes")
    announce("Finding the detail", 0.02)
    picture = picture_of(stack, geometry, window)
    found = Search(geometry.keep("scene", lambda: _of_a_point(geometry)), picture, bench).run(guess)
    announce("Restoring the image", 0.9)
    restored = restore(found.trial)
    fit = _as_fit(found, picture, restored)
    wavefront = wavefront_of(Solution(fit), None)
    wavefront.coefficients[:2], wavefront.variance[:2] = 0, _UNSEEN_TILT_RAD**2
    verdict, misfit = judge_scene(found, fit, wavefront), found.trial.weights.misfit
    state = np.append(pack_bench(bench, geometry), [_TRACK_VERSION, misfit] if verdict.status == "ok" else [])
    result = report(fit, wavefront, verdict, state)

    detector = geometry.setup.detector
    bias = len(stack) * (detector.bias or 0.0) if detector and detector.dark is None else 0.0
    meaningless = ["gain", "photons", "jitter_px"] + ["air_nm"] * (geometry.setup.diversity is not None)
    fitted = {key: value for key, value in result.fitted.items() if key not in meaningless}
    result = replace(
        result,
        fitted=fitted | _of_frames(fit, picture),
        measured=np.where(picture.usable, picture.counts - np.float32(bias), np.float32(np.nan)),
        model=restored.frames - np.float32(bias),
        restored=restored.image - np.float32(bias),
    )
    return result, Guess(found.trial.values["wavefront"], misfit)


def _of_a_point(geometry: Geometry) -> Geometry:
    """The same, but that the source's size is left to the object. The bead of a calibration is not there."""
    plain = Geometry(geometry.setup, geometry.whole_stack, geometry.origin_rad)
    plain.source_px = 0.0
    return plain


def _as_fit(found: Found, picture: Picture, restored: Restored) -> SceneFit:
    """In the form that the errors and the report of a spot take. Light is in counts above the darkest."""
    trial, darkest = found.trial, np.quantile(restored.frames[:, ::4, ::4], 0.01)
    frames, signal = restored.frames - np.float32(darkest), picture.counts - np.float32(darkest)
    variance, used = float(np.diag(picture.noise).mean()), picture.usable & trial.likelihood.spectra.counted
    # Only the noise's size is known, and not the gain: this one is large enough to leave just the floor.
    gain = 1e6 * max(float(frames.max()), 1e-30) / variance
    observation = Observation(
        picture.window, picture.frame_shape, signal, variance * gain, gain, gain,
        picture.usable, used, picture.clipped, False, False, 0.0,
    )  # fmt: skip
    return SceneFit(
        observation, trial.likelihood.model, trial.unknowns, trial.held, trial.prior, trial.vector,
        found.covariance, replace(trial.rendered, frames=frames, spots=frames), 0.0, trial.converged,
        misfit_rad=trial.weights.misfit**0.5,
    )  # fmt: skip


def _of_frames(fit: SceneFit, picture: Picture) -> dict[str, Any]:
    """Each frame's drift and brightness, beside those of the first."""
    tilts = fit.values.get("jitter", np.zeros(2 * fit.geometry.planes)).reshape(-1, 2)
    drift_px = picture.shifts[:, ::-1] - 2 / np.pi * tilts * fit.geometry.samplings[::-1]
    return {
        "scene": "extended",
        "region_px": _region_px(picture.window),
        "drift_px": (drift_px - drift_px[0]).tolist(),
        "brightness": np.exp(fit.values["flux"] - fit.values["flux"][0]).tolist(),
    }
