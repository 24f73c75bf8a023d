"""The bases, the operator and the unwrapping under the field methods."""

import numpy as np
import pytest

from aosense import Estimator, Optics
from aosense.estimation.frames.prepare import as_stack, prepare
from aosense.estimation.geometry import Geometry
from aosense.estimation.points.fields.operators import functions_of, problem_of
from aosense.estimation.points.fields.plan import Basis
from aosense.estimation.points.fields.setting import Setting
from aosense.estimation.points.fields.unwrap import Modes
from aosense.optics.radial import RadialBasis
from aosense.optics.zernike import pupil_coordinates
from benchmarks.papers.problems import complex_normal

X, Y = pupil_coordinates(48)
RING = (np.hypot(X, Y) <= 1) & (np.hypot(X, Y) > 0.3)


def scene_of(sampling=2.2, **optics):
    geometry = Geometry(Estimator(Optics(635e-9, sampling=sampling, **optics), [-1e-7, 0, 2e-7]))
    y, x = np.mgrid[-12 * sampling : 12 * sampling, -14 * sampling : 14 * sampling]
    frames = 1e4 * np.exp(-(x**2 + y**2) / sampling**2) + np.random.default_rng(0).normal(size=(3, *x.shape))
    return Setting(geometry, prepare(as_stack(frames, 3), geometry), {})


def test_plain_radial_functions_are_gaussians_on_a_grid():
    functions = RadialBasis(RING, 5, orthonormal=False).forward(np.eye(25, dtype=np.complex64))
    expected = RING * np.exp(-((X - 0.5) ** 2 + (Y + 0.5) ** 2) / (2 * 0.5**2))
    assert functions[5 * 1 + 3] == pytest.approx(expected, abs=1e-6)


def test_orthonormal_mixtures_span_the_same_fields():
    plain, mixed = RadialBasis(RING, 12, orthonormal=False), RadialBasis(RING, 12)
    functions = mixed.forward(np.eye(mixed.size, dtype=np.complex64)).reshape(mixed.size, -1)
    assert functions @ functions.conj().T == pytest.approx(np.eye(mixed.size), abs=1e-3)
    field = plain.forward(complex_normal(np.random.default_rng(0), 144))
    for basis in (plain, mixed):
        assert np.linalg.norm(basis.forward(basis.nearest(field)) - field) < 1e-2 * np.linalg.norm(field)


@pytest.mark.parametrize("kind", ["radial", "zonal"])
@pytest.mark.parametrize("sampling", [0.8, 2.2, 5.3])
def test_the_operator_has_its_adjoint_and_lengthens_nothing(kind, sampling):
    rng, setting = np.random.default_rng(0), scene_of(sampling)
    functions, rows = functions_of(setting, Basis(kind)), rng.random(setting.shape) > 0.1
    phase, weights = rng.normal(size=setting.samples**2), rng.uniform(0.9, 1, setting.shape)
    problem = problem_of(setting, functions, phase, np.ones(setting.shape), rows, weights, True)
    x, field = complex_normal(rng, problem.unknowns, 2), complex_normal(rng, problem.rows, 2)
    assert np.vdot(field, problem.forward(x)) == pytest.approx(np.vdot(problem.adjoint(field), x), rel=1e-3)
    assert problem.forward(x)[:, 1] == pytest.approx(problem.forward(x[:, 1]), abs=1e-5)
    for _ in range(10):
        x = problem.adjoint(problem.forward(x / np.linalg.norm(x)))
    assert 0.2 < np.linalg.norm(x) <= 1.001


def test_a_phase_of_many_waves_is_unwrapped_across_a_spider():
    setting = scene_of(obscuration=0.3, spiders=4, spider_width=0.05)
    modes, truth = Modes(setting.grid, 37), np.zeros(36)
    truth[[0, 2, 4, 6, 9]] = 4, 5, -3, 1.5, 0.8
    pupil = modes.pupil(truth, np.zeros(10))
    assert np.ptp(pupil.phase) > 6 * np.pi
    field = setting.grid.aperture * np.exp(1j * (pupil.phase + 3))
    assert modes.phase_of(field, np.ones(field.size)) == pytest.approx(truth, abs=0.01)
