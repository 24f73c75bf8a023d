import threading
from contextlib import ExitStack
from dataclasses import replace

import pytest

from aosense.control.config import EstimatorConfig
from aosense.io.bench_file import load_bench
from aosense.service import connect
from aosense_gui import app
from tests.gui.harness import Operator


@pytest.fixture(scope="session")
def client():
    with connect() as client:
        yield client


@pytest.fixture(scope="session")
def bench():
    """A small mirror, few modes and a mild aberration keep every solve short."""
    demo = load_bench("demo").with_simulation(
        aberration_rad=0.1, max_strehl=1, zernike_m={5: 50e-9, 8: -30e-9}, sensor=(128, 128)
    )
    return replace(
        demo,
        camera=replace(demo.camera, region=(32, 32, 64, 64)),
        mirror=replace(demo.mirror, layout="mirao-52"),
        estimator=EstimatorConfig(max_noll=37),
    )


@pytest.fixture
def open_window(qtbot, client, tmp_path, monkeypatch):
    """Opens a window that remembers nothing, unless it is given settings."""
    monkeypatch.chdir(tmp_path)
    with ExitStack() as windows:

        def opener(config=None, settings=None, service=client, host=None):
            me = Operator(window := windows.enter_context(app.open_window(service, config, settings, host)))
            me.session.watching = False  # A live view would cost a slow machine more than the test does.
            windows.callback(check_nothing_unforeseen, me)
            qtbot.addWidget(window)
            window.resize(1366, 768)
            window.activateWindow()
            me.settle()
            me.sent = (
                record_commands(me.session.loop.bench.devices.mirror) if me.view.held is not None else []
            )
            return me

        yield opener


def check_nothing_unforeseen(me):
    assert not [message.detail for message in me.session.messages if message.detail]


def record_commands(mirror):
    sent, send = [], mirror.send

    def recording(command):
        assert threading.current_thread() is not threading.main_thread()
        send(command)
        sent.append(command.copy())

    mirror.send = recording
    return sent


@pytest.fixture
def me(open_window, bench):
    """An operator at a calibrated bench. `sent` is every command that has reached the mirror."""
    me = open_window(bench)
    me.skip_calibration()
    return me
