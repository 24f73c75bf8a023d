"""What each SDK does wrong or differently, and what its driver makes of that."""

import io
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from aosense import Detector, DeviceError, InputError, Optics
from aosense.control.devices import Region
from aosense.control.layouts import layout_positions
from aosense.control.records import Stopped
from aosense.estimation.setup import Setup
from aosense.io.stacks import write_stack
from aosense_drivers.sdk import BITS, load_library
from tests.devices import rigs
from tests.devices.rigs import open_driver


@pytest.mark.parametrize(
    ("kind", "driver", "module", "settings", "advice"),
    [
        ("camera", "basler", "pypylon.pylon", {"transport": "emulator"}, "pip install pypylon"),
        ("camera", "genicam", "harvesters.core", {"producer_file": "a.cti"}, "pip install harvesters"),
        ("camera", "micromanager", "pymmcore", {"config_file": "a.cfg"}, "pip install pymmcore"),
        ("mirror", "bmc", "bmc", {"serial": "1"}, "DM SDK"),
        ("mirror", "alpao", "none", {"serial": "1"}, "ALPAO's SDK"),
        ("mirror", "mirao", "none", {}, "Imagine Optic's SDK"),
        ("mirror", "thorlabs", "none", {}, "Thorlabs' deformable mirror software"),
    ],
)
def test_a_missing_sdk_says_what_to_install(monkeypatch, kind, driver, module, settings, advice):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr("aosense_drivers.sdk.find_library", lambda name: None)
    with pytest.raises(DeviceError, match=advice):
        open_driver(kind, driver, **settings)


def test_the_wrong_library_is_named(tmp_path, monkeypatch):
    with pytest.raises(DeviceError, match="no function asdkInit"):
        open_driver("mirror", "alpao", serial="1", library_file=rigs.CompiledStub("mirao52e", tmp_path).path)
    with pytest.raises(DeviceError, match="-bit build"):
        open_driver("mirror", "mirao", library_file=__file__)
    monkeypatch.setitem(sys.modules, "bmc", SimpleNamespace())
    with pytest.raises(DeviceError, match="unrelated package"):
        open_driver("mirror", "bmc", serial="1")


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"serial": "other"}, DeviceError, "Cannot open configuration file.*other.acfg"),
        ({"serial": "NULL"}, DeviceError, "did not open"),
        ({"serial": "BAX89"}, InputError, "no layout is known for 89"),
        ({"serial": "BAX97", "positions": layout_positions("alpao-69")}, InputError, "has 69 .* has 97"),
    ],
)
def test_alpao_releases_a_mirror_that_did_not_open(tmp_path, settings, error, message):
    stub = rigs.CompiledStub("asdk", tmp_path)
    with pytest.raises(error, match=message):
        open_driver("mirror", "alpao", library_file=stub.path, **settings)
    assert stub["open_handles"] == stub["sends"] == 0


def test_alpao_reports_a_failed_send_and_closes_on_the_last_shape(tmp_path):
    stub = rigs.CompiledStub("asdk", tmp_path)
    mirror = open_driver("mirror", "alpao", serial="BAX277", library_file=stub.path)
    assert np.ptp(mirror.positions, axis=0).tolist() == [18, 18]
    mirror.send(np.full(277, 0.1))
    stub["fail_send"] = 1
    with pytest.raises(DeviceError, match=r"ALPAO BAX277 failed .*: Transfer time-out \(code 258\)$"):
        mirror.send(np.zeros(277))
    mirror.close()
    mirror.close()
    assert stub["open_handles"] == 0 and (stub.sent(277) == 0.1).all()


@pytest.mark.parametrize(
    ("old_sdk", "reset", "warned"), [(0, True, False), (1, False, True), (1, True, False)]
)
def test_alpao_goes_to_zero_on_closing_only_if_asked_or_with_a_warning(
    tmp_path, caplog, old_sdk, reset, warned
):
    stub = rigs.CompiledStub("asdk", tmp_path)
    stub["old_sdk"] = old_sdk
    mirror = open_driver("mirror", "alpao", serial="BAX88", library_file=stub.path, reset_on_close=reset)
    mirror.send(np.full(88, 0.1))
    mirror.close()
    assert stub["sends"] == 1 and not stub.sent(88).any() and ("go to zero" in caplog.text) == warned


