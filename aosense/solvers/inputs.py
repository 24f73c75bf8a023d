"""From what a user passes to a checked `Problem`."""

from typing import Any

import numpy as np

from aosense.errors import InputError, unknown_name
from aosense.solvers.problem import Problem, Product


def make_problem(
    A: Any, magnitudes: Any, real: bool | None = None, orthonormal: bool = False, signed: bool = False
) -> Problem:
    """Check A and the magnitudes. With `signed`, magnitudes that noise took below zero count as zero."""
    if hasattr(A, "tocsr"):
        from scipy.sparse.linalg import aslinearoperator

        A = aslinearoperator(A)
    if hasattr(A, "matvec"):
        matrix = None
        forward, adjoint, dtype = _operator_products(A)
        rows, unknowns = A.shape
    else:
        matrix = finite_array(A, "A", ndim=2)
        dtype = _working_type(matrix.dtype)
        matrix = matrix.astype(dtype, copy=False)
        forward, adjoint = matrix_products(matrix)
        rows, unknowns = matrix.shape
    values = finite_array(magnitudes, "magnitudes", ndim=1)
    if values.dtype.kind == "c":
        raise InputError("magnitudes must be real: pass abs(A @ x)")
    if len(values) != rows:
        raise InputError(f"A has {rows} rows but there are {len(values)} magnitudes")
    if values.min() < 0 and not signed:
        raise InputError("magnitudes must not be negative: clip noisy ones at zero")
    if values.max() <= 0:
        raise InputError("the magnitudes are all zero: there is no signal to recover")
    precision = np.finfo(dtype)
    if not float(precision.tiny) ** 0.35 < values.max() < float(precision.max) ** 0.35:
        raise InputError(f"magnitudes of {values.max():.1e} are out of range for {dtype}: rescale them")
    values = np.maximum(values, 0).astype(precision.dtype)
    real = dtype.kind == "f" if real is None else flag(real, "real")
    problem = Problem(forward, adjoint, values, int(unknowns), real, flag(orthonormal, "orthonormal"), matrix)
    _check_gain(problem)
    return problem


def finite_array(value: Any, name: str, ndim: int) -> np.ndarray:
    """A non-empty array of finite real or complex numbers."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries: leave those measurements out")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "buifc":
        raise InputError(f"{name} must be an array of numbers, not {type(value).__name__} of {array.dtype}")
    if array.ndim != ndim or array.size == 0:
        raise InputError(f"{name} must be {ndim}-dimensional and not empty, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r:.60}")
    return bool(value)


def checked_form(form: Any, forms: tuple[str, ...], rank: Any, prefer_full: bool) -> str:
    """A convex method's form, with "auto" settled."""
    if not isinstance(form, str) or form not in forms:
        raise unknown_name("form", form, forms)
    if form == "auto":
        return "full" if prefer_full and rank is None else "low_rank"
    if rank is not None and form != "low_rank":
        raise InputError(f'rank belongs to form="low_rank", not to form="{form}"')
    return form


def matrix_products(matrix: np.ndarray) -> tuple[Product, Product]:
    """Forward and adjoint, without a conjugated copy of the matrix."""
    return (lambda x: matrix @ x), (lambda field: (matrix.T @ field.conj()).conj())


def _working_type(dtype: np.dtype) -> np.dtype:
    if dtype in (np.float32, np.complex64):
        return np.dtype(dtype)
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def _operator_products(A: Any) -> tuple[Product, Product, np.dtype]:
    rows, unknowns = A.shape
    if min(rows, unknowns) < 1:
        raise InputError(f"A must not be empty, but has shape {A.shape}")
    rng = np.random.default_rng(0)
    dtype = _working_type(np.dtype(A.dtype))

    def probe(length: int) -> np.ndarray:
        draw = rng.standard_normal((2, length, 2))
        return (draw[0] + 1j * draw[1] if dtype.kind == "c" else draw[0]).astype(dtype)

    try:
        if np.iscomplexobj(A.matvec(probe(unknowns)[:, 0].copy())):
            dtype = np.result_type(dtype, np.complex64)
        signals, fields = probe(unknowns), probe(rows)
        forward = _product(A.matvec, getattr(A, "matmat", None), signals)
        adjoint = _product(A.rmatvec, getattr(A, "rmatmat", None), fields)
    except (NotImplementedError, AttributeError):
        raise InputError("the operator A needs its adjoint: give it an rmatvec") from None
    except ValueError as error:
        raise InputError(f"the operator A does not act as its shape {A.shape} says: {error}") from error
    image = forward(signals[:, 0])
    if not np.isfinite(image).all():
        raise InputError("the operator A returns NaN or infinity")
    # Testing against A x itself makes both sides large, so that a wrong scale or conjugate shows.
    field = image + fields[:, 0] * (float(np.linalg.norm(image)) / float(np.linalg.norm(fields[:, 0])))
    left, right = np.vdot(field, image), np.vdot(adjoint(field), signals[:, 0])
    if not abs(left - right) <= 1e-3 * np.linalg.norm(field) * np.linalg.norm(image):
        raise InputError("the operator's rmatvec is not the adjoint (conjugate transpose) of its matvec")
    return forward, adjoint, dtype


def _product(on_vector: Product, on_block: Product | None, probe: np.ndarray) -> Product:
    """One function for vectors and blocks, in the probe's precision."""

    def by_columns(block: np.ndarray) -> np.ndarray:
        return np.stack([on_vector(np.ascontiguousarray(column)) for column in block.T], axis=1)

    # Without a matmat, SciPy hands matvec columns of shape (n, 1), which most hand-written ones mistake.
    expected = by_columns(probe)
    for_blocks: Product = by_columns
    try:
        if on_block and np.linalg.norm(on_block(probe) - expected) <= 1e-4 * np.linalg.norm(expected):
            for_blocks = on_block
    except (ValueError, TypeError, IndexError, NotImplementedError, MemoryError):
        pass
    real_type, complex_type = probe.real.dtype, np.result_type(probe, np.complex64)

    def product(values: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(values) and not np.iscomplexobj(probe):
            return product(values.real) + 1j * product(values.imag)
        values = values.astype(probe.dtype, copy=False)
        result = np.asarray(on_vector(values) if values.ndim == 1 else for_blocks(values))
        return result.astype(complex_type if np.iscomplexobj(probe) else real_type, copy=False)

    return product


def _check_gain(problem: Problem) -> None:
    signal = problem.random_signal(np.random.default_rng(0))
    gain = 0.0
    # A few power iterations: a gain above 1 would make the cheap least squares diverge.
    for _ in range(4 if problem.orthonormal else 1):
        field = problem.forward(signal / np.linalg.norm(signal))
        gain = float(np.linalg.norm(field))
        if gain == 0:
            raise InputError("A is zero: it measures nothing")
        signal = problem.adjoint(field / gain) / gain
    if problem.orthonormal and gain > 1.1:
        raise InputError(f"orthonormal=True, but A lengthens a vector {gain:.3g} times")
