"""Methods `phasecut` and `phaselift`: semidefinite relaxations, on a low-rank factor.

Both papers end with Gerchberg-Saxton steps. Here those are left out unless `refine` asks for them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from aosense.checks import integer_within
from aosense.estimation.points.fields.plan import Basis, Plan, checked_basis
from aosense.solvers.inputs import flag
from aosense.solvers.phasecut import phasecut as solve_phasecut
from aosense.solvers.phaselift import phaselift as solve_phaselift


def phasecut(
    *, basis: str = "radial", basis_size: int | None = None, rank: int = 2, refine: bool = False
) -> Plan:
    return _plan(partial(solve_phasecut, rounding_samples=4), checked_basis(basis, basis_size), rank, refine)


def phaselift(
    *, basis: str = "radial", basis_size: int | None = None, rank: int = 2, refine: bool = False
) -> Plan:
    return _plan(solve_phaselift, checked_basis(basis, basis_size), rank, refine)


def _plan(solve: Callable[..., np.ndarray], basis: Basis, rank: Any, refine: Any) -> Plan:
    rank, refine = integer_within(rank, "rank", 1, 32), flag(refine, "refine")
    solver = partial(solve, form="low_rank", rank=rank, refine=refine)
    return Plan(solver, basis, iterations=60, products=rank + refine, columns=rank)