def test_a_missing_dependency_is_not_blamed_on_the_bits(tmp_path):
    needed = rigs.CompiledStub("asdk", tmp_path).path
    (tmp_path / "outer.c").write_text("int asdkRelease(void *); int f(void) { return asdkRelease(0); }")
    outer, gone = tmp_path / "libouter.so", needed.rename(tmp_path / "libgone.so")
    subprocess.run([rigs.COMPILER, "-shared", "-fPIC", "-o", outer, tmp_path / "outer.c", gone], check=True)
    gone.unlink()
    with pytest.raises(DeviceError, match=r"libgone.* a library that it needs is missing"):
        open_driver("mirror", "alpao", serial="1", library_file=outer)


def test_windows_looks_in_the_vendors_folder_and_then_along_path(tmp_path, monkeypatch):
    def windows_loader(name, winmode=None):
        if winmode != 8 or "lonely" in name:
            raise FileNotFoundError(f"Could not find module {name} (or one of its dependencies)")
        return name

    monkeypatch.setattr("aosense_drivers.sdk.find_library", lambda name: None)
    for name in ("vendor", "lonely"):
        (tmp_path / f"{name}.dll").touch()
    assert load_library(windows_loader, None, ("new", "vendor"), "", tmp_path) == str(tmp_path / "vendor.dll")
    with pytest.raises(DeviceError, match="a library that it needs is missing"):
        load_library(windows_loader, None, ("lonely",), "", tmp_path)


def test_bmc_tells_windows_where_its_modules_dlls_are(tmp_path, monkeypatch):
    folder, added = tmp_path / "Boston Micromachines" / ("Bin64" if BITS == 64 else "Bin"), []
    folder.mkdir(parents=True)
    monkeypatch.setenv("PROGRAMFILES", str(tmp_path))
    monkeypatch.setattr(os, "add_dll_directory", added.append, raising=False)
    rigs.BmcStub(monkeypatch)
    open_driver("mirror", "bmc", serial="17DW019#122")
    assert added == [str(folder)]


def test_bmc_falls_back_on_its_c_library_and_closes_what_did_not_open(tmp_path, monkeypatch):
    stub = rigs.CompiledStub("bmc", tmp_path)
    monkeypatch.setitem(sys.modules, "bmc", None)
    monkeypatch.setattr("aosense_drivers.sdk.find_library", lambda name: str(stub.path))
    for serial, no_map, actuators, message in (
        ("17DW019", 0, 140, "Invalid serial number"),
        ("17DW019#122", 1, 140, "No map"),
        ("17DW019#122", 0, 70_000, "70000 actuators"),
    ):
        stub["no_map"], stub["actuators"] = no_map, actuators
        with pytest.raises(DeviceError, match=message):
            open_driver("mirror", "bmc", serial=serial)
        assert stub["open_handles"] == 0
    stub["actuators"], stub["fail_send"] = 2040, 1
    with pytest.raises(DeviceError, match=r"no reason given \(code 9\)"):
        open_driver("mirror", "bmc", serial="17DW019#122").send(np.zeros(2040))


def test_thorlabs_takes_its_range_from_the_mirror_and_opens_without_moving_it(tmp_path):
    stub = rigs.CompiledStub("tldfm", tmp_path)
    stub["top_volts"], stub["mirrors"] = 300, 2
    mirror = open_driver("mirror", "thorlabs", library_file=stub.path, serial="M001")
    assert mirror.name == "Thorlabs DMH40 M001" and stub["opened"] == 1
    assert (stub["resets"], stub["sends"], stub["compensated"]) == (0, 0, -1)
    mirror.send(np.resize([-1, 0, 0.5, 1], 40))
    mirror.close()
    assert stub.sent(4).tolist() == [0, 150, 225, 300] and stub["open_handles"] == 0
    open_driver("mirror", "thorlabs", library_file=stub.path, serial="M000", hysteresis_compensation=True)
    assert stub["compensated"] == 1


