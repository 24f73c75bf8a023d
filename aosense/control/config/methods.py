"""How the wavefront is sensed and corrected."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from aosense.checks import integer_within, number_within, real_array
from aosense.control.config.fields import check_field, one_of, zernike_terms
from aosense.errors import InputError
from aosense.estimation.focus import DITHER_COST, DITHER_COSTS
from aosense.estimation.limits import LIMITS, TIME_LIMITS_S
from aosense.optics.system import Optics

DIVERSITY_SOURCES = ("stage", "mirror")
SCENE_DIVERSITIES = ("defocus", "astigmatism", "stage")
SHARPNESSES = ("contrast", "brightness")


@dataclass(frozen=True, eq=False)
class Planes:
    """`defocus` or `z`, as for `Estimator`.

    source: "stage" or "mirror"; None means the stage if there is one (see `BenchConfig.diversity_source`).
    """

    defocus: Sequence[float] | None = None
    _: KW_ONLY
    z: Sequence[float] | None = None
    source: str | None = None

    def __post_init__(self) -> None:
        if (self.defocus is None) == (self.z is None):
            raise InputError("give the planes as either defocus or z")
        for name in ("defocus", "z"):
            check_field(self, name, lambda value, name: tuple(real_array(value, name, 1, "m").tolist()))
        check_field(self, "source", one_of, DIVERSITY_SOURCES)

    def defocus_m(self, optics: Optics) -> np.ndarray:
        """The Z4 of each plane, however the planes were given."""
        return np.array(self.defocus) if self.z is None else np.array(self.z) * optics.defocus_per_z

    def z_m(self, optics: Optics) -> np.ndarray:
        """The stage travel to each plane, however the planes were given."""
        return np.array(self.defocus) / optics.defocus_per_z if self.z is None else np.array(self.z)


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatorConfig:
    """The `Estimator` arguments of the same names. A `max_noll` of None leaves the choice to the caller.

    diversity: on an extended scene, the mirror's "defocus" or "astigmatism", or the "stage". None means the
        mirror's defocus, unless there is no mirror or [planes] names the stage.
    """

    method: str = "auto"
    max_noll: int | None = None
    fit: Sequence[str] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    scene: str = "point"
    diversity: str | None = None
    time_limit_s: float | None = None

    def __post_init__(self) -> None:
        check_field(self, "diversity", one_of, SCENE_DIVERSITIES)
        check_field(self, "time_limit_s", number_within, *TIME_LIMITS_S, "s")


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopConfig:
    """gain: the share of the measured error that a step corrects.
    leak: the share of the correction that a step forgets.
    modes: Noll indices to correct; None means all that are seen well.
    regularisation: damping of the reconstructor, over the largest singular value.
    target_m: the wavefront to hold, as RMS OPD by Noll index.
    in_focus: a closed loop takes one frame a step, with a dither in place of the defocus.
    dither_cost: the largest share of the Strehl ratio that the dither may cost while the lock holds.
    never_leave_focus: take no stack when the lock is lost.
    sharpen: measure no wavefront, but try each mode for the image's highest "contrast" or "brightness".
    """

    gain: float = 0.7
    leak: float = 0.0
    modes: Sequence[int] | None = None
    regularisation: float = 0.01
    target_m: Mapping[int, float] = field(default_factory=dict)
    in_focus: bool = False
    dither_cost: float = DITHER_COST
    never_leave_focus: bool = False
    sharpen: str | None = None

    def __post_init__(self) -> None:
        for name in ("gain", "leak", "regularisation", "target_m", "dither_cost"):
            if getattr(self, name) is None:
                raise InputError(f"{name} needs a value")
        check_field(self, "gain", number_within, 0.0, 1.5)
        check_field(self, "leak", number_within, 0.0, 1.0)
        check_field(self, "regularisation", number_within, 0.0, 1.0)
        check_field(self, "modes", _modes)
        check_field(self, "target_m", zernike_terms)
        check_field(self, "sharpen", one_of, SHARPNESSES)
        if self.sharpen and self.in_focus:
            raise InputError("give sharpen or in_focus, not both")
        check_field(self, "dither_cost", number_within, *DITHER_COSTS)
        for name in ("in_focus", "never_leave_focus"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r:.60}")


def _modes(value: Any, name: str) -> tuple[int, ...]:
    if not isinstance(value, list | tuple | range) or not value:
        raise InputError(f"{name} must be a list of Noll indices")
    return tuple(sorted({integer_within(noll, f"each of {name}", 2, LIMITS["max_noll"]) for noll in value}))
