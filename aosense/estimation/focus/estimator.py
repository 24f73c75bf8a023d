"""One frame and the mirror's last move in; the wavefront and the next dither out."""

import time
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from math import exp, hypot
from typing import Any, Self

import numpy as np

from aosense.checks import number_within, real_array
from aosense.errors import InputError
from aosense.estimation.copies import changed
from aosense.estimation.detector import Detector
from aosense.estimation.focus import DITHER_COST, DITHER_COSTS
from aosense.estimation.focus.capturing import capture
from aosense.estimation.focus.dither import next_dither_rad
from aosense.estimation.focus.filter import StateSpace, space_for
from aosense.estimation.focus.holding import hold
from aosense.estimation.focus.outcome import WORDING, Outcome
from aosense.estimation.focus.state import State
from aosense.estimation.frames.prepare import as_stack
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.stored import Bench, Earlier, pack_state, state_in, unpack_state
from aosense.estimation.numerics import numerics
from aosense.estimation.progress import Progress, watched_by
from aosense.estimation.result import Result
from aosense.estimation.setup import Setup
from aosense.estimation.verdict.bench import unmapped_rad2
from aosense.estimation.verdict.judge import judge
from aosense.estimation.verdict.report import report
from aosense.estimation.verdict.wavefront import wavefront_of
from aosense.optics.system import Optics

LEAST_NOLL, MOST_NOLL = 11, 231
IN_FOCUS_KEYS = ("optics", "detector", "max_noll", "dither_cost")
IN_FOCUS_ARRAYS = ("pupil", "dark", "flat", "bad_pixels")
_NO_BENCH = Bench()
_UNUSABLE_STATE = "The state is damaged, or is from other settings, so the capture has begun again."
# What the model lacks is alike in every frame, so its effect does not average out. That is the misfit, and
# the ripple that is too fine to have been mapped. About this share of their RMS passes for wavefront.
_MISFIT_AS_WAVEFRONT = 0.5
_USUAL_FINE_RAD = 0.1  # beyond the modes, on a bench of which nothing has been learnt


@dataclass(frozen=True, eq=False)
class InFocusResult(Result):
    """The wavefront in one frame, with whatever dither was on the mirror, and without its turbulence.

    dither_m: the dither for the next frame, in place of the last one, as RMS OPD from Z2.
    locked: whether the estimate follows on from the last. If not, the wavefront is still being captured.
    """

    dither_m: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)
    locked: bool = False

    def to_dict(self) -> dict[str, Any]:
        dither_nm = {str(noll): 1e9 * m for noll, m in enumerate(self.dither_m.tolist(), 2) if m}
        return super().to_dict() | {"locked": self.locked, "next_dither_nm": dither_nm}

    @classmethod
    def from_dict(
        cls, document: Mapping[str, Any], arrays: Mapping[str, np.ndarray] | None = None
    ) -> "InFocusResult":
        result = Result.from_dict(document, arrays)
        try:
            dither_nm = [float(document["next_dither_nm"].get(str(noll), 0)) for noll in result.zernike_nm]
            return cls(**vars(result), dither_m=1e-9 * np.array(dither_nm), locked=bool(document["locked"]))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"not an in-focus result: missing or bad field ({error})") from None