@pytest.mark.parametrize(
    ("state", "settings", "error", "message"),
    [
        ({"mirrors": 0}, {}, DeviceError, "no Thorlabs mirror was found"),
        ({"mirrors": 2}, {}, InputError, "give serial, one of M000, M001"),
        ({"in_use": 1}, {}, DeviceError, "DMP40 M000 is in use"),
        ({"top_volts": 0}, {}, DeviceError, "range of 0 to 0 V"),
        ({"segments": 32}, {}, InputError, "no layout is known for 32"),
        ({}, {"positions": layout_positions("oko-37")}, InputError, "has 37 .* has 40"),
        ({}, {"hysteresis_compensation": "yes"}, InputError, "true or false"),
    ],
)
def test_thorlabs_says_why_it_did_not_open_and_lets_go(tmp_path, state, settings, error, message):
    stub = rigs.CompiledStub("tldfm", tmp_path)
    for name, value in state.items():
        stub[name] = value
    with pytest.raises(error, match=message):
        open_driver("mirror", "thorlabs", library_file=stub.path, **settings)
    assert stub["open_handles"] == stub["sends"] == 0


def test_thorlabs_passes_a_warning_on_once_and_stops_at_an_error(tmp_path, caplog):
    stub = rigs.CompiledStub("tldfm", tmp_path)
    mirror = open_driver("mirror", "thorlabs", library_file=stub.path)
    stub["warm"] = 1
    for _ in range(3):
        mirror.send(np.zeros(40))
    assert stub["sends"] == 3 and caplog.text.count("The mirror is warm") == 1
    stub["no_power"] = 1
    with pytest.raises(DeviceError, match=r"The supply is off \(code 0xBFFC090C\)"):
        mirror.send(np.zeros(40))


@pytest.mark.parametrize("adapter", ["zwo", "aravis"])
@examples(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.integers(0, 255), st.integers(0, 199), st.integers(1, 256), st.integers(1, 200), st.floats(1e-6, 0.02)
)
def test_micromanager_tells_the_truth_though_its_adapter_does_not(adapter, x, y, width, height, seconds):
    with pytest.MonkeyPatch.context() as monkeypatch:
        core = rigs.MockCore(monkeypatch, adapter)
        camera = open_driver("camera", "micromanager", config_file=__file__)
    assert camera.sensor_shape == (200, 256) and camera.exposure_s * 1e3 == core.exposure_ms
    assert camera.set_exposure(seconds) * 1e3 == pytest.approx(core.exposure_ms)
    assert camera.exposure_s == pytest.approx(seconds, rel=0.5, abs=5e-5)

    wanted = Region(x, y, min(width, 256 - x), min(height, 200 - y))
    left, top, columns, rows = camera.set_region(wanted)
    assert np.array_equal(camera.grab(), core.scene[top : top + rows, left : left + columns])
    assert left <= x <= left + columns - wanted.width and top <= y <= top + rows - wanted.height
    assert adapter == "aravis" or core.roi == camera.region  # cropping in software is the last resort


def test_mirao_failures_are_not_taken_for_success(tmp_path):
    stub = rigs.CompiledStub("mirao52e", tmp_path)
    stub["absent"] = 1
    with pytest.raises(DeviceError, match="not found"):
        open_driver("mirror", "mirao", library_file=stub.path)
    stub["absent"] = 0
    mirror = open_driver("mirror", "mirao", library_file=stub.path, smooth=False)
    with pytest.raises(DeviceError, match="already open"):
        open_driver("mirror", "mirao", library_file=stub.path)
    mirror.send(np.full(52, 24 / 52))
    with pytest.raises(InputError, match=r"sum of magnitudes is 24\.1"):
        mirror.send(np.resize([1, -1], 52) * 24.1 / 52)
    stub["locked"] = 1
    with pytest.raises(DeviceError, match="heat or current"):
        mirror.send(np.zeros(52))
    assert (stub["sends"], stub["smooth_sends"], mirror.limits.max_sum) == (1, 0, 24)


def test_bmc_commands_are_linear_in_voltage_squared(monkeypatch):
    stub = rigs.BmcStub(monkeypatch)
    mirror = open_driver("mirror", "bmc", serial="17DW019#122", max_neighbour_voltage=0.3, power_down=True)
    mirror.send(np.resize([-1, -0.5, 0, 1], 140))
    assert stub.sent[-1][:4] == pytest.approx([0, 0.5, 0.5**0.5, 1])
    mirror.send(np.resize([-1, -1 + mirror.limits.max_neighbour_difference], 140))
    assert np.ptp(stub.sent[-1]) == pytest.approx(0.3)
    mirror.close()
    assert not stub.sent[-1].any()


