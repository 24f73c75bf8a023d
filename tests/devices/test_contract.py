"""What every driver must do, simulated ones included. A new driver adds one rig to a table here."""

import io
from types import SimpleNamespace as Rig

import numpy as np
import pytest

from aosense import Detector, DeviceError, InputError, Optics
from aosense.control.devices import Camera, Mirror, Region, Stage
from aosense.control.layouts import layout_positions
from aosense.control.registry import installed_drivers, open_simulator
from aosense.estimation.setup import Setup
from aosense.io.bench_file import load_bench
from aosense.io.stacks import write_stack
from tests.devices import rigs
from tests.devices.pyrtc_rig import Pyrtc
from tests.devices.rigs import open_driver

# A camera's rig has its top count, and `show(step)`, which changes the scene and returns a test of a frame.


def sim_camera(folder, monkeypatch):
    bench = open_simulator(load_bench("demo").with_simulation(aberration_rad=0, max_strehl=1, bit_depth=12))

    def show(step):
        bench.stage.move_to(0.05 * (step % 2))
        return lambda frame: (frame.max() < 4095) == step % 2

    return Rig(device=bench.camera, top=4095, show=show, region=Region(96, 96, 64, 48))


def basler_camera(folder, monkeypatch):
    feed = rigs.EmulatorFeed(folder, np.zeros((200, 200)))

    def show(step):
        feed.show(np.full((200, 200), 100 + step))
        return lambda frame: (frame == 100 + step).all()

    return Rig(device=open_driver("camera", "basler", **feed.settings), top=4095, show=show)


def micromanager_camera(folder, monkeypatch):
    camera = open_driver(
        "camera", "micromanager", properties={"BitDepth": 12}, **rigs.micromanager_settings()
    )

    def show(step):
        camera.core.setProperty("Camera", "Mode", "Noise")
        camera.core.setProperty("Camera", "Photon Flux", 50 if step % 2 else 2)
        return lambda frame: (frame.mean() > 300) == step % 2

    return Rig(device=camera, top=4095, show=show)


def shared_core_camera(folder, monkeypatch, package="pymmcore"):
    core = rigs.open_core(package)
    core.setProperty("Camera", "Mode", "Noise")

    def show(step):
        core.setProperty("Camera", "Photon Flux", 50 if step % 2 else 2)
        return lambda frame: (frame.mean() > 300) == step % 2

    camera = open_driver("camera", "micromanager", core=core, properties={"BitDepth": 12})
    return Rig(device=camera, top=4095, show=show, remove=core.unloadAllDevices)


def shared_plus_camera(folder, monkeypatch):
    return shared_core_camera(folder, monkeypatch, "pymmcore_plus")


def microscope_camera(folder, monkeypatch, served=False):
    lent = rigs.MicroscopeDevice("SimulatedCamera", folder if served else None)
    patterns = dict(lent.device.describe_setting("image pattern")["values"])
    lent.device.set_setting("display image number", False)

    def show(step):
        wanted = "white" if step % 2 else "black"
        lent.device.set_setting("image pattern", next(key for key in patterns if patterns[key] == wanted))
        return lambda frame: (frame.mean() > 100) == step % 2

    camera = open_driver("camera", "microscope", device=lent.address or lent.device, saturation=255)
    return Rig(device=camera, top=255, show=show, remove=lent.remove)


def served_camera(folder, monkeypatch):
    return microscope_camera(folder, monkeypatch, served=True)


def zwo_camera(folder, monkeypatch, adapter="zwo"):
    core = rigs.MockCore(monkeypatch, adapter)

    def show(step):
        core.scene = np.full(core.scene.shape, 100 + step, np.uint16)
        return lambda frame: (frame == 100 + step).all()

    return Rig(device=open_driver("camera", "micromanager", config_file=__file__), top=4095, show=show)


def aravis_camera(folder, monkeypatch):
    return zwo_camera(folder, monkeypatch, "aravis")


def genicam_camera(folder, monkeypatch):
    camera = open_driver("camera", "genicam", **rigs.genicam_settings())

    def show(step):
        # This producer's picture is its own. Nothing is stale if it has no buffer to fill between frames.
        idle = not camera._acquirer.is_acquiring()
        return lambda frame: idle

    return Rig(device=camera, top=255, show=show, no_exposure=True)