@dataclass(frozen=True, eq=False)
class InFocusEstimator:
    """Follows a wavefront from single frames in focus. Keep it: it caches what it builds.

    max_noll: the last Zernike to fit and report.
    dither_cost: the largest share of the Strehl ratio that the dither may cost while the lock holds.
    """

    optics: Optics
    _: KW_ONLY
    detector: Detector | None = None
    max_noll: int = 66
    dither_cost: float = DITHER_COST

    def __post_init__(self) -> None:
        object.__setattr__(self, "dither_cost", number_within(self.dither_cost, "dither_cost", *DITHER_COSTS))
        if not LEAST_NOLL <= self.setup.max_noll <= MOST_NOLL:
            raise InputError(
                f"in focus, max_noll must be from {LEAST_NOLL} to {MOST_NOLL}, not {self.max_noll}"
            )

    @cached_property
    def setup(self) -> Setup:
        """The same settings, as those of a stack of one plane."""
        return Setup(self.optics, [0.0], detector=self.detector, max_noll=self.max_noll)

    def to_dict(self) -> dict[str, Any]:
        """The settings as the JSON keys of a service request. `setup.arrays()` has the rest."""
        settings = self.setup.to_dict() | {"dither_cost": self.dither_cost}
        return {key: settings[key] for key in IN_FOCUS_KEYS if key in settings}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], arrays: Mapping[str, np.ndarray] | None = None) -> Self:
        """The inverse of `to_dict`."""
        settings = {"max_noll": cls.max_noll, **document, "defocus_m": [0.0]}
        cost = settings.pop("dither_cost", DITHER_COST)
        setup = Setup.from_dict(settings, arrays)
        return cls(setup.optics, detector=setup.detector, max_noll=setup.max_noll, dither_cost=cost)

    def estimate(
        self,
        frame: Any,
        change_m: Any = None,
        start: Earlier = None,
        *,
        progress: Progress | None = None,
    ) -> InFocusResult:
        """`frame` is [y, x] in counts, and `start` is the last frame's result.

        `change_m` is all that the mirror has added to the wavefront since that frame, correction and dither
        together, as RMS OPD from Z2. For the first frame, `start` may be a stack's result or
        `{"state": calibration.bench}`, whose knowledge of the bench is then used.
        """
        began = time.perf_counter()
        stack = _one_frame(frame, self.detector)
        with numerics(), watched_by(progress):
            space, state, notes = self._read(start)
            outcome = _outcome(space, state, stack, self._change_rad(change_m, space))
            result = self._result(outcome, notes)
        return changed(result, seconds=time.perf_counter() - began)

    @cached_property
    def _geometry(self) -> Geometry:
        return Geometry(self.setup)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_geometry"}

    def _read(self, start: Earlier) -> tuple[StateSpace, State | None, list[str]]:
        given = state_in(start)
        is_array = isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype == np.float64
        if not is_array and given is not None and np.size(given):
            raise InputError("the state must be the one-dimensional float64 array of an earlier result")
        bench, state, unusable = unpack_state(given, State, self._geometry)
        space = space_for(self._geometry, bench or _NO_BENCH)
        if unusable or (state and not state.suits(space)):
            return space, None, [_UNUSABLE_STATE]
        return space, state, []

    def _change_rad(self, change_m: Any, space: StateSpace) -> np.ndarray:
        change_rad = np.zeros(space.modes)
        if change_m is not None:
            given = real_array(change_m, "change_m", 1, "m")
            if np.abs(given).max() > 1e-4:
                raise InputError(f"change_m reaches {np.abs(given).max():g} m: it must be in metres")
            if len(given) > space.modes:
                raise InputError(
                    f"change_m runs to Z{len(given) + 1}, beyond max_noll, which is {self.max_noll}"
                )
            change_rad[: len(given)] = given * (1e9 / space.geometry.nm_per_rad)
        return space.geometry.as_modelled(change_rad, change=True)

    def _result(self, outcome: Outcome, notes: list[str]) -> InFocusResult:
        space, filtered, newest = outcome.space, outcome.filtered, outcome.posterior.fit
        nm_per_rad, state = space.geometry.nm_per_rad, outcome.state
        vector = filtered.mean[:-1].copy()
        vector[:2] = newest.vector[:2]  # The spot's place is that in this frame.
        vector[space.light] = newest.vector[space.light]
        covariance = filtered.covariance[:-1, :-1].copy()
        fine_rad = unmapped_rad2(newest) ** 0.5 if space.bench.stacks else _USUAL_FINE_RAD
        misfit_rad = hypot(fine_rad, max(state.hyper.misfit_rad, newest.unexplained_rad))
        further = (_MISFIT_AS_WAVEFRONT * misfit_rad) ** 2 * space.drift_shares + space.padded(
            outcome.spread_rad
        ) ** 2
        covariance.ravel()[:: space.size + 1] += further[:-1]
        fit = newest.with_posterior(vector, covariance / newest.dispersion)
        wavefront = wavefront_of(fit)
        verdict = judge(changed(outcome.posterior, fit=fit), wavefront, outcome.findings, WORDING)
        fields = vars(report(fit, wavefront, verdict, pack_state(space.bench, state, space.geometry)))
        drift_rad, turbulence_rad = state.hyper.motion
        fields["method"], fields["warnings"] = "in_focus", verdict.warnings + notes
        if not space.bench.stacks:  # Ripple that has not been mapped shows only as a misfit.
            fields["strehl"] *= exp(-(state.hyper.misfit_rad**2))
        fields["fitted"] |= {
            "drift_nm": drift_rad * nm_per_rad,
            "air_nm": turbulence_rad * nm_per_rad,
            "mirror_gain": filtered.gain,
        }
        dither_rad = next_dither_rad(space, outcome, self.dither_cost)[: self.max_noll - 1]
        return InFocusResult(
            **fields, dither_m=dither_rad * (1e-9 * nm_per_rad), locked=state.lock is not None
        )


def _one_frame(frame: Any, detector: Detector | None) -> np.ndarray:
    try:
        shape = np.shape(frame)
    except ValueError:
        raise InputError("the frame must be a rectangular array of numbers") from None
    if len(shape) < 2 or any(size != 1 for size in shape[:-2]):
        raise InputError(f"in focus, give one frame as [y, x], not an array of shape {shape}")
    return as_stack(frame, 1, detector)


def _outcome(space: StateSpace, state: State | None, stack: np.ndarray, change_rad: np.ndarray) -> Outcome:
    if state and state.lock and state.camera.frame_shape == stack.shape[2:]:
        try:
            if outcome := hold(space, state, state.lock, stack, change_rad):
                return outcome
        except np.linalg.LinAlgError:
            pass  # A state's covariance is not trusted to be one.
    return capture(space, state, stack, change_rad)
