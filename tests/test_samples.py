"""What the second release stored still opens, and still serves. The samples are never written again."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import aosense
from aosense.control import Loop
from aosense.estimation.focus.estimator import InFocusEstimator
from aosense.io.bench_file import load_bench
from aosense.io.calibrations import load_calibration
from aosense.io.flats import load_flat
from aosense.io.recordings import Recording
from aosense_calibration import prepare
from tests.modulator.conftest import small_bench

SAMPLES = Path(__file__).parent / "samples"
OPTICS = aosense.Optics(wavelength=633e-9, f_number=30, pixel_size=6.9e-6)
BENCHES = {2: load_bench("bimorph").with_simulation(seed=3), 3: small_bench(seed=1)}


def error_nm(result, true_nm):
    return np.linalg.norm(1e9 * result.coefficients_m[2:] - true_nm[2:])


@pytest.mark.parametrize(("version", "kind"), [(2, "mirror"), (3, "modulator")])
def test_a_calibration_and_a_flat_of_each_corrector_close_the_loop(version, kind):
    calibration, flat = (SAMPLES / f"{name}-v{version}.fits" for name in ("calibration", "flat"))
    stored = load_calibration(calibration)
    assert (stored.panel is not None) == (kind == "modulator") and stored.bench is not None
    assert kind == "modulator" or (stored.hysteresis == pytest.approx(0.0536, abs=1e-4) and stored.dark)
    assert load_flat(flat, stored.identity).strehl > 0.98
    config = BENCHES[version]
    config = replace(config, calibration=calibration, **{kind: replace(config.corrector, flat=flat)})
    with Loop(config) as loop:
        prepare(loop)
        truth = loop.bench.devices.truth
        assert truth.strehl() > 0.85
        loop.close_loop()
        assert all(loop.tick().applied for _ in range(3))
        assert truth.strehl() > 0.97 * truth.best_strehl()


def test_a_recording_opens_with_its_frames_and_results():
    recording = Recording(SAMPLES / "recording-v1")
    assert [step.result.strehl for step in recording] == pytest.approx([0.39554, 0.78174], abs=1e-5)
    first = recording[0]
    again = aosense.Estimator.from_dict(first.setup.to_dict(), first.setup.arrays()).estimate(first.frames)
    assert again.strehl == pytest.approx(first.result.strehl, abs=0.005)


def test_a_tracking_state_starts_the_next_estimate(monkeypatch):
    monkeypatch.setattr("aosense.estimation.points.resuming.solve", lambda *_: pytest.fail("it searched"))
    sample = np.load(SAMPLES / "tracking-state-v2.npz")
    estimator = aosense.Estimator(OPTICS, defocus=[-150e-9, 0, 150e-9], max_noll=22)
    result = estimator.estimate(sample["next_frames"], start={"state": sample["state"]})
    assert result.status == "ok" and not result.warnings and error_nm(result, sample["true_nm"]) < 8


@pytest.mark.parametrize("stage", ["capturing", "locked"])
def test_a_state_in_focus_carries_on(stage):
    """One frame alone is never ok, so this shows that the earlier ones were read from the state."""
    sample = np.load(SAMPLES / f"in-focus-{stage}-state-v2.npz")
    estimator = InFocusEstimator(OPTICS, max_noll=22)
    result = estimator.estimate(sample["next_frame"], sample["change_m"], {"state": sample["state"]})
    assert result.status == "ok" and result.locked and error_nm(result, sample["true_nm"]) < 8
