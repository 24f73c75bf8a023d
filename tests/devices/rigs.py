"""Each driver on its emulator or stub, with a way to see what reached the hardware or to change the scene."""

import ctypes
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from PIL import Image

from aosense.control.config import DeviceConfig
from aosense.control.layouts import layout_positions
from aosense.control.registry import open_device

EXAMPLES = Path(__file__).parents[2] / "examples"
COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")


def open_driver(kind, driver, camera=None, **settings):
    return open_device(kind, DeviceConfig(driver, settings), EXAMPLES / "own_driver", camera)


class CompiledStub:
    """A fresh copy of a stub library, so that no state passes between tests."""

    built = {}  # noqa: RUF012

    def __init__(self, name, folder):
        if COMPILER is None or sys.platform == "win32":
            pytest.skip("the stub libraries need a Unix C compiler")
        self.path = folder / f"lib{name}.so"
        if name not in self.built:
            source = Path(__file__).parent / "stubs" / f"{name}.c"
            subprocess.run([COMPILER, "-shared", "-fPIC", "-o", self.path, source], check=True)
            self.built[name] = self.path.read_bytes()
        self.path.write_bytes(self.built[name])
        self._library = ctypes.CDLL(str(self.path))

    def __getitem__(self, name):
        return ctypes.c_int.in_dll(self._library, name).value

    def __setitem__(self, name, value):
        ctypes.c_int.in_dll(self._library, name).value = value

    def sent(self, count):
        return np.array((ctypes.c_double * count).in_dll(self._library, "sent"))


class BmcStub:
    """Our own stub of Boston Micromachines' Python module, which reports failures as codes."""

    def __init__(self, monkeypatch, channels=140):
        self.channels, self.sent, self.is_open, self.send_code = channels, [], False, 0
        monkeypatch.setitem(sys.modules, "bmc", SimpleNamespace(BmcDm=lambda: self))

    def open_dm(self, serial):
        self.is_open = len(serial) == 11
        return 0 if self.is_open else 3

    def num_actuators(self):
        return self.channels

    def send_data(self, values):
        assert self.is_open and len(values) == self.channels
        assert all(type(value) is float and 0 <= value <= 1 for value in values)
        if not self.send_code:
            self.sent.append(np.array(values))
        return self.send_code

    def close_dm(self):
        self.is_open = False
        return 0

    def error_string(self, code):
        return {3: "Invalid serial number", 9: "Timeout"}[code]


class EmulatorFeed:
    """Plays our own 12-bit frames through Basler's emulator."""

    def __init__(self, folder, first):
        pytest.importorskip("pypylon", reason="pypylon is not installed (the emulators extra)")
        self._folder = folder / "feed"
        self._folder.mkdir()
        self.show(first)
        features = {"TestImageSelector": "Off", "ImageFileMode": "On", "ImageFilename": str(self._folder)}
        self.settings = {"transport": "emulator", "features": features}

    def show(self, frame):
        # A lone file would be read once and cached. Of two, the next is read at each trigger.
        for name in ("a.png", "b.png"):
            Image.fromarray(frame.astype(np.uint16) * 16).save(self._folder.parent / name, compress_level=0)
            os.replace(self._folder.parent / name, self._folder / name)  # noqa: PTH105


def micromanager_settings():
    pytest.importorskip("pymmcore", reason="pymmcore is not installed (the emulators extra)")
    adapters = pytest.importorskip("mm_test_adapters", reason="no demo adapters (the emulators extra)")
    return {"config_file": Path(adapters.device_adapter_path()) / "MMConfig_demo.cfg"}


def open_core(package):
    """As another program would hold it, with Micro-Manager's demo devices."""
    config_file = micromanager_settings()["config_file"]
    module = pytest.importorskip(package, reason=f"{package} is not installed (the emulators extra)")
    core = module.CMMCore() if package == "pymmcore" else module.CMMCorePlus(str(config_file.parent))
    core.enableStderrLog(False)
    core.setDeviceAdapterSearchPaths([str(config_file.parent)])
    core.loadSystemConfiguration(str(config_file))
    return core


