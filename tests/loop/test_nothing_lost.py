"""What the user has measured or set survives a fault or a refusal, and a false alarm never comes."""

import errno
import json
from dataclasses import replace

import numpy as np
import pytest

from aosense import DeviceError, InputError
from aosense.cli import closed_run
from aosense.cli.main import main
from aosense.control import Loop, MirrorLimits, faults
from aosense.io.archive import newest_first
from aosense.io.bench_file import load_bench
from aosense.io.calibrations import load_calibration
from aosense.io.flats import load_flat
from aosense_calibration import calibrate, prepare
from aosense_drivers.simulated.camera import SimulatedCamera
from tests.loop.doubles import BENCH, bench, raising
from tests.loop.test_commands import document_of


def test_a_noiseless_camera_is_not_frozen_and_still_shows_a_deaf_mirror(rig):
    made = rig(bench(source="mirror"))
    bright = made.camera.grab
    frames = {}
    made.camera.grab = lambda: frames.setdefault(
        (round(made.truth.strehl(), 9), made.camera.exposure_s), bright()
    )
    assert len(made.run(6)) == 6 and made.loop.state.closed
    made.truth.set_fault("deaf_corrector")
    made.run(6)
    assert isinstance(made.loop.state.fault, faults.DeafCorrector)


def test_a_camera_that_plays_a_recording_may_repeat_itself(rig):
    made = rig(bench(source="stage"))
    frame = made.camera.grab()
    made.camera.grab, made.camera.plays_back = lambda: frame, True
    assert made.loop.measure().frames.shape[0] == 3 and not made.loop.state.lost


def test_sharpening_settles_and_starts_again_after_a_knock(rig):
    made = rig(bench("sim", aberration_rad=0.6), calibrated=True)
    made.loop.set_control(sharpen="contrast", modes=range(4, 11))
    steps, settled = made.run(5), made.truth.strehl()
    assert steps[-1].frames_taken - steps[-2].frames_taken <= 2
    made.truth.inject({5: 60e-9})
    assert made.truth.strehl() < 0.8 * settled
    made.run(3)
    assert made.truth.strehl() > 0.95 * settled


def test_sharpening_saves_its_flat(lab, capsys):
    document = document_of(
        capsys, "loop", "--bench", "bench.toml", "--sharpen", "--steps", "2", "--save-flat", "x"
    )
    with Loop(load_bench("bench.toml")) as loop:
        loop.set_flat(load_flat(document["files"]["flat"], loop.bench.identity).command)
        assert loop.bench.devices.truth.strehl() > document["steps"][0]["true_strehl"] + 0.1


def test_a_refused_setting_changes_nothing(rig):
    made = rig()
    made.run(1)
    before = made.loop.state.settings
    with pytest.raises(InputError, match="can hold no target"):
        made.loop.set_control(sharpen="contrast", target_m={5: 3e-8})
    assert made.loop.state.settings == before and made.loop.tick().applied


def test_after_reconnecting_a_mirror_is_ramped_from_its_last_command(rig):
    made = rig(bench(safe_state="zero", limits=MirrorLimits(max_step=0.05)))
    made.loop.set_flat(np.full(97, 0.5))
    made.mirror.before_send = raising(DeviceError("unplugged"))
    with pytest.raises(DeviceError):
        made.loop.go_zero()
    made.mirror.before_send = lambda: None
    made.loop.bench.mirror.take_over(made.mirror)
    made.loop.reconnect()
    assert np.abs(np.diff(made.mirror.sent, axis=0)).max() <= 0.05 and not made.mirror.sent[-1].any()


def test_tighter_limits_lose_neither_a_new_calibration_nor_the_shape(rig):
    made = rig(bench("sim", "mirror", aberration_rad=0.3))
    most = np.abs(made.loop.bench.sensing.diversity_commands()).max()
    made.loop.set_limits(MirrorLimits(max_command=1.1 * most))
    assert made.loop.state.cannot_measure
    made.loop.bench._solver = None
    prepare(made.loop)
    calibration = calibrate(made.loop, quick=True)
    assert made.loop.state.calibration is calibration and not made.mirror.sent[-1].any()
    assert made.loop.measure().ok


def test_a_calibration_is_stored_before_the_camera_fails_on_closing(tmp_path, monkeypatch, capsys):
    (path := tmp_path / "bench.toml").write_text(BENCH, encoding="utf-8")
    monkeypatch.setattr(SimulatedCamera, "close", raising(DeviceError("the camera hangs")))
    assert main(["calibrate", "--bench", str(path), "--quick", "--no-dark"]) == 1
    (stored,) = newest_first(tmp_path / "calibrations", ".fits")
    assert load_calibration(stored).quality > 0.9 and str(stored) in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fault", "named"), [("frozen_camera", faults.FrozenCamera), ("deaf_corrector", faults.DeafCorrector)]
)
def test_a_fault_during_a_calibration_is_named(fault, named):
    with Loop(bench("sim", "mirror", aberration_rad=0.5)) as loop:
        prepare(loop)
        truth = loop.bench.devices.truth
        with pytest.raises(named):
            calibrate(loop, lambda _, share: share >= 0.3 and truth.set_fault(fault), quick=True)
        assert not loop.state.command.any()


def test_a_recording_on_a_full_disk_is_not_listed(lab, capsys, monkeypatch):
    full = raising(OSError(errno.ENOSPC, "No space left on device"))
    monkeypatch.setattr("aosense.io.recordings.RunRecorder._write_files", full)
    document = document_of(capsys, "loop", "--bench", "bench.toml", "--steps", "2", "--record", "run")
    assert "recording" not in document["files"] and "No space left" in " ".join(document["warnings"])
    assert len(document["steps"]) == 3


def test_a_run_without_end_keeps_its_first_entry(rig, monkeypatch, capsys):
    monkeypatch.setattr(closed_run, "_KEPT_WITHOUT_END", 3)
    made = rig()
    made.solver.script = ["ok"] * 6 + [KeyboardInterrupt()]
    run = closed_run.ClosedRun(made.loop, None, as_json=True)
    with pytest.raises(KeyboardInterrupt):
        run.run()
    run.report()
    assert [step["step"] for step in json.loads(capsys.readouterr().out)["steps"]] == [0, 4, 5]


def test_a_bench_with_no_corrector_runs_and_only_measures(tmp_path, capsys):
    text = BENCH.replace("[mirror]", "[stage]")
    (path := tmp_path / "bench.toml").write_text(text, encoding="utf-8")
    document = document_of(capsys, "loop", "--bench", str(path), "--steps", "2")
    assert document["status"] == "ok" and len({step["true_strehl"] for step in document["steps"]}) == 1
    assert all(abs(step["strehl"] - step["true_strehl"]) < 0.02 for step in document["steps"])


def test_an_uncalibrated_modulator_keeps_another_programs_picture(monkeypatch):
    from aosense_drivers import ModulatorDriver
    from tests.modulator.conftest import small_bench

    shown = []
    monkeypatch.setattr(ModulatorDriver, "show", lambda self, phase_rad: shown.append(phase_rad))
    config = small_bench()
    with Loop(replace(config, modulator=replace(config.modulator, safe_state="hold"))) as loop:
        loop.live()
    assert not shown
