"""Which step was the best, and whether the trusted steps show a loop that is getting nowhere."""

from math import inf, log

import numpy as np

from aosense.control.faults import Diverged, Fault, OutOfStroke
from aosense.control.law.controller import Controller
from aosense.control.records import Step

SATURATED_STEPS, SATURATED_SHARE = 10, 0.25
FALLING_STEPS, FALLEN_TO = 4, 0.8
# A loss of phase variance, in rad^2, that is not worth going back for: 0.5 % of the Strehl ratio.
_SLIGHT_LOSS = 0.005


class Best:
    """step: the one nearest to the target. variance: the least phase variance so far, in rad^2."""

    def __init__(self, m_per_rad: float) -> None:
        self._rad_per_nm = 1e-9 / m_per_rad
        self.step: Step | None = None
        self.variance = inf

    def offer(self, step: Step) -> float:
        """Returns the step's variance about the target. That is -log(Strehl), but rises on into speckle."""
        if step.error_nm is None:  # Sharpening keeps only what it has seen to be better.
            self.step, self.variance = step, inf
            return 0.0
        variance = (step.error_nm * self._rad_per_nm) ** 2
        # Frames in focus differ mostly by noise. Of those that are as good, the latest has drifted least.
        if variance < self.variance + (0 if step.dither is None else _SLIGHT_LOSS):
            self.step, self.variance = step, min(variance, self.variance)
        return variance


class Watchdog:
    """Follows trusted steps. A single bad one, or a knock that the loop is mending, is no fault."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self._best = controller, Best(controller.m_per_rad)
        self.first: Step | None = None
        self._falling, self._saturated, self._mended_to = 0, 0, inf

    @property
    def best(self) -> Step | None:
        best, first = self._best.step, self.first
        return first if best and first and self._dimmer(best, first) else best

    def check(self, step: Step) -> Fault | None:
        mirror = self._controller.bench.require_mirror()
        self.first, variance = self.first or step, self._best.offer(step)
        if variance < self._best.variance - log(FALLEN_TO):
            self._falling, self._mended_to = 0, inf
        else:
            mending = self._falling and variance < 0.97 * self._mended_to
            self._falling, self._mended_to = 1 if mending else self._falling + 1, variance
        self._saturated = self._saturated + 1 if step.clipped > SATURATED_SHARE * mirror.actuators else 0
        if self._falling >= FALLING_STEPS:
            return Diverged(
                f"the Strehl ratio fell below {FALLEN_TO:.0%} of its best and did not recover. Look for an "
                f"aberration that the {mirror.kind} cannot make or keep up with, or for too high a gain."
            )
        if self._saturated >= SATURATED_STEPS:
            return OutOfStroke(
                f"the {mirror.kind} is saturated: {step.clipped} of {mirror.actuators} actuators have been "
                f"at a limit for {SATURATED_STEPS} steps. Align the bench, or correct fewer modes."
            )
        return None

    def is_worse(self, step: Step, than: Step | None) -> bool:
        """By more than two measurements of one wavefront may differ."""
        if than is None or step.result is None or step.error_nm is None or than.error_nm is None:
            return False
        beam = self._controller.require_calibration().beam
        noise_nm = 1e9 * beam.noise_m(step.result)
        # Only the part of the noise that lies along the wavefront changes its size much.
        scatter = noise_nm**2 + 6 * than.error_nm * noise_nm / np.sqrt(beam.modes)
        slight = _SLIGHT_LOSS * (1e9 * self._controller.m_per_rad) ** 2
        return self._dimmer(step, than) or bool(step.error_nm**2 - than.error_nm**2 > scatter + slight)

    def _dimmer(self, step: Step, than: Step) -> bool:
        """Far from flat, a smaller RMS can still make a dimmer spot. A target or a dither may ask for one."""
        if step.result is None or than.result is None or step.dither is not None:
            return False
        return not self._controller.settings.target_m and step.result.strehl < min(
            than.result.strehl - 0.01, 0.5
        )
