"""The simulated bench, against poppy's own optical system and closed forms."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

import aosense_drivers.simulated
from aosense import InputError, Optics
from aosense.control.devices import Region
from aosense.control.registry import open_devices
from aosense.io.bench_file import load_bench
from aosense_drivers.simulated import pupil
from aosense_drivers.simulated.propagation import Propagator
from aosense_drivers.simulated.truth import solve_in_range
from tests import reference

OPTICS = Optics(635e-9, 20, 5.86e-6)
ABERRATION_NM = reference.draw_aberration(np.random.default_rng(5))


def clean_bench(**settings):
    config = load_bench("demo").with_simulation(**{"aberration_rad": 0, "max_strehl": 1} | settings)
    return open_devices(config)


def image(optics, zernike_nm=ABERRATION_NM):
    opd_m = sum(nm * 1e-9 * pupil.mode(noll) for noll, nm in zernike_nm.items())
    return Propagator(optics).image(opd_m, (-31.5, 64), (-31.5, 64))


def mismatch(frame, expected):
    return np.linalg.norm(frame - expected) / np.linalg.norm(expected)


def test_it_shares_no_code_with_the_estimator():
    for path in Path(aosense_drivers.simulated.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not any(part in ast.unparse(node) for part in ("aosense.optics", "aosense.estimation"))


@pytest.mark.parametrize("sampling", [1.0, reference.SAMPLING, 4.0])
def test_frames_match_poppys_optical_system(sampling):
    expected = reference.render(reference.opd_map_m(ABERRATION_NM), sampling=sampling)
    # The reference integrates over 5 x 5 points, which is itself 1 % out at one pixel per wavelength/D.
    assert mismatch(image(Optics(635e-9, sampling=sampling)), expected) < (0.015 if sampling == 1 else 0.004)


def test_a_lopsided_pupil_and_a_band_match_poppy():
    opd_m = reference.opd_map_m(ABERRATION_NM)
    shading = 1 + 0.5 * reference.X + 0.2 * reference.Y
    vane = (reference.Y > 0) & (np.abs(reference.X) < 0.125)
    expected = reference.render(opd_m, (reference.disc() - reference.disc(0.3)) * shading * ~vane)
    shape = {"obscuration": 0.3, "spiders": 1, "spider_width": 0.125, "spider_angle": np.pi / 2}
    assert mismatch(image(replace(OPTICS, pupil=shading, **shape)), expected) < 0.005

    band = [reference.render(opd_m, wavelength_m=635e-9 + step * 20e-9) for step in range(-3, 4)]
    assert mismatch(image(replace(OPTICS, bandwidth=140e-9)), np.mean(band, axis=0)) < 0.004


def test_a_source_is_the_sum_of_its_points():
    x, y = np.meshgrid(*[np.linspace(-1, 1, 16, endpoint=False) + 1 / 16] * 2)
    propagator, flat = Propagator(OPTICS), np.zeros(len(pupil.X))
    points = 2 * np.column_stack([x.ravel(), y.ravel()])[np.hypot(x, y).ravel() < 1]
    expected = np.mean(
        [propagator.image(flat, (dy - 31.5, 64), (dx - 31.5, 64)) for dx, dy in points], axis=0
    )
    assert mismatch(image(replace(OPTICS, source_size=4 * 5.86e-6), {4: 0}), expected) < 0.03


def test_the_stage_adds_the_exact_defocus():
    bench = clean_bench(
        zernike_m={j: nm * 1e-9 for j, nm in ABERRATION_NM.items()}, photons_per_s=1e12, gain=3e4
    )
    bench.stage.move_to(1.5e-3)
    added_m = 1.5e-3 * (1 - np.sqrt(1 - (np.minimum(reference.RADIUS, 1) / 40) ** 2))
    expected = reference.render(reference.opd_map_m(ABERRATION_NM) + added_m) * 1e10 / 3e4
    assert mismatch(bench.camera.grab() - 100.0, expected) < 0.005
    assert bench.truth.zernike_nm() == pytest.approx(ABERRATION_NM, abs=1e-6)


def test_noise_follows_the_photon_transfer_curve():
    camera = clean_bench(gain=2, read_noise=6, photons_per_s=1e7).camera
    frames = np.array([camera.grab() for _ in range(200)], float)
    signal, variance = frames.mean(axis=0) - 100, frames.var(axis=0, ddof=1)
    assert signal.sum() * 2 == pytest.approx(0.985e5, rel=0.01)
    bright = signal > 100
    assert np.mean(variance[bright] / (signal[bright] / 2 + 9)) == pytest.approx(1, abs=0.05)
    camera.set_shutter(True)
    dark = camera.grab()
    assert (dark.mean(), dark.std()) == pytest.approx((100, 3), abs=0.15)


def test_a_large_sensor_shows_the_same_spot_in_any_region():
    camera = clean_bench(sensor=(2048, 1024), spot_offset=(300.5, -100.5), hot_pixels=50).camera
    camera.set_region(Region(0, 0, 2048, 1024))
    first, second = camera.grab(), camera.grab()
    assert np.unravel_index(first.argmax(), first.shape) == (411, 1324)
    far = np.s_[:, :1000]
    assert np.array_equal(first[far] > 130, second[far] > 130) and 10 < (first[far] > 130).sum() < 50
    assert abs(np.corrcoef(first[far].clip(0, 105).ravel(), second[far].clip(0, 105).ravel())[0, 1]) < 0.02
    camera.set_region(Region(1300, 400, 50, 30))
    assert mismatch(camera.grab().astype(float), first[400:430, 1300:1350].astype(float)) < 0.02
    camera.set_region(Region(0, 0, 32, 32))
    assert np.median(camera.grab()) == 100


def test_the_frame_after_a_move_is_stale():
    bench = clean_bench(stale_frames=1)
    sharp = bench.camera.grab().max()
    bench.stage.move_to(3e-3)
    assert [bench.camera.grab().max() > sharp / 2 for _ in range(3)] == [True, False, False]


def test_the_seed_fixes_everything():
    def frames(seed):
        bench = open_devices(load_bench("sim").with_simulation(seed=seed, drift_rad=0.01))
        bench.mirror.send(np.linspace(-0.1, 0.1, 97))
        return np.array([bench.camera.grab() for _ in range(3)])

    assert np.array_equal(frames(1), frames(1)) and not np.array_equal(frames(1), frames(2))


@pytest.mark.parametrize("seed", range(8))
def test_the_demo_starts_badly_and_can_end_well(seed):
    truth = open_devices(load_bench("demo").with_simulation(seed=seed)).truth
    assert truth.strehl() < 0.3 and truth.best_strehl() >= 0.95


def peaks(mirror):
    """Where each actuator pushes hardest, in pitches, and how hard."""
    cells = mirror.influence_m.argmax(axis=1)
    return 4.5 * (pupil.X[cells] + 1j * pupil.Y[cells]), mirror.influence_m.max(axis=1)


def test_an_actuator_has_its_stroke_and_coupling():
    mirror = clean_bench(coupling=0.2, stroke_m=2e-6).mirror
    mirror.send(np.eye(97)[48] * 0.5)
    pitches_squared = 4.5**2 * (pupil.X**2 + pupil.Y**2)
    assert mirror.opd_m == pytest.approx(1e-6 * 0.2**pitches_squared, abs=1e-12)


def test_the_imperfect_bench_has_the_faults_that_it_claims():
    bench = open_devices(load_bench("sim").with_simulation(seed=3))
    places, heights = peaks(bench.mirror)
    nominal = bench.mirror.positions @ [1, 1j]
    inner = (np.abs(nominal) < 3.9) & (heights > 0)
    flipped = np.column_stack([-nominal.conj(), np.ones(97)])[inner]
    turn, shift = np.linalg.lstsq(flipped, places[inner])[0]
    assert abs(turn) == pytest.approx(1, abs=0.01) and 1 < abs(np.angle(turn, deg=True)) <= 10
    assert abs(shift) == pytest.approx(0.3, abs=0.02)
    assert (heights == 0).sum() == 2
    assert heights[inner].std() == pytest.approx(0.1e-6, rel=0.3)
    assert np.linalg.norm(list(bench.truth.zernike_nm().values())) == pytest.approx(2 * reference.NM_PER_RAD)


def test_hysteresis_is_the_widest_loop_over_the_full_travel():
    mirror = clean_bench(hysteresis=0.1).mirror
    heights = []
    for level in (1, 0, -1, 0, 1):
        mirror.send(np.eye(97)[48] * level)
        heights.append(mirror.opd_m @ mirror.influence_m[48] / (mirror.influence_m[48] ** 2).sum())
    assert heights == pytest.approx([1, 0.1, -1, -0.1, 1], abs=1e-4)


def test_the_best_strehl_is_what_a_general_optimiser_reaches():
    bench = clean_bench(aberration_rad=2, dead_actuators=3, stroke_m=0.3e-6, seed=2)
    truth, weights = bench.truth, Propagator(OPTICS).amplitude
    planes = np.array([np.ones_like(pupil.X), pupil.X, pupil.Y])
    phases = np.vstack([bench.mirror.influence_m, truth.aberration_m]) * 2 * np.pi / 635e-9
    phases -= np.linalg.lstsq((planes * weights**0.5).T, (phases * weights**0.5).T)[0].T @ planes

    def loss(command):
        field = weights * np.exp(1j * (command @ phases[:-1] + phases[-1])) / weights.sum()
        return -(abs(field.sum()) ** 2), 2 * phases[:-1] @ (field * field.sum().conj()).imag

    start = lsq_linear(phases[:-1, ::7].T, -phases[-1, ::7], (-1, 1), "bvls").x.clip(-1, 1)
    best = minimize(loss, start, jac=True, bounds=[(-1, 1)] * 97, options={"maxiter": 150})
    bench.mirror.send(best.x)
    assert truth.strehl() == pytest.approx(-best.fun, abs=1e-5)
    assert truth.best_strehl() == pytest.approx(truth.strehl(), abs=1e-3) and truth.best_strehl() < 0.97


@pytest.mark.parametrize("seed", range(10))
def test_the_bounded_solver_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    matrix, wanted = rng.normal(size=(30, 20)), rng.normal(size=30) * 3**seed / 30
    start = rng.normal(size=20).clip(-0.5, 0.5)
    found = solve_in_range(matrix.T @ matrix, matrix.T @ wanted, 0.5, start)
    assert found == pytest.approx(lsq_linear(matrix, wanted, (-0.5, 0.5), "bvls").x, abs=1e-8)


def test_injection_and_drift():
    bench = clean_bench()
    bench.truth.inject({6: 20e-9, 2: 100e-9})
    assert bench.truth.strehl() == pytest.approx(np.exp(-((20 / reference.NM_PER_RAD) ** 2)), abs=1e-3)
    assert np.nanstd(bench.truth.opd_m()) == pytest.approx(20e-9, rel=0.03)
    bench.truth.inject({6: -20e-9, 2: -100e-9})
    bench.truth.set_drift(0.01)
    for _ in range(100):
        bench.camera.grab()
    assert np.nanstd(bench.truth.opd_m()) * 1e9 / reference.NM_PER_RAD == pytest.approx(0.1, rel=0.4)
    bench.truth.inject_random(1.0)
    assert 0.3 < bench.truth.strehl() < 0.5
    with pytest.raises(InputError):
        bench.truth.inject({4: float("nan")})
