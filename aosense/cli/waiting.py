"""What standard error shows while one stack is estimated, and whether anyone is there to see it."""

import ctypes
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from aosense.estimation.progress import Progress

SHOWN_AFTER_S = 2.0
_LINE_EVERY_S = 10.0


def is_terminal(stream: TextIO | None) -> bool:
    """On Windows `isatty` is true of any character device, such as the NUL of an unattended run."""
    if stream is None or not stream.isatty():
        return False
    if sys.platform == "win32":
        import msvcrt

        try:
            handle = ctypes.c_void_p(msvcrt.get_osfhandle(stream.fileno()))
        except OSError:  # An editor's console has no descriptor, and somebody at it.
            return True
        return bool(ctypes.windll.kernel32.GetConsoleMode(handle, ctypes.byref(ctypes.c_uint32())))
    return True


@contextmanager
def shown_progress() -> Iterator[Progress]:
    """A listener for the estimate. A terminal gets a bar, which is wiped at the end. A log gets lines."""
    console = Console(stderr=True)
    if not is_terminal(sys.stderr) or console.is_dumb_terminal:
        yield _Lines()
        return
    bar = _Bar()
    with Live(bar, console=console, transient=True, refresh_per_second=10, redirect_stdout=False):
        yield bar


class _Bar:
    """Rich draws it from a thread of its own, so the clock runs on while a step is silent."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._spinner = Spinner("dots", "Estimating", style="status.spinner")
        self._stage = ("", 0.0)

    def __call__(self, doing: str, fraction: float) -> None:
        self._stage = (doing, fraction)

    def __rich__(self) -> RenderableType:
        (doing, fraction), elapsed_s = self._stage, time.monotonic() - self._began
        if elapsed_s < SHOWN_AFTER_S:
            return self._spinner
        line = Table.grid(padding=(0, 1))
        figures = f"{fraction:4.0%}, {elapsed_s:.0f} s (Ctrl-C cancels)"
        line.add_row(self._spinner, ProgressBar(1.0, fraction, width=16), figures, Text(doing, no_wrap=True))
        return line


class _Lines:
    """A line for each new step, and one now and then during a long one."""

    def __init__(self) -> None:
        self._began: float | None = None
        self._said, self._said_at_s = "", 0.0

    def __call__(self, doing: str, fraction: float) -> None:
        # Counted from the first call, so that a slow disk adds no line to a quick estimate.
        self._began = self._began or time.monotonic()
        elapsed_s = time.monotonic() - self._began
        if elapsed_s >= SHOWN_AFTER_S and (
            doing != self._said or elapsed_s >= self._said_at_s + _LINE_EVERY_S
        ):
            self._said, self._said_at_s = doing, elapsed_s
            print(f"aosense: {fraction:.0%} after {elapsed_s:.0f} s: {doing}", file=sys.stderr, flush=True)
