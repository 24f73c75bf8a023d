"""One run over any sensor and any corrector: each step is measured, checked, and only then corrected."""

import time
from dataclasses import replace

import numpy as np

from aosense.control.faults import (
    CorrectorFault,
    DeafCorrector,
    Diverged,
    Fault,
    FrozenCamera,
    Miscalibrated,
    NoEstimate,
    NoLight,
    OutOfStroke,
    ReversedCorrector,
    SaturatedCamera,
)
from aosense.control.records import Step
from aosense.control.run.first_order import require_first_order
from aosense.control.run.response import Response, tilt_response
from aosense.control.run.verification import Verifier
from aosense.control.run.watchdog import Watchdog
from aosense.control.sensors.exposure import NO_LIGHT, clipped_share, is_dark
from aosense.control.sensors.sensor import Sensor
from aosense.estimation.copies import changed

# Ever more, so that a bench that is only restless is seldom disturbed.
_RELAPSES_BEFORE_TESTS = (3, 10, 100)
_CALM_STEPS = 20


class Run:
    """With no corrector, it only measures.

    fault: what ended the run. reason: the same in words, with where the corrector went.
    """

    def __init__(self, sensor: Sensor) -> None:
        self.sensor, self._controller, self._bench = sensor, sensor.controller, sensor.bench
        self._mirror = mirror = self._bench.mirror
        self.fault: Fault | None = None
        self.reason, self._doubts, self._tried_calibrated_shape = "", 0, False
        # Corrections: the one at the start, and the last that was made while the corrector was seen to work.
        self._began_with = self._verified = mirror.channels["correction"] if mirror else np.zeros(0)
        self._is_verified = self._is_distorted = False
        self._relapses, self._calm_steps = 0, 0
        self._waiting: Step | None = None
        self.start_afresh()

    def start_afresh(self) -> None:
        """A change that the operator asked for is neither a fault nor a thing to take back."""
        self.watchdog = Watchdog(self._controller)
        self._verifier = Verifier(self._controller) if self._controller.calibration else None
        self._latest: Step | None = None

    def step(self, correct: bool) -> Step:
        """Without `correct` this is the run's last word, so a doubtful stack is taken again at once."""
        waiting, self._waiting = self._waiting, None
        if correct and waiting is not None:
            self._move(waiting)
        step = self.measure(last=not correct)
        while not (correct or step.trusted or step.dither is not None or self.fault):
            step = self.measure(last=True)
        if self.fault is None and self._mirror is not None:
            step = self.correct(step) if correct else self._no_worse(step)
        if self.fault is not None or not correct:
            self._bench.set_dither(None)
        elif (successor := self.sensor.successor(step, self._doubts)) is not self.sensor:
            self.sensor, self._doubts, self._waiting = successor, 0, None
            successor.forget()
            if step.trusted:  # The two sensors' errors cannot be compared.
                self.start_afresh()
        return step

    def correct(self, step: Step) -> Step:
        if self.sensor.is_ahead:  # The corrector keeps the shape of the frame that the next step reports.
            self._waiting = step
        else:
            self._move(step)
        mirror = self._bench.require_mirror()
        return changed(step, applied=True, clipped=int(mirror.clipped.sum())) if step.trusted else step

    def _move(self, step: Step) -> None:
        mirror, began = self._bench.require_mirror(), time.perf_counter()
        command = self.sensor.next_command(step) if step.trusted else mirror.held
        dither = self.sensor.next_dither(step)
        self._bench.seconds["control"] += time.perf_counter() - began
        self._bench.check_stop()
        self._controller.hold(command, dither)
        if self._is_verified:
            self._verified = mirror.channels["correction"]

    # Measuring and checking

    def measure(self, last: bool = False) -> Step:
        """A checked step, after which the conditions are mended. A fault opens the run."""
        step, began = None, time.time()
        try:
            step = self.check(last)
            return self._after_trust(step) if step.trusted else self._after_doubt(step)
        except Fault as fault:
            if step is None or isinstance(fault, CorrectorFault | FrozenCamera):
                # What was estimated from such frames is not to be trusted, whatever its status.
                step = self.sensor.step_of(began, self._bench.last_pixels[None], note=str(fault))
            return self._open(fault, step)

    def check(self, last: bool, retake: bool = True) -> Step:
        """Measure. If anything hints that the frames do not follow the corrector, test both."""
        step, moved = self.sensor.measure(last)
        step, followed = self._verifier.check(step) if self._verifier else (step, None)
        relapsing = self._count_doubts(step)
        self._is_verified = bool(moved or followed) and followed is not False
        lost = self._doubts in (self.sensor.doubts_before_test, self.sensor.patience)
        if moved is False or followed is False or lost or relapsing:
            response = self.test()
            if response.lag and retake:
                remedy = (
                    f"the camera is late, so {self._bench.stale_frames} frames are dropped after each move"
                )
                return replace(self.check(last, retake=False), remedy=remedy)
            # Alone, a distortion proves little: a sheet's tilt is far from pure.
            self._is_distorted |= response.distorted
            if self._is_distorted and (moved is False or relapsing or self._doubts == self.sensor.patience):
                raise self._distortion()
            if followed is False and self._verifier is not None:
                self._verifier.test(self.sensor)
        return step

    def _count_doubts(self, step: Step) -> bool:
        """Returns whether trust has been won and lost again so often that a test is due."""
        relapse = not step.trusted and self._calm_steps > 0
        self._doubts, self._calm_steps = (0, self._calm_steps + 1) if step.trusted else (self._doubts + 1, 0)
        self._relapses += relapse
        if self._calm_steps == _CALM_STEPS:
            self._relapses, self._is_distorted = 0, False
        return relapse and self._relapses in _RELAPSES_BEFORE_TESTS

    def test(self) -> Response:
        """Raise a fault if the corrector is broken. A camera that is late is allowed for from here on."""
        bench, calibration = self._bench, self._controller.calibration
        if self._mirror is None:
            return Response()
        if bench.modulator and calibration and bench.sensing.scene == "point":
            require_first_order(bench, calibration)
        response = tilt_response(self._controller)
        self.sensor.forget()
        if response.lag:
            bench.note_lag(response.lag)
            self._controller.latest, self._doubts = None, 0
            self.start_afresh()
        return response

    def _distortion(self) -> Miscalibrated:
        return Miscalibrated(self._bench.corrector_kind, "a test tilt did not just move the image")

    def _after_trust(self, step: Step) -> Step:
        self._latest = step
        fault = self.watchdog.check(step) if self._mirror else None
        if fault is None:
            return changed(step, remedy=step.remedy or self.sensor.maintain(step))
        # A broken corrector or a late camera does the same to the beam.
        if (response := self.test()).lag:
            return self.measure(last=True)
        if isinstance(fault, Diverged) and self._verifier is not None and step.dither is None:
            self._verifier.test(self.sensor)
        raise self._distortion() if response.distorted and isinstance(fault, Diverged) else fault

    def _after_doubt(self, step: Step) -> Step:
        bench, dark = self._bench, is_dark(self._bench, step.frames)
        if self._doubts >= self.sensor.patience:
            trouble = self.sensor.trouble(self._doubts)
            if dark:
                raise NoLight(f"{trouble} There is {NO_LIGHT}")
            if clipped_share(bench, step.frames) and getattr(step.result, "status", None) in (
                "saturated",
                None,
            ):
                raise SaturatedCamera(f"the camera is saturated: put a filter in the beam. {step.note}")
            raise NoEstimate(f"{trouble} {step.note}")
        remedies = [step.remedy, self._try_calibrated_shape() or self.sensor.improve(step, self._doubts)]
        # The last correction may be the very reason why no estimate is ok.
        if self._doubts == self.sensor.patience - 2 and not dark and self._go_to(self._trusted_step()):
            remedies.append("the last correction was taken back")
        return replace(step, remedy=", and ".join(filter(None, remedies)))

    def _try_calibrated_shape(self) -> str:
        """From too far off to measure, start where calibration found the wavefront flat, if it is sharper."""
        controller, mirror = self._controller, self._mirror
        shape = controller.calibration.raw.get("working_point") if controller.calibration else None
        if self._tried_calibrated_shape or self._latest or controller.settings.modes:
            return ""
        self._tried_calibrated_shape = True
        if mirror is None or shape is None or not self.sensor.is_sharper_with(shape - mirror.held):
            return ""
        controller.hold(shape)
        return f"the {mirror.kind} went to the shape that was flat at calibration"

    # The way back

    def _open(self, fault: Fault, step: Step) -> Step:
        self.fault, self.reason, self._waiting = fault, str(fault), None
        if isinstance(fault, NoEstimate):
            self.sensor.conditions.restore()
        if self._mirror is None or isinstance(fault, FrozenCamera | NoLight | SaturatedCamera):
            return step  # The shape came from good frames, and is not to blame.
        if isinstance(fault, DeafCorrector | ReversedCorrector):
            # Otherwise it would leap to a wound-up command once it works again.
            back = self._verified if isinstance(fault, DeafCorrector) else self._began_with
            self._bench.set_dither(None, correction=back)
            which = "its corrections" if back is self._began_with else "the corrections that did not arrive"
            self.reason += f" The loop has taken back {which}."
        elif isinstance(fault, NoEstimate):
            self._go_to(self._trusted_step())
        elif isinstance(fault, OutOfStroke):
            return self._no_worse(step)
        elif self.watchdog.best is not None:
            self._go_to(self.watchdog.best)
            self.reason += f" The {self._mirror.kind} went back to its best shape."
        return step

    def _trusted_step(self) -> Step | None:
        latest = self._latest
        return (
            self.watchdog.best if latest and self.watchdog.is_worse(latest, self.watchdog.first) else latest
        )

    def _go_to(self, step: Step | None) -> bool:
        """Returns whether that took a move."""
        if step is None or step.command is None or self._mirror is None:
            return False
        held = self._mirror.held
        self._controller.hold(step.command)
        return not np.allclose(held, self._mirror.held, 0, 1e-12)

    def _no_worse(self, step: Step) -> Step:
        """Go to the best shape if `step` is worse than the first, unless drift has spoilt that too."""
        if not self.watchdog.is_worse(step, self.watchdog.first):
            return step
        self._go_to(self.watchdog.best)
        self.sensor.forget()
        again = self.sensor.measure(last=True).step
        if again.trusted and not self.watchdog.is_worse(step, again):
            self._go_to(step)
            return step
        self.fault = self.fault or Diverged("the corrections made the wavefront worse than it began.")
        self.reason = f"{self.fault} The {self._bench.corrector_kind} went back to its best shape."
        return again
