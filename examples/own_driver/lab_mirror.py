"""A lab's own mirror, whose electronics take one line of 12-bit DAC values for each shape."""

from pathlib import Path

import numpy as np

from aosense_drivers import MirrorDriver, MirrorLimits


class LabMirror(MirrorDriver):
    # Optional: what the hardware cannot bear, whatever the bench file says.
    limits = MirrorLimits(max_command=0.9)

    def __init__(self, port_file: Path, positions: np.ndarray, serial: str = "1") -> None:
        """`positions` is the bench file's layout. The rest is its [mirror.settings]."""
        self.name = f"lab mirror {serial}"
        self.positions = positions
        self._port = Path(port_file).open("a", encoding="ascii")  # noqa: SIM115

    def _send(self, command: np.ndarray) -> None:
        # By now the command has the right length, and is finite and within the limits.
        levels = np.rint((command + 1) / 2 * 4095).astype(int)
        print(*levels, file=self._port, flush=True)

    def _close(self) -> None:
        self._port.close()
