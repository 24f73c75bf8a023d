"""The bridge to pyRTC itself."""

import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from aosense import DeviceError, InputError
from aosense.control.layouts import layout_positions
from tests.devices import rigs
from tests.devices.pyrtc_rig import Pyrtc
from tests.devices.rigs import open_driver

COMMAND = np.random.default_rng(2).uniform(-0.4, 0.4, 12)


def through_a_launcher(component):
    """As pyRTC reaches a component that has a process of its own."""
    import pyrtc

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def listen():
        listener = pyrtc.Listener(component, port)
        while listener.running:
            listener.listen()

    component.name = getattr(component, "name", "loop")
    threading.Thread(target=listen, daemon=True).start()
    launcher = pyrtc.HardwareLauncher("", "", port)
    time.sleep(0.3)
    launcher.process_socket, launcher.running = socket.create_connection(("127.0.0.1", port), 10), True
    return launcher


@pytest.fixture
def rtc(request, tmp_path):
    made = Pyrtc(tmp_path, **getattr(request, "param", {}))
    yield made
    made.close()


@pytest.mark.parametrize("rtc", [{}, {"launched": through_a_launcher}], indirect=True, ids=["soft", "hard"])
def test_an_offset_moves_its_mirror_as_predicted_and_closing_restores_the_reference(rtc):
    mirror = open_driver("mirror", "pyrtc", port=rtc.bridge.port)
    mirror.send(np.zeros(12))
    before = rtc.shape()
    mirror.send(COMMAND)
    predicted = rtc.modes @ rtc.modes.T @ COMMAND
    assert np.linalg.norm(rtc.shape() - before - predicted) < 0.03 * np.linalg.norm(predicted)
    with pytest.raises(DeviceError, match="another aosense"):
        open_driver("mirror", "pyrtc", port=rtc.bridge.port)
    mirror.close()
    assert rtc.is_restored()


def test_the_reference_is_restored_after_a_kill(rtc):
    script = (
        "from aosense_drivers.pyrtc_bridge import PyrtcMirror\n"
        f"(mirror := PyrtcMirror({rtc.bridge.port})).send({COMMAND.tolist()}); print(flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as child:
        child.stdout.readline()
        assert not rtc.is_restored()
        child.kill()
    assert rtc.is_restored(patience_s=10)
    open_driver("mirror", "pyrtc", port=rtc.bridge.port).close()


def test_a_new_reference_from_pyrtcs_operator_is_kept(rtc):
    mirror = open_driver("mirror", "pyrtc", port=rtc.bridge.port)
    mirror.send(COMMAND)
    rtc.reference = rtc.reference + np.float32(1e-3)
    rtc.slopes.set_ref_slopes(rtc.reference)
    with pytest.raises(DeviceError, match="another program has changed"):
        mirror.send(0 * COMMAND)
    mirror.close()
    assert rtc.is_restored()


def test_its_modal_stream_and_matrix_are_not_taken_for_actuators(rtc, tmp_path, caplog):
    rtc.loop.stop()
    positions, modes_file = layout_positions([2, 4, 4, 2]), tmp_path / "m2c.npy"
    with pytest.raises(InputError, match="give modes_file"):
        open_driver("mirror", "pyshmem", stream=rtc.streams["wfc"], positions=positions)
    open_driver("mirror", "pyshmem", stream=rtc.streams["wfc"], positions=layout_positions([3, 3, 3])).close()
    assert "holds modes" in caplog.text
    mirror = open_driver(
        "mirror", "pyshmem", stream=rtc.streams["wfc"], positions=positions, modes_file=modes_file
    )
    time.sleep(0.1)
    mirror.send(COMMAND)
    time.sleep(0.1)
    np.testing.assert_allclose(rtc.wfc.current_shape, rtc.modes @ rtc.modes.T @ COMMAND, atol=1e-5)
    mirror.close()

    rtc.loop.save_im(str(tmp_path / "im.npy"))
    stream = rigs.Stream(np.zeros(32))
    settings = {"stream": stream.name, "interaction_file": tmp_path / "im.npy", "positions": positions}
    with pytest.raises(InputError, match="is pyRTC's, so it is by mode"):
        open_driver("mirror", "slopes", **settings)
    mirror = open_driver("mirror", "slopes", modes_file=modes_file, **settings)
    mirror.send(COMMAND)
    np.testing.assert_allclose(stream.handle.read(), rtc.loop.im @ rtc.modes.T @ COMMAND, atol=1e-6)
    mirror.close()
    stream.remove()


def test_a_dark_that_was_taken_off_a_stream_is_put_back(tmp_path):
    source = rigs.FreeCamera()
    source.level = 4000
    np.save(tmp_path / "dark.npy", np.full(source.handle.shape, 95))
    camera = open_driver(
        "camera", "pyshmem", stream=source.name, saturation=4095, dark_file=tmp_path / "dark.npy"
    )
    assert (camera.grab() == camera.saturation).all()
    camera.close()
    source.remove()
