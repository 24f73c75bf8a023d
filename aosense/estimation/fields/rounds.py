"""Solve for the field, fit Zernikes to it, centre the basis on them, and solve again.

A smooth basis cannot follow exp(i phase), but it can follow what is left once most of the phase is known.
Starting each round from a smooth pupil also clears the vortices in which a free field gets stuck.
"""

import numpy as np

from aosense.estimation.capture import flat_start
from aosense.estimation.fields.operators import functions_of, problem_of
from aosense.estimation.fields.plan import Plan
from aosense.estimation.fields.scene import Pupil, Scene
from aosense.estimation.fields.targets import Target, Targets
from aosense.estimation.fields.unwrap import AMPLITUDE_MODES, Modes
from aosense.estimation.terms import CORE_NOLL, Values
from aosense.solvers.run import Run

_SETTLED_RAD = 0.006


def run_rounds(scene: Scene, plan: Plan) -> Values:
    geometry = scene.geometry
    modes = geometry.keep(("field modes", scene.samples), lambda: Modes(scene.grid, scene.max_noll))
    targets = Targets(scene, plan.mask_spikes)
    wavefront, log_amplitude = np.zeros(scene.max_noll - 1), np.zeros(AMPLITUDE_MODES)
    wavefront[: CORE_NOLL - 1] = flat_start(geometry, scene.observation)["wavefront"]
    for count in range(plan.rounds):
        pupil = modes.pupil(wavefront, log_amplitude)
        field = _solved(scene, plan, pupil, targets.around(pupil) if count else targets.plain(), targets.rows)
        if not np.isfinite(field).all():
            break
        step = modes.phase_of(field * pupil.amplitude)
        wavefront += step
        if count:
            shading = modes.shading_of(field, pupil.amplitude)
            log_amplitude += shading
            if modes.size_of(step) < _SETTLED_RAD:
                break
    values = {"wavefront": wavefront[: CORE_NOLL - 1], "amplitude": log_amplitude}
    if scene.max_noll > CORE_NOLL:
        values["asked_modes"] = wavefront[CORE_NOLL - 1 :]
    return values


def _solved(scene: Scene, plan: Plan, pupil: Pupil, target: Target, rows: np.ndarray) -> np.ndarray:
    """The solver's field on the flattened grid, less the pupil's phase."""
    functions = functions_of(scene, plan.basis)
    weights = (target.level / target.level.min()) ** -plan.balance if plan.balance else None
    magnitudes = np.sqrt(target.intensity)
    problem = problem_of(scene, functions, pupil.phase, magnitudes, rows, weights, plan.basis.orthonormal)
    start = functions.nearest(pupil.amplitude.reshape(scene.samples, -1))
    x = plan.solver(problem, Run(tolerance=1e-5, max_iterations=plan.iterations, chosen_start=start))
    if plan.known_modulus:
        # Half a step more shows the amplitude that the frames ask for.
        focal = problem.forward(x)
        x = x + problem.least_squares(problem.project(focal) - focal)
    return functions.forward(x).ravel()
