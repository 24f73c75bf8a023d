"""Why a command cannot be used now, as a phrase for its tooltip, or "" if it can."""

from aosense_gui.engine.stacks import can_solve_again
from aosense_gui.engine.view import View


def never(view: View) -> str:
    return ""


def busy(view: View) -> str:
    return f"{view.task[0].lower()}{view.task[1:]} comes first, or Stop" if view.task else ""


def _lost(view: View, *kinds: str) -> str:
    return next((f"the {kind} is not connected" for kind in kinds if kind in view.lost), "")


def no_bench(view: View) -> str:
    return busy(view) or ("no bench is open" if view.loop is None else "")


def loop_closed(view: View) -> str:
    return busy(view) or ("open the loop first" if view.closed else "")


def no_camera(view: View) -> str:
    """For work that would blind a closed loop."""
    return no_bench(view) or _lost(view, "camera") or loop_closed(view)


def cannot_aim(view: View) -> str:
    return no_camera(view) or ("a modulator's calibration sets this" if view.corrector == "modulator" else "")


def no_spot(view: View) -> str:
    return cannot_aim(view) or ("an extended scene has no spot" if view.on_sample else "")


def cannot_change_scene(view: View) -> str:
    return cannot_solve_file(view) if can_solve_again(view.reading) else no_bench(view) or loop_closed(view)


def extended(view: View) -> bool:
    """Of the saved stack that is on show, or else of the bench."""
    return view.reading.of_a_scene if view.reading and can_solve_again(view.reading) else view.on_sample


def no_mirror(view: View) -> str:
    missing = view.bench is not None and view.bench.positions is None
    return no_bench(view) or ("the bench has no mirror" if missing else "") or _lost(view, "mirror")


def _cannot_sense(view: View) -> str:
    lost = _lost(view, "camera", "mirror", "stage", "service")
    return no_bench(view) or lost or (view.loop.cannot_measure if view.loop else "")


def _measuring_already(view: View) -> str:
    return loop_closed(view) or ("alignment mode is on" if view.aligning else "")


def cannot_measure(view: View) -> str:
    return _cannot_sense(view) or _measuring_already(view)


def cannot_align(view: View) -> str:
    return _cannot_sense(view) or loop_closed(view)


def cannot_close(view: View) -> str:
    return "" if view.closed else _cannot_sense(view) or (view.loop.cannot_correct if view.loop else "")


def cannot_apply(view: View) -> str:
    if reason := _measuring_already(view) or cannot_close(view):
        return reason
    if view.reading is None or view.reading.file or view.outdated:
        return "measure first"
    if not view.reading.ok:
        return "the estimate cannot be trusted"
    return "" if view.loop and view.loop.can_apply else "measure first"


def cannot_undo(view: View) -> str:
    return no_mirror(view) or ("" if view.loop and view.loop.can_undo else "there is nothing to undo")


def no_best(view: View) -> str:
    return no_mirror(view) or ("" if view.loop and view.loop.best else "no estimate has been ok yet")


def cannot_keep_flat(view: View) -> str:
    has_file = view.config is not None and view.config.path is not None
    return no_mirror(view) or loop_closed(view) or ("" if has_file else "this bench has no file")


def cannot_calibrate(view: View) -> str:
    return no_mirror(view) or _lost(view, "camera", "stage", "service") or loop_closed(view)


def no_calibration(view: View) -> str:
    return "" if view.calibration else "there is no calibration yet"


def cannot_solve_file(view: View) -> str:
    return loop_closed(view) or _lost(view, "service")


def no_stack(view: View) -> str:
    return "" if view.reading and view.reading.frames is not None else "there are no frames on show"


def no_saved_stack(view: View) -> str:
    return cannot_solve_file(view) or (
        "" if getattr(view.reading, "series", None) else "no saved stack is on show"
    )


def no_result(view: View) -> str:
    return "" if view.result else "there is no wavefront yet"


def no_truth(view: View) -> str:
    if view.corrector == "modulator":
        return "the simulator's map is along the panel's axes, and not the camera's"
    return "" if view.bench and view.bench.has_truth else "only a simulated bench knows the truth"


def nothing_lost(view: View) -> str:
    return busy(view) or ("" if view.lost else "everything is connected")


def no_config(view: View) -> str:
    return "" if view.config else "no bench is open"


def no_reading(view: View) -> str:
    return "" if view.reading else "there is no measurement yet"


def cannot_take_reference(view: View) -> str:
    trusted = view.reading is not None and view.reading.ok
    return busy(view) or no_result(view) or ("" if trusted else "the estimate cannot be trusted")


def no_reference(view: View) -> str:
    return busy(view) or ("" if view.reference else "there is no reference yet")


def subtracting(view: View) -> bool:
    return view.reference is not None and view.reference.subtracted


def no_real_mirror(view: View) -> str:
    return no_mirror(view) or ("only a mirror needs this" if view.corrector == "modulator" else "")


def no_modulator(view: View) -> str:
    return (
        no_bench(view)
        or ("" if view.corrector == "modulator" else "the bench has no modulator")
        or no_mirror(view)
    )


def no_calibrated_modulator(view: View) -> str:
    return no_modulator(view) or no_calibration(view)
