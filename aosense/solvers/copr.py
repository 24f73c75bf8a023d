"""COPR: Doelman, Thao and Verhaegen, Solving large-scale general phase retrieval problems via a sequence of
convex relaxations, 2018.

    Paper                       Here
    U, a                        A, x
    y, scaled into [0, 1]       magnitudes^2 over its peak
    -b                          the x of the last outer step
    lambda                      l1_weight
    Algorithm 1, Algorithm 2    an iteration, and each of its `inner_iterations` (see copr_admm)
"""

from dataclasses import replace

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.errors import unknown_name
from aosense.solvers.copr_admm import Admm, Factorised, Preconditioned
from aosense.solvers.inputs import flag
from aosense.solvers.problem import Problem
from aosense.solvers.run import Run, Steps

_FORMS = ("auto", "factorised", "operator")
_QUICK_PRODUCTS = 3e7  # of rows x unknowns^2


def copr(
    problem: Problem,
    run: Run,
    *,
    form: str = "auto",
    inner_iterations: int = 10,
    l1_weight: float = 0.0,
    balance: float = 0.25,
    rho: float = 1.0,
    warm_start: bool = True,
) -> np.ndarray:
    """Minimise the nuclear norm of M by ADMM, centre M on the answer, and repeat.

    form: "factorised" solves each least squares exactly, as in the paper. "operator" takes one
        preconditioned step instead, and needs no matrix. "auto" is "factorised" where that is quick.
    inner_iterations: ADMM steps in each outer one.
    l1_weight: of |x|_1, which favours a sparse x, with x and the magnitudes over the largest of those.
    balance: each row is weighted by its intensity to the power -balance. The paper has 0, which is slow
        to fit faint pixels; 0.25 suits photon noise, and 0.5 is quickest on exact data.
    rho: the ADMM penalty to start from.
    warm_start: whether the multipliers carry over between outer steps. The paper starts them at zero.
    """
    if not isinstance(form, str) or form not in _FORMS:
        raise unknown_name("form", form, _FORMS)
    inner_iterations = integer_within(inner_iterations, "inner_iterations", 1, 10**6)
    l1_weight = number_within(l1_weight, "l1_weight", 0, 1e30)
    rho = number_within(rho, "rho", 1e-6, 1e6)
    warm_start = flag(warm_start, "warm_start")
    if balance := number_within(balance, "balance", 0, 0.5):
        run.chosen_start, problem = run.start(problem), _balanced(problem, balance)
    if form == "auto":
        form = "factorised" if problem.rows * problem.unknowns**2 <= _QUICK_PRODUCTS else "operator"
    step = (Factorised if form == "factorised" else Preconditioned)(problem)
    run.details["form"] = form
    peak = float(problem.magnitudes.max())
    admm = Admm(problem, step, run.start(problem) / peak, l1_weight, rho)

    def outer_steps() -> Steps:
        while True:
            admm.recentre(warm_start)
            for count in range(inner_iterations):
                admm.advance(balance=count % 5 == 4)
            yield admm.answer * peak, problem.misfit(admm.field * peak)

    return run.follow(outer_steps(), 300)


def _balanced(problem: Problem, power: float) -> Problem:
    """The same problem with its bright rows weakened. No weight exceeds 1, so no gain does either."""
    level = np.square(problem.magnitudes / problem.magnitudes.max())
    level += 0.01 * level.mean()
    weights = (level / level.min()) ** -power
    return replace(
        problem,
        forward=lambda x: (problem.forward(x).T * weights).T,
        complex_adjoint=lambda field: problem.complex_adjoint((field.T * weights).T),
        magnitudes=problem.magnitudes * weights,
        matrix=None if problem.matrix is None else problem.matrix * weights[:, None],
    )
