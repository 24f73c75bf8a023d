"""`solve`, and the table of solvers.

A solver is a function `(problem, run, *, options) -> x` in a file of its own, and one line of `_SOLVERS`.
It checks its options and its size, takes `run.start(problem)`, and hands its iterations to `run.follow`.
"""

import inspect
from contextlib import nullcontext
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.errors import InputError, unknown_name
from aosense.solvers.inputs import finite_array, flag, make_problem
from aosense.solvers.problem import Problem
from aosense.solvers.run import Callback, Run
from aosense.solvers.solution import Solution
from aosense.solvers.starts import STARTS
from aosense.solvers.threads import one_blas_thread


class _Solver(NamedTuple):
    module: str  # imported on first use
    function: str
    signed: bool = False  # its noise model lets magnitudes fall below zero


_SOLVERS = {
    "altmin": _Solver("altmin", "altmin"),
    "airls": _Solver("airls", "airls", signed=True),
    "phasecut": _Solver("phasecut", "phasecut"),
    "phaselift": _Solver("phaselift", "phaselift"),
    "copr": _Solver("copr", "copr"),
    "cprl": _Solver("cprl", "cprl"),
    "gs": _Solver("projections", "gerchberg_saxton"),
}
METHODS = tuple(_SOLVERS)


def solve(
    A: Any,
    magnitudes: Any,
    method: str = "altmin",
    *,
    start: Any = None,
    real: bool | None = None,
    orthonormal: bool = False,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    callback: Callback | None = None,
    seed: int = 0,
    one_thread: bool = True,
    **options: Any,
) -> Solution:
    """Find x, up to a global phase, such that |A x| = magnitudes.

    A: an array, a sparse matrix or a SciPy LinearOperator with its adjoint. Single precision is kept.
    magnitudes: amplitudes, not intensities; one for each row of A.
    method: one of `METHODS`. Its own `options` are explained in its own module.
    start: a first guess, an earlier `Solution`, or "weighted", "spectral", "random" or "flat".
    real: whether x is real. By default it is when A is.
    orthonormal: a promise that A has orthonormal columns, or is some of the rows of such a matrix.
        Least squares then costs one adjoint.
    tolerance: on the relative misfit; 1e-8, or 1e-5 in single precision.
    max_iterations: for each stage of the method. max_seconds: for all of them.
    callback: called with (iteration, misfit); it stops the solver by returning True.
    seed: for everything random, so that a call repeats exactly.
    one_thread: hold BLAS to one thread meanwhile. Try False for a large dense A on an idle machine.
    """
    if not isinstance(method, str) or method not in _SOLVERS:
        raise unknown_name("method", method, _SOLVERS)
    entry = _SOLVERS[method]
    solver = getattr(import_module(f"aosense.solvers.{entry.module}"), entry.function)
    for name in options:
        if name not in _option_names(solver):
            raise unknown_name(f"{method} option", name, _option_names(solver) + _option_names(solve))
    problem = make_problem(A, magnitudes, real, orthonormal, entry.signed)
    if tolerance is None:
        tolerance = 1e-5 if problem.epsilon > 1e-10 else 1e-8
    with one_blas_thread() if flag(one_thread, "one_thread") else nullcontext():
        run = checked_run(tolerance, max_iterations, max_seconds, callback)
        run.chosen_start = _checked_start(start, problem)
        # A stream of its own: a simulation that drew its x from the same seed would be handed the answer.
        run.rng = np.random.default_rng([integer_within(seed, "seed", 0, 2**64), *b"solve"])
        x = solver(problem, run, **options).astype(problem.dtype, copy=False)
    return run.solution(x, method, problem.misfit(problem.forward(x)))


def checked_run(
    tolerance: float, max_iterations: int | None, max_seconds: float | None, callback: Callback | None
) -> Run:
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of (iteration, misfit)")
    return Run(
        number_within(tolerance, "tolerance", 0, 1),
        None if max_iterations is None else integer_within(max_iterations, "max_iterations", 1, 10**9),
        None if max_seconds is None else number_within(max_seconds, "max_seconds", 0, 1e9, "s"),
        callback,
    )


def _option_names(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def _checked_start(start: Any, problem: Problem) -> str | np.ndarray | None:
    if start is None:
        return None
    if isinstance(start, str):
        if start not in STARTS:
            raise unknown_name("start", start, STARTS)
        return start
    guess = finite_array(start.x if isinstance(start, Solution) else start, "start", ndim=1)
    if len(guess) != problem.unknowns:
        raise InputError(f"A has {problem.unknowns} columns but start has {len(guess)} entries")
    if problem.real and np.iscomplexobj(guess):
        # A real signal may come with any global phase.
        guess = (guess * np.exp(-0.5j * np.angle(np.sum(guess**2)))).real
    if not guess.any():
        raise InputError('start is all zeros, which has no phase: use start="flat" or "random"')
    return guess.astype(problem.dtype)
