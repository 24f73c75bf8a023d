"""What a loop knows of its corrector and its beam, and the commands that follow from that."""

from collections.abc import Sequence
from dataclasses import replace
from math import pi
from typing import Any

import numpy as np

from aosense.control.bench import Bench
from aosense.control.calibration import Calibration
from aosense.control.config import LoopConfig
from aosense.control.law.beam import resized
from aosense.control.law.prediction import moved
from aosense.control.law.reconstructor import loose_tilts
from aosense.control.records import Step
from aosense.errors import InputError
from aosense.estimation.result import Result
from aosense.optics.zernike import zernike_basis

FAR_RAD = 1.0
# Without a calibration or a stroke, this share of the mirror's limits is taken to make a radian.
_BLIND_LOAD = 0.125


class Controller:
    """latest: the last stack that was trusted, from which the wavefront of any other command is expected."""

    def __init__(self, bench: Bench, settings: LoopConfig, calibration: Calibration | None = None) -> None:
        self.bench, self.settings = bench, settings
        self.m_per_rad = bench.config.optics.wavelength / (2 * pi)
        self.adopt(calibration)

    def adopt(self, calibration: Calibration | None) -> None:
        self.calibration = calibration
        self.latest: Step | None = None

    def require_calibration(self) -> Calibration:
        if self.calibration is None:
            raise InputError(f"the {self.bench.corrector_kind} is not calibrated")
        return self.calibration

    def expected_m(self, command: np.ndarray) -> np.ndarray | None:
        """The wavefront that `command` should leave."""
        latest, calibration = self.latest, self.require_calibration()
        if latest is None or latest.result is None or latest.command is None:
            return calibration.expected_m(command)
        before_m = latest.result.coefficients_m
        return before_m + resized(calibration.response_m @ (command - latest.command), len(before_m))

    def null(self) -> np.ndarray | None:
        """If an exact corrector is far from flat, the command that would take it there.

        A stack with that added is quick and sure to solve, and tells the wavefront without it just as well.
        """
        bench, calibration = self.bench, self.calibration
        if not (calibration and bench.mirror and bench.mirror.exact and bench.sensing.source == "mirror"):
            return None
        if (expected_m := self.expected_m(bench.mirror.held)) is None:
            return None
        expected_m = resized(expected_m, len(calibration.response_m))
        if calibration.beam.size_m(expected_m) < FAR_RAD * self.m_per_rad:
            return None
        expected_m[:2] = 0
        return -np.linalg.solve(calibration.response_m, expected_m)

    def next_command(self, result: Result, null: np.ndarray | None = None, **changes: Any) -> np.ndarray:
        """The next held shape, from the wavefront at the present one. A `null` is added to it first."""
        mirror, calibration = self.bench.require_mirror(), self.require_calibration()
        settings, held = replace(self.settings, **changes) if changes else self.settings, mirror.held
        if null is not None:
            result, held = moved(result, calibration, null), held + null
        return calibration.correcting(
            result, held, settings, mirror.held_bounds, mirror.rest, mirror.inherited
        )

    def hold(self, command: np.ndarray, dither: np.ndarray | None = None) -> None:
        """Both in one move. The correction becomes what the limits let through, so it cannot wind up."""
        self.bench.set_dither(dither, correction=command - self.bench.require_mirror().rest)

    def mode_commands(self, nolls: Sequence[int]) -> np.ndarray:
        """[mode, actuator] for a radian of each mode. With no calibration, only roughly, and at any turn."""
        mirror, config = self.bench.require_mirror(), self.bench.config.mirror
        if self.calibration is not None or config is None:
            return np.array([self.require_calibration().command_for({n: self.m_per_rad}) for n in nolls])
        places = mirror.positions - mirror.positions.mean(axis=0)
        radius = (config.pupil_pitches or max(float(np.ptp(places, axis=0).max()) - 1, 2)) / 2
        places = places / np.maximum(np.hypot(*places.T), radius)[:, None]
        shapes = zernike_basis(max(nolls), *places.T)[np.subtract(nolls, 1)]
        if config.stroke_m:  # Neighbours about double an actuator's effect.
            return shapes * self.m_per_rad / (2 * config.stroke_m)
        return shapes * _BLIND_LOAD / max(mirror.bounds.load(shape) for shape in shapes[:3])

    def correction_in(self, command: np.ndarray) -> np.ndarray:
        """The part of a held shape that this loop, and those that made its flat, put there."""
        mirror = self.bench.require_mirror()
        correction = mirror.inherited + command - mirror.rest
        if self.calibration is None:
            return correction
        # A tilt that was asked for is no side effect, and a later run must not take it back.
        made_m = self.calibration.response_m[:2] @ correction
        asked_m = {noll: made_m[noll - 2] for noll in (2, 3) if noll not in loose_tilts(self.settings)}
        return correction - self.calibration.command_for(asked_m)
