"""The base class of phase-only spatial light modulators."""

import numpy as np

from aosense.errors import InputError
from aosense_drivers.base import Driver


class ModulatorDriver(Driver):
    """Set `name`, `shape` (rows, columns) and `pitch_m` on opening.

    grey_falls: set it if the panel's grey level falls as the phase rises. Only exported pictures use it.
    """

    shape: tuple[int, int]
    pitch_m: float
    grey_falls = False

    def show(self, phase_rad: np.ndarray) -> None:
        """Show any finite phase. It is wrapped here."""
        phase, (rows, columns) = np.asarray(phase_rad), self.shape
        if phase.dtype.kind not in "iuf" or phase.shape != (rows, columns):
            raise InputError(
                f"{self.name} takes real values in {rows} rows and {columns} columns, "
                f"not {phase.dtype} {phase.shape}"
            )
        if not np.isfinite(phase).all():
            raise InputError(f"a pattern for {self.name} holds NaN or infinity")
        wrapped = phase.astype(np.float64, order="C")
        if wrapped.min() < 0 or wrapped.max() >= 2 * np.pi:
            wrapped %= 2 * np.pi
            wrapped[wrapped >= 2 * np.pi] = 0  # A tiny negative phase rounds up to a whole wave.
        with self._doing(f"show a pattern of its stated size, {rows} rows and {columns} columns"):
            self._show(wrapped)

    def _show(self, phase_rad: np.ndarray) -> None:
        """`phase_rad` is a private float64 array of the panel's shape, from 0 to just under 2 pi."""
        raise NotImplementedError
