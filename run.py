"""Run aosense from a checkout, with nothing installed but Python.

python run.py            the demo
python run.py test       the tests; further arguments go to pytest
python run.py ARGS...    the same as `aosense ARGS...`
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    """Make the environment and install into it, unless this pyproject.toml already is."""
    stamp = VENV / f"installed{extras}.txt"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing aosense into {VENV}. The first time takes a minute or two.", file=sys.stderr)
    has_pip = (
        PYTHON.exists() and not subprocess.run([PYTHON, "-c", "import pip"], capture_output=True).returncode
    )
    if not has_pip:
        try:
            venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
        except (subprocess.CalledProcessError, OSError) as error:
            sys.exit(f"Could not make {VENV} ({error}). On Debian or Ubuntu, install python3-venv.")
    # pip talks on standard error, so that standard output stays clean for --json.
    command = [str(PYTHON), "-m", "pip", "install", "--quiet", "--editable", f".{extras}"]
    if subprocess.run(command, cwd=ROOT, stdout=sys.stderr).returncode:
        sys.exit("The installation failed: see pip's message above.")
    stamp.write_text(wanted)


def main(arguments: list) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("aosense needs Python 3.11 or newer.")
    if arguments[:1] == ["test"]:
        install("[dev]")
        os.chdir(ROOT)
        command = [str(PYTHON), "-m", "pytest", "-n", "2", "--dist", "loadfile", *arguments[1:]]
    else:
        install("")
        command = [str(PYTHON), "-m", "aosense", *(arguments or ["demo"])]
    if os.name != "nt":
        # Become the command, so that signals reach the process that owns the mirror.
        os.execv(command[0], command)
    # Windows sends Ctrl-C to the child too. Wait while it makes the mirror safe.
    signal.signal(signal.SIGINT, lambda *_: None)
    return subprocess.call(command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
