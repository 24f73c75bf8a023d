"""Let a request to terminate unwind the program as Ctrl-C does, so that the mirror is left safe."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# SIGHUP: the terminal closed. SIGBREAK: Ctrl-Break on Windows.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
ENDING_SIGNALS = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))


class Terminated(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


@contextmanager
def signals_as_interrupts() -> Iterator[None]:
    """Raise `Terminated` in the main thread. A signal that is ignored, as under nohup, stays ignored."""

    def interrupt(number: int, _frame: object) -> None:
        raise Terminated(number)

    numbers = ENDING_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    defaults = (signal.SIG_DFL, signal.default_int_handler)
    before = {
        number: signal.signal(number, interrupt) for number in numbers if signal.getsignal(number) in defaults
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