def genicam_mock_camera(folder, monkeypatch):
    mock = rigs.MockAcquirer(monkeypatch)

    def show(step):
        mock.level = 100 + step
        return lambda frame: (frame == 100 + step).all()

    return Rig(device=open_driver("camera", "genicam", producer_file=__file__), top=65520, show=show)


def replay_camera(folder, monkeypatch):
    frames = np.arange(2, dtype=np.uint16)[:, None, None] + np.zeros((200, 200), np.uint16)
    setup = Setup(Optics(635e-9, 20, 5.86e-6), z=[0, 1e-3], detector=Detector(saturation=1023))
    write_stack(folder / "stack.fits", frames, setup)
    camera = open_driver("camera", "replay", file=folder / "stack.fits")
    stage = open_driver("stage", "replay", camera)

    def show(step):
        stage.move_to(1e-3 * (step % 2))
        return lambda frame: (frame == step % 2).all()

    return Rig(device=camera, top=1023, show=show, fixed_exposure=True, stage=stage)


def pyshmem_camera(folder, monkeypatch):
    source = rigs.FreeCamera()

    def show(step):
        source.level = 100 + step
        return lambda frame: (frame == 100 + step).all()

    camera = open_driver("camera", "pyshmem", stream=source.name, saturation=4095)
    return Rig(device=camera, top=4095, show=show, fixed_exposure=True, remove=source.remove)


def slmsuite_camera(folder, monkeypatch):
    pytest.importorskip("slmsuite")
    from tests.slmsuite_bench import SlmsuiteBench

    bench = SlmsuiteBench(0, size=(64, 40), sensor=(160, 120), rms_rad=0.01)
    bench.camera.exposure_bounds_s = (1e-6, 1.0)

    def show(step):
        # Noise on the panel scatters the spot.
        bench.slm.set_phase((step % 2) * np.random.default_rng(step).uniform(0, 2 * np.pi, bench.x.shape))
        return lambda frame: (frame.max() < 500) == step % 2

    return Rig(device=open_driver("camera", "slmsuite", device=bench.camera), top=4095, show=show)


def example_camera(folder, monkeypatch):
    camera = open_driver("camera", "lab_camera:LabCamera")

    def show(step):
        camera.set_exposure(1e-3 * (1 + step % 2))
        return lambda frame: (frame - 30.0).sum() == pytest.approx(8200 * (1 + step % 2), rel=0.03)

    return Rig(device=camera, top=4095, show=show, region=Region(120, 80, 64, 48))


# A mirror's rig has `held()`: the shape on the hardware, in our units.


def sim_mirror(folder, monkeypatch):
    mirror = open_simulator(load_bench("sim")).mirror
    return Rig(device=mirror, held=lambda: mirror.command)


def alpao_mirror(folder, monkeypatch):
    stub = rigs.CompiledStub("asdk", folder)
    mirror = open_driver("mirror", "alpao", serial="BAX97", library_file=stub.path)
    return Rig(device=mirror, held=lambda: stub.sent(97), is_open=lambda: stub["open_handles"])


def bmc_mirror(folder, monkeypatch):
    stub = rigs.BmcStub(monkeypatch)
    mirror = open_driver("mirror", "bmc", serial="17DW019#122")
    return Rig(device=mirror, held=lambda: 2 * stub.sent[-1] ** 2 - 1, is_open=lambda: stub.is_open)


def bmc_library_mirror(folder, monkeypatch):
    stub = rigs.CompiledStub("bmc", folder)
    mirror = open_driver("mirror", "bmc", serial="17DW019#122", library_file=stub.path)
    return Rig(device=mirror, held=lambda: 2 * stub.sent(140) ** 2 - 1, is_open=lambda: stub["open_handles"])


def thorlabs_mirror(folder, monkeypatch):
    stub = rigs.CompiledStub("tldfm", folder)
    mirror = open_driver("mirror", "thorlabs", library_file=stub.path)
    return Rig(device=mirror, held=lambda: stub.sent(40) / 100 - 1, is_open=lambda: stub["open_handles"])


def mirao_mirror(folder, monkeypatch):
    stub = rigs.CompiledStub("mirao52e", folder)
    mirror = open_driver("mirror", "mirao", library_file=stub.path)
    return Rig(device=mirror, held=lambda: stub.sent(52), is_open=lambda: stub["open_handles"])


