"""The commands that measure, and those that move the mirror."""

from collections.abc import Callable

from aosense.control.loop import Loop
from aosense_gui import rules
from aosense_gui.commands.base import Command, Reach
from aosense_gui.engine import scenes, tasks


def _move(work: Callable[[Loop], object], note: str) -> Callable[[Reach], None]:
    return lambda w: tasks.move(w.session, work, note)


def _align(w: Reach) -> None:
    tasks.align(w.session, not w.view.aligning)
    if not w.view.aligning:
        w.docks.bring_up("Alignment")


def _stop(w: Reach) -> None:
    view = w.view
    w.session.stop()
    if view.task or view.closed or view.aligning or view.remeasuring or view.settled is None:
        mirror = (
            f" The {view.corrector} holds its shape." if view.loop and view.loop.command is not None else ""
        )
        stage = " Check where the stage is." if view.bench and view.bench.manual_stage else ""
        w.session.say(f"Stopped.{mirror}{stage}")


BENCH_COMMANDS = {
    "measure": Command(
        "Measure",
        "Take one stack and solve it",
        lambda w: tasks.measure(w.session),
        rules.cannot_measure,
        "F5",
    ),
    "align": Command(
        "Align",
        "Measure continuously, and send no correction to the {corrector}",
        _align,
        rules.cannot_align,
        "F6",
        is_on=lambda view: view.aligning,
    ),
    "preview": Command(
        "Preview",
        "Show the correction and its predicted Strehl ratio, and send nothing",
        lambda w: tasks.preview(w.session, w.view.preview is None),
        rules.cannot_apply,
        "F7",
        is_on=lambda view: view.preview is not None,
    ),
    "apply": Command(
        "Apply correction",
        "Correct the measured wavefront, once",
        _move(Loop.apply, "Applied a correction"),
        rules.cannot_apply,
        "F8",
    ),
    "undo": Command(
        "Undo",
        "Take back the last change of the {corrector}, or the whole closed run",
        _move(Loop.undo, "Undid the last change"),
        rules.cannot_undo,
        "Ctrl+Z",
    ),
    "loop": Command(
        "Close loop",
        "Measure and correct continuously, or end that",
        lambda w: tasks.set_loop(w.session, not w.view.closed),
        rules.cannot_close,
        "F9",
        is_on=lambda view: view.closed,
    ),
    "flat": Command(
        "Flat",
        "Open the loop, and leave only the loaded flat on the {corrector} (zero, if none is loaded)",
        _move(Loop.go_flat, "Went to the flat"),
        rules.no_mirror,
        "Ctrl+F",
    ),
    "zero": Command(
        "Zero",
        "Open the loop, and send zero to every actuator. That is at rest, but not optically flat",
        _move(Loop.go_zero, "Went to zero"),
        rules.no_mirror,
        "Ctrl+0",
    ),
    "relax": Command(
        "Relax",
        "Open the loop, swing the {corrector} to and fro to shake out its hysteresis, and go to the flat",
        _move(Loop.relax, "Relaxed the mirror"),
        rules.no_real_mirror,
    ),
    "best": Command(
        "Go to best shape",
        "Open the loop, and return to the best shape that was measured",
        _move(Loop.go_best, "Went to the best shape"),
        rules.no_best,
        short="Go to",
    ),
    "stop": Command(
        "STOP",
        "End whatever is running, and open the loop. The {corrector} holds its shape",
        _stop,
        key="Esc",
    ),
    "calibrate": Command(
        "Calibrate…",
        "Measure how the {corrector} moves the wavefront",
        lambda w: w.docks.bring_up("Calibration"),
        rules.cannot_calibrate,
        "Ctrl+K",
    ),
    "auto_exposure": Command(
        "Auto exposure",
        "Find the exposure at which the corrected spot will fill about 70 % of the range",
        lambda w: tasks.auto_exposure(w.session),
        rules.cannot_aim,
        "Ctrl+E",
        "Auto",
    ),
    "dark": Command(
        "Take a dark",
        "Measure the camera without light, at this exposure and region",
        lambda w: tasks.take_dark(w.session),
        rules.no_camera,
        "Ctrl+D",
        "Take",
    ),
    "live": Command(
        "Live view",
        "Take frames for the screen between measurements. Switch it off to spare a sample that bleaches",
        lambda w: setattr(w.session, "watching", not w.session.watching),
        short="Live",
        is_on=lambda view: view.watching,
    ),
    "find_spot": Command(
        "Find spot",
        "Search the whole sensor, and centre a region on the spot",
        lambda w: tasks.find_spot(w.session),
        rules.no_spot,
    ),
    "scene": Command(
        "Extended scene",
        "Sense on an object with detail, such as cells, in place of a point or beads",
        lambda w: scenes.set_scene(w.session, "point" if rules.extended(w.view) else "extended"),
        rules.cannot_change_scene,
        is_on=rules.extended,
    ),
    "whole_sensor": Command(
        "Whole sensor",
        "Read the whole sensor. Drag the frame's corners to choose a region again",
        lambda w: w.session.request(lambda loop: loop.set_region(None), key="region"),
        rules.no_camera,
        short="Whole",
    ),
    "reconnect": Command(
        "Reconnect",
        "Open again what was lost",
        lambda w: tasks.reconnect(w.session),
        rules.nothing_lost,
        "Ctrl+R",
    ),
}
