"""`aosense gui` as a process, and why no window can open."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest

from aosense.cli import display
from aosense.cli.gui import window_problem
from aosense.cli.main import main
from aosense.control.config import MirrorConfig
from aosense.io.bench_file import save_bench

DRIVER = """
import numpy as np
from pathlib import Path

class Mirror:
    name, positions = "a recording mirror", np.array([[0.0, 0.0], [1.0, 0.0]])

    def send(self, command):
        self.note(f"send {command.tolist()}")

    def close(self):
        self.note("close")

    def note(self, line):
        with Path(__file__).with_name("sent.txt").open("a") as file:
            print(line, file=file)
"""


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_closes_the_mirror_and_leaves_no_process(bench, tmp_path):
    (tmp_path / "recording.py").write_text(DRIVER, encoding="utf-8")
    save_bench(replace(bench, mirror=MirrorConfig("recording:Mirror")), tmp_path / "bench.toml")
    command = [sys.executable, "-m", "aosense", "gui", "bench.toml", "--settings", "window.ini"]
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
    with subprocess.Popen(
        ["nohup", *command],
        stdout=subprocess.DEVNULL,
        cwd=tmp_path,
        env=environment,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            give_up = time.monotonic() + 100
            while not (tmp_path / "sent.txt").exists():
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < give_up, "the bench did not open"
                time.sleep(0.05)
            children = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(signal.SIGHUP)  # ignored, or the status would be 129
            time.sleep(0.1)
            for _ in range(2):
                process.send_signal(signal.SIGINT)
                time.sleep(0.02)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and "Traceback" not in errors
    assert (tmp_path / "sent.txt").read_text(encoding="utf-8").splitlines()[-2:] == [
        "send [0.0, 0.0]",
        "close",
    ]
    assert children and not [child for child in children if child.is_running() and child.status() != "zombie"]
    assert (tmp_path / "window.ini").exists()


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["nothing.toml"], "nothing.toml"),
        (["nothing.fits"], "no such file"),
        (["sim", "--bench", "demo"], "one bench"),
        (["stack.npy", "--seed", "1"], "simulated bench"),
    ],
)
def test_bad_arguments_are_refused_before_a_window_opens(arguments, says, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("stack.npy", np.ones((3, 8, 8)))
    assert main(["gui", *arguments]) == 2
    assert says in capsys.readouterr().err


@pytest.mark.skipif(sys.platform in ("win32", "darwin"), reason="these always have a display")
def test_without_a_display_it_says_so(monkeypatch, capsys):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert main(["gui"]) == 1
    assert "no display" in capsys.readouterr().err


def test_offscreen_is_a_display_only_on_request_and_a_bad_plugin_does_not_abort(monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    assert "no display" in window_problem()
    monkeypatch.setenv("QT_QPA_PLATFORM", "misspelt")
    assert "'misspelt'" in window_problem(unseen_ok=True)


@pytest.mark.parametrize(
    ("library", "debian", "fedora"),
    [
        ("libxcb-cursor.so.0", "libxcb-cursor0", "xcb-util-cursor"),
        ("libEGL.so.1", "libegl1", "mesa-libEGL"),
        ("libxcb-shape.so.0", "libxcb-shape0", "'libxcb-shape.so.0()(64bit)'"),
    ],
)
def test_a_missing_library_names_its_package(library, debian, fedora):
    advice = display.explain(
        f"ImportError: {library}: cannot open shared object file: No such file or directory"
    )
    assert f"apt install {debian}`" in advice and f"dnf install {fedora}`" in advice
