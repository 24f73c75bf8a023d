"""Moving the corrector by hand. Each move can be undone."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from aosense.control.bench import Bench
from aosense.control.correctors.panel.surface import Surface
from aosense.control.limits import checked_command
from aosense.control.loop.operations import Operations
from aosense.errors import InputError


class ByHand(Operations):
    def set_offsets(
        self, zernike_m: Mapping[int, float] | None = None, pokes: Mapping[int, float] | None = None
    ) -> None:
        """Replace the manual Zernikes, the pokes, or both.

        zernike_m: RMS OPD by Noll index. pokes: commands by actuator, counted from 0.
        A closed loop takes an offset for an aberration and removes it. It holds `target_m` instead.
        """
        with self.operation("moving the mirror"):
            self._manual.set_offsets(zernike_m, pokes, self._corrector.calibration)
            self._watch_afresh()

    def set_flat(self, command: Any, correction: Any = None, lasting: Surface | None = None) -> None:
        """Open the loop, adopt `command` as the flat, and go to it. See `state.flat_warning`.

        correction: the part of it that a loop made, as in a stored flat. For the held or the best shape
        this loop knows it.
        lasting: a modulator's flat as a phase on its panel, which holds for any calibration.
        """
        with self._by_hand() as bench, bench.using("mirror"):
            mirror = bench.require_mirror()
            command = checked_command(command, mirror.actuators, "the flat")
            ours = [mirror.held, self._best.command if self._best else None]
            if correction is None and any(s is not None and np.allclose(command, s, 0, 1e-6) for s in ours):
                correction = self.correction_in(command)
            mirror.set_flat(command, correction, lasting)

    def show_pattern(self, phase_rad: Any) -> None:
        """Have a modulator show this phase [row, column] with the correction added, in place of the carrier.

        It is taken off for each measurement, and put back. None goes back to the carrier.
        """
        with self.operation("showing a pattern") as bench:
            if bench.modulator is None:
                raise InputError(f"the bench {self.config.name!r} has no [modulator] to show a pattern on")
            with bench.using("mirror"):
                bench.modulator.set_own_pattern(phase_rad)
            if self._run is not None and (reason := self._cannot_correct()):
                self._run, self._reason = None, reason

    def go_calibrated(self) -> None:
        """Open the loop, and go to the shape with which calibration found the wavefront flat."""
        with self._by_hand():
            if (shape := self._corrector.require_calibration().raw.get("working_point")) is None:
                raise InputError("this calibration does not hold the shape that was flat")
            self._corrector.hold(shape)

    def correction_in(self, command: np.ndarray) -> np.ndarray:
        """The part of a held shape that this loop, and those that made its flat, put there."""
        return self._corrector.correction_in(command)

    def relax(self) -> None:
        """Open the loop, shake the mirror's hysteresis out within its limits, and go to the flat."""
        with self._by_hand() as bench, bench.using("mirror"):
            self._run = None
            bench.require_mirror().relax(bench.check_stop)

    def go_flat(self) -> None:
        """Open the loop, and leave only the flat on the mirror."""
        with self._by_hand() as bench, bench.using("mirror"):
            bench.require_mirror().rest_on(bench.require_mirror().flat)

    def go_zero(self) -> None:
        """Open the loop, and send zero to every actuator. The flat is kept for `go_flat`."""
        with self._by_hand() as bench, bench.using("mirror"):
            bench.require_mirror().rest_on(bench.require_mirror().zeros)

    def go_best(self) -> None:
        """Open the loop, and return to the shape of `state.best`."""
        with self._by_hand() as bench:
            mirror = bench.require_mirror()
            if self._best is None or self._best.command is None:
                raise InputError("there is no best shape yet: no estimate has been ok")
            bench.set_mirror(correction=self._best.command - mirror.channels["flat"], offset=mirror.zeros)

    def undo(self) -> None:
        """Open the loop, and take back the last change of the mirror."""
        with self.operation("moving the mirror"):
            if not self._manual.can_undo:
                raise InputError("there is nothing to undo")
            self._run = None
            self._manual.undo()

    def forget_undo(self) -> None:
        """Let `undo` go back no further than the present shape."""
        with self.operation("changing settings"):
            self._manual.forget()

    @contextmanager
    def _by_hand(self) -> Iterator[Bench]:
        with self.operation("moving the mirror") as bench, self._manual.undoable():
            yield bench
            self._run = self._by_step = None
