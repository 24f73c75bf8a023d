"""One closed run: each step is measured, checked, and only then corrected."""

from dataclasses import replace

import numpy as np

from aosense.control import spots
from aosense.control.corrector import NO_DEFOCUS, Corrector
from aosense.control.first_order import first_order_fault
from aosense.control.records import Step
from aosense.control.sensors.conditions import Conditions
from aosense.control.verification import Fault, Verifier
from aosense.control.watchdog import BAD_FITS, Watchdog

_GOOD_STEPS_BEFORE_EASING = 10
# A loss of phase variance, in rad^2, that is not worth going back for: 0.5 % of the Strehl ratio.
SLIGHT_LOSS = 0.005
WENT_BACK = "The mirror went back to its best shape."


class Run:
    """reason: why the run has ended by itself, or "". still: whether the mirror was found not to move."""

    def __init__(self, corrector: Corrector) -> None:
        self._corrector, self._bench = corrector, corrector.bench
        mirror = self._bench.require_mirror()
        self._watchdog = Watchdog(self._bench.config.optics.wavelength, mirror.actuators)
        self._verifier, self._conditions = Verifier(corrector), Conditions(self._bench)
        self._began_with = mirror.channels["correction"]
        self._good_steps, self._ease_after = 0, _GOOD_STEPS_BEFORE_EASING
        self._lacked_defocus = self._has_jumped = False
        self.reason, self.still = "", False
        self.start_afresh()

    def start_afresh(self) -> None:
        """A change that the operator asked for is neither a fault nor a thing to take back."""
        self._watchdog.forget_strehl()
        self._verifier.forget()
        self._first: Step | None = None
        self._latest: Step | None = None

    def step(self, correct: bool) -> Step:
        """Without `correct` this is the run's last word, so a doubtful stack is taken again at once."""
        step = self._checked()
        while not (correct or step.ok or self.reason):
            step = self._checked()
        if self.reason:
            return step
        return self._corrector.correct(step) if correct else self._no_worse(step)

    def _checked(self) -> Step:
        step = self._corrector.measure(tolerant=True)
        followed, fault = self._verifier.check(step)
        step = replace(step, followed=followed)
        if step.note == NO_DEFOCUS and self._lacked_defocus:
            fault = Fault(NO_DEFOCUS, still=True)
        self._lacked_defocus = step.note == NO_DEFOCUS
        verdict = self._watchdog.verdict(step)
        if fault is None and self._watchdog.bad_fits == (1 if step.result is None else 2):
            fault = first_order_fault(self._bench)
        if fault is None and self._watchdog.falling:
            fault = self._verifier.test(step) or Fault(verdict, still=False)
        if fault is not None:
            self._end_for(fault)
        elif not step.ok:
            return self._after_doubt(step, verdict)
        else:
            self.reason, self._first, self._latest = verdict, self._first or step, step
            self._count_good_step()
            if verdict:
                return self._no_worse(step)
        return step

    def _end_for(self, fault: Fault) -> None:
        self.reason, self.still = fault.reason, fault.still
        if fault.still:
            # Otherwise it would leap to the wound-up command when it wakes.
            self._bench.set_mirror(correction=self._began_with)
            self.reason += " The loop has taken back its corrections."
        elif (best := self._best()) is not None and best.command is not None:
            self._corrector.hold(best.command)
            self.reason += f" {WENT_BACK}"

    def _after_doubt(self, step: Step, verdict: str) -> Step:
        self._good_steps = 0
        if verdict:
            self.reason = verdict
            self._conditions.restore()
            self._go_to_trusted_shape()
            return step
        if self._lacked_defocus:
            return step
        remedy = self._try_calibrated_shape() or self._conditions.improve(
            step.frames, step.result, self._watchdog.bad_fits
        )
        if self._watchdog.bad_fits > 1:
            self._corrector.doubt_bench()
        if self._watchdog.bad_fits == BAD_FITS - 2 and self._go_to_trusted_shape():
            remedy = ", and ".join(filter(None, [remedy, "the last correction was taken back"]))
        return replace(step, remedy=remedy)

    def _go_to_trusted_shape(self) -> bool:
        """The last correction may be the very reason why no estimate is ok. Returns whether it moved."""
        first, latest = self._first, self._latest
        if first is None or latest is None:
            return False
        trusted = self._best() if self._worse(latest, first) else latest
        assert trusted is not None and trusted.command is not None
        moves = self._bench.require_mirror().moves
        self._corrector.hold(trusted.command)
        return self._bench.require_mirror().moves != moves

    def _try_calibrated_shape(self) -> str:
        """From too far off to measure, start where calibration found the wavefront flat, if it is sharper."""
        corrector, mirror = self._corrector, self._bench.require_mirror()
        shape = corrector.require_calibration().raw.get("working_point")
        if self._has_jumped or self._first or shape is None or corrector.settings.modes is not None:
            return ""
        sampling = self._bench.sensing.optics.pixels_per_lambda_d
        if (before := spots.extent(self._bench.grab().pixels, sampling)) is None:
            return ""
        self._has_jumped, held, sharper = True, mirror.held, False
        try:
            corrector.hold(shape)
            after = spots.extent(self._bench.grab().pixels, sampling)
            sharper = after is not None and after.radius < 0.7 * before.radius
        finally:
            if not sharper and "mirror" not in self._bench.lost:
                corrector.hold(held)
        return "the mirror went to the shape that was flat at calibration" if sharper else ""

    def _count_good_step(self) -> None:
        self._good_steps += 1
        self._conditions.keep()
        if self._good_steps == self._ease_after and self._conditions.ease():
            self._ease_after *= 2

    def _best(self) -> Step | None:
        best, first = self._watchdog.best, self._first
        return first if best and first and self._dimmer(best, first) else best

    def _dimmer(self, step: Step, than: Step) -> bool:
        """Far from flat, a smaller RMS can still make a dimmer spot. A target may ask for one."""
        assert step.result is not None and than.result is not None
        return not self._corrector.settings.target_m and step.result.strehl < min(
            than.result.strehl - 0.01, 0.5
        )

    def _worse(self, step: Step, than: Step) -> bool:
        """By more than two measurements of one wavefront may differ."""
        assert step.result is not None and step.error_nm is not None and than.error_nm is not None
        beam = self._corrector.require_calibration().beam
        noise_nm = 1e9 * beam.noise_m(step.result)
        # Only the part of the noise that lies along the wavefront changes its size much.
        scatter = noise_nm**2 + 6 * than.error_nm * noise_nm / np.sqrt(beam.modes)
        slight = SLIGHT_LOSS * (1e9 * self._corrector.m_per_rad) ** 2
        return self._dimmer(step, than) or bool(step.error_nm**2 - than.error_nm**2 > scatter + slight)

    def _no_worse(self, step: Step) -> Step:
        """Go to the best shape if `step` is worse than the first, unless drift has spoilt that too."""
        best = self._best()
        if self._first is None or best is None or best.command is None or not self._worse(step, self._first):
            return step
        assert step.command is not None
        self._corrector.hold(best.command)
        again = self._corrector.measure(tolerant=True)
        if again.ok and not self._worse(step, again):
            self._corrector.hold(step.command)
            return step
        self.reason = (
            f"{self.reason or 'the corrections made the wavefront worse than it began.'} {WENT_BACK}"
        )
        return again
