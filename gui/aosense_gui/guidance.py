"""The one line under the toolbar: what is wrong, what is running, or what to do next."""

import time
from math import hypot
from typing import NamedTuple

from aosense_gui import rules
from aosense_gui.engine.journal import sentence
from aosense_gui.engine.phrases import CHOOSE_SCENE
from aosense_gui.engine.view import Level, View
from aosense_gui.wording import verdict

_NEWS_LASTS_S = 8.0
_FAR_LAMBDA_D = 4.0


class Advice(NamedTuple):
    """invite: the command to light up. button: the command to offer in the line. progress: -1 if unknown."""

    text: str
    level: Level = "info"
    invite: str = ""
    button: str = ""
    progress: float | None = None
    can_cancel: bool = False


def advise(view: View) -> Advice:
    advice = _most_pressing(view)
    if CHOOSE_SCENE in advice.text and not rules.cannot_change_scene(view):
        advice = advice._replace(button="scene")
    return advice


def _most_pressing(view: View) -> Advice:
    if view.question is not None:
        return Advice(f"Waiting for you: {view.question.text}", "warning")
    if view.task:
        return _running(view.task, view)
    if view.lost:
        kind, why = next(iter(view.lost.items()))
        headline = "The bench did not open." if kind == "bench" else f"Lost the {kind}."
        state, safe = view.loop, ""
        if state and state.lost and state.command is not None and "mirror" not in state.lost:
            safe = f" The {view.corrector} {'holds its shape' if state.fault else 'is in its safe state'}."
        return Advice(f"{headline} {sentence(why)}{safe}", "error", button="reconnect")
    if view.solving:
        return _running("Correcting" if view.closed else "Aligning" if view.aligning else "Measuring", view)
    if (message := view.message) is not None:
        # A problem stays until the operator acts.
        if message.level in ("warning", "error"):
            return Advice(message.text, message.level, button="dismiss")
        if time.time() - message.time < _NEWS_LASTS_S:
            return Advice(message.text, message.level)
    if view.slow:
        return Advice("Measuring…" if view.remeasuring else "Waiting for the bench…", progress=-1.0)
    return _next_step(view)


def _running(task: str, view: View) -> Advice:
    """A job with steps of its own keeps the bar, and a solve within it adds only its words."""
    steps = [step for step in (view.progress, view.solving) if step]
    text = ": ".join([task, *(doing for doing, _ in steps if doing and not task.startswith(doing))])
    # An empty bar would look stuck.
    share = steps[0][1] if steps and steps[0][1] else -1.0
    return Advice(f"{text}…", progress=share, can_cancel=True)


def _next_step(view: View) -> Advice:
    state, reading = view.loop, view.reading
    if reading is not None and not reading.ok and reading.sharpness is None and not view.outdated:
        _, headline, sentences = verdict(reading)
        holding = f"The loop holds the {view.corrector} still. " if view.closed else ""
        origin = f"{reading.file}: " if reading.file else ""
        return Advice(f"{origin}{holding}{headline}. {' '.join(sentences)}", "warning")
    if reading is not None and reading.file:
        bench = " Press Measure to go back to the bench." if state and not state.cannot_measure else ""
        if reading.warnings:
            return Advice(" ".join([f"{reading.file}:", *map(sentence, reading.warnings)]), "warning")
        return Advice(f"Showing {reading.file}, from a file.{bench}")
    if state is None:
        if view.settled is None:
            return Advice("")
        return Advice("Open a bench, or drop a saved stack on this window.", button="open_bench")
    if view.on_sample and (view.closed or view.aligning):
        doing = "The loop is closed" if view.closed else "Aligning"
        return Advice(
            f"{doing} on the sample: {state.frames_taken} frames so far. Press STOP once it is sharp.", "good"
        )
    if view.closed:
        target = " on the reference" if view.holds_reference else " on the Shape panel's target"
        target = ", in focus" * state.settings.in_focus + target * bool(state.settings.target_m)
        return Advice(
            f"The loop is closed{target}. STOP, or Esc, opens it and holds the {view.corrector}'s shape.",
            "good",
        )
    if view.aligning:
        return Advice(f"Alignment mode: measuring continuously. No correction goes to the {view.corrector}.")
    if state.settings.sharpen and not rules.cannot_close(view):
        return Advice("Press Close loop to sharpen the image, mode by mode.", invite="loop")
    if state.command is not None and state.calibration is None:
        if view.on_sample:
            return Advice(
                "Calibrate first. That needs one bead in view, in place of the sample.", invite="calibrate"
            )
        if state.cannot_measure and state.planes.source == "mirror":
            text = (
                f"Calibrate first. The {view.corrector} makes the defocus here, "
                "so Measure and Align need that too."
            )
        else:
            also = (
                sentence(state.cannot_measure) if state.cannot_measure else "Measure and Align work already."
            )
            text = f"Calibrate the {view.corrector} before correcting. {also}"
        return Advice(text, invite="calibrate")
    if state.cannot_measure:
        return Advice(sentence(f"Nothing can be measured: {state.cannot_measure}"), "warning")
    if _far_off_centre(view):
        return Advice(
            "The spot is far from the region's centre, and a correction would spend "
            f"the {view.corrector}'s range on moving it. Find spot centres the region.",
            "warning",
        )
    if view.preview is not None:
        return Advice(
            f"Preview: this correction should bring the Strehl ratio to {view.preview.strehl:.3f}. "
            "Nothing has been sent.",
            invite="apply",
        )
    if reading is None:
        spared = " Live is off, to spare the sample." * (view.on_sample and not view.watching)
        return Advice(f"Ready. Press Measure to see the wavefront.{spared}", invite="measure")
    if state.command is None:
        return Advice("Measure again, or press Align to measure continuously.")
    if state.channels is not None and state.channels["correction"].any():
        return Advice(
            f"A correction is on the {view.corrector}. Press Close loop to keep correcting.", invite="loop"
        )
    if rules.cannot_apply(view):
        return Advice("Press Measure to see the wavefront as it is now.", invite="measure")
    return Advice("Press Apply correction to flatten this wavefront, or Preview it first.", invite="apply")


def _far_off_centre(view: View) -> bool:
    state, result, spot = view.loop, view.result, view.picture.spot if view.picture else None
    if not (state and state.calibration and result and spot and view.config):
        return False
    x, y, width, height = state.region
    distance = hypot(spot.x - x - (width - 1) / 2, spot.y - y - (height - 1) / 2)
    corrects_tilt = state.settings.modes is None or min(state.settings.modes) < 4
    return corrects_tilt and distance > _FAR_LAMBDA_D * view.config.optics.pixels_per_lambda_d
