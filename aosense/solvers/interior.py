"""A primal-dual interior-point method for the full semidefinite programs of PhaseCut, PhaseLift and CoRK.

Each is: minimise sum_i f_i(t_i) + trace(C X) over X >= 0, where t = diag(A X A^H). At the optimum the
multipliers w = f'(t) make S = C + A^H diag(w) A >= 0, with X S = 0. Newton's method follows X S = mu I
down to mu = 0 (the HKM direction, with Mehrotra's corrector). Every constraint has rank one, so a step
costs two matrix products and one Cholesky factorisation of rows x rows.

    X  lifted      t  intensity      C  price      w  multipliers      S  slack
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigvalsh, solve_triangular

from aosense.solvers.problem import Problem
from aosense.solvers.run import Steps

MAX_ROWS = 3000
MAX_UNKNOWNS = 600


@dataclass(frozen=True)
class IntensityFit:
    """f = (t - data)^2: PhaseLift's cost."""

    data: np.ndarray
    ceiling = np.inf

    def misfit(self, intensity: np.ndarray) -> float:
        return float(np.linalg.norm(intensity - self.data) / np.linalg.norm(self.data))

    def linearised(self, intensity: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Slope and offset of the change in t against the change in w that keeps w = f'(t)."""
        return np.full(len(intensity), 0.5), self.data + multipliers / 2 - intensity


@dataclass(frozen=True)
class MagnitudeFit:
    """f = (sqrt(t) - data)^2: PhaseCut's cost. Its multipliers, 1 - data / sqrt(t), stay below 1."""

    data: np.ndarray
    ceiling = 1.0

    def misfit(self, intensity: np.ndarray) -> float:
        return float(np.linalg.norm(np.sqrt(intensity) - self.data) / np.linalg.norm(self.data))

    def linearised(self, intensity: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        room = 1 - multipliers
        return 2 * intensity / room, 2 * (np.maximum(self.data, 1e-7) * np.sqrt(intensity) / room - intensity)


def is_quick(problem: Problem) -> bool:
    """Whether the full program takes a second or two at most."""
    return problem.rows <= 1024 and problem.unknowns <= 160


def require_small(problem: Problem, method: str) -> None:
    if problem.rows > MAX_ROWS or problem.unknowns > MAX_UNKNOWNS:
        why = f"its limits are {MAX_ROWS} and {MAX_UNKNOWNS}"
        raise problem.too_large(f'{method} with form="full"', why, 'form="low_rank" or method="altmin"')


def orthogonalised(matrix: np.ndarray, real: bool) -> tuple[np.ndarray, np.ndarray]:
    """(matrix @ T, T), with T chosen to give orthogonal columns and rows of unit mean square length."""
    matrix = matrix.astype(np.result_type(matrix, np.float64 if real else np.complex128))
    stacked = np.vstack([matrix.real, matrix.imag]) if real else matrix
    _, gains, directions = np.linalg.svd(stacked, full_matrices=False)
    seen = gains > 1e-7 * gains[0]
    transform = directions[seen].conj().T / gains[seen] * np.sqrt(len(matrix) / seen.sum())
    return matrix @ transform, transform


def square_root(lifted: np.ndarray) -> np.ndarray:
    """F such that F F^H = lifted."""
    values, vectors = np.linalg.eigh(lifted)
    return vectors * np.sqrt(np.maximum(values, 0))


def central_path(matrix: np.ndarray, fit: IntensityFit | MagnitudeFit, price: np.ndarray) -> Steps:
    """Iterates X, real if `price` is. The matrix is `orthogonalised`, and the data are of order 1."""
    real = not np.iscomplexobj(price)
    lifted, multipliers = np.eye(len(price), dtype=price.dtype), np.full(len(matrix), 0.5)
    while True:
        yield lifted, fit.misfit(np.maximum(_intensity(matrix, lifted), 0))
        slack = price + _spread(matrix, multipliers, real)
        if np.vdot(lifted, slack).real < 1e-12 * len(matrix):
            return
        try:
            lifted, multipliers = _newton_step(matrix, fit, lifted, multipliers, slack)
        except np.linalg.LinAlgError:
            return  # X or S is singular to working precision: this is the end of the path


def _newton_step(
    matrix: np.ndarray,
    fit: IntensityFit | MagnitudeFit,
    lifted: np.ndarray,
    multipliers: np.ndarray,
    slack: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    real = not np.iscomplexobj(lifted)
    lifted_whitener, slack_whitener = _inverse_root(lifted), _inverse_root(slack)
    inverse = slack_whitener.conj().T @ slack_whitener
    slope, offset = fit.linearised(np.maximum(_intensity(matrix, lifted), 0), multipliers)
    schur = _schur_complement(matrix, lifted, inverse)
    schur[np.diag_indices_from(schur)] += slope + 1e-14 * schur.diagonal() + 1e-14
    factors = cho_factor(schur.T, overwrite_a=True, check_finite=False)

    def direction(aim: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        shift = cho_solve(factors, _intensity(matrix, aim) - offset, check_finite=False)
        slack_shift = _spread(matrix, shift, real)
        move = aim - lifted @ slack_shift @ inverse
        move = (move + move.conj().T) / 2
        closing = max(
            -eigvalsh(lifted_whitener @ move @ lifted_whitener.conj().T, subset_by_index=(0, 0))[0],
            -eigvalsh(slack_whitener @ slack_shift @ slack_whitener.conj().T, subset_by_index=(0, 0))[0],
            (shift / (fit.ceiling - multipliers)).max(),
        )
        return move, shift, slack_shift, 0.9 / max(closing, 0.9)

    gap = np.vdot(lifted, slack).real
    move, _, slack_shift, length = direction(-lifted)
    centring = np.clip(np.vdot(lifted + length * move, slack + length * slack_shift).real / gap, 0.2, 1) ** 2
    move, shift, _, length = direction(
        centring * gap / len(lifted) * inverse - lifted - length * move @ slack_shift @ inverse
    )
    return lifted + length * move, multipliers + length * shift


def _inverse_root(positive: np.ndarray) -> np.ndarray:
    return solve_triangular(np.linalg.cholesky(positive), np.eye(len(positive)), lower=True)


def _intensity(matrix: np.ndarray, lifted: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", matrix @ lifted, matrix.conj()).real


def _spread(matrix: np.ndarray, weights: np.ndarray, real: bool) -> np.ndarray:
    """The adjoint of `_intensity`."""
    spread = (matrix.conj().T * weights) @ matrix
    return spread.real if real else spread


def _schur_complement(matrix: np.ndarray, lifted: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    def coupling(right: np.ndarray) -> np.ndarray:
        first, second = matrix @ lifted @ right, matrix @ inverse @ right
        return first.real * second.real + first.imag * second.imag

    if np.iscomplexobj(matrix) and not np.iscomplexobj(lifted):
        # A real X meets each row's conjugate as well.
        return (coupling(matrix.conj().T) + coupling(matrix.T)) / 2
    return coupling(matrix.conj().T)
