"""When a closed loop should open itself."""

from math import inf, log, pi

from aosense.control.records import Step

BAD_FITS = 5
SATURATED_STEPS = 10
SATURATED_SHARE = 0.25
FALLING_STEPS = 4
FALLEN_TO = 0.8

# Steps in focus come fast and differ mostly by noise. Of those that are within this phase variance of the
# best, in rad^2, the latest counts as best: the bench has drifted least since.
_AS_GOOD = 0.005


def is_best(step: Step, least_variance: float, rad_per_nm: float) -> bool:
    """Whether an ok step takes the place of the best, given the least phase variance so far."""
    assert step.error_nm is not None
    return (step.error_nm * rad_per_nm) ** 2 < least_variance + (0 if step.dither is None else _AS_GOOD)


class Watchdog:
    """Follows one closed run. A single bad step, or a knock that the loop is mending, does not open it."""

    def __init__(self, wavelength_m: float, actuators: int) -> None:
        self._rad_per_nm = 2e-9 * pi / wavelength_m
        self._actuators = actuators
        self.bad_fits = self._saturated = 0
        self.forget_strehl()

    def forget_strehl(self) -> None:
        self._falling = 0
        self._least_variance = self._mended_to = inf
        self.best: Step | None = None

    @property
    def falling(self) -> bool:
        return self._falling >= FALLING_STEPS

    def verdict(self, step: Step) -> str:
        """Why the loop must open after this step, or ""."""
        if not step.ok:
            self.bad_fits += 1
            return f"{BAD_FITS} estimates in a row were not ok. {step.note}" * (self.bad_fits >= BAD_FITS)
        self.bad_fits = 0
        self._saturated = self._saturated + 1 if step.clipped > SATURATED_SHARE * self._actuators else 0
        self._follow_strehl(step)
        if self.falling:
            return (
                f"the Strehl ratio fell below {FALLEN_TO:.0%} of its best and did not recover. Look for an "
                "aberration that the mirror cannot make or keep up with, or for too high a gain."
            )
        if self._saturated >= SATURATED_STEPS:
            return (
                f"the mirror is saturated: {step.clipped} of {self._actuators} actuators have been at a "
                f"limit for {SATURATED_STEPS} steps. Align the bench, or correct fewer modes."
            )
        return ""

    def _follow_strehl(self, step: Step) -> None:
        # The phase variance about the target is -log(Strehl), but goes on rising once that is speckle.
        assert step.error_nm is not None
        variance = (step.error_nm * self._rad_per_nm) ** 2
        if is_best(step, self._least_variance, self._rad_per_nm):
            self._least_variance, self.best = min(variance, self._least_variance), step
        if variance < self._least_variance - log(FALLEN_TO):
            self._falling, self._mended_to = 0, inf
        elif self._falling and variance < 0.97 * self._mended_to:
            self._falling, self._mended_to = 1, variance
        else:
            self._falling, self._mended_to = self._falling + 1, variance
