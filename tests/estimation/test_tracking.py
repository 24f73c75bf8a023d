import numpy as np
import pytest

import aosense
from aosense.estimation.points import resuming
from tests import faults
from tests import reference as ref


@pytest.fixture
def searches(monkeypatch):
    calls, search = [], resuming.solve
    monkeypatch.setattr(resuming, "solve", lambda *arguments: calls.append(1) or search(*arguments))
    return calls


def drifted(truth, rng, rms_rad=0.05):
    change = ref.draw_aberration(rng, rms_rad)
    return {noll: nm + (change[noll] if noll > 3 else 0) for noll, nm in truth.items()}


@pytest.mark.parametrize("amplitude", [None, ref.disc() * 0.6 ** (ref.RADIUS**2)])
def test_a_drift_is_followed_at_the_noise_limit_with_no_search(searches, amplitude):
    rng, truth, result, errors = np.random.default_rng(0), faults.truth_of(0), None, []
    for _ in range(6):
        truth = drifted(truth, rng)
        frames = ref.add_noise(rng, ref.clean_stack(truth, amplitude=amplitude))
        result = faults.estimator().estimate(frames, start=result)  # a new estimator: the result holds it all
        assert result.status == "ok"
        errors.append(ref.error_nm(result, truth))
    assert len(searches) == 1
    assert np.median(errors) < (0.48 if amplitude is None else 0.8)


def test_a_lost_lock_is_captured_again():
    estimator, frames, _ = faults.plain(0)
    jumped, truth = ref.reference_case(3, rms_rad=3)
    result = estimator.estimate(jumped, start=estimator.estimate(frames))
    assert result.status == "ok"
    assert ref.error_nm(result, truth) < 2


@pytest.mark.parametrize("seed", range(4))
def test_a_knock_does_not_slip_the_rim_by_a_wave(seed):
    rng, estimator = np.random.default_rng(seed), faults.estimator()
    print_through = {noll: rng.normal(0, 0.9) for noll in range(67, 190)}
    before = estimator.estimate(ref.add_noise(rng, ref.clean_stack(print_through)))
    assert "fine_phase" in before.fitted["terms"]
    truth = ref.draw_aberration(rng, 0.7) | print_through
    result = estimator.estimate(ref.add_noise(rng, ref.clean_stack(truth)), start=before)
    assert result.status == "ok"
    assert ref.error_nm(result, truth) < 2


def test_a_spot_that_leaves_its_window_is_found_again():
    estimator, frames, truth = faults.off_centre(2)
    first = estimator.estimate(frames)
    for shift in (-30, -400):
        result = estimator.estimate(np.roll(frames, shift, axis=2), start=first)
        assert ref.error_nm(result, truth) < 1
        assert result.zernike_nm[2] - first.zernike_nm[2] == pytest.approx(
            -shift * faults.PIXEL_OF_TILT_M * 1e9, abs=2
        )


def test_a_document_is_a_start_too(searches):
    estimator, frames, truth = faults.off_centre(2)
    result = estimator.estimate(frames, start=estimator.estimate(frames).to_dict())
    assert len(searches) == 1
    assert ref.error_nm(result, truth) < 1


def test_a_damaged_or_foreign_state_costs_only_time():
    estimator, frames, truth = faults.plain(0)
    damaged = estimator.estimate(frames).state.copy()
    damaged[-5] *= 1e6
    foreign = faults.estimator([150e-9, 0, -150e-9]).estimate(frames)
    for start in ({"state": damaged}, {"state": np.full(500, np.nan)}, {"zernike_nm": {"4": 3e4}}, foreign):
        result = estimator.estimate(frames, start=start)
        assert result.status == "ok"
        assert ref.error_nm(result, truth) < 1
    with pytest.raises(aosense.InputError, match="start"):
        estimator.estimate(frames, start="last")


@pytest.mark.parametrize(
    "spoil", [lambda f: f[[1, 0, 2]], lambda f: f[[1, 1, 1]], lambda f: np.abs(f) ** 0.6]
)
def test_a_bad_stack_on_the_way_does_not_change_the_later_answers(spoil):
    estimator, frames, _ = faults.gaussian_beam(1)
    result = cold = estimator.estimate(frames)
    for stack in (spoil(frames), frames, frames):
        result = estimator.estimate(stack, start=result)
        if stack is frames:
            assert result.status == "ok" and ref.error_nm(result, cold.zernike_nm) < 2 * cold.error_nm