def pyshmem_mirror(folder, monkeypatch):
    stream = rigs.Stream(np.zeros((7, 1)))
    mirror = open_driver(
        "mirror", "pyshmem", stream=stream.name, scale=2, positions=layout_positions([2, 3, 2])
    )
    return Rig(device=mirror, held=lambda: stream.handle.read().ravel() / 2, remove=stream.remove)


def slopes_mirror(folder, monkeypatch):
    loop = rigs.FastLoop(folder)
    return Rig(device=loop.open(), held=loop.held, resolution=1e-6, remove=loop.stream.remove)


def microscope_mirror(folder, monkeypatch, served=False):
    lent = rigs.MicroscopeDevice("SimulatedDeformableMirror", folder if served else None, n_actuators=7)
    positions = layout_positions([2, 3, 2])
    mirror = open_driver("mirror", "microscope", device=lent.address or lent.device, positions=positions)
    return Rig(device=mirror, held=lambda: 2 * lent.device.get_current_pattern() - 1, remove=lent.remove)


def served_mirror(folder, monkeypatch):
    return microscope_mirror(folder, monkeypatch, served=True)


def pyrtc_mirror(folder, monkeypatch):
    rtc = Pyrtc(folder, modes=12, settle_steps=1)
    mirror = open_driver("mirror", "pyrtc", port=rtc.bridge.port)
    return Rig(device=mirror, held=rtc.asked_for, resolution=1e-4, remove=rtc.close)


def example_mirror(folder, monkeypatch):
    port = folder / "port.txt"
    mirror = open_driver(
        "mirror", "lab_mirror:LabMirror", port_file=port, positions=layout_positions([2, 3, 2])
    )
    return Rig(device=mirror, held=lambda: np.loadtxt(port, ndmin=2)[-1] / 4095 * 2 - 1, resolution=1 / 4095)


def sim_stage(folder, monkeypatch):
    return Rig(device=open_simulator(load_bench("sim")).stage, target_m=1e-3, unreachable_m=1.0)


def micromanager_stage(folder, monkeypatch):
    stage = open_driver("stage", "micromanager", **rigs.micromanager_settings())
    return Rig(device=stage, target_m=25e-6, unreachable_m=1.0)


def shared_core_stage(folder, monkeypatch):
    stage = open_driver("stage", "micromanager", core=rigs.open_core("pymmcore"))
    return Rig(device=stage, target_m=25e-6, unreachable_m=1.0)


def manual_stage(folder, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("\nq\n"))
    return Rig(device=open_driver("stage", "manual"), target_m=1e-3, unreachable_m=1.0)


def replay_stage(folder, monkeypatch):
    return Rig(device=replay_camera(folder, monkeypatch).stage, target_m=1e-3, unreachable_m=5e-4)


RIGS = {
    "camera": [
        sim_camera,
        basler_camera,
        micromanager_camera,
        shared_core_camera,
        shared_plus_camera,
        microscope_camera,
        served_camera,
        zwo_camera,
        aravis_camera,
        genicam_camera,
        genicam_mock_camera,
        replay_camera,
        pyshmem_camera,
        slmsuite_camera,
        example_camera,
    ],
    "mirror": [
        sim_mirror,
        alpao_mirror,
        bmc_mirror,
        bmc_library_mirror,
        mirao_mirror,
        thorlabs_mirror,
        pyshmem_mirror,
        slopes_mirror,
        microscope_mirror,
        served_mirror,
        pyrtc_mirror,
        example_mirror,
    ],
    "stage": [sim_stage, micromanager_stage, shared_core_stage, manual_stage, replay_stage],
}


def on_every(kind):
    return pytest.mark.parametrize("rig", RIGS[kind], indirect=True, ids=lambda make: make.__name__)


@pytest.fixture
def rig(request, tmp_path, monkeypatch):
    made = request.param(tmp_path, monkeypatch)
    yield made
    made.device.close()
    getattr(made, "remove", bool)()


@pytest.mark.parametrize("kind", RIGS)
def test_every_shipped_driver_has_a_rig(kind):
    shipped = [name for name, point in installed_drivers(kind).items() if point.dist.name == "aosense"]
    assert len(shipped) >= 3
    assert {f"{name}_{kind}" for name in shipped} <= {make.__name__ for make in RIGS[kind]}


