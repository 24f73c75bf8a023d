"""The forward model's derivatives against differences, and each effect against hcipy."""

from dataclasses import replace

import numpy as np
import pytest

import aosense
from aosense.estimation.blocks import BLOCKS
from aosense.estimation.frames.prepare import as_stack, prepare
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.misfit import Likelihood, RootMisfit
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.refine import Objective
from aosense.estimation.model.forward import PUPIL_BLOCKS, model_for
from aosense.estimation.model.information import information_of
from aosense.estimation.model.unknowns import point_of, unknowns_for
from aosense.estimation.model.values import PLANE_BLOCKS, opened
from tests import faults, hcipy_bench

AWAY_FROM_ZERO = {
    "background": [0.3] * 3,
    "oval": [0.03, -0.02],
    "obscuration": [0.2, 0.02, -0.03],
    "cut": [0.85, 1.0],
    "vanes": [0.015, 0.3, 2.4, 4.5],
    "vibration": [0.03, 0.01, -0.005],
    "source_size": [0.3],
    "second_source": [0.03, 2.0, -1.0],
    "gamma": [-0.1],
    "bandwidth": [0.015],
}


@pytest.fixture(scope="module")
def everything():
    """A model with every block open at once."""
    geometry = Geometry(faults.estimator(source_size=8e-6))
    observation = prepare(as_stack(faults.plain(0)[1], 3), geometry)
    sizes = dict.fromkeys(BLOCKS) | {"asked_modes": 8, "fine_phase": 60, "fine_amplitude": 30, "vanes": 4}
    unknowns = unknowns_for(geometry, opened(geometry, {}, **sizes))
    values = unknowns.unpack(np.random.default_rng(0).normal(0, 0.01, unknowns.size))
    vector = unknowns.pack(values | AWAY_FROM_ZERO)
    wavelengths = BLOCKS["bandwidth"].wavelengths(np.array(AWAY_FROM_ZERO["bandwidth"]), 15)
    model = model_for(geometry, observation.window, 56, margin=2, wavelengths=wavelengths)
    counted = np.full(observation.signal.shape, 1e3, np.float32)
    information = information_of(
        model, unknowns, unknowns.point(vector, {}), counted, np.full(3, 1e3), 56, exact=True
    )
    return observation, model, unknowns, vector, information


@pytest.mark.parametrize("name", BLOCKS)
def test_each_blocks_gradient_and_information_match_differences(everything, name):
    observation, model, unknowns, vector, information = everything
    where, step = unknowns.where[name], np.zeros(unknowns.size)
    step[where] = np.random.default_rng(1).normal(size=len(step[where]))
    size = 1e-3 if name in ("vanes", "defocus_blur", "oval", "cut") else 5e-3
    step *= size / np.linalg.norm(step)
    uneven = replace(observation, scatter=0.02).with_model_variance(
        observation.model_variance, observation.signal
    )
    for misfit in (Likelihood(uneven), RootMisfit(observation, model, 2.0)):
        objective = Objective(model, unknowns, {}, misfit, *Prior().moments(unknowns))
        gradient = objective(vector)[1]
        difference = (objective(vector + step)[0] - objective(vector - step)[0]) / 2
        assert gradient @ step == pytest.approx(
            difference, abs=0.02 * size * np.linalg.norm(gradient[where]) + 2
        )
    ahead, behind = (model.render(unknowns.point(vector + s, {})).frames for s in (step, -step))
    # The derivatives in the pupil see only the separable part of the blur, so not the second source.
    in_pupil = name in PLANE_BLOCKS == "phase" or name in PUPIL_BLOCKS
    expected = np.sum(((ahead - behind) / 2) ** 2)
    assert step @ information @ step == pytest.approx(expected, rel=0.08 if in_pupil else 0.02)


def test_the_coarse_model_gives_the_exact_error_bars_within_a_tenth():
    geometry = Geometry(faults.estimator())
    values = {"wavefront": np.array(list(faults.truth_of(0).values())) / 101}
    unknowns, model = unknowns_for(geometry, values), model_for(geometry, Window((0, 0), (64, 64)), 56)
    arguments = (
        model,
        unknowns,
        point_of(geometry, values),
        np.full((3, 64, 64), 1e6, np.float32),
        np.full(3, 9e-6),
    )
    coarse, exact = (
        np.diag(np.linalg.inv(information_of(*arguments, samples, exact))) ** 0.5
        for samples, exact in ((56, False), (56, True))
    )
    assert np.sqrt(np.mean((coarse / exact - 1)[:36] ** 2)) < 0.1


@pytest.mark.parametrize("variant", ["folded", "telescope"])
def test_an_outline_a_vibration_and_a_ghost_match_hcipy(variant):
    bench = hcipy_bench.Bench(variant, 0)
    geometry = Geometry(aosense.Estimator(aosense.Optics(**bench.optics), [150e-9]))
    turn, stretch = 2 * bench.oval_angle_rad, ((1 - bench.oval) ** -2 - 1) / 4
    values = {
        "wavefront": 0.5 * (np.arange(2, 38) == 7),
        "oval": stretch * np.array([np.cos(turn), np.sin(turn)]),
        "vibration": np.array([0.05, 0.02, -0.01]),
        "second_source": np.array([0.05, 3.0, -4.0]),
    }
    if bench.vane_angle_rad is not None:
        values["vanes"] = np.array([0.02, *(bench.vane_angle_rad + np.arange(4) * np.pi / 2)])
    fx, fy = hcipy_bench._FX, hcipy_bench._FY
    transfer = np.exp(-2 * np.pi**2 * (0.07 * fx**2 + 0.03 * fy**2 - 0.02 * fx * fy))
    transfer = transfer * (1 + 0.05 * np.exp(-2j * np.pi * (3 * fy - 4 * fx)))
    opd_m = 0.5 * hcipy_bench.M_PER_RAD * bench.mode(7) + 150e-9 * bench.mode(4)
    theirs = hcipy_bench.render(opd_m, bench.outline, transfer)[36:124, 36:124]

    def difference(values):
        ours = (
            model_for(geometry, Window((0, 0), (88, 88)), 64, margin=2)
            .render(point_of(geometry, values))
            .frames[0]
        )
        return np.linalg.norm(ours / ours.sum() - theirs / theirs.sum()) / np.linalg.norm(
            theirs / theirs.sum()
        )

    assert difference(values) < 0.012
    for name in set(values) - {"wavefront"}:
        assert difference({other: value for other, value in values.items() if other != name}) > 0.02, name
