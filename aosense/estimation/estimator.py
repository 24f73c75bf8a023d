"""Frames in, wavefront out."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from aosense.estimation.fit.named import as_fit, check_method, run_method
from aosense.estimation.fit.posterior import Solution
from aosense.estimation.fit.resuming import resume
from aosense.estimation.fit.tracking import follow, read_start
from aosense.estimation.frames.counts import UNWRAPPED, unwrapped
from aosense.estimation.frames.focus import focus_origin_rad
from aosense.estimation.frames.prepare import as_stack, prepare
from aosense.estimation.frames.window import least_width
from aosense.estimation.geometry import Geometry
from aosense.estimation.limits import LIMITS, check_limit
from aosense.estimation.numerics import numerics
from aosense.estimation.progress import Progress, announce, watched_by
from aosense.estimation.result import Result
from aosense.estimation.setup import Setup
from aosense.estimation.verdict.judge import judge, refereed
from aosense.estimation.verdict.report import report
from aosense.estimation.verdict.state import state_of
from aosense.estimation.verdict.wavefront import wavefront_of


class Estimator(Setup):
    """Recovers the pupil's phase from stacks taken with one set-up. Keep it: it caches what it builds.

    Give the planes as `defocus` (the Z4 added to each, as RMS OPD) or as `z` (stage positions), and/or as
    `diversity` (known OPD maps [plane, y, x] whose sides touch the pupil, or one {Noll index: RMS OPD} for
    each plane). Lengths are in metres.

    method: "auto", or one algorithm by name, with its `options`.
    max_noll: the last Zernike to report.
    fit: terms to fit even if the residuals do not ask for them: "amplitude", "sampling", "source_size",
        "defocus_scale", "defocus_shape", and "pixels" for the finest maps of phase and amplitude.
    spot: (x, y) in pixels, to fit only the spot nearest to that place, and not all of a field's beads.
    scene: "point", or "extended" for an unknown object such as a cell. A scene may have a `region` to fit,
        as (x, y, width, height) in pixels, and a number of `tiles` a side, each with its own wavefront.
    """

    def estimate(
        self,
        frames: Any,
        start: Result | Mapping[str, Any] | None = None,
        *,
        progress: Progress | None = None,
    ) -> Result:
        """`frames` is [plane, y, x] in counts, or [repeat, plane, y, x]. NaN pixels are left out.

        `start` is an earlier result to track from. A stale one costs nothing but time.
        `progress(doing, fraction)` is called about ten times a second. Raise from it to cancel.
        """
        began = time.perf_counter()
        stack, notes = as_stack(frames, self.planes), []
        with numerics(), watched_by(progress):
            if (signed := unwrapped(stack)) is not None:
                stack, notes = signed, [UNWRAPPED]
            result = _estimate(self._geometry_for(stack), stack, start)
        return replace(result, warnings=result.warnings + notes, seconds=time.perf_counter() - began)

    def _geometry_for(self, stack: np.ndarray) -> Geometry:
        """The model counts the planes from near the focus, which a stage's own readings need not."""
        first = self._geometry
        origin_rad = first.origin_rad if self.z is None else focus_origin_rad(stack, first)
        if origin_rad == first.origin_rad:
            return first
        last = vars(self).get("_refocused")
        if last is None or last.origin_rad != origin_rad:
            last = vars(self)["_refocused"] = _checked(Geometry(self, origin_rad=origin_rad))
        return last

    @cached_property
    def _geometry(self) -> Geometry:
        check_limit("planes", self.planes, "use fewer planes")
        geometry = Geometry(self)
        middle_rad, span_rad = float(np.median(geometry.defocus_rad)), float(np.ptp(geometry.defocus_rad))
        far = abs(middle_rad) > 3 * span_rad > 0 or least_width(geometry) + 26 > LIMITS["pupil_samples"]
        return _checked(Geometry(self, origin_rad=middle_rad) if self.z is not None and far else geometry)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


def _checked(geometry: Geometry) -> Geometry:
    samples = least_width(geometry) + 26
    check_limit("pupil_samples", samples, "check the units of the defocus, or leave out the outer planes")
    return geometry


def _estimate(geometry: Geometry, stack: np.ndarray, earlier: Result | Mapping[str, Any] | None) -> Result:
    start, named = read_start(earlier, geometry), geometry.setup.method != "auto"
    check_method(geometry)
    solution = follow(geometry, stack, start.bench, start.track) if start.bench and start.track else None
    if solution is None:
        observation = prepare(stack, geometry)
        check_method(geometry, observation)
        start = replace(start, track=None)
        solution = resume(geometry, observation, start)

    wavefront = wavefront_of(solution, start.track)
    fit, verdict = solution.fit, judge(solution, wavefront)
    state = state_of(solution, wavefront, verdict.right_valley, start)
    if named:
        announce(f"Running {geometry.setup.method}", 0.85)
        fit = as_fit(run_method(fit), fit)
        verdict, wavefront = refereed(wavefront_of(Solution(fit), None), wavefront, verdict, geometry)
    return report(fit, wavefront, verdict, state)
