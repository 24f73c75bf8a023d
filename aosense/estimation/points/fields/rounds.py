"""Solve for the field, fit Zernikes to it, centre the basis on them, and solve again.

A smooth basis cannot follow exp(i phase), but it can follow what is left once most of the phase is known.
Starting each round from a smooth pupil also clears the vortices in which a free field gets stuck.
"""

from collections.abc import Iterator

import numpy as np

from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.inference.coarse import flat_start
from aosense.estimation.model.values import with_modes
from aosense.estimation.points.fields.operators import functions_of, problem_of
from aosense.estimation.points.fields.plan import Plan, excess
from aosense.estimation.points.fields.setting import PupilField, Setting
from aosense.estimation.points.fields.targets import Target, Targets
from aosense.estimation.points.fields.unwrap import AMPLITUDE_MODES, Modes
from aosense.estimation.progress import checkpoint
from aosense.solvers.problem import unit_phase
from aosense.solvers.run import Run

_SETTLED_RAD = 0.006
_SETTLED_SHADING = 0.02
_CLEARANCE = 12  # wavelength/D between the steepest ray and the window's next repeat


def run_rounds(setting: Setting, plan: Plan) -> Values:
    *_, last = each_round(setting, plan)
    return last


def each_round(setting: Setting, plan: Plan) -> Iterator[Values]:
    """The start, and the answer after each round."""
    geometry, observation = setting.geometry, setting.observation
    finer = Setting(geometry, observation, setting.bench, fine=True)
    modes, targets = _modes_of(setting), Targets(setting, plan.mask_spikes)
    wavefront, log_amplitude = np.zeros(setting.max_noll - 1), np.zeros(AMPLITUDE_MODES)
    wavefront[: CORE_NOLL - 1] = flat_start(geometry, observation)["wavefront"]

    def values() -> Values:
        return with_modes({"amplitude": log_amplitude.copy()}, wavefront.copy())

    for count in range(plan.rounds):
        yield values()
        folds = modes.ray_offsets(wavefront).max(initial=0) + _CLEARANCE > setting.samples - setting.reach
        if folds and count and setting is not finer and not excess(plan, finer):
            setting = targets.setting = finer
            modes = _modes_of(setting)
        pupil = modes.pupil(wavefront, log_amplitude)
        target = targets.around(pupil) if count else targets.plain()
        if not target.intensity[targets.rows].any():
            break
        field = _solved(setting, plan, pupil, target, targets.rows)
        if not np.isfinite(field).all():
            break
        if plan.robust:
            targets.learn(target, PupilField(pupil.phase, field))
        step = modes.phase_of(
            field * pupil.amplitude, modes.seen(modes.ray_offsets(wavefront) < setting.reach)
        )
        wavefront += step
        if count:  # the first round's amplitude mostly makes up for its wrong phase
            shading = modes.shading_of(field, pupil.amplitude)
            log_amplitude += shading
            if modes.size_of(step) < _SETTLED_RAD and np.linalg.norm(shading) < _SETTLED_SHADING:
                break
    yield values()


def _modes_of(setting: Setting) -> Modes:
    return setting.keep(("field modes", setting.samples), lambda: Modes(setting.grid, setting.max_noll))


def _solved(setting: Setting, plan: Plan, pupil: PupilField, target: Target, rows: np.ndarray) -> np.ndarray:
    """The solver's field on the flattened grid, less the pupil's phase."""
    functions = functions_of(setting, plan.basis)
    weights = (target.level / target.level.min()) ** -plan.balance if plan.balance else None
    magnitudes = np.sqrt(target.intensity)
    problem = problem_of(setting, functions, pupil.phase, magnitudes, rows, weights, plan.basis.orthonormal)
    start = functions.nearest(pupil.amplitude.reshape(setting.samples, -1))
    x = plan.solver(problem, Run(1e-5, plan.iterations, callback=lambda *_: checkpoint(), chosen_start=start))
    if plan.known_modulus:
        # A free step shows the amplitude that the frames ask for. A plain one goes only half the way.
        focal = problem.forward(x)
        freed = x + 1.8 * problem.least_squares(problem.project(focal) - focal)
        x = np.abs(freed) * unit_phase(x)
    return functions.forward(x).ravel()
