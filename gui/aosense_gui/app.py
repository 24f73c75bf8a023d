"""The process round the window: its start, its signals, and a safe end."""

import gc
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from PySide6.QtCore import QSettings, QTimer, QtMsgType, qInstallMessageHandler
from PySide6.QtWidgets import QApplication

from aosense.control.config import BenchConfig
from aosense.control.signals import ENDING_SIGNALS
from aosense.errors import DeviceError
from aosense.service import Client
from aosense.service.hosting import Host
from aosense_gui.engine import tasks
from aosense_gui.engine.clients import Clients
from aosense_gui.engine.memory import Memory
from aosense_gui.engine.session import Session
from aosense_gui.theme import apply_theme
from aosense_gui.window import MEMORY_KEY, Window


def user_settings(path: Path | None) -> QSettings:
    if path is not None:
        return QSettings(str(path), QSettings.Format.IniFormat)
    return QSettings(QSettings.Format.IniFormat, QSettings.Scope.UserScope, "aosense", "window")


def application() -> QApplication:
    found = QApplication.instance() or QApplication(["aosense"])
    assert isinstance(found, QApplication)
    if not found.styleSheet():
        apply_theme(found)
    return found


@contextmanager
def open_window(
    client: Client,
    config: BenchConfig | None = None,
    settings: QSettings | None = None,
    host: Host | None = None,
) -> Iterator[Window]:
    """A window, with `config` being opened. However the block ends, the mirror is then safe."""
    application()
    session = Session(client, Memory(settings.value(MEMORY_KEY) if settings else ""))
    with ExitStack() as on_exit:
        on_exit.enter_context(_sharing_python())
        on_exit.callback(session.wait_closed)
        session.config = config  # so that the first layout is the bench's
        if config is not None:
            tasks.open_bench(session, config)
        if host is not None:
            session.hosted_at = host.address
            on_exit.enter_context(host).start(Clients(session))
        window = Window(session, settings)
        on_exit.callback(window.close)
        window.show()
        yield window
    if session.shutdown_error:
        raise DeviceError(f"the mirror may not be in its safe state: {session.shutdown_error}")


def run(
    client: Client,
    config: BenchConfig | None,
    *,
    stack: Sequence[Path] = (),
    settings: QSettings | None = None,
    quick_calibration: bool = False,
    host: Host | None = None,
) -> int:
    qt, caught = application(), []

    def interrupt(number: int, _frame: object) -> None:
        # Only noted: a second Ctrl-C must not break into making the mirror safe.
        caught.append(number)
        QTimer.singleShot(0, qt.quit)

    with ExitStack() as on_exit:
        for number in ENDING_SIGNALS:
            if number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN:
                continue  # under nohup, the window outlives its terminal
            on_exit.callback(signal.signal, number, signal.signal(number, interrupt))
        window = on_exit.enter_context(open_window(client, None if stack else config, settings, host))
        window.fit_screen()
        on_exit.callback(setattr, sys, "excepthook", sys.excepthook)
        sys.excepthook = lambda _type, error, _traceback: window.session.report(error)
        # When Windows logs off, the process ends before `exec` returns.
        qt.aboutToQuit.connect(window.session.wait_closed)
        on_exit.callback(qInstallMessageHandler, None)
        qInstallMessageHandler(partial(_hear_qt, window.session))
        if stack:
            window.files.solve(stack, config)
        elif quick_calibration:
            tasks.calibrate(window.session, quick=True)
        qt.exec()
    if settings is not None:
        settings.sync()
    return 128 + caught[0] if caught else 0


def _hear_qt(session: Session, kind: QtMsgType, _context: object, text: str) -> None:
    """Qt ends the process straight after these, as when the display goes away, and Python gets no say."""
    if kind == QtMsgType.QtFatalMsg or re.search("(X11|Wayland) connection (broke|experienced)", text):
        session.wait_closed()
    with suppress(OSError):
        print(text, file=sys.stderr)


@contextmanager
def _sharing_python() -> Iterator[None]:
    """Keep the working threads from delaying or harming the Qt thread."""
    # Painting gives up the interpreter many times, and would wait Python's usual 5 ms for it each time.
    interval_s, collecting = sys.getswitchinterval(), gc.isenabled()
    sys.setswitchinterval(2e-4)
    # A Qt object that another thread's collection destroys can crash the process.
    gc.disable()
    gc.freeze()  # the modules stay for good, and need never be walked again
    timer = QTimer(interval=500)
    timer.timeout.connect(_collect)
    timer.start()
    try:
        yield
    finally:
        timer.stop()
        gc.unfreeze()
        sys.setswitchinterval(interval_s)
        if collecting:
            gc.enable()


def _collect() -> None:
    # A full collection holds up every thread, so it is rare.
    young, middle, old = gc.get_count()
    if young > 10_000:
        gc.freeze()  # so many at once are a library that a driver or a report has loaded
    elif young > 700:
        gc.collect(2 if old > 60 else 1 if middle > 10 else 0)
