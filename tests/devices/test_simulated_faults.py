"""Each fault that the simulator injects, on each kind of bench."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aosense import InputError
from aosense.control.config.simulation import ScheduledFault, SimulatedFault
from aosense.control.devices import Region
from aosense.control.registry import open_devices
from aosense.errors import DeviceError
from aosense.io.bench_file import bench_from_document, bench_to_document, load_bench, save_bench
from aosense_drivers.simulated.faults import Faults

STILL = {"aberration_rad": 0, "max_strehl": 1, "sensor": (48, 48), "scene_brightness": 0.003}
PANEL = {"panel": (96, 64), "panel_pitch_m": 100e-6}
CARRIER = (0.21, -0.13)


class Rig:
    """A bench without flaws, whose corrector is asked for so many radians of astigmatism, roughly."""

    def __init__(self, kind, **settings):
        document = bench_to_document(load_bench("modulator" if kind == "modulator" else "demo"))
        document["camera"], document["simulation"] = {"driver": "sim"}, {}
        config = bench_from_document(document).with_simulation(**STILL | PANEL | settings)
        self.devices = devices = open_devices(config)
        self.camera, self.truth = devices.camera, devices.truth
        if kind == "scene":
            self.camera.show_sample(True)

    def send(self, size, carrier=(0, 0)):
        if self.devices.mirror:
            x, y = self.devices.mirror.positions.T
            self.devices.mirror.send(size * x * y / 200)
        else:
            y, x = np.mgrid[-31.5:32, -47.5:48]
            self.devices.modulator.show(size * x * y / 400 + 2 * np.pi * (carrier[0] * x + carrier[1] * y))

    def shape(self):
        return self.devices.mirror.opd_m if self.devices.mirror else self.devices.modulator.made_rad

    def contrast(self):
        return self.camera.grab().std()


@pytest.fixture(params=["point", "scene", "modulator"])
def rig(request):
    return Rig(request.param)


def test_a_frozen_camera_repeats_its_last_frame_while_the_bench_drifts(rig):
    last = rig.camera.grab()
    rig.truth.set_fault("frozen_camera")
    rig.truth.set_drift(0.2)
    rig.camera.grab()[:] = 0
    assert all(np.array_equal(rig.camera.grab(), last) for _ in range(5)) and rig.truth.strehl() < 0.95
    rig.camera.set_region(Region(8, 8, 32, 32))
    assert np.array_equal(rig.camera.grab(), rig.camera.grab())
    rig.truth.set_fault("frozen_camera", False)
    assert not np.array_equal(rig.camera.grab(), rig.camera.grab())


def test_a_blocked_beam_leaves_the_noise_and_a_glare_clips(rig):
    assert 0 < (lit := rig.camera.grab()).max() < rig.camera.saturation
    rig.truth.set_fault(SimulatedFault.SATURATED_CAMERA)
    assert (rig.camera.grab() == rig.camera.saturation).sum() > 10
    rig.truth.set_fault(SimulatedFault.BLOCKED_BEAM)
    dark = rig.camera.grab()
    assert (dark.mean(), dark.std()) == pytest.approx((100, 1), abs=0.15)
    for kind in rig.truth.faults:
        rig.truth.set_fault(kind, False)
    assert rig.camera.grab().mean() == pytest.approx(lit.mean(), rel=0.01)


def test_a_late_camera_gives_new_frames_of_old_light(rig):
    frames = [rig.camera.grab()]
    rig.truth.set_fault("late_camera")
    rig.send(6)
    frames += [rig.camera.grab() for _ in range(5)]
    assert [frame.std() > 0.95 * frames[0].std() for frame in frames[1:]] == [True] * 3 + [False] * 2
    assert len({frame.tobytes() for frame in frames}) == 6
    rig.truth.set_fault("late_camera", False)
    rig.send(0)
    assert rig.contrast() == pytest.approx(frames[0].std(), rel=0.02)


@pytest.mark.parametrize(("kind", "kept"), [("deaf_corrector", 0.5), ("unpowered_corrector", 0)])
def test_a_corrector_that_ignores_commands_jumps_to_the_last_when_it_wakes(rig, kind, kept):
    healthy = {}
    for size in (0, 3, 0.5):
        rig.send(size)
        healthy[size] = pytest.approx((rig.truth.strehl(), rig.contrast()), rel=0.01)
    assert healthy[0] != healthy[0.5].expected != healthy[3]
    rig.truth.set_fault(kind)
    assert (rig.truth.strehl(), rig.contrast()) == healthy[kept]
    rig.send(3)
    assert (rig.truth.strehl(), rig.contrast()) == healthy[kept]
    rig.truth.set_fault(kind, False)
    assert (rig.truth.strehl(), rig.contrast()) == healthy[3]


def test_stuck_actuators_are_one_half(rig):
    shapes = []
    for size in (2, -1):
        rig.send(size)
        shapes.append(rig.shape())
    rig.truth.set_fault("stuck_actuators")
    rig.send(2)
    edge = len(rig.shape()) // 5 if rig.devices.mirror else 32
    near = {"abs": 1e-3 * float(np.abs(shapes[0]).max())}
    assert rig.shape()[:edge] == pytest.approx(shapes[1][:edge], **near)
    assert rig.shape()[-edge:] == pytest.approx(shapes[0][-edge:], **near)


def test_a_reversed_corrector_makes_the_negative(rig):
    rig.send(1)
    made_nm = rig.truth.zernike_nm()[5]
    rig.truth.inject({5: -1e-9 * made_nm})
    assert abs(made_nm) > 20 and rig.truth.strehl() > 0.98
    rig.truth.set_fault("reversed_corrector")
    assert rig.truth.zernike_nm()[5] == pytest.approx(-2 * made_nm, rel=0.02) and rig.truth.strehl() < 0.7
    rig.send(-1)
    assert rig.truth.strehl() > 0.98


def test_a_reversed_panel_needs_the_opposite_carrier():
    rig = Rig("modulator", sensor=(128, 128), phase_depth=0.9)
    rig.send(0, CARRIER)
    before = rig.camera.grab().astype(float)
    rig.truth.set_fault("reversed_corrector")
    assert rig.camera.grab().flat[before.argmax()] < 0.1 * before.max()
    rig.send(0, np.negative(CARRIER))
    assert rig.camera.grab().flat[before.argmax()] == pytest.approx(before.max(), rel=0.05)


def test_dead_devices_raise_and_come_back(rig):
    rig.send(1)
    shape = rig.shape()
    for kind, use in (("dead_camera", rig.camera.grab), ("dead_corrector", lambda: rig.send(2))):
        rig.truth.set_fault(kind)
        with pytest.raises(DeviceError, match="does not answer"):
            use()
        rig.truth.set_fault(kind, False)
        assert np.array_equal(rig.shape(), shape)
        use()
    assert not np.array_equal(rig.shape(), shape)


@pytest.mark.parametrize("kind", ["point", "modulator"])
def test_a_schedule_counts_grabs_even_those_that_fail(kind):
    schedule = [ScheduledFault("frozen_camera", frames=2), ScheduledFault("dead_camera", 3, 2)]
    rig, frames = Rig(kind, faults=[*schedule, ScheduledFault("unpowered_corrector", 6)]), []
    rig.send(2)
    for _ in range(6):
        assert rig.truth.strehl() < 0.7
        try:
            frames.append(rig.camera.grab().tobytes())
        except DeviceError:
            frames.append(None)
    assert [frames.index(frame) for frame in frames] == [0, 0, 2, 3, 3, 5] and frames[3] is None
    assert rig.truth.faults == {SimulatedFault.UNPOWERED_CORRECTOR} and rig.truth.strehl() > 0.99
    rig.truth.set_fault("unpowered_corrector", False)
    rig.camera.grab()
    assert not rig.truth.faults
    with pytest.raises(InputError, match="did you mean 'frozen_camera'"):
        rig.truth.set_fault("frozen camera")


SCHEDULES = st.lists(
    st.builds(
        ScheduledFault, st.sampled_from(SimulatedFault), st.integers(0, 9), st.none() | st.integers(1, 9)
    ),
    max_size=6,
)


@given(SCHEDULES)
def test_any_schedule_is_followed_and_survives_a_bench_files_tables(schedule):
    config = bench_from_document(bench_to_document(load_bench("demo").with_simulation(faults=schedule)))
    faults = Faults(config.simulation.faults)
    for frame in range(20):
        due = [
            each for each in schedule if frame in range(each.at_frame, each.at_frame + (each.frames or 99))
        ]
        assert faults.active == {each.kind for each in due}
        faults.count_grab()


TEXT = """[optics]
wavelength = "635nm"
sampling = 2.2

