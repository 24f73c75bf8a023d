"""One phase-retrieval problem, |A x| = magnitudes, and the linear algebra that solvers share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aosense.errors import InputError

Product = Callable[[np.ndarray], np.ndarray]

MEMORY_LIMIT_BYTES = 1e9
# Up to these numbers of unknowns, factorising A^H A once beats conjugate gradients at every step.
_FACTORISED_FOR_OPERATOR = 512
_FACTORISED_FOR_MATRIX = 2048
_BLOCK_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class Problem:
    """`forward` and `adjoint` take a vector or a block of columns, and keep single precision."""

    forward: Product
    complex_adjoint: Product
    magnitudes: np.ndarray
    unknowns: int
    real: bool = False  # x is real
    orthonormal: bool = False  # A has orthonormal columns, or is some of the rows of such a matrix
    matrix: np.ndarray | None = None

    @property
    def rows(self) -> int:
        return len(self.magnitudes)

    @property
    def dtype(self) -> np.dtype:
        """The type of x."""
        return self.magnitudes.dtype if self.real else np.result_type(self.magnitudes, np.complex64)

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.magnitudes.dtype).eps)

    @cached_property
    def norm(self) -> float:
        return float(np.linalg.norm(self.magnitudes.astype(np.float64)))

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        """A^H field, or its real part when x is real."""
        signal = self.complex_adjoint(field)
        return signal.real if self.real else signal

    def misfit(self, field: np.ndarray) -> float:
        """| |field| - magnitudes | / |magnitudes|."""
        return float(np.linalg.norm(np.abs(field) - self.magnitudes)) / self.norm

    def project(self, field: np.ndarray) -> np.ndarray:
        """The nearest field that has the measured magnitudes."""
        return self.magnitudes * unit_phase(field)

    def dense(self) -> np.ndarray:
        """A as an array. Call `require_memory` first."""
        if self.matrix is not None:
            return self.matrix
        return np.hstack([self.forward(block) for block in self._identity_blocks()])

    def least_squares(self, field: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The x that minimises sum(weights |A x - field|^2).

        Large operators get an inexact answer that still lowers the sum. So pass what is left to
        explain and add the result, `x + least_squares(target - A x)`: the errors then do not build up.
        That also leaves alone the rows that an orthonormal A has lost to a window or a mask.
        """
        if weights is None and (self.orthonormal or self._whitener is not None):
            return self.precondition(self.adjoint(field))
        if field.ndim == 2:
            return np.stack([self.least_squares(column, weights) for column in field.T], axis=1)
        return self._conjugate_gradients(field, 1.0 if weights is None else weights)

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        """(A^H A)^-1 gradient where that is at hand, and otherwise the gradient itself."""
        return self.from_white(self.to_white(gradient))

    def from_white(self, white: np.ndarray) -> np.ndarray:
        """T white, where A T has orthonormal columns. T is the identity for large operators."""
        return white if self._whitener is None else self._whitener @ white

    def to_white(self, gradient: np.ndarray) -> np.ndarray:
        """T^H gradient: the adjoint of `from_white`."""
        return gradient if self._whitener is None else (self._whitener.T @ gradient.conj()).conj()

    def random_signal(self, rng: np.random.Generator, *columns: int) -> np.ndarray:
        """Gaussian entries of the type of x."""
        draw = rng.standard_normal((2, self.unknowns, *columns))
        return (draw[0] if self.real else draw[0] + 1j * draw[1]).astype(self.dtype)

    def require_memory(self, needed_bytes: float, what: str, instead: str) -> None:
        """Refuse a problem before anything large is allocated."""
        if needed_bytes > MEMORY_LIMIT_BYTES:
            raise self.too_large(what, f"it would need {needed_bytes / 1e9:.1f} GB", instead)

    def too_large(self, what: str, why: str, instead: str) -> InputError:
        return InputError(
            f"a problem of {self.rows} measurements and {self.unknowns} unknowns is too large for "
            f"{what} ({why}): use {instead}"
        )

    def _identity_blocks(self) -> list[np.ndarray]:
        width = max(1, _BLOCK_ENTRIES // self.rows)
        return np.split(np.eye(self.unknowns, dtype=self.dtype), range(width, self.unknowns, width), axis=1)

    @cached_property
    def _whitener(self) -> np.ndarray | None:
        limit = _FACTORISED_FOR_OPERATOR if self.matrix is None else _FACTORISED_FOR_MATRIX
        if self.orthonormal or self.unknowns > limit:
            return None
        from scipy.linalg import solve_triangular

        if self.matrix is None:
            gram = np.hstack([self.adjoint(self.forward(block)) for block in self._identity_blocks()])
        else:
            gram = self.adjoint(self.matrix)
        gram = gram.astype(np.result_type(gram, np.float64))
        lengths = np.sqrt(np.abs(gram.diagonal()))
        lengths[lengths == 0] = lengths.max()
        gram /= np.outer(lengths, lengths)
        # The ridge stands in for the pseudo-inverse when columns depend on each other.
        identity, ridge = np.eye(self.unknowns), 100 * self.epsilon
        while True:
            try:
                lower = np.linalg.cholesky(gram + ridge * identity)
                break
            except np.linalg.LinAlgError:
                ridge *= 100
        inverse = solve_triangular(lower, identity, lower=True)
        return (inverse.conj().T / lengths[:, None]).astype(self.dtype)

    def _conjugate_gradients(self, field: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        x = np.zeros(self.unknowns, self.dtype)
        gradient = self.adjoint(weights * field)
        direction = self.precondition(gradient)
        size = first_size = np.vdot(gradient, direction).real
        # Rows cut from an orthonormal A barely see some directions, which more steps would fill with noise.
        for _ in range(2 if self.orthonormal else 30):
            image = self.forward(direction)
            curvature = np.vdot(image, weights * image).real
            if not curvature > 0:
                break
            x = x + size / curvature * direction
            gradient = gradient - size / curvature * self.adjoint(weights * image)
            descent = self.precondition(gradient)
            previous, size = size, np.vdot(gradient, descent).real
            if size <= 1e-2 * first_size:
                break
            direction = descent + size / previous * direction
        return x


def unit_phase(field: np.ndarray) -> np.ndarray:
    """field / |field|, and 1 where the field is zero."""
    size = np.abs(field)
    dark = size < np.finfo(size.dtype).tiny
    if dark.any():
        field, size = np.where(dark, 1, field), np.where(dark, 1, size)
    return field * (1 / size)
