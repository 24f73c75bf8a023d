"""All that the in-focus loop asks of a mirror and its calibration."""

import numpy as np

from aosense.control.corrector import Corrector
from aosense.control.law.beam import resized
from aosense.estimation.copies import changed
from aosense.estimation.result import Result


class Steering:
    """A shape is whatever the device is sent. A wavefront is RMS OPD from Z2, in so many `modes`."""

    def __init__(self, corrector: Corrector, modes: int) -> None:
        self._corrector, self._bench, self.modes = corrector, corrector.bench, modes
        self._calibration, self._mirror = corrector.require_calibration(), corrector.bench.require_mirror()

    @property
    def held(self) -> np.ndarray:
        """The shape without the dither."""
        return self._mirror.held

    @property
    def sent(self) -> np.ndarray:
        """The shape with the dither, as the limits let it through."""
        return self._mirror.command

    @property
    def clipped(self) -> int:
        return int(self._mirror.clipped.sum())

    def change_m(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """What the move from one shape to another adds to the wavefront."""
        return resized(self._calibration.response_m @ (end - start), self.modes)

    def predicted(self, result: Result, seen_at: np.ndarray, shape: np.ndarray) -> Result:
        """`result`, with the modes and the RMS that it would have had at another shape."""
        before_nm = np.fromiter(result.zernike_nm.values(), float)
        after_nm = before_nm + 1e9 * self.change_m(seen_at, shape)
        beam = self._calibration.beam
        before, after = beam.size_m(resized(np.array([before_nm, after_nm]), beam.modes)).tolist()
        ripple = max(result.rms_nm**2 - before**2, 0.0)
        zernike_nm = dict(enumerate(after_nm.tolist(), 2))
        return changed(result, zernike_nm=zernike_nm, rms_nm=(after**2 + ripple) ** 0.5)

    def corrected(self, result: Result) -> np.ndarray:
        """The next held shape, from the wavefront at the present one."""
        return self._corrector.next_command(result)[0]

    def dither_for(self, dither_m: np.ndarray) -> np.ndarray:
        return self._calibration.reconstructor().command_for(dither_m)

    def show(self, held: np.ndarray, dither: np.ndarray | None = None) -> None:
        """Both in one move. The held shape stays within the limits, so it cannot wind up."""
        self._bench.set_dither(dither, correction=held - self._mirror.rest)
