"""The ordinary bench and its variants, from hcipy: what is learnt of them, and how that is carried."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aosense
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference import learning
from aosense.estimation.inference.stored import checksum, unpack_bench
from aosense.reports.bench_summary import bench_lines
from tests import faults, hcipy_bench
from tests.hcipy_bench import DEFOCUS_M, TRAITS, Bench, Traits

SAMPLE = Path(__file__).parents[1] / "samples" / "learnt-bench-v1.npy"


def estimator_for(bench, defocus=DEFOCUS_M, **settings):
    return aosense.Estimator(aosense.Optics(**bench.optics), defocus, **settings)


@cache
def solved(variant, seed=1):
    bench = Bench(variant, seed)
    return bench, estimator_for(bench).estimate(bench.stack())


def degrees_apart(first, second_rad, turn):
    return abs((first - np.degrees(second_rad) + turn / 2) % turn - turn / 2)


@pytest.fixture
def rounds_of_learning(monkeypatch):
    calls, real = [], learning._round
    monkeypatch.setattr(learning, "_round", lambda *arguments: calls.append(1) or real(*arguments))
    return calls


@pytest.mark.parametrize(
    ("variant", "most_nm"),
    [("ordinary", 4), ("folded", 4), ("rough", 4), ("telescope", 4), ("fibre", 6), ("shaky", 6)],
)
def test_each_bench_is_solved_with_error_bars_that_hold(variant, most_nm):
    errors, bars = [], []
    for bench, result in (solved(variant, seed) for seed in (1, 2, 3)):
        assert (result.status, result.warnings) == ("ok", [])
        assert result.strehl == pytest.approx(bench.strehl(), abs=0.02)
        assert result.excess_residual < 0.6 * result.residual
        errors.append(bench.error_nm(result.zernike_nm))
        bars.append(result.error_nm)
    assert np.median(errors) < most_nm
    assert 0.7 < np.linalg.norm(errors) / np.linalg.norm(bars) < 1.4


def test_each_modes_error_bar_holds_over_all_benches():
    scores = []
    for variant in ("ordinary", "folded", "rough", "telescope", "fibre", "shaky"):
        for bench, result in (solved(variant, seed) for seed in (1, 2, 3)):
            truth = bench.true_zernike_nm()
            scores += [(result.zernike_nm[j] - truth[j]) / result.zernike_sigma_nm[j] for j in range(4, 38)]
    assert 0.8 < np.std(scores) < 1.3


def test_the_outline_the_beam_and_the_camera_are_reported():
    bench, result = solved("folded")
    fitted = result.fitted
    assert fitted["oval"] == pytest.approx(bench.oval, abs=0.005)
    assert degrees_apart(fitted["oval_angle_deg"], bench.oval_angle_rad, 180) < 2
    assert fitted["edge_amplitude"] == pytest.approx(0.6, abs=0.04)
    assert fitted["beam_offset_radii"] == pytest.approx(bench.beam_centre, abs=0.03)
    assert fitted["fine_phase_nm"] == pytest.approx(12, rel=0.3)
    assert fitted["row_noise_counts"] == pytest.approx(0.5 / 2.6, rel=0.4)
    assert "column_noise_counts" not in fitted
    assert fitted["ghost_offset_px"] == pytest.approx(bench.ghost_lambda_d * hcipy_bench.SAMPLING, abs=1.5)
    assert np.mean(result.amplitude > 0) == pytest.approx(np.mean(bench.outline), rel=0.03)
    assert "oval" in dict(bench_lines(fitted))["Outline"]


def test_vanes_vibration_and_air_are_reported():
    bench, result = solved("telescope")
    assert len(result.fitted["vane_angles_deg"]) == 4
    assert max(degrees_apart(each, bench.vane_angle_rad, 90) for each in result.fitted["vane_angles_deg"]) < 2
    bench, result = solved("shaky")
    assert result.fitted["vibration_lambda_d"] == pytest.approx(bench.vibration_lambda_d, abs=0.03)
    assert degrees_apart(result.fitted["vibration_angle_deg"], bench.vibration_angle_rad, 180) < 8
    assert "vibration" in dict(bench_lines(result.fitted))["Blur"]
    bench, result = solved("draughty")
    assert result.fitted["air_nm"] == pytest.approx(20, rel=0.35)
    assert 0.4 < bench.error_nm(result.zernike_nm) / result.error_nm < 1.6


def test_a_perfect_bench_gets_no_faults():
    estimator, frames, _ = faults.plain(0)
    assert set(estimator.estimate(frames).fitted) == {"gain", "photons", "terms"}


@pytest.mark.parametrize("method", ["copr", "gs"])
@pytest.mark.parametrize("variant", ["ordinary", "folded", "shaky"])
def test_the_named_methods_get_the_learnt_bench(method, variant):
    bench = Bench(variant, 2)
    result = estimator_for(bench, method=method).estimate(bench.stack())
    assert result.status == "ok"
    assert bench.error_nm(result.zernike_nm) < 8


def test_tracking_holds_the_bench_and_learns_it_again_when_it_changes(rounds_of_learning):
    bench, result = solved("ordinary")
    estimator, before = estimator_for(bench), len(rounds_of_learning)
    for step in range(1, 4):
        drift_m = 4e-9 * step * (bench.mode(5) - bench.mode(8))
        result = estimator.estimate(bench.stack(drift_m), start=result)
        assert result.status == "ok"
        assert bench.error_nm(result.zernike_nm, drift_m) < 2 * result.error_nm < 8
    assert len(rounds_of_learning) == before
    shaking = Bench("shaky", 1)
    result = estimator.estimate(shaking.stack(), start=result)
    assert result.status == "ok"
    assert shaking.error_nm(result.zernike_nm) < 9
    assert result.fitted["blur_lambda_d"] > 0.25


def test_a_jump_in_high_orders_does_not_slip_the_rim():
    bench = Bench("ordinary", 1)
    estimator, rng = estimator_for(bench, max_noll=66), np.random.default_rng(1)
    flat_m = -sum(nm * 1e-9 * bench.mode(noll) for noll, nm in bench.true_zernike_nm().items() if noll > 3)
    result = estimator.estimate(bench.stack(flat_m))
    for _ in range(4):
        sizes = rng.normal(size=52)
        pattern_m = np.tensordot(
            sizes * 60e-9 / np.linalg.norm(sizes), [bench.mode(j) for j in range(4, 56)], 1
        )
        for shape_m in (flat_m + pattern_m, flat_m - pattern_m):
            result = estimator.estimate(bench.stack(shape_m), start=result)
            assert bench.error_nm(result.zernike_nm, shape_m) < 12


def test_summed_frames_average_the_air_out():
    bench, first = solved("draughty")
    summed = estimator_for(bench).estimate(np.array([bench.stack() for _ in range(4)]), start=first)
    assert summed.status == "ok"
    assert summed.error_nm < 0.7 * first.error_nm
    assert bench.error_nm(summed.zernike_nm) < 2 * summed.error_nm


@pytest.mark.parametrize(
    "stored", [lambda: solved("folded")[1].bench, lambda: np.load(SAMPLE)], ids=["now", "v1"]
)
def test_a_stored_bench_is_refined_with_other_planes(stored):
    bench, planes = Bench("folded", 1), (-250e-9, 250e-9)
    estimator = estimator_for(bench, planes)
    result = estimator.estimate(bench.stack(defocus_m=planes), start={"state": stored()})
    assert result.status == "ok"
    assert bench.error_nm(result.zernike_nm) < 5
    learnt = unpack_bench(result.bench, Geometry(estimator))
    assert learnt.stacks == 2
    assert (
        learnt.variances["oval"].max() < unpack_bench(stored(), Geometry(estimator)).variances["oval"].max()
    )


def test_another_benchs_state_costs_only_time():
    bench, foreign = Bench("ordinary", 5), solved("folded")[1]
    for start in (foreign, {"state": foreign.bench}):
        result = estimator_for(bench).estimate(bench.stack(), start=start)
        assert result.status == "ok"
        assert bench.error_nm(result.zernike_nm) < 6


@settings(max_examples=200)
@given(st.integers(3, 40), st.floats(), st.integers(0, 30))
def test_a_bench_with_any_numbers_and_a_right_checksum_is_read_whole_or_not_at_all(place, value, cut):
    numbers = np.load(SAMPLE)[: -cut or None]
    numbers[place], numbers[1] = value, len(numbers)
    numbers[2] = checksum(numbers[3:])
    geometry = Geometry(estimator_for(solved("folded")[0]))
    if (bench := unpack_bench(numbers, geometry)) is not None:
        assert all(np.isfinite(each).all() for each in bench.values.values())
        assert {n: len(v) for n, v in bench.values.items()}.items() <= {
            n: len(v) for n, v in bench.variances.items()
        }.items()


def test_many_planes_do_no_worse_than_a_few():
    bench, few = solved("ordinary")
    planes = np.linspace(-300e-9, 300e-9, 15)
    many = estimator_for(bench, planes).estimate(bench.stack(defocus_m=planes))
    assert many.status == "ok"
    assert bench.error_nm(many.zernike_nm) < bench.error_nm(few.zernike_nm)


@pytest.mark.parametrize("method", ["auto", "copr"])
def test_progress_rises_and_whatever_the_listener_raises_cancels(monkeypatch, method):
    monkeypatch.setattr("aosense.estimation.progress._INTERVAL_S", 0.0)
    bench, heard = Bench("ordinary", 1), []
    estimator, frames = replace(estimator_for(bench), method=method), bench.stack()
    whole = estimator.estimate(frames, progress=lambda *news: heard.append(news))
    fractions = [fraction for _, fraction in heard]
    assert fractions == sorted(fractions) and len({doing for doing, _ in heard}) > 1

    def cancel(doing, fraction):
        if fraction == fractions[-1]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        estimator.estimate(frames, progress=cancel)
    assert estimator.estimate(frames).zernike_nm == whole.zernike_nm


def test_a_steep_wavefront_gets_a_window_that_holds_its_rays(monkeypatch):
    monkeypatch.setitem(TRAITS, "steep", Traits(aberration_rad=3.0))
    bench = Bench("steep", 2)
    result = estimator_for(bench).estimate(bench.stack())
    assert (result.status, result.warnings) == ("ok", [])
    assert result.measured.shape[-1] > 120 and bench.error_nm(result.zernike_nm) < 8


def test_stacks_fitted_together_show_the_bench_better_than_any_one():
    bench, rng = Bench("ordinary", 2), np.random.default_rng(0)
    estimator = estimator_for(bench)
    stacks = [bench.stack(sum(rng.normal(0, 15e-9) * bench.mode(j) for j in range(4, 12))) for _ in range(5)]
    stuck = bench.stack(defocus_m=(0, 0, 0))
    together = unpack_bench(estimator.learn_bench([*stacks, stuck]), Geometry(estimator))
    alone = unpack_bench(estimator.estimate(stacks[0]).bench, Geometry(estimator))
    turn, stretch = 2 * bench.oval_angle_rad, ((1 - bench.oval) ** -2 - 1) / 4
    error = together.values["oval"] - stretch * np.array([np.cos(turn), np.sin(turn)])
    assert together.stacks == 5 and np.all(np.abs(error) < 3 * np.sqrt(together.variances["oval"]))
    assert together.variances["oval"].sum() < alone.variances["oval"].sum() / 3
    with pytest.raises(aosense.InputError, match="one start for each"):
        estimator.learn_bench(stacks, [None])


@pytest.mark.parametrize("seed", [7003, 7031])
def test_a_fine_map_does_not_hold_a_steep_rim_in_a_false_minimum(seed):
    bench = Bench("far", seed)
    assert bench.error_nm(estimator_for(bench).estimate(bench.stack()).zernike_nm) < 15
