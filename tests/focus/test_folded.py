"""The folded model against the plain one, which other tests hold to poppy."""

import numpy as np
import pytest

import aosense
from aosense.estimation.fit import tracking
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.model.folded import folded_for
from aosense.estimation.model.forward import exact_model
from aosense.estimation.model.unknowns import Point
from aosense.estimation.setup import Setup
from tests import reference as ref

LOPSIDED = {
    "amplitude": np.linspace(-0.2, 0.1, 10),
    "fine_phase": np.sin(np.arange(60)) / 50,
    "cut": np.array([0.8, 1.0]),
    "vibration": np.array([0.01, 0.004, 0]),
}


def model_of(shape, planes, held, **optics):
    setup = Setup(aosense.Optics(635e-9, 20, 5.86e-6, **optics), np.linspace(-1e-7, 2e-7, planes))
    return exact_model(Geometry(setup), Window((0, 0), shape), 40, held)


@pytest.mark.parametrize(("shape", "planes", "held"), [((32, 32), 1, {}), ((48, 36), 4, LOPSIDED)])
def test_it_gives_the_plain_models_frames_and_gradient(shape, planes, held):
    rng, model = np.random.default_rng(0), model_of(shape, planes, held, pixel_aspect=1.1)
    folded = folded_for(model, held, 45)
    for _ in range(2):
        phase = np.tile(np.append(0, rng.normal(0, 0.1, 44)), (planes, 1)).astype(np.float32)
        point = Point(phase, np.zeros((planes, 2), np.float32), held, (), 0)
        rendered, slope = model.render(point), rng.normal(size=(planes, *shape)).astype(np.float32)
        np.testing.assert_allclose(folded.spots(phase[0, 1:]), rendered.spots, atol=1e-6)
        np.testing.assert_allclose(model.grid.known_phase + folded.last_phase(), rendered.phase, atol=1e-4)
        np.testing.assert_allclose(
            folded.gradient(slope), model.gradient(point, rendered, slope)[0][0, 1:45], atol=2e-5
        )


def test_it_declines_a_bench_without_its_symmetries():
    ghost = {"second_source": np.array([0.05, 3.0, 2.0])}
    assert folded_for(model_of((33, 32), 2, {}), {}, 37) is None
    assert folded_for(model_of((32, 32), 2, ghost), ghost, 37) is None
    assert folded_for(model_of((32, 32), 2, {}, bandwidth=50e-9), {}, 37) is None


def test_tracking_finds_the_same_with_it_as_without(monkeypatch):
    estimator = aosense.Estimator(aosense.Optics(635e-9, 20, 5.86e-6), ref.DEFOCUS_M)
    frames, truth_nm = ref.reference_case(1)
    first, truth_nm[7] = estimator.estimate(frames), truth_nm[7] + 5
    frames, served, steady_fit = (
        ref.add_noise(np.random.default_rng(0), ref.clean_stack(truth_nm)),
        [],
        tracking.steady_fit,
    )
    monkeypatch.setattr(
        tracking, "steady_fit", lambda *given: served.append(steady_fit(*given)) or served[-1]
    )
    quick = estimator.estimate(frames, start=first)
    monkeypatch.setattr(tracking, "steady_fit", lambda *given: None)
    plain = estimator.estimate(frames, start=first)
    assert served[0] is not None and quick.status == plain.status == "ok"
    assert ref.error_nm(quick, plain.zernike_nm) < 0.1 and ref.error_nm(quick, truth_nm) < 0.5
    assert quick.residual == pytest.approx(plain.residual, rel=0.02)
    assert served[0].rendered.focal_fields[0].shape[0] == 3, "the fields are there for whoever wants them"


def test_a_background_that_begins_to_slope_is_still_followed():
    estimator = aosense.Estimator(aosense.Optics(635e-9, 20, 5.86e-6), ref.DEFOCUS_M)
    frames, truth_nm = ref.reference_case(1)
    later = estimator.estimate(frames + np.linspace(0, 40, 64), start=estimator.estimate(frames))
    assert later.status == "ok" and "background_slope" in later.fitted["terms"]
    assert ref.error_nm(later, truth_nm) < 0.6
