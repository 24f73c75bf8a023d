"""A mirror that is behind a fast loop, and is moved through that loop's reference slopes."""

from pathlib import Path
from typing import NoReturn

import numpy as np

from aosense.checks import number_within
from aosense.errors import DeviceError, InputError
from aosense_drivers.base import MirrorDriver
from aosense_drivers.sdk import is_from_pyrtc, read_matrix


class SlopesDriver(MirrorDriver):
    """A Shack-Hartmann or pyramid loop would undo a command at once. It does hold an offset to its reference:
    its interaction matrix times that command. Closing puts the reference back.

    Fill in `_read_reference` and `_write_reference`, and call `_take_over` once they work.
    """

    keeps_shape_when_reopened = False
    _reference: np.ndarray | None = None
    _let_go = False  # whether all has been done about the offset that can be

    def _take_over(
        self,
        interaction: str | Path | np.ndarray,
        positions: np.ndarray,
        scale: float,
        reference: np.ndarray | None = None,
        modes_file: str | Path | None = None,
    ) -> None:
        """`scale` is the fast loop's own command at ours of 1. `reference` is by default the present one.

        interaction: [slope, actuator], or its file. With `modes_file`, it is [slope, mode].
        """
        present = np.array(self._read_reference(), float).ravel()
        if not np.isfinite(present).all():
            raise DeviceError(f"the reference slopes of {self.name} hold NaN or infinity")
        if modes_file is None:
            matrix = _interaction(interaction, len(present), len(positions), "actuators")
        else:
            to_modes = modes_per_command(modes_file, len(positions))
            matrix = _interaction(interaction, len(present), len(to_modes), "modes") @ to_modes
        self.positions, self._slopes_per_command = positions, matrix * checked_scale(scale)
        self._reference, self._written = present if reference is None else reference, present

    def _send(self, command: np.ndarray) -> None:
        assert self._reference is not None
        if self._let_go or self._changed_by_another():
            self._give_way()
        self._put(self._reference + self._slopes_per_command @ command)

    def _close(self) -> None:
        if self._reference is None or self._let_go:
            return
        if not self._changed_by_another():
            self._put(self._reference)
        elif not same_slopes(self._written, self._reference):
            self._give_way()
        self._let_go = True

    def _give_way(self) -> NoReturn:
        """Leave the slopes to the other program, without our offset if it can be found in them."""
        assert self._reference is not None
        if not self._let_go:
            present = np.array(self._read_reference(), float).ravel()
            cleaned, outcome = without_offset(present, self._reference, self._written)
            left = ", so they are left as it set them" if cleaned is None else ""
            self._farewell = f"another program has changed the reference slopes of {self.name}{left}"
            self._farewell += f". {outcome}" if outcome else ""
            if cleaned is not None:
                self._reference, self._written = cleaned, present
                self._put(cleaned)
            self._let_go = True
        raise DeviceError(self._farewell)

    def _put(self, slopes: np.ndarray) -> None:
        # Ctrl-C may come between the write and the note of it. Either value is then this driver's own.
        self._writing = slopes
        self._write_reference(slopes)
        self._written = slopes

    def _changed_by_another(self) -> bool:
        present = np.ravel(self._read_reference())
        ours = (self._written, getattr(self, "_writing", self._written))
        return not any(same_slopes(present, slopes) for slopes in ours)

    def _read_reference(self) -> np.ndarray:
        """The slopes that the fast loop now drives its sensor to."""
        raise NotImplementedError

    def _write_reference(self, slopes: np.ndarray) -> None:
        """Replace them with this flat float64 array."""
        raise NotImplementedError


def same_slopes(first: np.ndarray, second: np.ndarray) -> bool:
    """But for the rounding of a loop that keeps them in single precision."""
    return bool(np.allclose(first, second, rtol=1e-6, atol=1e-30))


def without_offset(
    present: np.ndarray, reference: np.ndarray, written: np.ndarray
) -> tuple[np.ndarray | None, str]:
    """What to write, if anything, once another program has changed `written` to `present`; and what to say.

    It may have added to our slopes or replaced them. Only a result much nearer to one side tells which.
    """
    if same_slopes(written, reference) or same_slopes(present, reference):
        return None, ""
    from_written, from_reference = (np.linalg.norm(present - slopes) for slopes in (written, reference))
    if from_written < from_reference / 2:
        return present - (written - reference), "aosense's offset was still in them, and is taken out."
    if from_reference < from_written / 2:
        return None, "They are near the old reference, so aosense's offset seems to have been overwritten."
    return None, (
        f"aosense could not take out its offset, of {np.sqrt(np.mean((written - reference) ** 2)):.3g} RMS, "
        "which may still be in them: load or measure the fast loop's reference again."
    )


def checked_scale(scale: float) -> float:
    return number_within(scale, "scale", 1e-12, 1e12)


def modes_per_command(file: str | Path, actuators: int) -> np.ndarray:
    """[mode, actuator]: the inverse of a file of modes, which is [actuator, mode]."""
    if len(modes := read_matrix(file, "modes_file")) != actuators:
        raise InputError(
            f"modes_file must have a row for each of the {actuators} actuators, not {len(modes)}"
        )
    return np.linalg.pinv(modes)


def _interaction(source: str | Path | np.ndarray, slopes: int, columns: int, kind: str) -> np.ndarray:
    title = (
        "the interaction matrix" if isinstance(source, np.ndarray) else f"the interaction matrix in {source}"
    )
    matrix = source if isinstance(source, np.ndarray) else read_matrix(source, "interaction_file")
    if kind == "actuators" and not isinstance(source, np.ndarray) and is_from_pyrtc(source):
        raise InputError(
            f"{title} is pyRTC's, so it is by mode: give modes_file too, or use the pyrtc driver"
        )
    if matrix.shape not in ((slopes, columns), (columns, slopes)):
        owner = "the layout" if kind == "actuators" else "modes_file"
        raise InputError(
            f"{title} is {matrix.shape[0]} x {matrix.shape[1]}, but the reference has {slopes} slopes and "
            f"{owner} has {columns} {kind}{'. For a modal matrix, give modes_file' * (kind == 'actuators')}"
        )
    if not matrix.any():
        raise InputError(f"{title} is all zeros")
    return matrix if matrix.shape == (slopes, columns) else matrix.T