[[simulation.faults]]
kind = "blocked_beam"  # a hand in the beam
at_frame = 30
frames = 5

[[simulation.faults]]
kind = "deaf_corrector"
"""


def test_a_bench_files_faults_are_read_and_saved(tmp_path):
    (path := tmp_path / "bench.toml").write_text(TEXT, encoding="utf-8")
    bench = load_bench(path)
    assert bench.simulation.faults == (
        ScheduledFault("blocked_beam", 30, 5),
        ScheduledFault("deaf_corrector"),
    )
    save_bench(bench.with_simulation(seed=4), path, overwrite=True)
    assert "# a hand in the beam" in path.read_text(encoding="utf-8")
    for faults in (bench.simulation.faults[::-1], (), bench.simulation.faults):
        save_bench(load_bench(path).with_simulation(faults=faults), path, overwrite=True)
        assert (load_bench(path).simulation.faults, load_bench(path).simulation.seed) == (faults, 4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"deaf_corrector"', '"deaf_corector"', "number 2: .* did you mean 'deaf_corrector'"),
        ('kind = "deaf_corrector"', "", "number 2: kind is missing"),
        ("at_frame", "at_frames", "number 1: .* did you mean 'at_frame'"),
        ("= 30", "= -1", "at_frame must be a whole number from 0"),
        ("= 5", "= 0", "frames must be a whole number from 1"),
        ("frames = 5", "seed = 5", r"'seed' belongs under \[simulation\]"),
        ("[[simulation.faults]]", "[simulation]", r"'kind' belongs under \[\[simulation.faults\]\]"),
        (TEXT[TEXT.index("[[") :], '[simulation.faults]\nkind = "late_camera"', "double brackets"),
        (TEXT[TEXT.index("[[") :], '[simulation]\nfaults = ["late_camera"]', "double brackets"),
    ],
)
def test_a_mistake_in_a_fault_is_named(tmp_path, old, new, message):
    (tmp_path / "bench.toml").write_text(TEXT.replace(old, new, 1), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_bench(tmp_path / "bench.toml")
