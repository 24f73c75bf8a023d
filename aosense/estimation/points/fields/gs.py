"""Method `gs`: Gerchberg-Saxton on the pupil's cells, averaged over the planes."""

from functools import partial

import numpy as np

from aosense.checks import number_within
from aosense.estimation.points.fields.plan import Basis, Plan
from aosense.solvers.problem import Problem
from aosense.solvers.projections import gerchberg_saxton
from aosense.solvers.run import Run


def gs(*, momentum: float = 0.9) -> Plan:
    """The pupil's amplitude is held within a round, and moves between rounds."""
    solver = partial(_with_modulus_of_start, momentum=number_within(momentum, "momentum", 0, 0.999))
    return Plan(solver, Basis("zonal"), iterations=18, rounds=30, known_modulus=True)


def _with_modulus_of_start(problem: Problem, run: Run, momentum: float) -> np.ndarray:
    return gerchberg_saxton(problem, run, modulus=np.abs(run.start(problem)), momentum=momentum)