def test_bmc_codes_become_errors_and_a_wide_driver_needs_a_channel(monkeypatch):
    stub = rigs.BmcStub(monkeypatch, channels=2048)
    settings = {"serial": "25CW018#040", "positions": layout_positions("bmc-952")}
    with pytest.raises(DeviceError, match="Invalid serial number"):
        open_driver("mirror", "bmc", serial="25CW018")
    for extra in ({}, {"first_channel": 1100}):
        with pytest.raises(InputError, match="first_channel"):
            open_driver("mirror", "bmc", **settings, **extra)
        assert not stub.is_open
    mirror = open_driver("mirror", "bmc", first_channel=1024, **settings)
    mirror.send(np.zeros(952))
    assert np.flatnonzero(stub.sent[-1]).tolist() == list(range(1024, 1976))
    stub.send_code = 9
    with pytest.raises(DeviceError, match="Timeout"):
        mirror.send(np.zeros(952))


def test_basler_is_exact_retries_lost_frames_and_sees_an_unplugged_cable(tmp_path):
    scene = np.random.default_rng(0).integers(4096, size=(80, 96))
    feed = rigs.EmulatorFeed(tmp_path, scene)
    camera = open_driver("camera", "basler", **feed.settings)
    try:
        camera.set_region(Region(10, 20, 40, 30))
        camera.grab()
        camera._set("ForceFailedBufferCount", 1)
        camera._node("ForceFailedBuffer").Execute()
        assert np.array_equal(camera.grab(), scene[20:50, 10:50])
        for path in tmp_path.glob("feed/*.png"):
            path.write_bytes(b"damaged")
        with pytest.raises(DeviceError, match="3 incomplete frames"):
            camera.grab()
        feed.show(scene)
        assert np.array_equal(camera.grab(), scene[20:50, 10:50])
        camera._node("FirePnPCallback").Execute()
        with pytest.raises(DeviceError, match="unplugged"):
            for _ in range(50):
                camera.grab()
    finally:
        camera.close()


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"serial": 123}, DeviceError, "serial number 123: found 0815-0000"),
        ({"pixel_format": "Mono12p"}, InputError, "did you mean 'Mono12'"),
        ({"features": {"Gian": 1}}, InputError, "no feature 'Gian'"),
        ({"features": {"Gain": 1e6}}, DeviceError, "set Gain"),
        ({"timeout": 3}, InputError, "needs a unit"),
    ],
)
def test_basler_refuses_bad_settings(settings, error, message):
    pytest.importorskip("pypylon")
    with pytest.raises(error, match=message):
        open_driver("camera", "basler", transport="emulator", **settings)


def test_genicam_never_hands_out_a_late_frame(monkeypatch):
    mock = rigs.MockAcquirer(monkeypatch)
    camera = open_driver("camera", "genicam", producer_file=__file__, timeout="20ms")
    assert (mock.nodes.ExposureAuto.value, mock.nodes.PixelFormat.value) == ("Off", "Mono16")
    mock.late = 1
    with pytest.raises(DeviceError, match="no frame within"):
        camera.grab()
    mock.level, mock.incomplete = 9, 2
    assert (camera.grab() == 9).all()
    assert camera.set_region(Region(629, 471, 11, 9)) == (624, 470, 16, 10)
    assert camera.grab().shape == (10, 16)
    camera.close()
    assert mock.nodes.TriggerMode.value == "Off"


def test_genicam_says_when_the_camera_is_taken_and_frees_it():
    settings = rigs.genicam_settings()
    with pytest.raises(InputError, match="give serial, one of 0, 1, 2"):
        open_driver("camera", "genicam", producer_file=settings["producer_file"])
    camera = open_driver("camera", "genicam", **settings)
    with pytest.raises(DeviceError):
        open_driver("camera", "genicam", **settings)
    camera.close()
    open_driver("camera", "genicam", **settings).close()