class MicroscopeDevice:
    """One of python-microscope's simulators: here, or with a `folder` on its device server, on loopback."""

    def __init__(self, kind, folder=None, **settings):
        simulators = pytest.importorskip("microscope.simulators", reason="needs the emulators extra")
        self.address = self._server = None
        if folder is None:
            self.device = getattr(simulators, kind)(**settings)
            return
        import microscope.clients

        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        (folder / "devices.py").write_text(
            "from microscope import simulators\nfrom microscope.device_server import device\n"
            f"DEVICES = [device(simulators.{kind}, '127.0.0.1', {port}, {settings})]\n"
        )
        command = [sys.executable, "-m", "microscope.device_server", "devices.py"]
        self._server = psutil.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
        self.address, give_up = f"PYRO:{kind}@127.0.0.1:{port}", time.monotonic() + 60
        self.device = microscope.clients.Pyro4.Proxy(self.address)
        while True:
            try:
                self.device._pyroBind()
                return
            except microscope.clients.Pyro4.errors.CommunicationError:
                assert time.monotonic() < give_up
                time.sleep(0.05)

    def remove(self):
        if self._server is None:
            self.device.shutdown()
        else:
            for process in (self._server, *self._server.children(recursive=True)):
                process.kill()
            self._server.wait()


class MockCore:
    """Our own mock of Micro-Manager's core, with the habits seen in the ZWO and Aravis adapters' code."""

    def __init__(self, monkeypatch, adapter):
        self.adapter, self.exposure_ms = adapter, 0.5
        self.scene = np.arange(200 * 256, dtype=np.uint16).reshape(200, 256) % 4093
        self.roi, self._last_roi = (8, 8, 16, 16), (0, 0, 0, 0)
        monkeypatch.setitem(sys.modules, "pymmcore", SimpleNamespace(CMMCore=lambda: self, CameraDevice=2))
        answers = {
            "getCameraDevice": "Camera",
            "getLoadedDevicesOfType": ["Camera"],
            "getDeviceLibrary": adapter,
            "getNumberOfComponents": 1,
            "getImageBitDepth": 12,
            "hasProperty": False,
        }
        unanswered = "enableStderrLog setDeviceAdapterSearchPaths loadSystemConfiguration setCameraDevice"
        for name in (*answers, *unanswered.split(), "unloadAllDevices"):
            setattr(self, name, lambda *_, name=name: answers.get(name))

    def setExposure(self, milliseconds):
        self.exposure_ms = max(milliseconds, 0.032)

    def getExposure(self):
        return float(int(self.exposure_ms)) if self.adapter == "zwo" else self.exposure_ms

    def clearROI(self):
        self.roi = (0, 0, 256, 200)

    def setROI(self, x, y, width, height):
        self.roi = (x - x % 4, y - y % 2, width - width % 8, height - height % 2)
        if not all(self.roi[2:]):
            raise RuntimeError("the region is empty")

    def getROI(self):
        return self._last_roi if self.adapter == "zwo" else (self.roi[0], self.roi[0], 0, 0)

    def snapImage(self):
        self._last_roi = self.roi

    def getImage(self):
        x, y, width, height = self._last_roi
        return self.scene[y : y + height, x : x + width]


def genicam_settings():
    pytest.importorskip("harvesters", reason="harvesters is not installed (the emulators extra)")
    producer = Path(pytest.importorskip("genicam").__file__).parent / "viky.cti"
    if not producer.exists():
        pytest.skip("this genicam package holds no demonstration producer")
    return {"producer_file": producer, "serial": "0"}


