"""What a method asks of the rounds, and what that would cost."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from aosense.checks import integer_within
from aosense.errors import InputError, unknown_name
from aosense.estimation.points.fields.setting import Setting
from aosense.optics.zernike import noll_to_nm
from aosense.solvers.problem import MEMORY_LIMIT_BYTES, Problem
from aosense.solvers.run import Run

_MOST_OPERATIONS = 1e13  # two or three minutes on one core
_OPERATIONS_PER_SAMPLE = 1000  # what the arithmetic on each pixel and cell is worth, at the rate of BLAS
_OPERATIONS_PER_CALL = 5e6
_MOST_SIDE = 40


@dataclass(frozen=True)
class Basis:
    """The unknowns: the pupil's cells ("zonal"), or `side` x `side` Gaussians ("radial")."""

    kind: str = "radial"
    side: int | None = None
    orthonormal: bool = True

    def side_for(self, setting: Setting) -> int:
        """By default, enough to follow the highest mode that is reported. Zero for cells."""
        if self.kind == "zonal":
            return 0
        return min(self.side or max(noll_to_nm(setting.max_noll)[0] + 6, 16), setting.samples // 2)


@dataclass(frozen=True)
class Plan:
    """A solver, and how the rounds put the frames to it.

    iterations: of the solver in each round. rounds: the most that may be needed.
    balance: each row is weighted by its intensity to the power -balance.
    known_modulus: the solver keeps the pupil's amplitude as it finds it.
    robust: the solver ignores outliers, so what it leaves unexplained can be kept out of the flux too.
    mask_spikes: hot pixels and cosmic rays are left out before the solver sees them.
    products, columns: transform pairs in an iteration, and fields held at once. They measure the cost.
    dense: the solver forms the matrix, and a normal matrix from it in each iteration.
    """

    solver: Callable[[Problem, Run], np.ndarray]
    basis: Basis
    iterations: int
    rounds: int = 20
    balance: float = 0.0
    known_modulus: bool = False
    robust: bool = False
    mask_spikes: bool = True
    products: int = 1
    columns: int = 1
    dense: bool = False


def chosen(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(name, value, choices)
    return value


def checked_basis(basis: Any, basis_size: Any) -> Basis:
    kind = chosen(basis, "basis", ("radial", "zonal"))
    if basis_size is None:
        return Basis(kind)
    if kind == "zonal":
        raise InputError('basis_size belongs to basis="radial"')
    return Basis(kind, integer_within(basis_size, "basis_size", 3, _MOST_SIDE))


def excess(plan: Plan, setting: Setting) -> str | None:
    """Why the plan is too much for this setting, if it is."""
    planes, rows, columns = setting.shape
    pixels, cells = prod(setting.shape), planes * setting.samples**2
    functions = plan.basis.side_for(setting) ** 2
    memory = 40 * setting.observation.signal.size + (pixels + cells) * (60 + 60 * plan.columns)
    memory += 24 * setting.max_noll * setting.samples**2
    pair = 16 * planes * setting.samples * columns * (setting.samples + rows) + 16 * functions**2
    iteration = plan.products * (pair + _OPERATIONS_PER_SAMPLE * (pixels + cells) + _OPERATIONS_PER_CALL)
    if plan.dense:
        memory += 100 * pixels * functions
        iteration += 10 * pixels * functions**2
    if memory > MEMORY_LIMIT_BYTES:
        return f"it would need {memory / 1e9:.1f} GB"
    operations = plan.rounds * plan.iterations * iteration
    if operations > _MOST_OPERATIONS:
        return f"it could take {operations / _MOST_OPERATIONS:.0%} of the work allowed"
    return None
