"""Gerchberg-Saxton with several planes: the averaged projections (AvP) of the COPR paper's section 6.D.

When A stacks one unitary transform a plane, least squares is the mean of the planes' projections. A step
takes that mean and then restores the signal's known modulus. With no modulus and no momentum, on any A,
this is the paper's alternating projections (AlP).
"""

from typing import Any

import numpy as np

from aosense.checks import number_within
from aosense.errors import InputError
from aosense.solvers.inputs import finite_array
from aosense.solvers.problem import Problem, unit_phase
from aosense.solvers.run import Run, Steps


def gerchberg_saxton(problem: Problem, run: Run, *, modulus: Any = None, momentum: float = 0.9) -> np.ndarray:
    """Project in turn on the measured magnitudes, the range of A and the signal's modulus.

    modulus: |x|, where that is known: a pupil's amplitude.
    momentum: carries on each step into the next, and is dropped when the misfit rises. The papers have 0.
    """
    momentum = number_within(momentum, "momentum", 0, 0.999)
    if modulus is not None:
        modulus = finite_array(modulus, "modulus", ndim=1)
        if len(modulus) != problem.unknowns:
            raise InputError(f"A has {problem.unknowns} columns but modulus has {len(modulus)} entries")
        if modulus.dtype.kind == "c" or modulus.min() < 0 or modulus.max() == 0:
            raise InputError("modulus must be real, not negative, and not all zero")
        modulus = modulus.astype(problem.magnitudes.dtype)
    return run.follow(_steps(problem, run.start(problem), modulus, momentum), 1000)


def _steps(problem: Problem, x: np.ndarray, modulus: np.ndarray | None, momentum: float) -> Steps:
    def constrained(signal: np.ndarray) -> np.ndarray:
        return signal if modulus is None else modulus * unit_phase(signal)

    ahead = x = constrained(x)
    previous = np.inf
    while True:
        field = problem.forward(ahead)
        correction = problem.project(field) - field
        misfit = float(np.sqrt(np.vdot(correction, correction).real)) / problem.norm
        yield ahead, misfit
        new = constrained(ahead + problem.least_squares(correction))
        ahead = constrained(new + momentum * (new - x)) if momentum and misfit < previous else new
        x, previous = new, misfit