@on_every("camera")
def test_camera_reads_its_settings_back(rig):
    camera = rig.device
    assert isinstance(camera, Camera)
    assert camera.saturation == rig.top
    assert camera.region == (0, 0, *reversed(camera.sensor_shape))

    for wanted in (Region(21, 11, 110, 101), Region(0, 0, 120, 104)):
        region = camera.set_region(wanted)
        assert region == camera.region
        assert region.x <= wanted.x and region.x + region.width >= wanted.x + wanted.width
        assert region.y <= wanted.y and region.y + region.height >= wanted.y + wanted.height
        assert camera.grab().shape == (region.height, region.width)

    if hasattr(rig, "no_exposure"):
        with pytest.raises(DeviceError, match="ExposureTime"):
            camera.set_exposure(0.002)
    else:
        expected_s = camera.exposure_s if hasattr(rig, "fixed_exposure") else 0.002
        assert camera.set_exposure(0.002) == camera.exposure_s == pytest.approx(expected_s)
        # What the camera cannot do is reported as what it did.
        assert camera.set_exposure(1e-9) == camera.exposure_s != 1e-9


@on_every("camera")
def test_camera_refuses_bad_settings_and_use_after_closing(rig):
    camera = rig.device
    before, (rows, columns) = (camera.region, camera.exposure_s), camera.sensor_shape
    for region in ((columns - 8, 0, 16, 16), (0, rows, 8, 8), (-1, 0, 8, 8), (0, 0, 0, 8), (0.5, 0, 8, 8)):
        with pytest.raises(InputError, match="region"):
            camera.set_region(Region(*region))
    for seconds in (0, -1, float("nan"), "10ms"):
        with pytest.raises(InputError, match="exposure"):
            camera.set_exposure(seconds)
    assert (camera.region, camera.exposure_s) == before
    camera.close()
    with pytest.raises(DeviceError, match="closed"):
        camera.grab()


@on_every("camera")
def test_a_frame_is_fresh_and_the_callers_own(rig):
    rig.device.set_region(getattr(rig, "region", Region(0, 0, 128, 100)))
    frames = []
    for step in range(5):
        shows_it = rig.show(step)
        frame = rig.device.grab()
        assert shows_it(frame)
        assert frame.flags.owndata and frame.flags.writeable and frame.max() <= rig.top
        frames.append((frame, frame.copy()))
    assert all(np.array_equal(frame, copy) for frame, copy in frames)


@on_every("mirror")
def test_a_command_arrives_whatever_its_array_type(rig):
    mirror = rig.device
    assert isinstance(mirror, Mirror)
    count = len(mirror.positions)
    assert mirror.positions.shape == (count, 2)
    values = np.random.default_rng(0).uniform(-0.4, 0.4, 2 * count)
    for command in (
        values[:count],
        values[::2],
        values[:count].astype(np.float32),
        values[count:].astype(">f8"),
        values[:count].tolist(),
        np.zeros(count, int),
    ):
        mirror.send(command)
        np.testing.assert_allclose(rig.held(), command, atol=getattr(rig, "resolution", 1e-12) * 1.001)


@on_every("mirror")
def test_a_bad_command_never_reaches_the_sdk(rig):
    mirror = rig.device
    good = np.full(len(mirror.positions), 0.25)
    mirror.send(good)
    held = rig.held().copy()
    spoiled = [np.append(good[1:], value) for value in (np.nan, np.inf, 1.001, -1.001, 1j, None)]
    for command in (*spoiled, good[1:], np.append(good, 0), good[None], 0.0, good > 0):
        with pytest.raises(InputError):
            mirror.send(command)
    assert np.array_equal(rig.held(), held)
    mirror.close()
    assert not getattr(rig, "is_open", bool)()
    with pytest.raises(DeviceError, match="closed"):
        mirror.send(good)


@on_every("stage")
def test_a_stage_arrives_or_says_that_it_did_not(rig):
    stage = rig.device
    assert isinstance(stage, Stage)
    stage.move_to(rig.target_m)
    assert stage.position_m == pytest.approx(rig.target_m)
    with pytest.raises(InputError):
        stage.move_to(float("nan"))
    with pytest.raises(DeviceError):
        stage.move_to(rig.unreachable_m)
    assert stage.position_m == pytest.approx(rig.target_m)
    stage.close()
    with pytest.raises(DeviceError, match="closed"):
        stage.move_to(0.0)
