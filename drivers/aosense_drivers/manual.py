"""A stage that the operator turns by hand, when asked."""

import sys
from collections.abc import Callable

from aosense.errors import DeviceError
from aosense_drivers.base import StageDriver


def ask_in_terminal(message: str) -> bool:
    # Standard output may be carrying JSON.
    print(f"\n{message} Press Enter when it is there, or q and Enter to stop.", file=sys.stderr, flush=True)
    answer = sys.stdin.readline() if sys.stdin else ""
    return bool(answer) and not answer.strip().lower().startswith("q")


class ManualStage(StageDriver):
    """Replace `prompt` to ask in another way. It blocks, and returns whether the move was made."""

    name = "manual stage"

    def __init__(self) -> None:
        self.prompt: Callable[[str], bool] = ask_in_terminal
        self.position_m = 0.0
        self._confirmed = False

    def _move_to(self, position_m: float) -> None:
        if self._confirmed and position_m == self.position_m:
            return
        self._confirmed = False
        millimetres = f"{round(position_m * 1e3, 5) + 0:.5f}".rstrip("0").rstrip(".")
        if not self.prompt(f"Set the stage to {millimetres} mm."):
            raise DeviceError(f"the operator did not confirm the manual stage's move to {millimetres} mm")
        self.position_m, self._confirmed = position_m, True