def test_micromanager_shares_one_configuration_and_converts_units(tmp_path):
    settings = rigs.micromanager_settings()
    camera = open_driver("camera", "micromanager", **settings)
    stage = open_driver("stage", "micromanager", camera)
    stage.move_to(12e-6)
    camera.set_exposure(0.004)
    assert (camera.core.getPosition(), camera.core.getExposure()) == pytest.approx((12, 4))
    stage.close()
    assert camera.grab().shape == (512, 512)
    camera.close()
    with pytest.raises(InputError, match="did you mean 'Binning'"):
        open_driver("camera", "micromanager", properties={"Bining": 2}, **settings)
    with pytest.raises(DeviceError, match="colour"):
        open_driver("camera", "micromanager", properties={"PixelType": "32bitRGB"}, **settings)
    with pytest.raises(DeviceError, match="adapter_folder"):
        open_driver("camera", "micromanager", adapter_folder=tmp_path, **settings)


def test_the_manual_stage_asks_once_a_move_and_not_on_standard_output(monkeypatch, capsys):
    stage = open_driver("stage", "manual")
    monkeypatch.setattr("sys.stdin", io.StringIO(""))
    with pytest.raises(DeviceError, match="did not confirm"):
        stage.move_to(1e-3)
    printed = capsys.readouterr()
    assert not printed.out and "Set the stage to 1 mm." in printed.err
    asked = []
    stage.prompt = lambda message: not asked.append(message)
    for position_m in (0.0, 0.0, -1.66e-3, 10e-3):
        stage.move_to(position_m)
    assert asked == [f"Set the stage to {mm} mm." for mm in (0, -1.66, 10)]

    def stop(message):
        raise Stopped("stopped")

    stage.prompt = stop
    with pytest.raises(Stopped):  # the operator's stop is not a lost device
        stage.move_to(0.0)


def test_replay_plays_stacks_in_natural_order(tmp_path):
    optics = Optics(635e-9, 20, 5.86e-6)
    for number in (9, 10):
        frames = (10 * number + np.arange(2))[:, None, None] * np.ones((8, 8), np.uint16)
        setup = Setup(optics, [0, 150e-9], detector=Detector(gain=1))
        write_stack(tmp_path / f"s{number}.fits", frames.astype(np.uint16), setup)
    settings = {"file": tmp_path / "s*.fits", "bit_depth": 12}
    camera = open_driver("camera", "replay", **settings)
    assert [camera.grab()[0, 0] for _ in range(5)] == [90, 91, 100, 101, 90]

    camera = open_driver("camera", "replay", repeat=False, **settings)
    stage, seen = open_driver("stage", "replay", camera), []
    for z_m in np.array([0, 150e-9, 150e-9, 0]) / optics.defocus_per_z:
        stage.move_to(z_m)
        camera.grab()  # a discarded frame does not put the planes out of step
        seen.append(camera.grab()[0, 0])
    assert seen == [90, 91, 101, 100]
    stage.move_to(0.0)
    with pytest.raises(DeviceError, match="its end"):
        camera.grab()
    with pytest.raises(InputError, match="give bit_depth"):
        open_driver("camera", "replay", file=settings["file"])


@pytest.mark.parametrize(("old_sdk", "reset_on_close"), [(0, False), (0, True), (1, False)])
def test_an_alpao_knows_whether_it_keeps_its_shape(tmp_path, old_sdk, reset_on_close):
    stub = rigs.CompiledStub("asdk", tmp_path)
    stub["old_sdk"] = old_sdk
    settings = {"serial": "BAX97", "library_file": stub.path, "reset_on_close": reset_on_close}
    mirror = open_driver("mirror", "alpao", **settings)
    mirror.send(np.full(97, 0.5))
    mirror.close()
    mirror = open_driver("mirror", "alpao", **settings)
    assert mirror.keeps_shape_when_reopened == stub.sent(97).any() == (not old_sdk and not reset_on_close)


def test_a_mirao_says_on_opening_that_it_will_go_to_zero(tmp_path, caplog):
    mirror = open_driver("mirror", "mirao", library_file=rigs.CompiledStub("mirao52e", tmp_path).path)
    assert "will go to zero on closing" in caplog.text and not mirror.keeps_shape_when_reopened
