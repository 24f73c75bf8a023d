"""The cameras and mirrors of python-microscope, in this process or on its device server."""

import queue
import threading
from contextlib import ExitStack
from ipaddress import ip_address
from typing import Any

import numpy as np

from aosense.checks import integer_within
from aosense.control.devices import Region
from aosense.errors import DeviceError, InputError
from aosense_drivers.base import CameraDriver, Driver, MirrorDriver
from aosense_drivers.sdk import called, check_flag, import_sdk, parse_timeout

_ADVICE = "install aosense's microscope extra"


class _Borrowed(Driver):
    """Its device is never shut down, and each setting that is changed here is put back on closing."""

    _restoring: ExitStack | None = None

    @staticmethod
    def load_sdk() -> Any:
        return import_sdk("microscope", _ADVICE)

    def _borrow(self, device: Any, trusted: bool, timeout_s: float) -> Any:
        self._restoring = ExitStack()
        if isinstance(device, str) and device.startswith("PYRO:"):
            if not (check_flag(trusted, "trusted") or _is_loopback(device)):
                raise InputError(
                    f"{device} is on another machine, which could run any code on this one, since the device "
                    "server sends pickles. If you trust it and the network, set trusted = true"
                )
            import_sdk("microscope.clients", _ADVICE)  # which sets Pyro up for the server
            device = self._restoring.enter_context(import_sdk("Pyro4", _ADVICE).Proxy(device))
            device._pyroTimeout = timeout_s
        elif isinstance(device, str):
            device = called(device, "device")
        uri = getattr(device, "_pyroUri", None)
        self.name = f"microscope {uri.object if uri else type(device).__name__}"
        sdk, trigger = self.load_sdk(), (device.trigger_type, device.trigger_mode)
        if trigger != (sdk.TriggerType.SOFTWARE, sdk.TriggerMode.ONCE):
            device.set_trigger(sdk.TriggerType.SOFTWARE, sdk.TriggerMode.ONCE)
            self._restoring.callback(device.set_trigger, *trigger)
        return device

    def _close(self) -> None:
        if self._restoring is not None:
            self._restoring.close()


def _is_loopback(uri: str) -> bool:
    host = uri.rpartition("@")[2].rpartition(":")[0].strip("[]")
    try:
        return host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False


class _Receiver:
    def __init__(self) -> None:
        self.frames: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def receiveData(self, data: Any, _timestamp: float) -> None:
        self.frames.put(data)


class MicroscopeCamera(_Borrowed, CameraDriver):
    """device: an open camera, `module:function` that returns one, or a `PYRO:Class@host:port` address.

    Its own region, binning and transform stay as they are, and are the sensor that aosense sees.
    """

    name = "the microscope camera"

    def __init__(self, device: Any, saturation: int, timeout: str = "3s", trusted: bool = False) -> None:
        self.saturation = integer_within(saturation, "saturation", 1, 2**32)
        self._timeout_s = parse_timeout(timeout)
        with self._opening():
            camera = self._camera = self._borrow(device, trusted, self._timeout_s)
            assert self._restoring is not None
            self._client: Any = (receiver := _Receiver())
            self._receiver = receiver
            if hasattr(camera, "_pyroUri"):  # The server calls back, on the interface that reaches it.
                pyro = import_sdk("Pyro4", _ADVICE)
                daemon = pyro.Daemon(host=camera._pyroConnection.sock.getsockname()[0])
                threading.Thread(target=daemon.requestLoop, name="aosense frames", daemon=True).start()
                self._restoring.callback(daemon.shutdown)
                pyro.expose(_Receiver.receiveData)
                self._client = daemon.register(receiver)
            self.exposure_s = float(camera.get_exposure_time())
            self._restoring.callback(camera.set_exposure_time, self.exposure_s)
            if not camera.get_is_enabled():
                camera.enable()
                self._restoring.callback(camera.disable)
            rows, columns = self.sensor_shape = self._frame().shape[:2]
            self.region = Region(0, 0, columns, rows)

    def _set_exposure(self, seconds: float) -> None:
        # It takes any exposure at its word, so none is asked for that no camera has.
        self._camera.set_exposure_time(max(seconds, 1e-6))
        self.exposure_s = float(self._camera.get_exposure_time())

    def _set_region(self, region: Region) -> None:
        self.region = region

    def _grab(self) -> np.ndarray:
        frame, (x, y, width, height) = self._frame(), self.region
        if frame.shape != self.sensor_shape:
            raise DeviceError(f"the frames of {self.name} have changed their size: open the bench again")
        return frame[y : y + height, x : x + width]

    def _frame(self) -> np.ndarray:
        """Its `grab_next_data` waits for ever, and keeps a lock that its owner's next call would wait for."""
        frames, wait_s = self._receiver.frames, self._timeout_s + self.exposure_s
        while not frames.empty():
            frames.get()
        self._camera.set_client(self._client)
        try:
            self._camera.trigger()
            answer = frames.get(timeout=wait_s)
        except queue.Empty:
            raise DeviceError(f"{self.name} sent no frame within {wait_s:g} s") from None
        finally:
            self._camera.set_client(None)  # Frames go to its owner again.
        if isinstance(answer, Exception):  # A camera's own failure comes in place of the frame too.
            raise answer
        return np.asarray(answer)


class MicroscopeMirror(_Borrowed, MirrorDriver):
    """`device` is as for the camera. python-microscope's patterns run from 0 to 1, and neutral is 0.5."""

    name = "the microscope mirror"

    def __init__(
        self, device: Any, positions: np.ndarray, timeout: str = "3s", trusted: bool = False
    ) -> None:
        self.positions = positions
        with self._opening():
            self._mirror = self._borrow(device, trusted, parse_timeout(timeout))
            if (count := int(self._mirror.n_actuators)) != len(positions):
                raise InputError(f"{self.name} has {count} actuators, but the layout has {len(positions)}")

    def _send(self, command: np.ndarray) -> None:
        # Its ALPAO and BMC classes hand the array's memory to the SDK, so it must be plain float64.
        self._mirror.apply_pattern(np.ascontiguousarray((command + 1) / 2, np.float64))
