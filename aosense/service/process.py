"""Child processes that Ctrl-C does not reach and that never outlive their parent.

They are fresh interpreters, not `multiprocessing` children, so the user's script is not imported again.
A child's standard input is its lifeline: it carries the parent's orders, and closes when the parent dies.
"""

import os
import select
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_PARENT_VARIABLE = "_AOSENSE_PARENT"
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def start_child(module: str, *arguments: str, stdout: int = subprocess.DEVNULL) -> subprocess.Popen[bytes]:
    """Run `module` with this process's import path, and one BLAS thread."""
    paths = [*filter(None, map(str, sys.path)), str(Path(__file__).parents[2])]
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
    environment |= {"PYTHONPATH": os.pathsep.join(paths), _PARENT_VARIABLE: str(os.getpid())}
    return subprocess.Popen(
        # -P: a file in the working folder must not stand in for a module.
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=stdout,
        bufsize=0,
        env=environment,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def tell(child: subprocess.Popen[bytes], line: bytes) -> None:
    """Send one short line. A child that has died is noticed elsewhere."""
    assert child.stdin is not None
    with suppress(OSError):
        child.stdin.write(line + b"\n")


def end_child(child: subprocess.Popen[bytes], patience_s: float = 0.0) -> None:
    """Close the lifeline, give the child `patience_s` to leave, then kill and reap it."""
    assert child.stdin is not None
    child.stdin.close()
    try:
        child.wait(patience_s)
    except subprocess.TimeoutExpired:
        child.kill()
        child.wait()


def watch_parent(on_line: Callable[[bytes], object], on_gone: Callable[[], object]) -> None:
    """In a child: pass on each of the parent's lines, and its end, from a background thread."""
    # A process group of its own keeps Ctrl-C away on Windows, but Ctrl-Break goes to the whole console.
    if hasattr(signal, "SIGBREAK"):
        signal.signal(signal.SIGBREAK, signal.SIG_IGN)
    # On Windows, loading a DLL blocks while another thread is reading descriptor 0.
    lifeline = os.dup(0)
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)

    def watch() -> None:
        pending = b""
        while chunk := _read(lifeline):
            *lines, pending = (pending + chunk).split(b"\n")
            for line in lines:
                on_line(line)
        on_gone()

    threading.Thread(target=watch, name="lifeline", daemon=True).start()


def _read(lifeline: int) -> bytes:
    # A fork of the parent holds the pipe open after the parent has died, so look at the parent too.
    while os.name == "posix" and not select.select([lifeline], [], [], 0.5)[0]:
        if str(os.getppid()) != os.environ[_PARENT_VARIABLE]:
            return b""
    try:
        return os.read(lifeline, 4096)
    except OSError:
        return b""
