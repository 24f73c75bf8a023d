"""The in-focus estimator on frames from poppy, as another control system would drive it."""

import copy
from dataclasses import replace

import numpy as np
import pytest

import aosense
from aosense.estimation.focus.estimator import InFocusEstimator
from tests import reference as ref
from tests.focus.beam import Beam

OPTICS = aosense.Optics(ref.WAVELENGTH_M, 20, 5.86e-6)
RAD_PER_M = 2 * np.pi / ref.WAVELENGTH_M


class Client:
    """The step of docs/protocol.md."""

    def __init__(self, beam, **settings):
        self.beam = beam
        self.estimator = InFocusEstimator(OPTICS, max_noll=37, **settings)
        self.result = self.change_m = None
        self.dither_m = np.zeros(36)

    def step(self):
        self.seen_m = self.beam.wavefront_m[:36].copy()
        self.result = result = self.estimator.estimate(self.beam.frame(), self.change_m, self.result)
        correction_m = -0.7 * (result.coefficients_m - self.dither_m) * (result.status == "ok")
        correction_m[:2] = 0
        self.change_m, self.dither_m = correction_m + result.dither_m - self.dither_m, result.dither_m
        self.beam.add(self.change_m)
        return result


@pytest.fixture(scope="module")
def locked():
    client = Client(Beam(0.6, seed=2), dither_cost=0.002)
    assert [client.step().status for _ in range(3)] == ["capturing", "capturing", "ok"]
    return client


def test_the_wavefront_and_the_strehl_ratio_are_those_of_the_frame(locked):
    client = copy.deepcopy(locked)
    for _ in range(6):
        result = client.step()
        error_nm = 1e9 * np.linalg.norm((result.coefficients_m - client.seen_m)[2:])
        assert result.status == "ok" and result.locked and error_nm < 2 * result.error_nm < 16
        variance = np.sum((client.seen_m[2:] * RAD_PER_M) ** 2)
        assert result.strehl == pytest.approx(np.exp(-variance), abs=0.005 + 0.1 * variance)
        assert 0 < 1 - np.exp(-np.sum((result.dither_m * RAD_PER_M) ** 2)) < 0.00201
    assert result.strehl > 0.99


def test_the_state_is_all_that_a_step_needs_and_a_damaged_one_is_not_believed(locked):
    frame, state = copy.deepcopy(locked.beam).frame(), locked.result.state.copy()
    kept = locked.estimator.estimate(frame, locked.change_m, locked.result)
    fresh = InFocusEstimator.from_dict(locked.estimator.to_dict())
    assert ref.error_nm(fresh.estimate(frame, locked.change_m, {"state": state}), kept.zernike_nm) < 1e-3
    state[-1] += 1
    damaged = fresh.estimate(frame, locked.change_m, {"state": state})
    assert damaged.status == "capturing" and "damaged" in damaged.warnings[-1]


@pytest.mark.parametrize(
    ("frame", "change_m", "cause"),
    [
        (np.ones((3, 64, 64)), None, "one frame"),
        (np.zeros((64, 64)), None, "no light"),
        (None, np.full(36, 5.0), "in metres"),
        (None, np.zeros(80), "beyond max_noll"),
        (None, np.full(36, np.nan), "NaN"),
    ],
)
def test_bad_input_is_named(locked, frame, change_m, cause):
    with pytest.raises(aosense.InputError, match=cause):
        locked.estimator.estimate(np.eye(64) if frame is None else frame, change_m, locked.result)


@pytest.mark.parametrize("sign", [1, -1])
def test_in_bright_light_a_slight_misfit_does_not_hide_what_the_moves_say(sign):
    beam = Beam(0.5, seed=1, photons=4e5)
    beam.wavefront_m[[45, 52, 60]] = 4e-9  # beyond the modes that are fitted
    beam.add = lambda change_m, add=beam.add: add(sign * change_m)
    client = Client(beam, dither_cost=0.01)
    result = [client.step() for _ in range(3)][-1]
    assert (result.status == "ok") == (sign == 1)
    assert sign < 0 or np.linalg.norm((result.coefficients_m - client.seen_m)[2:]) < 8e-9


@pytest.mark.parametrize(
    "change", [{"pupil": np.ones((32, 32))}, {"obscuration": 0.2}, {"spiders": 4}, {"bandwidth": 50e-9}]
)
def test_any_change_of_the_optics_starts_the_capture_again(locked, change):
    other = InFocusEstimator(replace(OPTICS, **change), max_noll=37)
    result = other.estimate(copy.deepcopy(locked.beam).frame(), locked.change_m, locked.result)
    assert (result.status, result.locked) == ("capturing", False)


def test_a_stacks_result_starts_the_capture_on_its_bench():
    frames, _ = ref.reference_case(0, amplitude=ref.disc() * 0.6 ** (ref.RADIUS**2))
    stack = aosense.Estimator(OPTICS, ref.DEFOCUS_M).estimate(frames)
    first = InFocusEstimator(OPTICS).estimate(frames[1], start=stack)
    assert first.status == "capturing" and not any("damaged" in each for each in first.warnings)
    assert first.fitted["edge_amplitude"] == pytest.approx(stack.fitted["edge_amplitude"])


def test_a_hot_pixel_in_a_coarsely_sampled_core_does_not_stop_the_capture():
    beam = Beam(0.2, seed=1, sampling=1.34, size=40)
    estimator = InFocusEstimator(
        aosense.Optics(ref.WAVELENGTH_M, sampling=1.34), detector=aosense.Detector(1.0, 3.0), max_noll=37
    )
    result, change_m, dither_m = None, None, np.zeros(36)
    for _ in range(4):
        frame, seen_m = beam.frame(), beam.wavefront_m[:36].copy()
        frame[21, 21] += 20_000
        result = estimator.estimate(frame, change_m, result)
        change_m, dither_m = result.dither_m - dither_m, result.dither_m
        beam.add(change_m)
    assert result.status == "ok" and np.linalg.norm((result.coefficients_m - seen_m)[2:]) < 10e-9
