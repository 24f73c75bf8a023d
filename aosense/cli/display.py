"""Whether a window can open. Qt aborts the process when it cannot, so a child process tries first."""

import os
import re
import subprocess
import sys

_UNSEEN_PLATFORMS = ("offscreen", "minimal")
_PROBE = """
import os, sys
from PySide6 import QtCore, QtWidgets
def report(kind, context, text):
    print(text, file=sys.stderr, flush=True)
    if kind == QtCore.QtMsgType.QtFatalMsg:
        os._exit(1)  # before Qt dumps core
QtCore.qInstallMessageHandler(report)
QtWidgets.QApplication([])
os._exit(0)
"""
# Library -> its package on Debian and Ubuntu, and on Fedora and its relatives.
_PACKAGES = {
    "libEGL": ("libegl1", "mesa-libEGL"),
    "libGL": ("libgl1", "mesa-libGL"),
    "libX11": ("libx11-6", "libX11"),
    "libX11-xcb": ("libx11-xcb1", "libX11-xcb"),
    "libdbus-1": ("libdbus-1-3", "dbus-libs"),
    "libfontconfig": ("libfontconfig1", "fontconfig"),
    "libfreetype": ("libfreetype6", "freetype"),
    "libglib-2.0": ("libglib2.0-0", "glib2"),
    "libgthread-2.0": ("libglib2.0-0", "glib2"),
    "libxcb-cursor": ("libxcb-cursor0", "xcb-util-cursor"),
    "libxcb-icccm": ("libxcb-icccm4", "xcb-util-wm"),
    "libxcb-image": ("libxcb-image0", "xcb-util-image"),
    "libxcb-keysyms": ("libxcb-keysyms1", "xcb-util-keysyms"),
    "libxcb-render-util": ("libxcb-render-util0", "xcb-util-renderutil"),
    "libxcb-util": ("libxcb-util1", "xcb-util"),
    "libxkbcommon": ("libxkbcommon0", "libxkbcommon"),
    "libxkbcommon-x11": ("libxkbcommon-x11-0", "libxkbcommon-x11"),
}


def window_problem(unseen_ok: bool = False) -> str | None:
    """One line on why no window can open, or None if one can.

    unseen_ok: count a platform that draws to no screen, such as QT_QPA_PLATFORM=offscreen, as a display.
    """
    platform = os.environ.get("QT_QPA_PLATFORM", "")
    if platform.partition(":")[0] in _UNSEEN_PLATFORMS:
        if not unseen_ok:
            return f"there is no display: QT_QPA_PLATFORM is {platform}"
    elif (
        sys.platform not in ("win32", "darwin")
        and platform in ("", "xcb", "wayland")
        and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
    ):
        return "there is no display: DISPLAY and WAYLAND_DISPLAY are not set (over SSH, use ssh -X)"
    try:
        probe = _run([sys.executable, "-P", "-c", _PROBE], QT_DEBUG_PLUGINS="1")
    except subprocess.TimeoutExpired:
        return "the display did not answer"
    except OSError as error:
        return f"Qt could not be tried: {error}"
    return explain(probe.stderr) if probe.returncode else None


def explain(output: str) -> str:
    """The cause, from what a failed start of Qt printed."""
    if libraries := _missing_libraries(output):
        debian, fedora = (
            " ".join(dict.fromkeys(names)) for names in zip(*map(_packages, libraries), strict=True)
        )
        return (
            f"Qt needs {', '.join(libraries)}: run `sudo apt install {debian}` (Debian, Ubuntu) "
            f"or `sudo dnf install {fedora}` (Fedora)"
        )
    if "No module named" in output:
        return "Qt is not installed: run `pip install PySide6-Essentials`"
    if display := re.search(r"could not connect to display *(\S*)", output):
        return f"there is no display: nothing answers at DISPLAY={display[1]}"
    if plugin := re.search(r'Could not (?:find|load) the Qt platform plugin "([^"]*)"', output):
        return f"Qt cannot use its platform plugin {plugin[1]!r}: check QT_QPA_PLATFORM and QT_PLUGIN_PATH"
    return f"Qt did not start: {(output.strip().splitlines() or ['it crashed'])[-1]}"


def _missing_libraries(output: str) -> list[str]:
    found = re.findall(r"(lib[\w.+-]+\.so[\d.]*): cannot open shared object", output)
    # The loader names only the first that is missing. Installing them one by one would take many rounds.
    for plugin in set(re.findall(r"Cannot load library (.+?\.so)", output)):
        try:
            found += re.findall(r"(lib\S+) => not found", _run(["ldd", plugin]).stdout)
        except (OSError, subprocess.TimeoutExpired):
            break
    return sorted(set(found))


def _packages(library: str) -> tuple[str, str]:
    name, _, version = library.partition(".so")
    # By their own rules: Debian joins the name and the version, and dnf finds a package by its library.
    debian = f"{name.lower()}{'-' * name[-1].isdigit()}{version.lstrip('.')}"
    return _PACKAGES.get(name, (debian, f"'{library}()(64bit)'"))


def _run(command: list[str], **variables: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        env=os.environ | variables | {"LC_ALL": "C.UTF-8"},
        timeout=30,
    )
