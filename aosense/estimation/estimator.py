"""Frames in, wavefront out."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from aosense.errors import InputError
from aosense.estimation.beads.choice import choose
from aosense.estimation.beads.field import estimate_field, first_window
from aosense.estimation.copies import changed
from aosense.estimation.frames.counts import UNWRAPPED, unwrapped
from aosense.estimation.frames.focus import focus_origin_rad
from aosense.estimation.frames.prepare import as_stack, prepare
from aosense.estimation.frames.window import Window, least_width
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.stored import Earlier, pack_bench
from aosense.estimation.limits import LIMITS, check_limit
from aosense.estimation.numerics import numerics
from aosense.estimation.points.conclusion import concluded, tracked
from aosense.estimation.points.many import bench_from
from aosense.estimation.points.named import check_method
from aosense.estimation.points.resuming import resume
from aosense.estimation.points.track import read_start
from aosense.estimation.progress import OutOfTime, Progress, deadline_in, time_is_up, watched_by
from aosense.estimation.result import Result
from aosense.estimation.scene.detail import IS_A_SCENE, MAY_BE_A_SCENE, looks_extended, may_be_extended
from aosense.estimation.scene.estimate import estimate_scene
from aosense.estimation.setup import Setup

_SEARCHING_SHARE = 0.9  # of the time limit. The rest is for the step that is under way, and the report.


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
    time_limit: seconds, by which an estimate ends with the best that it has. If its search was cut short, the
        status is "out_of_time".
    """

    def estimate(
        self,
        frames: Any,
        start: Earlier = None,
        *,
        progress: Progress | None = None,
    ) -> Result:
        """`frames` is [plane, y, x] in counts, or [repeat, plane, y, x]. NaN pixels are left out.

        `start` is an earlier result to track from. A stale one costs nothing but time.
        `progress(doing, fraction)` is called about ten times a second. Raise from it to cancel.
        """
        began = time.perf_counter()
        stack, notes = as_stack(frames, self.planes, self.detector), []
        with numerics(), watched_by(progress), deadline_in(_SEARCHING_SHARE * self.time_limit):
            if (signed := unwrapped(stack)) is not None:
                stack, notes = signed, [UNWRAPPED]
            if self.scene == "extended":
                result = estimate_scene(self._geometry, stack, start)
            else:
                result = self._of_points(stack, start)
        return changed(result, warnings=result.warnings + notes, seconds=time.perf_counter() - began)

    def learn_bench(self, stacks: Sequence[Any], starts: Sequence[Earlier] | None = None) -> np.ndarray:
        """The bench that several stacks of a point show together, as `Result.bench` has it for one.

        Each may have another wavefront, and a start as for `estimate`. What the first start knows of the
        bench is added. The array is empty if no stack can be trusted, or if the time limit is reached.
        """
        if self.scene != "point" or not len(stacks) or (starts is not None and len(starts) != len(stacks)):
            raise InputError(
                "the bench is learnt from stacks of a point, with one start for each or with none"
            )
        checked = [as_stack(frames, self.planes, self.detector) for frames in stacks]
        with numerics(), deadline_in(self.time_limit), suppress(OutOfTime):
            geometry = self._geometry_for(checked[0])
            known = [read_start(each, geometry) for each in starts or [None] * len(stacks)]
            if bench := bench_from(geometry, checked, known):
                return pack_bench(bench, geometry)
        return np.empty(0)

    def _of_points(self, stack: np.ndarray, earlier: Earlier) -> Result:
        geometry = self._geometry_for(stack)
        start = read_start(earlier, geometry)
        check_method(geometry)
        if followed := tracked(geometry, stack, start):
            return followed
        if self.spot is None and looks_extended(stack, geometry):
            raise InputError(IS_A_SCENE)
        (window, spots, chosen), result = choose(stack, geometry), None
        if window is not None:
            geometry = geometry if self.spot is None else self._geometry_for(stack, window)
            observation, start = (
                prepare(stack, geometry, window),
                read_start(earlier, geometry)._replace(track=None),
            )
            check_method(geometry, observation)
            result = concluded(resume(geometry, observation, start), start)
            if result.status in ("poor_fit", "truncated") and may_be_extended(stack, geometry):
                result = replace(result, warnings=[*result.warnings, MAY_BE_A_SCENE])
            if result.status == "ok" or not chosen or time_is_up():
                return result
        assert spots is not None
        geometry = self._geometry_for(stack, first_window(geometry, stack, spots, chosen))
        field = estimate_field(geometry, stack, spots, chosen, read_start(earlier, geometry))
        return (
            field if result is None or (field.status == "ok" and field.fitted["beads_used"] > 1) else result
        )

    def _geometry_for(self, stack: np.ndarray, window: Window | None = None) -> Geometry:
        """The model counts the planes from near the focus, which a stage's own readings need not."""
        first = self._geometry
        origin_rad = first.origin_rad if self.z is None else focus_origin_rad(stack, first, window)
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
