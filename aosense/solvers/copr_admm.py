"""COPR's convex step: ADMM on the nuclear norm of M(U, a, b, y), the paper's Algorithm 2.

M is one Hermitian 2 x 2 block for each measurement. With q = -U b (`centre`) and d = U a - q (`move`):

    [[y - |q|^2 - 2 Re(conj(q) d), conj(d)],
     [d,                           1      ]]

Step (18) takes from C = M - Y / rho the same blocks with their eigenvalues clipped at 1 / rho, and the
update of Y leaves just those clipped blocks as -Y / rho (`dual`). So X is never stored. The l1 term is one
more split, between a and a copy of it, and its multipliers come from clipping in the same way.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from aosense.solvers.problem import Problem

_RHO_RANGE = (1e-6, 1e8)


class Blocks(NamedTuple):
    """Hermitian blocks [[top, conj(side)], [side, bottom]]."""

    top: np.ndarray
    side: np.ndarray
    bottom: np.ndarray


def clipped(blocks: Blocks, limit: float) -> Blocks:
    """The blocks with their eigenvalues, mean +- radius, held within +-limit."""
    top, side, bottom = blocks
    mean, half = 0.5 * (top + bottom), 0.5 * (top - bottom)
    radius = np.sqrt(half * half + (side * side.conj()).real)
    upper, lower = (mean + radius).clip(-limit, limit), (mean - radius).clip(-limit, limit)
    shrink = (upper - lower) / (2 * radius + 1e-30)
    mean = 0.5 * (upper + lower)
    half *= shrink
    return Blocks(mean + half, side * shrink, mean - half)


class Factorised:
    """Step (17) exactly: its real normal matrix is factorised once for each outer step."""

    def __init__(self, problem: Problem) -> None:
        needed = 64 * problem.unknowns * (problem.rows + 2 * problem.unknowns)
        problem.require_memory(needed, 'copr with form="factorised"', 'form="operator"')
        self._problem = problem
        matrix = problem.dense().astype(np.complex128)
        self._columns = matrix if problem.real else np.hstack([matrix, 1j * matrix])
        self._fixed = 2 * (self._columns.conj().T @ self._columns).real

    def recentre(self, centre: np.ndarray, stiffness: float) -> None:
        radial = 2 * (centre.conj()[:, None] * self._columns).real
        normal = self._fixed + radial.T @ radial
        # The ridge leaves alone what the measurements do not see.
        ridge = 100 * self._problem.epsilon * normal.diagonal().mean()
        self._factors = cho_factor(normal + (stiffness + ridge) * np.eye(len(normal)))

    def __call__(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step in a, and its field."""
        if self._problem.real:
            step = cho_solve(self._factors, gradient, check_finite=False)
        else:
            parts = cho_solve(
                self._factors, np.concatenate([gradient.real, gradient.imag]), check_finite=False
            )
            step = parts[: len(gradient)] + 1j * parts[len(gradient) :]
        step = step.astype(self._problem.dtype)
        return step, self._problem.forward(step)


class Preconditioned:
    """Step (17) by one step of steepest descent. With |q| <= 1, its normal matrix is 2 to 6 times U^H U."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def recentre(self, centre: np.ndarray, stiffness: float) -> None:
        self._conjugate, self._stiffness = centre.conj(), stiffness

    def __call__(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = gradient if self._stiffness else self._problem.precondition(gradient)
        field = self._problem.forward(step)
        radial = _squared((self._conjugate * field).real)
        curvature = 4 * radial + 2 * _squared(field) + self._stiffness * _squared(step)
        length = float(np.vdot(step, gradient).real) / curvature if curvature > 0 else 0.0
        return length * step, length * field


class Admm:
    """The state of Algorithm 2, with the magnitudes scaled to a peak of 1."""

    def __init__(
        self, problem: Problem, step: Factorised | Preconditioned, x: np.ndarray, l1_weight: float, rho: float
    ) -> None:
        self._problem, self._step, self._l1_weight, self._rho = problem, step, l1_weight, rho
        self._intensity = np.square(problem.magnitudes / problem.magnitudes.max())
        self._x = self.answer = x
        self._stiffness = 0.0
        if l1_weight:
            # The copy of a is tied to it as firmly as the measurements hold a typical entry.
            probes = problem.random_signal(np.random.default_rng(0), 8)
            self._stiffness = 0.2 * _squared(problem.forward(probes)) / _squared(probes)
        self._dual: Blocks | None = None

    def recentre(self, keep_multipliers: bool) -> None:
        """Begin an outer step: b = -a."""
        self._centre = self._problem.forward(self._x)
        self._twice_conjugate = 2 * self._centre.conj()
        self._offset = self._intensity - np.square(np.abs(self._centre))
        self._move = np.zeros_like(self._centre)
        self._step.recentre(self._centre, self._stiffness)
        if self._dual is None or not keep_multipliers:
            self._dual = Blocks(np.zeros_like(self._offset), self._move, np.zeros_like(self._offset))
            self._sparse_dual = np.zeros_like(self._x)

    @property
    def field(self) -> np.ndarray:
        return self._centre + self._move

    def advance(self, balance: bool) -> None:
        """Update X, Y and then a. With `balance`, also rho."""
        old = self._dual
        assert old is not None, "recentre comes first"
        top = self._offset - (self._twice_conjugate * self._move).real
        self._dual = new = clipped(
            Blocks(top + old.top, self._move + old.side, 1 + old.bottom), 1 / self._rho
        )
        # X + Y / rho - M, which step (17) sets out to explain, is old - 2 new.
        pull = old.side - 2 * new.side - self._centre * (old.top - 2 * new.top)
        gradient = 2 * self._problem.adjoint(pull)
        if self._l1_weight:
            gradient += self._shrink()
        step, field = self._step(gradient)
        self._x, self._move = self._x + step, self._move + field
        if not self._l1_weight:
            self.answer = self._x
        if balance:
            self._balance(old, new, field)

    def _shrink(self) -> np.ndarray:
        """Soft-threshold the copy of a, which is the answer, and return its pull on a."""
        old, limit = self._sparse_dual, self._l1_weight / (self._rho * self._stiffness)
        wanted = self._x + old
        self._sparse_dual = wanted * (limit / np.maximum(np.abs(wanted), limit))
        self.answer = wanted - self._sparse_dual
        return self._stiffness * (old - 2 * self._sparse_dual)

    def _balance(self, old: Blocks, new: Blocks, field: np.ndarray) -> None:
        """Double or halve rho when one residual is ten times the other."""
        primal = _squared(old.top - new.top) + 2 * _squared(old.side - new.side)
        primal += _squared(old.bottom - new.bottom)
        dual = self._rho**2 * (_squared((self._twice_conjugate * field).real) + 2 * _squared(field))
        factor = 2.0 if primal > 100 * dual else 0.5 if dual > 100 * primal else 1.0
        if factor != 1 and _RHO_RANGE[0] <= self._rho * factor <= _RHO_RANGE[1]:
            self._rho *= factor
            self._dual = Blocks(*(part / factor for part in new))
            self._sparse_dual = self._sparse_dual / factor


def _squared(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)
