"""Whether frames in focus show the corrector's moves.

A sharp spot hardly changes with the small, even dither that senses it, so a corrector could stop unnoticed.
A trace of trefoil does change it, in proportion, and in a way that no shift of the spot can. So the dither
carries one, whose sign alternates, and each frame's own trefoil is compared with what was commanded.
"""

import numpy as np

from aosense.control.law.controller import Controller
from aosense.estimation.result import Result

_TREFOIL = 9 - 2  # its place among the modes from Z2
_LEAST_RAD, _OVER_NOISE = 0.03, 1.5
_GAIN_ERROR = 0.25  # of a working corrector, in so small a move
# The log of the odds on a corrector that has stopped, at which the run is asked to test it.
_ALARM = 12.0
_WINDOW_LAMBDA_D = 3.5


class Pilot:
    def __init__(self, controller: Controller) -> None:
        self._controller, self._calibration = controller, controller.require_calibration()
        self._maps: dict[int, np.ndarray] = {}
        self._sign, self._alarm, self._variance_rad2 = 1, _ALARM, (_LEAST_RAD / _OVER_NOISE / 2) ** 2
        self._excess = 0.0  # by what share a working corrector seems to overshoot, from flaws in the model
        self.forget()

    def forget(self) -> None:
        self._offsets_rad: list[float] = []  # seen less commanded, in the last two frames
        self._commanded_rad = self._log_odds = 0.0

    def added_to(self, dither_m: np.ndarray, most_rad: float) -> np.ndarray:
        """The dither, with the next trefoil, and together no larger than `most_rad`."""
        m_per_rad, self._sign = self._controller.m_per_rad, -self._sign
        size_rad = min(max(_LEAST_RAD, _OVER_NOISE * self._variance_rad2**0.5), 0.6 * most_rad)
        room_m = (most_rad**2 - size_rad**2) ** 0.5 * m_per_rad
        dither_m = dither_m * min(1.0, room_m / max(float(np.linalg.norm(dither_m)), 1e-30))
        dither_m[_TREFOIL] += self._sign * size_rad * m_per_rad
        return dither_m

    def check(self, result: Result, frame: np.ndarray, sent: np.ndarray) -> bool | None:
        """Whether the corrector follows, by a cumulative sum over the frames so far. None while in doubt."""
        response_m = self._calibration.response_m[_TREFOIL]
        commanded_rad = float(response_m @ sent) / self._controller.m_per_rad
        move_rad, self._commanded_rad = commanded_rad - self._commanded_rad, commanded_rad
        offset_rad, earlier = self._trefoil_rad(result, frame) - commanded_rad, self._offsets_rad
        self._offsets_rad = [*earlier[-1:], offset_rad]
        if len(earlier) < 2:
            return None
        # Two frames apart the pilot is the same, so this is noise whether the corrector works or not.
        self._variance_rad2 += 0.1 * ((offset_rad - earlier[0]) ** 2 - self._variance_rad2)
        miss_rad = offset_rad - earlier[1] - self._excess * move_rad
        variance_rad2 = self._variance_rad2 + (_GAIN_ERROR * move_rad) ** 2
        share = miss_rad * move_rad / max(move_rad**2, _LEAST_RAD**2)
        self._excess = float(np.clip(self._excess + 0.2 * share * (share > -0.5), 0.0, 0.5))
        evidence = min(-move_rad * (miss_rad + move_rad / 2) / max(variance_rad2, 1e-30), 0.45 * _ALARM)
        self._log_odds = max(self._log_odds + evidence, 0.0)
        if self._log_odds < self._alarm:
            return True if evidence < 0 and not self._log_odds else None
        self._alarm *= 2  # The run goes on only if this was a false alarm.
        self.forget()
        return False

    def _trefoil_rad(self, result: Result, frame: np.ndarray) -> float:
        """The estimate's, which mostly rests on earlier frames, plus what this frame's core adds to it."""
        m_per_rad, samples = self._controller.m_per_rad, len(result.amplitude)
        optics, coefficients_rad = self._controller.bench.sensing.optics, result.coefficients_m / m_per_rad
        if samples not in self._maps:
            self._maps[samples] = self._calibration.maps_m(np.eye(_TREFOIL + 1)[-1], samples)
        axis = (2 * np.arange(samples) + 1) / samples - 1
        transforms, window = [], []
        # A tapered beam makes a wider core.
        reach = _WINDOW_LAMBDA_D / float(self._calibration.beam.weights[0, 0])
        samplings = optics.pixels_per_lambda_d / np.array([optics.pixel_aspect, 1])
        for size, tilt_rad, sampling in zip(frame.shape, coefficients_rad[1::-1], samplings, strict=True):
            from_spot = (np.arange(size) - (size - 1) / 2) / sampling + 2 * tilt_rad / np.pi
            window.append(np.abs(from_spot) < reach)
            transforms.append(np.exp(1j * np.pi * np.outer(from_spot[window[-1]], axis)))
        pupil = result.amplitude * np.exp(1j * result.opd_m / m_per_rad)
        field, by_trefoil = (
            transforms[0] @ np.array([pupil, 1j * pupil * self._maps[samples]]) @ transforms[1].T
        )
        spot, counts = np.abs(field) ** 2, frame[np.ix_(*window)]
        if min(spot.shape) < 4 or not np.isfinite(counts).all():
            return float(coefficients_rad[_TREFOIL])
        terms = np.array(
            [2 * (field.conj() * by_trefoil).real, spot, *np.gradient(spot), spot.max() + 0 * spot]
        )
        weights = (spot + 0.02 * spot.max()).ravel() ** -0.5
        amounts = np.linalg.lstsq((terms.reshape(5, -1) * weights).T, counts.ravel() * weights)[0]
        return float(coefficients_rad[_TREFOIL] + amounts[0] / max(amounts[1], 1e-30))
