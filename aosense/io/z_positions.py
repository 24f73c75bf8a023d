"""Where a stack's planes are, from the readings and the step that its file records.

A reading for each plane is used as it is, however uneven. Readings with no unit, or with one that is wrong
by a factor of a thousand or a million, are scaled to agree with the step. Readings that never change, repeat
or are missing give way to the step, in their direction if they have one. Of a step without a sign, z is
assumed to rise along the stack.
"""

import numpy as np

from aosense.io.formats.base import Header
from aosense.units import format_length

_OTHER_WAY = "every even mode has the opposite sign: give --reverse-z."
ASSUMED_DIRECTION = (
    "The direction of z is assumed: it was taken to rise from the first plane to the last. "
    f"If it fell, {_OTHER_WAY}"
)
_STAGE_DIRECTION = (
    "A higher reading was taken to put the sample, or the camera, further from the lens. "
    f"If this stage counts the other way, {_OTHER_WAY}"
)
_WRONG_UNITS = (1e-6, 1e-3, 1e3, 1e6)
_LEAST_TRAVEL_M = 1e-12


def settle_planes(header: Header, readings_m: np.ndarray) -> None:
    """Put `z` or `z_step` in the header's settings, with a remark on what that rests on.

    readings_m: [plane] or [repeat, plane], NaN where the file has none.
    """
    if "z" in header.settings or "defocus" in header.settings:
        header.settings.pop("z_step", None)
        return
    rows = readings_m.reshape(-1, readings_m.shape[-1])
    # A stage may drift from one repeat to the next, while its steps stay the same.
    z_m = rows[0, 0] + (rows - rows[:, :1]).mean(axis=0) if np.isfinite(rows).all() else rows[0]
    step_m = header.settings.pop("z_step", None)
    unit_remark = header.remarks.pop("z", "")
    if len(z_m) < 2:
        return
    known = z_m[np.isfinite(z_m)]
    moved = len(known) > 1 and np.ptp(known) > _LEAST_TRAVEL_M
    if moved and len(known) == len(z_m) and not (step_m and _too_coarse(z_m, step_m)):
        z_m, remark = _in_step_with(z_m, step_m, unit_remark)
        # As with an even step, z = 0 is the middle of the stack. The stage's own zero may be far away.
        header.z_origin_m = float(f"{np.median(z_m):.12g}")
        header.settings["z"] = [round(float(z) - header.z_origin_m, 15) + 0.0 for z in z_m]
        ends = f"from {_text(z_m[0])} to {_text(z_m[-1])}"
        ends += f", and z is counted from {_text(header.z_origin_m)}" * (
            abs(header.z_origin_m) > _LEAST_TRAVEL_M
        )
        header.remarks["z"] = f"The planes' positions are the file's, {ends}. {remark}{_STAGE_DIRECTION}"
    elif step_m and moved:
        header.settings["z_step"] = float(np.copysign(step_m, known[-1] - known[0]))
        header.remarks["z_step"] = (
            "The file's stage readings are incomplete, so its z step was used, in their direction. "
            + _STAGE_DIRECTION
        )
    elif step_m:
        header.settings["z_step"] = step_m
        falls = f"The file says that z falls along the stack. {_STAGE_DIRECTION}"
        header.remarks["z_step"] = falls if step_m < 0 else ASSUMED_DIRECTION
    elif moved:
        header.notes.append("The file has stage readings for only some planes, so they were not used.")


def _too_coarse(z_m: np.ndarray, step_m: float) -> bool:
    """Whether the stage went the whole way, while some readings repeat: they were rounded, or came late."""
    steps = np.ptp(z_m) / abs(step_m)
    return bool((np.diff(z_m) == 0).any() and abs(steps - (len(z_m) - 1)) < 0.25 * len(z_m))


def _in_step_with(z_m: np.ndarray, step_m: float | None, unit_remark: str) -> tuple[np.ndarray, str]:
    """The readings, in the unit that the nominal step bears out, and a sentence on any doubt."""
    usual_m = float(np.median(np.diff(np.unique(z_m))))
    if step_m is None:
        return z_m, unit_remark and f"{unit_remark} Micrometres were assumed. "
    if abs(usual_m / abs(step_m) - 1) < 0.1:
        return z_m, ""
    for factor in _WRONG_UNITS:
        if abs(factor * usual_m / abs(step_m) - 1) < 0.1:
            return factor * z_m, f"Their unit was taken from its z step of {_text(abs(step_m))}. "
    if unit_remark:
        return z_m * abs(step_m) / usual_m, f"{unit_remark} They were scaled to its z step. "
    return z_m, f"They are {_text(usual_m)} apart, so its z step of {_text(abs(step_m))} was not used. "


def _text(length_m: float) -> str:
    return format_length(float(f"{length_m:.7g}"))