class MockAcquirer:
    """Our own mock of a harvesters camera, for what the demonstration producer lacks: exposure, a trigger,
    offsets and increments. Like a real one, it queues frames that show the scene as it was when triggered.
    """

    def __init__(self, monkeypatch):
        genapi = pytest.importorskip(
            "genicam.genapi", reason="genicam is not installed (the emulators extra)"
        )
        core = pytest.importorskip("harvesters.core", reason="harvesters is not installed")
        self.level, self.queue, self.late, self.incomplete, self.running = 7, [], 0, 0, False

        def node(value, **rest):
            return SimpleNamespace(value=value, **rest)

        self.nodes = SimpleNamespace(
            PixelFormat=node("Mono8", symbolics=("Mono8", "Mono12p", "Mono16")),
            AdcBitDepth=node("Bit12"),
            ExposureAuto=node("Continuous", symbolics=("Off", "Continuous")),
            ExposureTime=node(5000.0, min=20.0, max=1e6),
            TriggerSelector=node("AcquisitionStart", symbolics=("AcquisitionStart", "FrameStart")),
            TriggerSource=node("Line0", symbolics=("Line0", "Software")),
            TriggerMode=node("Off", symbolics=("Off", "On")),
            TriggerSoftware=SimpleNamespace(execute=lambda: self.queue.append(self.level)),
            Width=node(320, min=16, max=640, inc=16),
            Height=node(200, min=8, max=480, inc=2),
            OffsetX=node(64, inc=4),
            OffsetY=node(8, inc=2),
        )
        self.remote_device = SimpleNamespace(node_map=self.nodes)
        harvester = SimpleNamespace(
            add_file=lambda *_, **__: None,
            update=lambda: None,
            reset=lambda: None,
            device_info_list=[SimpleNamespace(serial_number="77", model="Mock")],
            create=lambda _: self,
        )
        monkeypatch.setattr(core, "Harvester", lambda: harvester)
        for question in ("is_readable", "is_writable"):
            monkeypatch.setattr(genapi, question, lambda _: True)

    def start(self):
        nodes = self.nodes
        for offset, size in ((nodes.OffsetX, nodes.Width), (nodes.OffsetY, nodes.Height)):
            assert offset.value % offset.inc == size.value % size.inc == 0
            assert size.min <= size.value <= size.max - offset.value
        assert (nodes.TriggerMode.value, nodes.TriggerSource.value) == ("On", "Software")
        self.running = True

    def stop(self):
        self.running, self.queue = False, []

    destroy = stop

    def try_fetch(self, timeout):
        assert self.running
        if self.late:
            self.late -= 1
            time.sleep(timeout)
            return None
        level = self.queue.pop(0)
        if self.incomplete:
            self.incomplete -= 1
            return None
        width, height = self.nodes.Width.value, self.nodes.Height.value
        self._data = np.full(width * height, level, np.uint16)
        self.payload = SimpleNamespace(
            components=[SimpleNamespace(data=self._data, width=width, height=height)]
        )
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._data[:] = 0  # the producer has its buffer back


class Stream:
    """A real pyshmem stream with a name of its own."""

    def __init__(self, first):
        pyshmem = pytest.importorskip("pyshmem", reason="pyshmem is not installed (the pyshmem extra)")
        self.name = f"aosense_test_{uuid.uuid4().hex[:8]}"
        self.handle = pyshmem.create(self.name, shape=first.shape, dtype=first.dtype)
        self.handle.write(first)

    def remove(self):
        self.handle.unlink()


class FreeCamera(Stream):
    """Runs freely on a thread. Each frame shows the level as it was when its exposure began."""

    def __init__(self):
        super().__init__(np.zeros((200, 256), np.uint16))
        self.level, self._ended = 0, threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        while True:
            frame = np.full(self.handle.shape, self.level, np.uint16)
            if self._ended.wait(0.003):
                return
            self.handle.write(frame)

    def remove(self):
        self._ended.set()
        self._thread.join()
        super().remove()


class FastLoop:
    """The reference slopes of a loop with 9 actuators, whose interaction matrix is stored transposed."""

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        self.matrix, self.reference = rng.normal(size=(20, 9)), rng.normal(size=(2, 10)).astype(np.float32)
        self.stream, self.file = Stream(self.reference), folder / "interaction.npy"
        np.save(self.file, self.matrix.T)

    def open(self):
        settings = {"interaction_file": self.file, "positions": layout_positions([3, 3, 3]), "scale": 3}
        return open_driver("mirror", "slopes", stream=self.stream.name, **settings)

    def held(self, scale=3):
        """The shape that the loop would settle on."""
        return np.linalg.lstsq(self.matrix, (self.stream.handle.read() - self.reference).ravel())[0] / scale
